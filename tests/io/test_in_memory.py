"""Images of SimpleITK and nibabel give what their files give."""

import json
import tempfile

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import InputError
from tests.helpers import voxels

FAST = atlascore.Config().updated({"preset": "fast"})


@pytest.fixture(autouse=True)
def nothing_is_left_behind(tmp_path, monkeypatch):
    (temporary := tmp_path / "temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(temporary))
    yield
    assert not list(temporary.glob(".atlascore*"))


@pytest.mark.parametrize("read", [sitk.ReadImage, nibabel.load])
def test_a_registration_is_that_of_the_files_and_is_known_again(cohort_2d, tmp_path, read):
    images, labels = (sorted((cohort_2d / kind).iterdir())[:2] for kind in ("images", "labels"))
    expected = atlascore.register(*images, tmp_path / "files", config=FAST)
    marks, said = {"fixed_labels": read(labels[0]), "moving_labels": labels[1]}, []
    for _ in range(2):
        found = atlascore.register(*map(read, images), tmp_path / "out", **marks, config=FAST, progress=said.append)
    np.testing.assert_allclose(voxels(found / "warped.nii.gz"), voxels(expected / "warped.nii.gz"), atol=0.01)
    assert any("already holds the result" in event.message for event in said)
    assert atlascore.evaluate(found, read(images[0]), tmp_path / "scores", **marks).summary["dice"] > 0.6


def test_a_notebook_builds_adds_segments_and_scores_without_files(cohort_2d, tmp_path):
    images = [sitk.ReadImage(path) for path in sorted((cohort_2d / "images").iterdir())]
    paths = sorted((cohort_2d / "labels").iterdir())
    labels = [nibabel.load(path) for path in paths]
    atlas = atlascore.build(images[:3], tmp_path / "atlas", labels=[labels[0], None, paths[2]], config=FAST)
    atlascore.add(images[3], atlas, labels=labels[3])
    subjects = json.loads((atlas / "atlas.json").read_bytes())["subjects"]
    assert [(s["id"][:5], s["labelled"]) for s in subjects] == [("scan1", 1), ("scan2", 0), ("scan3", 1), ("scan-", 1)]
    result = atlascore.segment({"a": images[4], "b": images[5]}, atlas, tmp_path / "results")
    assert atlascore.evaluate(result.folder, {"b": labels[5], "a": labels[4]}, tmp_path / "s").summary["dice"] > 0.7


def test_a_nibabel_image_is_neither_rounded_nor_renamed(tmp_path):
    values = np.random.default_rng(0).normal(size=(4, 5, 6))
    image = nibabel.Nifti1Image(values, np.diag([2, -1, 3, 1]), dtype=np.uint8)
    nearest = FAST.updated({"apply.interpolation": "nearest"})
    out = nibabel.load(atlascore.apply(image, sitk.AffineTransform(3), image, tmp_path / "o.nii", config=nearest))
    np.testing.assert_array_equal(out.get_fdata(), values)
    np.testing.assert_array_equal(out.affine, image.affine)
    assert image.get_filename() is None


def test_errors_name_the_argument(tmp_path):
    blank = sitk.Image(9, 9, sitk.sitkFloat32)
    with pytest.raises(InputError, match=r"<cohort\[1\]> is empty"):
        atlascore.build([blank, blank], tmp_path / "out")
    with pytest.raises(InputError, match="fixed is of type ndarray, which has no spacing"):
        atlascore.register(np.ones((9, 9)), blank, tmp_path / "out")
    with pytest.raises(InputError, match="labels has 1 entries for 2 scans"):
        atlascore.build([blank, blank], tmp_path / "out", labels=[blank])
    with pytest.raises(InputError, match="cannot have the id"):
        atlascore.select({"../up": blank}, tmp_path / "out")
