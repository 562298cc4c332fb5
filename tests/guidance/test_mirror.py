"""Subjects that also serve with left and right exchanged."""

import numpy as np
import pytest

from atlascore import Config, InputError
from atlascore.atlas.stored import Atlas
from atlascore.evaluation.overlap import mean_dice
from atlascore.geometry import resample_labels
from atlascore.runner.memory import MemoryRunner
from atlascore.segmentation.leave_one_out import own_library, place_as_new
from tests.guidance.bodies import body, build, only, segmented


@pytest.fixture(scope="module")
def paired(tmp_path_factory):
    return Atlas.open(build(tmp_path_factory.mktemp("paired"), [body(seed, paired=True) for seed in range(3)]))


def test_a_mirror_image_has_each_organ_under_its_partners_label(paired):
    assert paired.manifest.partners == {1: 2, 2: 1}
    library, labels = own_library(paired, MemoryRunner(), Config(), 1), paired.labels()
    own, mirrored = library.exemplars[0].load(), library.exemplars[3].load()
    assert np.array_equal(own.codes.voxels == 2, mirrored.codes.voxels == 3)
    carried = resample_labels(mirrored.codes, labels.grid, mirrored.from_template)
    carried.voxels[:] = np.maximum(carried.voxels, 1) - 1
    assert mean_dice(carried, labels) > 0.85


def test_a_subject_that_is_left_out_takes_its_mirror_image_along(paired):
    assert sorted(place_as_new(own_library(paired, MemoryRunner(), Config(), 1), 1).subjects) == [0, 2, 3, 5]


def test_a_scan_is_segmented_with_the_mirror_images_and_the_report_says_so(paired, tmp_path):
    image, truth = body(20, paired=True)
    assert mean_dice(segmented(paired.folder, tmp_path, image), truth) > 0.9
    assert "mirror image" in (tmp_path / "out/report.html").read_text("utf-8")


@pytest.mark.parametrize("one_side", [False, True])
def test_unlike_organs_and_labels_of_one_side_are_not_mirrored(tmp_path, one_side):
    subjects = [body(seed, paired=one_side) for seed in range(3)]
    atlas = build(tmp_path, [(image, only(labels, 1) if one_side else labels) for image, labels in subjects])
    assert Atlas.open(atlas).manifest.partners == {}


def test_an_atlas_that_has_lost_its_mirror_is_refused(paired):
    path = paired.file("mirror.h5")
    aside = path.rename(path.with_name("aside"))
    with pytest.raises(InputError, match=r"mirror\.h5 is missing"):
        Atlas.open(paired.folder)
    aside.rename(path)
