"""A label map that is given as a scan is noticed by every command."""

import shutil

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import Config, InputError
from atlascore.io.labels.likeness import looks_like_labels

AFFINE = Config(preset="fast", engine="affine", jobs=1)


def warnings_of(command, *given, **named):
    events = []
    command(*given, progress=events.append, **{"config": AFFINE} | named)
    return " ".join(event.message for event in events if event.kind == "warning")


def test_labels_are_told_from_scans_that_are_whole_numbers_too():
    random = np.random.default_rng(0)
    parcels = random.integers(0, 300, (5, 5, 5)).repeat(6, 0).repeat(6, 1).repeat(6, 2)
    speck = np.zeros((150, 150, 150), np.uint8)
    speck[70:73, 71:74, 70:73] = 1
    assert all(
        map(looks_like_labels, [parcels, parcels.astype(np.float32), parcels[:1], np.uint8(parcels > 99), speck])
    )
    noise = random.integers(1, 255, (20, 20, 20))
    ramp = (np.add.outer(np.arange(500), np.arange(500)) // 8)[None]
    scans = [noise, np.pad(noise, 20, constant_values=255), noise.repeat(2, 1).repeat(2, 2), noise.repeat(5, 0), ramp]
    assert not any(map(looks_like_labels, [*scans, parcels + 0.5, parcels - 1000]))


def test_a_label_map_among_scans_is_refused_unless_the_user_insists(cohort_2d, atlas_2d, unseen_2d, tmp_path):
    cohort = shutil.copytree(unseen_2d / "images", tmp_path / "cohort")
    shutil.copy(cohort_2d / "labels/phantom01.nii.gz", cohort / "drawn.nii.gz")
    with pytest.raises(InputError, match=r"^drawn: The image looks like a label map"):
        atlascore.build(cohort, tmp_path / "out", config=AFFINE)
    insisting = AFFINE.updated({"input.flat_scans": True})
    assert "drawn: The image looks" in warnings_of(atlascore.build, cohort, tmp_path / "out", config=insisting)
    with pytest.raises(InputError, match="phantom10: The image looks like a label map"):
        atlascore.add(unseen_2d / "labels", shutil.copytree(atlas_2d, tmp_path / "atlas"))


def test_flat_phantoms_make_an_atlas_that_segments_them_without_that_flag(cohort_2d, atlas_2d, unseen_2d, tmp_path):
    drawn, new = cohort_2d / "labels", unseen_2d / "labels/phantom10.nii.gz"
    phantoms = shutil.copytree(drawn, tmp_path / "phantoms")
    assert "looks like a label map" in warnings_of(atlascore.build, phantoms, tmp_path / "flat", labels=drawn)
    for atlas, is_flagged in ((tmp_path / "flat", False), (atlas_2d, True)):
        result = atlascore.segment(new, atlas, tmp_path / str(is_flagged), config=AFFINE)
        assert ("looks like a label map" in result.flagged.get("phantom10", "")) == is_flagged


def test_register_evaluate_and_apply_warn(unseen_2d, tmp_path):
    scan, labels = (unseen_2d / kind / "phantom10.nii.gz" for kind in ("images", "labels"))
    assert "looks like a label map" in warnings_of(atlascore.register, scan, labels, tmp_path / "r")
    other = tmp_path / "other.nii.gz"
    sitk.WriteImage(sitk.ReadImage(labels) * 2, other)
    assert "looks like a label map" in warnings_of(atlascore.evaluate, tmp_path / "r", other, tmp_path / "e")
    given = labels, tmp_path / "r/to_fixed.h5", scan
    assert "--labels" in warnings_of(atlascore.apply, *given, tmp_path / "a.nii.gz")
    assert not warnings_of(atlascore.apply, *given, tmp_path / "b.nii.gz", labels=True)


def test_scans_given_as_labels_are_refused(unseen_2d, tmp_path):
    (tmp_path / "scans").mkdir()
    for scan in (unseen_2d / "images").iterdir():
        sitk.WriteImage(sitk.Cast(sitk.Abs(sitk.ReadImage(scan)), sitk.sitkUInt16), tmp_path / "scans" / scan.name)
    with pytest.raises(InputError, match="looks like a scan"):
        atlascore.build(unseen_2d / "labels", tmp_path / "out", labels=tmp_path / "scans")
