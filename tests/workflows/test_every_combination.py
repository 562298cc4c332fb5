"""Every method works with every deformable engine."""

import itertools
from typing import get_args

import numpy as np
import pytest

import atlascore
from atlascore import Config
from atlascore.atlas.stored import Atlas
from atlascore.evaluation.overlap import mean_dice
from atlascore.geometry import resample_labels
from atlascore.io.images.volumes import read_labels
from atlascore.phantom import write_phantoms
from atlascore.registration.engines import Engine
from tests.helpers import voxel_centres

METHODS = get_args(Config.model_fields["method"].annotation)
ENGINES = [
    name for name in get_args(Config.model_fields["engine"].annotation) if Engine(Config(engine=name)).deformable
]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    return write_phantoms(tmp_path_factory.mktemp("cohort"), range(4), size=64, ndim=2)


def built(cohort, folder, **settings):
    # Learning a correction segments with the default engine, which would hide a method that falls back on it.
    config = Config(preset="fast").updated({"segment.correction": False, **settings})
    return Atlas.open(atlascore.build(cohort / "images", folder, labels=cohort / "labels", config=config))


def agreement(atlas):
    grid = atlas.template().grid
    aligned = [resample_labels(atlas.labels_of(s), grid, atlas.to_template(s)).voxels for s in atlas.subjects]
    return np.mean([(a == b)[(a > 0) | (b > 0)].mean() for a, b in itertools.combinations(aligned, 2)])


@pytest.fixture(scope="module")
def affine_agreement(cohort, tmp_path_factory):
    return agreement(built(cohort, tmp_path_factory.mktemp("affine") / "atlas", engine="affine"))


@pytest.fixture
def engines_used(monkeypatch):
    """The deformable engines that have been called."""
    used, call = set(), Engine.__call__

    def spy(engine, pair):
        if engine.deformable:
            used.add(engine.config.engine)
        return call(engine, pair)

    monkeypatch.setattr(Engine, "__call__", spy)
    return used


def assert_sound_transforms(atlas):
    labels = atlas.labels()
    points = voxel_centres(labels.grid, labels.voxels)
    for subject in atlas.subjects:
        back = atlas.from_template(subject).points(atlas.to_template(subject).points(points))
        assert subject.folds == 0
        assert np.percentile(np.linalg.norm(back - points, axis=1), 99) < 0.5 * labels.grid.finest


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize(
    "settings",
    [
        *({"method": method} for method in METHODS),
        {"method": "target", "selection.distances": "linear"},
        # The last refinements could hide a graph stage that does not work.
        *({"method": method, "absorb.refinements": 0} for method in ("tree", "absorb")),
    ],
    ids=lambda settings: "-".join(map(str, settings.values())),
)
def test_the_atlas_aligns_better_than_affine(cohort, affine_agreement, engines_used, tmp_path, settings, engine):
    atlas = built(cohort, tmp_path / "atlas", engine=engine, **settings)
    assert engines_used == {engine}
    assert agreement(atlas) > affine_agreement
    assert_sound_transforms(atlas)


@pytest.fixture(scope="module")
def heads(tmp_path_factory):
    """Three small heads, the agreement of their affine atlas, and one more head."""
    folder = tmp_path_factory.mktemp("heads")
    cohort = write_phantoms(folder / "cohort", range(3), size=32)
    affine = agreement(built(cohort, folder / "atlas", engine="affine"))
    return cohort, affine, write_phantoms(folder / "new", [9], size=32)


@pytest.mark.parametrize(("method", "engine"), list(zip(itertools.cycle(METHODS), ENGINES[::-1])))
def test_each_engine_builds_and_segments_in_3d(heads, engines_used, tmp_path, method, engine):
    cohort, affine, new = heads
    atlas = built(cohort, tmp_path / "atlas", method=method, engine=engine)
    assert agreement(atlas) > affine
    assert_sound_transforms(atlas)
    atlascore.segment(new / "images", atlas.folder, tmp_path / "out", config=Config(engine=engine))
    found, truth = read_labels(tmp_path / "out/phantom09/labels.nii.gz"), read_labels(new / "labels/phantom09.nii.gz")
    assert mean_dice(found, truth) > 0.75
    assert engines_used == {engine}
