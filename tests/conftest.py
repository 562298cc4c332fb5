"""Fixtures that every test may use. The session's cohorts and atlases are shared: copy one before changing it."""

from pathlib import Path

import pytest

import atlascore
from atlascore.phantom import write_phantoms

SIZE_2D = 80
SIZE_3D = 40


@pytest.fixture(scope="session")
def real_data() -> Path:
    """The folder of real cohorts beside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("needs the real scans in ../shared/data, which are not part of the repository")
    return folder


@pytest.fixture(scope="session")
def cohort_2d(tmp_path_factory) -> Path:
    """Slices phantom00 to phantom05, as `images/`, `labels/` and `label_names.csv`."""
    return write_phantoms(tmp_path_factory.mktemp("cohort_2d"), range(6), size=SIZE_2D, ndim=2)


@pytest.fixture(scope="session")
def cohort_3d(tmp_path_factory) -> Path:
    """Heads phantom00 to phantom03, laid out alike."""
    return write_phantoms(tmp_path_factory.mktemp("cohort_3d"), range(4), size=SIZE_3D)


@pytest.fixture(scope="session")
def unseen_2d(tmp_path_factory) -> Path:
    """Slices phantom10 and phantom11, which are in no atlas."""
    return write_phantoms(tmp_path_factory.mktemp("unseen_2d"), [10, 11], size=SIZE_2D, ndim=2)


@pytest.fixture(scope="session")
def unseen_3d(tmp_path_factory) -> Path:
    """Head phantom10, which is in no atlas."""
    return write_phantoms(tmp_path_factory.mktemp("unseen_3d"), [10], size=SIZE_3D)


@pytest.fixture(scope="session")
def atlas_2d(cohort_2d, tmp_path_factory) -> Path:
    """The labelled atlas of `cohort_2d`, with default settings."""
    return _build(cohort_2d, tmp_path_factory.mktemp("atlas_2d") / "atlas")


@pytest.fixture(scope="session")
def atlas_3d(cohort_3d, tmp_path_factory) -> Path:
    """The labelled atlas of `cohort_3d`, with default settings."""
    return _build(cohort_3d, tmp_path_factory.mktemp("atlas_3d") / "atlas")


def _build(cohort: Path, out: Path) -> Path:
    atlascore.build(cohort / "images", out, labels=cohort / "labels")
    return out
