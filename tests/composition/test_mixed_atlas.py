"""An atlas of mixed contrasts, once it is built."""

import numpy as np
import pytest

import atlascore
from atlascore import Config
from atlascore.atlas.stored import Atlas
from atlascore.evaluation.overlap import mean_dice
from atlascore.geometry import LabelMap
from atlascore.io.images.volumes import read_labels, write_image
from tests.composition.test_composition_method import T1, T2, anatomy, scan


def write_subjects(folder, contrasts):
    for seed, contrast in contrasts.items():
        image, fractions = scan(seed, contrast), anatomy(seed)
        labels = np.where(fractions.sum(0) > 0.5, fractions.argmax(0) + 1, 0)
        write_image(image, folder / f"images/s{seed}.nii.gz")
        write_image(LabelMap(image.grid, labels), folder / f"labels/s{seed}.nii.gz")
    return folder / "images"


@pytest.fixture
def atlas(tmp_path):
    images = write_subjects(tmp_path / "old", {0: T1, 1: T2, 2: T1, 3: T1})
    config = Config(method="composition").updated({"composition.rounds": 2})
    return atlascore.build(images, tmp_path / "atlas", labels=images.parent / "labels", config=config)


def test_a_new_scan_of_the_rarer_contrast_is_segmented(atlas, tmp_path):
    found = atlascore.segment(write_subjects(tmp_path / "new", {7: T2}), atlas, tmp_path / "found").folder
    assert mean_dice(read_labels(found / "s7/labels.nii.gz"), read_labels(tmp_path / "new/labels/s7.nii.gz")) > 0.9


def test_updating_the_template_keeps_it_in_the_usual_contrast(atlas, tmp_path):
    before = Atlas.open(atlas).template().voxels
    after = Atlas.open(atlascore.add(write_subjects(tmp_path / "new", {7: T1}), atlas, update_template=True))
    assert np.abs(after.template().voxels - before).mean() < 0.015
    # The generated anatomy has five-fold symmetry, so a rival pose is rightly reported.
    assert [flag for subject in after.subjects for flag in subject.flags if "Another place" not in flag] == []
