import gzip
import json
import shutil

import numpy as np
import pydicom
import pytest

import atlascore
from atlascore.geometry import Image
from atlascore.io.images.volumes import write_image
from atlascore.phantom import phantom
from tests.helpers import voxels
from tests.io.dicom_series import IDENTITY, classic, enhanced, from_image, noise, save

FAST = atlascore.Config(preset="fast", fusion="vote")


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three heads as NIfTI and as DICOM, with labels for two, and the atlas of the DICOM ones."""
    root = tmp_path_factory.mktemp("study")
    for seed, form in enumerate([list, enhanced, list]):
        image, labels = phantom(seed, size=32)
        image = Image(image.grid, np.rint(image.voxels * (3000 / image.voxels.max())))
        write_image(image, root / "nifti" / f"s{seed}.nii.gz")
        slices = from_image(image, SeriesDescription="T1 of Quillfeather", SeriesNumber=seed + 1)
        save(root / "dicom" / f"s{seed}" / "MRN7731904_19570423", form(slices), prefix="Zebedee")
        if seed < 2:
            write_image(labels, root / "labels" / f"s{seed}.nii.gz")
    events = []
    atlascore.build(root / "dicom", root / "atlas", labels=root / "labels", config=FAST, progress=events.append)
    (root / "log").write_text(repr(events))
    return root


def identifying(*places):
    """Name the files whose name or content shows who the patient is."""
    files = [path for place in places for path in (place, *place.rglob("*")) if path.is_file()]
    contents = [gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes() for path in files]
    return [
        path.name
        for path, content in zip(files, contents, strict=True)
        if any(secret.encode() in (bytes(path) + content).lower() for secret in IDENTITY)
    ]


def test_a_dicom_cohort_builds_the_same_atlas_as_its_nifti_copy(study, tmp_path):
    atlascore.build(study / "nifti", tmp_path / "atlas", labels=study / "labels", config=FAST)
    for name in ("template.nii.gz", "labels.nii.gz"):
        np.testing.assert_array_equal(voxels(study / "atlas" / name), voxels(tmp_path / "atlas" / name))


def test_a_subject_without_labels_is_in_the_atlas(study):
    assert [subject["id"] for subject in json.loads((study / "atlas" / "atlas.json").read_text())["subjects"]] == [
        "s0",
        "s1",
        "s2",
    ]
    assert "No labels for s2" in (study / "log").read_text()


def test_no_identity_reaches_the_atlas_or_the_log(study):
    assert identifying(study / "atlas", study / "log") == []


def test_register_takes_dicom_and_leaves_no_identity(study, tmp_path):
    config = FAST.updated({"engine": "affine", "input.series": "quillfeather"})
    atlascore.register(study / "dicom" / "s0", study / "dicom" / "s1", tmp_path / "out", config=config)
    assert (
        np.corrcoef(voxels(tmp_path / "out" / "warped.nii.gz").ravel(), voxels(study / "nifti" / "s0.nii.gz").ravel())[
            0, 1
        ]
        > 0.8
    )
    assert identifying(tmp_path / "out") == []


def test_segment_writes_a_seg_which_alone_carries_the_identity(study, tmp_path):
    atlascore.segment([study / "dicom" / "s2"], study / "atlas", tmp_path / "out", config=FAST)
    (seg,) = (tmp_path / "out" / "s2").glob("*.dcm")
    assert pydicom.dcmread(seg).pixel_array.sum() == np.count_nonzero(voxels(seg.parent / "labels.nii.gz")) > 0
    assert identifying(tmp_path / "out") == [seg.name]


def test_build_lists_the_problems_of_every_subject_before_it_starts(study, tmp_path):
    save(tmp_path / "in" / "a", classic(noise()) + classic(noise(), SeriesNumber=4))
    save(tmp_path / "in" / "b", classic(noise()[:1], ImageType=["ORIGINAL", "PRIMARY", "MOSAIC"]))
    (tmp_path / "in" / "c.nii.gz").write_bytes((study / "nifti" / "s0.nii.gz").read_bytes()[:2000])
    with pytest.raises(atlascore.InputError, match=r"(?s)a: .*holds 2 volumes.*b: .*mosaic.*c: .*truncated"):
        atlascore.build(tmp_path / "in", tmp_path / "atlas")
    assert not (tmp_path / "atlas").exists()


def test_scans_in_folders_named_after_the_patient_leave_no_identity_even_if_one_fails(study, tmp_path):
    good = shutil.copytree(study / "dicom" / "s0", tmp_path / "Quillfeather^Zebedee")
    bad = save(tmp_path / "MRN7731904 19570423", classic(noise(), SeriesNumber=8) + classic(noise(), SeriesNumber=9))
    events = []
    result = atlascore.segment([good, bad], study / "atlas", tmp_path / "out", config=FAST, progress=events.append)
    (tmp_path / "log").write_text(repr(events))
    assert len(result.failed) == 1
    assert identifying(tmp_path / "out", tmp_path / "log") == ["labels.dcm"]
