"""Segmenting scans as they come, against the same scans in tidy form."""

import numpy as np
import pytest

import atlascore
from atlascore import Config
from atlascore.geometry import resample_labels
from atlascore.io.images.volumes import read_labels, write_image
from tests.situations import head

SCAN = head(10, 48)


@pytest.fixture(scope="module")
def brains(tmp_path_factory):
    folder = tmp_path_factory.mktemp("brains")
    for number in range(3):
        scan = head(number, 48).stripped()
        write_image(scan.image, folder / f"images/s{number}.nrrd")
        write_image(scan.labels, folder / f"labels/s{number}.nrrd")
    config = Config().updated({"segment.correction": False, "align_by_labels": False})
    return atlascore.build(folder, folder / "atlas", config=config)


def segmented(scan, atlas, folder):
    result = atlascore.segment(scan.saved(folder / "scan.nrrd"), atlas, folder / "out")
    return read_labels(result.folder / "scan/labels.nii.gz"), " ".join(result.flagged.values())


@pytest.fixture(scope="module")
def tidy(brains, tmp_path_factory):
    found, flags = segmented(SCAN.stripped(), brains, tmp_path_factory.mktemp("tidy"))
    assert flags == ""
    return found


def score(found, scan, within=True):
    found, truth = resample_labels(found, scan.labels.grid, linear=False).voxels, scan.labels.voxels
    return (found == truth)[((found > 0) | (truth > 0)) & within].mean()


@pytest.mark.parametrize(
    ("scan", "slack"),
    [
        (SCAN, 0.05),
        (SCAN.stripped().as_t2(), 0.1),
        *((SCAN.stripped().slab(axis, 0.3 + 0.2 * axis), 0.05) for axis in range(3)),
    ],
    ids=["a whole head", "another contrast", "axial slab", "coronal slab", "sagittal slab"],
)
def test_it_is_labelled_nearly_as_well_as_the_tidy_scan(brains, tidy, scan, slack, tmp_path):
    assert score(segmented(scan, brains, tmp_path)[0], scan) > score(tidy, scan) - slack


def test_missing_slices_stay_unlabelled_and_are_reported(brains, tidy, tmp_path):
    kept = np.indices(SCAN.image.grid.shape)[0] >= 20
    found, flags = segmented(SCAN.showing(SCAN.stripped().image.voxels * kept), brains, tmp_path)
    assert score(found, SCAN, kept) > score(tidy, SCAN, kept) - 0.05
    assert not found.voxels[~kept].any()
    assert "field of view holds only" in flags


@pytest.mark.parametrize("axis", [0, 1])
def test_a_reversed_axis_brings_a_warning_about_left_and_right(brains, axis, tmp_path):
    assert "left and right" in segmented(SCAN.showing(np.flip(SCAN.stripped().image.voxels, axis)), brains, tmp_path)[1]
