import pytest

from atlascore import InputError
from atlascore.io.cohorts.finding import find_scans
from tests.io.dicom_series import classic, noise, save
from tests.io.test_cohorts import SETTINGS, listed, make


@pytest.mark.parametrize(
    ("scan", "labels"),
    [
        ("x{}.nii.gz", "x{}_seg.nii.gz"),
        ("x{}.nii.gz", "X{}-Label.nrrd"),
        ("x{}.nrrd", "x{}.seg.nrrd"),
        ("x{}.nii.gz", "seg_x{}.nii.gz"),
        ("x{}.nii.gz", "x{}_seg_liver.nii.gz"),
        ("x{}.png", "x{}_gt.png"),
        ("img{}.nii", "label{}.nii"),
        ("volume-{}.nii", "segmentation-{}.nii"),
        ("x{}_image.nii", "x{}_labels.nii"),
        ("sub-{}_T1w.nii", "sub-{}_dseg.nii"),
        ("gt{}.nii", "gt{}_seg.nii"),
        ("x{}_0000.nii", "x{}_seg.nii"),
    ],
)
def test_label_maps_beside_their_scans_are_paired_and_are_no_subjects(tmp_path, scan, labels):
    pairs = [[scan.format(n), labels.format(n)] for n in (1, 10)]
    make(tmp_path, *(name for pair in pairs for name in pair))
    assert sorted(listed(tmp_path, tmp_path, notes := []).values()) == sorted(pairs)
    assert pairs[0][1] in notes[0]
    assert sorted(listed(tmp_path, tmp_path, labels=tmp_path).values()) == sorted(pairs)
    assert {(s.image.name, s.labels) for s in find_scans([tmp_path], SETTINGS)} == {(pair[0], None) for pair in pairs}


def test_a_mask_beside_a_scan_is_a_mask_unless_the_user_calls_it_labels(tmp_path):
    make(tmp_path, "a.png", "a_brain_mask.png")
    assert listed(tmp_path, tmp_path, notes := []) == {"a": ["a.png", "a_brain_mask.png"]}
    assert notes == ["Taken as the mask of the scan beside it: a_brain_mask.png."]
    assert listed(tmp_path, tmp_path, notes := [], labels=tmp_path) == {"a": ["a.png", "a_brain_mask.png"]}
    assert notes == ["Taken as the labels of the scan beside it: a_brain_mask.png."]


def test_a_folder_of_labels_outranks_the_files_beside_the_scans(tmp_path):
    make(tmp_path, "scans/a.png", "scans/a_seg.png", "scans/a_gt.png", "drawn/a.png")
    assert listed(tmp_path, tmp_path / "scans", labels=tmp_path / "drawn") == {"a": ["scans/a.png", "drawn/a.png"]}
    with pytest.raises(InputError, match=r"a: both .*a_gt\.png and .*a_seg\.png"):
        listed(tmp_path, tmp_path / "scans")


def test_labels_that_fit_two_scans_are_refused(tmp_path):
    with pytest.raises(InputError, match="any of a_post, a_pre"):
        listed(tmp_path, make(tmp_path, "a_pre.png", "a_post.png", "a_seg.png"))


def test_scans_whose_names_only_sound_like_labels_stay_scans(tmp_path):
    names = ["gt1", "gt2", "segovia", "segovia_2", "mask_study_1"]
    assert set(listed(tmp_path, make(tmp_path, *(f"{name}.png" for name in names)))) == set(names)


def test_labels_beside_a_dicom_folder_are_paired_without_naming_the_patient(tmp_path):
    save(make(tmp_path, "Berg_Anna_seg.png") / "Berg_Anna", classic(noise(), PatientName="Berg^Anna"))
    found = listed(tmp_path, tmp_path, notes := [])
    assert list(found.values()) == [["Berg_Anna", "Berg_Anna_seg.png"]]
    assert "Berg" not in " ".join([*found, *notes])
