"""No slice and no series goes missing in silence."""

import numpy as np
import pytest

import atlascore
from atlascore import Config, InputError
from atlascore.config.input import InputSettings
from atlascore.io.cohorts.finding import read_source, source_of
from tests.io.dicom_series import classic, noise, save


def read(folder, **settings):
    return read_source(source_of(folder), InputSettings(**settings))


def slices(folder, name):
    folder.mkdir(exist_ok=True)
    for n, dataset in enumerate(classic(noise())):
        dataset.save_as(last := folder / name.format(n, "abcdef"[n]), enforce_file_format=True)
    return last


@pytest.mark.filterwarnings("ignore:Invalid value for VR")
def test_a_last_slice_cut_anywhere_is_refused(tmp_path):
    last = slices(tmp_path, "IM{}")
    whole = last.read_bytes()
    for length in [0, 1, *range(128, 200, 5), *range(200, len(whole), 41)]:
        last.write_bytes(whole[:length])
        with pytest.raises(InputError, match=r"IM5.* truncated or damaged"):
            read(tmp_path)


@pytest.mark.parametrize("name", ["IM{:04}", "{}.dcm", "1.2.840.{}", "slice_{1}.IMA", "{1}3{1}f{0}"])
@pytest.mark.parametrize("remains", [b"", bytes(4000), None])
def test_a_series_whose_last_slice_is_blank_or_a_dead_link_is_not_imported_shorter(tmp_path, name, remains):
    (last := slices(tmp_path / "in", name)).unlink()
    if remains is None:
        last.symlink_to("nowhere")
    else:
        last.write_bytes(remains)
    with pytest.raises(InputError, match="may be a slice"):
        atlascore.import_dicom(tmp_path / "in", tmp_path / "out")


def test_empty_files_that_are_not_named_like_slices_do_no_harm(tmp_path):
    slices(tmp_path, "IM{}")
    for name in ("LOCKFILE", "export2.log"):
        (tmp_path / name).touch()
    assert read(tmp_path).notes == ["Passed over: files that are not DICOM (2)."]


@pytest.mark.parametrize("count", [5, 20])
@pytest.mark.parametrize("kind", [{}, {"ImageType": ["ORIGINAL", "PRIMARY", "LOCALIZER"]}])
def test_a_series_that_passes_for_a_scout_can_be_chosen(tmp_path, count, kind):
    voxels = noise(1, (count, 8, 8))
    save(tmp_path / "in", classic(noise()))
    save(tmp_path / "in", classic(voxels, SeriesNumber=7, SeriesDescription="Whole body survey", **kind), "B")
    np.testing.assert_array_equal(read(tmp_path / "in").image.voxels, noise())
    for choice in ("7", "survey", "7_Whole_body_survey", "1.2.826.0.1.2.7"):
        scan = read(tmp_path / "in", series=choice)
        np.testing.assert_array_equal(scan.image.voxels, voxels)
        assert "scout" not in " ".join(scan.notes)
    files = atlascore.import_dicom(tmp_path / "in", tmp_path / "out", config=Config().updated({"input.series": "7"}))
    assert [file.name for file in files] == ["7_Whole_body_survey.nii.gz"]
