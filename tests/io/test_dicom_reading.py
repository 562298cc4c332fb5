import copy
import shutil
import subprocess

import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import dcmwrite, uid
from pydicom.dataset import Dataset

from atlascore import InputError
from atlascore.config.input import InputSettings
from atlascore.io.cohorts.finding import read_source, source_of
from tests.io.dicom_series import (
    GAP,
    OBLIQUE,
    ORIGIN,
    classic,
    enhanced,
    grid_points,
    header,
    noise,
    positions_of,
    radiograph,
    save,
    world_points,
)

VOXELS = noise()
SLOPE = np.array([7.0, -4.0, 5.0])


def read(path, **settings):
    return read_source(source_of(path), InputSettings(**settings))


def assert_true_volume(scan, voxels=VOXELS):
    np.testing.assert_array_equal(scan.image.voxels, voxels)
    truth = world_points(positions_of(len(voxels)), voxels.shape[1:])
    np.testing.assert_allclose(grid_points(scan.image.grid), truth, atol=1e-3)


def ramp(points):
    """An intensity that is linear in space, which linear resampling must reproduce."""
    return 2000 + (points - ORIGIN) @ SLOPE


def ramp_series(positions):
    return classic(np.rint(ramp(world_points(positions, (24, 20)))).astype(np.uint16), positions)


def ramp_errors(scan):
    covered = scan.image.voxels > scan.image.voxels.min()
    return np.abs(scan.image.voxels - ramp(grid_points(scan.image.grid)))[covered]


def test_an_oblique_series_lies_where_the_standard_puts_it(tmp_path):
    scan = read(save(tmp_path, classic(VOXELS)))
    assert_true_volume(scan)
    assert scan.notes == []


def test_misleading_numbers_thickness_spacing_sign_and_tilt_tag_are_ignored(tmp_path):
    slices = classic(VOXELS, SliceThickness=9, SpacingBetweenSlices=-4, GantryDetectorTilt=25)
    for dataset, number in zip(slices, [4, 1, 6, 2, 2, 3], strict=True):
        dataset.InstanceNumber, dataset.SliceLocation = number, -number
    assert_true_volume(read(save(tmp_path, slices)))


def test_nested_folders_are_walked_and_what_is_passed_over_is_told(tmp_path):
    slices = classic(VOXELS)
    save(tmp_path / "a" / "deep", slices[::2])
    save(tmp_path / "b.nii", slices[1::2], prefix="x.txt.")
    save(tmp_path / "scout", classic(VOXELS[:1], SeriesNumber=1, ImageType=["ORIGINAL", "PRIMARY", "LOCALIZER"]))
    save(tmp_path / "report", [header(uid.BasicTextSRStorage, None, None, Modality="SR", SeriesNumber=90)])
    save(tmp_path / "index", [header(uid.MediaStorageDirectoryStorage, None, None)])
    capture = radiograph(VOXELS[0], Modality="MR", SeriesNumber=99, SOPClassUID=uid.SecondaryCaptureImageStorage)
    save(tmp_path / "capture", capture)
    (tmp_path / "README.TXT").write_text("Open viewer.exe")
    (tmp_path / "loop").symlink_to(tmp_path)
    scan = read(tmp_path)
    assert_true_volume(scan)
    assert scan.notes == [
        "Passed over: DICOMDIR (1), files that are not DICOM (1), reports (1), scouts (1), screen captures (1)."
    ]


def test_mr_scouts_without_the_localizer_tag_are_known_by_name_or_by_their_three_planes(tmp_path):
    save(tmp_path, classic(VOXELS))
    save(tmp_path, classic(noise(1, (20, 8, 8)), SeriesNumber=1, SeriesDescription="AAHead_Scout"), "A")
    for n in range(3):
        save(tmp_path, classic(VOXELS[:3], axes=np.roll(np.eye(3), n, 1), SeriesNumber=2), f"B{n}")
    scan = read(tmp_path)
    assert_true_volume(scan)
    assert scan.notes == ["Passed over: scouts (29)."]


def test_a_reference_picture_inside_a_series_is_passed_over(tmp_path):
    assert_true_volume(read(save(tmp_path, classic(VOXELS) + classic(VOXELS[:1], axes=np.eye(3)))))


@pytest.mark.parametrize("form", [list, enhanced])
@pytest.mark.parametrize("modality", ["MR", "CT"])
def test_each_frame_is_rescaled_by_its_own_slope_and_intercept(tmp_path, form, modality):
    stored = VOXELS.astype(np.int16) - 1000
    slices = classic(stored, Modality=modality)
    for n, dataset in enumerate(slices):
        dataset.RescaleSlope, dataset.RescaleIntercept = 0.5 + n, -100 * n
    n = np.arange(6)[:, None, None]
    assert_true_volume(
        read(save(tmp_path, form([slices[n] for n in (3, 0, 5, 1, 4, 2)]))), stored * (0.5 + n) - 100 * n
    )


def test_a_monochrome1_radiograph_is_inverted_and_has_the_detector_spacing(tmp_path):
    save(tmp_path, radiograph(VOXELS[0], PhotometricInterpretation="MONOCHROME1", BitsStored=12, HighBit=11))
    image = read(tmp_path / "IM000").image
    np.testing.assert_array_equal(image.voxels[0], 4095 - VOXELS[0])
    np.testing.assert_allclose(grid_points(image.grid)[0, 1, 1], [0.1, 0.2, 0])


def test_a_modality_lookup_table_is_applied(tmp_path):
    table = Dataset()
    table.add_new("LUTDescriptor", "US", [3000, 0, 16])
    table.add_new("LUTData", "US", list(range(5, 6005, 2)))
    scan = read(save(tmp_path, radiograph(VOXELS[0], ModalityLUTSequence=[table])))
    np.testing.assert_array_equal(scan.image.voxels[0], 2 * VOXELS[0] + 5)


def test_big_endian_files_are_read(tmp_path):
    for n, dataset in enumerate(classic(VOXELS.astype(">u2"))):
        dataset.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
        dcmwrite(tmp_path / f"{n}.dcm", dataset, enforce_file_format=True)
    assert_true_volume(read(tmp_path))


def test_files_without_the_preamble_are_read(tmp_path):
    for n, dataset in enumerate(classic(VOXELS)):
        del dataset.file_meta
        dcmwrite(tmp_path / str(n), dataset, implicit_vr=True, little_endian=True)
    assert_true_volume(read(tmp_path))


def compress(folder, command):
    if not shutil.which(command[0]):
        pytest.skip(f"needs {command[0]}, from Debian's dcmtk or libgdcm-tools")
    for file in list(folder.iterdir()):
        subprocess.run([*command, file, f"{file}.dcm"], check=True)
        file.unlink()
    return folder


@pytest.mark.parametrize(
    "command",
    ["dcmcrle", "dcmcjpeg +e1", "dcmcjpeg +el", "dcmcjpls", "gdcmconv --j2k", "gdcmconv --jpeg", "dcmconv +td"],
)
@pytest.mark.parametrize(("form", "signed"), [(list, True), (enhanced, False), (enhanced, True)])
def test_lossless_compression_by_other_tools_gives_the_same_volume(tmp_path, command, form, signed):
    voxels = VOXELS[:3].astype(np.int16) - 1500 if signed else VOXELS[:3]
    save(tmp_path, form(classic(voxels, Modality="CT", RescaleSlope=2, RescaleIntercept=-1024)))
    assert_true_volume(read(compress(tmp_path, command.split())), 2.0 * voxels - 1024)


@pytest.mark.parametrize("command", ["dcmcjpeg +e1", "dcmcjpls", "gdcmconv --j2k"])
def test_twelve_signed_bits_keep_their_sign_when_compressed(tmp_path, command):
    voxels = VOXELS[:2].astype(np.int16) - 1500
    save(tmp_path, classic(voxels, BitsStored=12, HighBit=11))
    assert_true_volume(read(compress(tmp_path, command.split())), voxels)


def test_jpeg_ls_drops_what_lies_above_the_stored_bits(tmp_path):
    save(tmp_path, classic(VOXELS[:2] | np.uint16(0xA000), BitsStored=12, HighBit=11))
    assert_true_volume(read(compress(tmp_path, ["dcmcjpls"])), VOXELS[:2])


def test_a_compressed_monochrome1_radiograph_is_inverted_once(tmp_path):
    save(tmp_path, radiograph(VOXELS[0], PhotometricInterpretation="MONOCHROME1", BitsStored=12, HighBit=11))
    np.testing.assert_array_equal(read(compress(tmp_path, ["dcmcjpeg"])).image.voxels[0], 4095 - VOXELS[0])


def test_gantry_tilt_is_resampled_and_told(tmp_path):
    scan = read(save(tmp_path, ramp_series(positions_of(8) + np.arange(8)[:, None] * 0.8 * OBLIQUE[:, 1])))
    assert np.percentile(ramp_errors(scan), 90) < 0.6
    assert len(ramp_errors(scan)) > 0.95 * 8 * 24 * 20
    assert scan.notes == ["The slices were resampled onto square axes, to correct a gantry tilt of 17.7 degrees."]


def test_uneven_spacing_is_resampled_and_is_not_called_a_missing_slice(tmp_path):
    heights = np.cumsum([0, 2, 2, 2, 2, 2, 5, 5, 5, 5])
    scan = read(save(tmp_path, ramp_series(ORIGIN + heights[:, None] * OBLIQUE[:, 2])))
    assert ramp_errors(scan).max() < 0.6
    assert scan.notes == ["Uneven slice spacing, from 2 to 5 mm, was resampled to 2 mm."]


@pytest.mark.parametrize("missing", [1, 3, 4])
def test_a_missing_slice_is_reported_and_the_others_stay_in_place(tmp_path, missing):
    slices = classic(VOXELS)
    scan = read(save(tmp_path, slices[:missing] + slices[missing + 1 :]))
    expected = VOXELS.astype(float)
    expected[missing] = (expected[missing - 1] + expected[missing + 1]) / 2
    assert_true_volume(scan, expected)
    assert f"The gap of {2 * GAP:g} mm after slice {missing} looks like 1 missing slice." in scan.notes[-1]


def test_rounded_positions_and_orientations_are_one_even_volume(tmp_path):
    slices = classic(VOXELS, positions_of(6).round(2))
    slices[2].ImageOrientationPatient = OBLIQUE.T[:2].ravel().round(4).tolist()
    scan = read(save(tmp_path, slices))
    np.testing.assert_array_equal(scan.image.voxels, VOXELS)
    assert scan.notes == []


@pytest.mark.parametrize(
    ("form", "first", "second", "word"),
    [
        (list, {"EchoNumbers": 1}, {"EchoNumbers": 2}, "echo2"),
        (list, {"EchoTime": 4.9}, {"EchoTime": 12}, "echo2"),
        (enhanced, {"EffectiveEchoTime": 4.9}, {"EffectiveEchoTime": 12}, "echo2"),
        (list, {}, {"ImageType": ["ORIGINAL", "PRIMARY", "P"]}, "phase"),
        (list, {"TemporalPositionIdentifier": 1}, {"TemporalPositionIdentifier": 2}, "time2"),
        (enhanced, {"TemporalPositionIndex": 1}, {"TemporalPositionIndex": 2}, "time2"),
        (list, {"AcquisitionNumber": 7}, {"AcquisitionNumber": 8}, "acquisition2"),
        (list, {"AcquisitionTime": "101500"}, {"AcquisitionTime": "101530"}, "time2"),
    ],
)
def test_echoes_phases_and_time_points_of_one_series_are_separate_volumes(tmp_path, form, first, second, word):
    save(tmp_path, form(classic(noise(1), **first) + classic(VOXELS, **second)))
    with pytest.raises(InputError, match=f"holds 2 volumes(?s:.*)3_t1_anatomy_{word}"):
        read(tmp_path)
    assert_true_volume(read(tmp_path, series=word))


def test_cardiac_phases_whose_trigger_times_vary_by_slice_are_separate_volumes(tmp_path):
    phases = [classic(noise(seed)) for seed in (1, 0, 2)]
    for phase, slices in enumerate(phases):
        for n, dataset in enumerate(slices):
            dataset.TriggerTime, dataset.AcquisitionNumber, dataset.InstanceNumber = phase * (40 + n), n, 9 - phase
    assert_true_volume(read(save(tmp_path, [one for slices in phases for one in slices]), series="time2"))


def test_time_points_shifted_to_follow_motion_are_not_interleaved(tmp_path):
    moved = classic(noise(1), positions_of(6) + 0.7 * OBLIQUE[:, 2], TemporalPositionIdentifier=2)
    assert_true_volume(read(save(tmp_path, classic(VOXELS, TemporalPositionIdentifier=1) + moved), series="time1"))


def test_varying_exposure_and_acquisition_number_do_not_split_a_series(tmp_path):
    slices = classic(VOXELS, Modality="CT")
    for n, dataset in enumerate(slices):
        dataset.XRayTubeCurrent, dataset.Exposure, dataset.AcquisitionNumber = 100 + n, 50 + n, n % 2
    assert_true_volume(read(save(tmp_path, slices)))


@pytest.mark.parametrize("copied", [slice(2, 3), slice(None)])
def test_slices_copied_twice_are_dropped_with_a_note_even_under_a_new_uid(tmp_path, copied):
    slices = classic(VOXELS)
    copies = copy.deepcopy(slices[copied])
    copies[0].SOPInstanceUID = uid.generate_uid()
    scan = read(save(tmp_path, slices + copies))
    assert_true_volume(scan)
    assert scan.notes[0].startswith(f"Dropped {len(copies)} duplicate slice")


def test_blank_slices_of_two_time_points_are_not_taken_for_copies(tmp_path):
    early, late = noise(1), noise(2)
    early[0] = late[0] = 0
    save(tmp_path, classic(early, AcquisitionTime="1000") + classic(late, AcquisitionTime="1001"))
    assert_true_volume(read(tmp_path, series="time2"), late)


def test_two_different_pictures_at_one_position_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"3_t1_anatomy is refused.*nothing tells them apart"):
        read(save(tmp_path, classic(VOXELS) + classic(noise(1))[2:3]))


@pytest.mark.parametrize("choice", ["7", "T2 Flair", "flair", "1.2.826.0.1.2.7", "7_T2_FLAIR", "dwi|flair|t1"])
def test_one_of_several_volumes_is_chosen_by_number_description_or_uid(tmp_path, choice):
    save(tmp_path, classic(noise(1)) + classic(VOXELS, SeriesNumber=7, SeriesDescription="T2 FLAIR"))
    assert_true_volume(read(tmp_path, series=choice))


def test_several_volumes_or_a_choice_that_fits_none_give_the_list(tmp_path):
    save(tmp_path, classic(noise(1)) + classic(VOXELS, SeriesNumber=7, SeriesDescription="T2 FLAIR"))
    for choice in (None, "dwi"):
        with pytest.raises(InputError, match=r"input\.series") as caught:
            read(tmp_path, series=choice)
        assert '7_T2_FLAIR: MR series 7 "T2 FLAIR", 12 x 10 x 6, UID 1.2.826.0.1.2.7' in str(caught.value)


def test_a_mosaic_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match="3_t1_anatomy is refused: it is a mosaic"):
        read(save(tmp_path, classic(VOXELS[:1], ImageType=["ORIGINAL", "PRIMARY", "M", "MOSAIC"])))


@pytest.mark.parametrize("form", [list, enhanced])
def test_frames_without_positions_are_refused_by_name(tmp_path, form):
    slices = classic(VOXELS)
    del slices[3].ImagePositionPatient
    with pytest.raises(InputError, match="3_t1_anatomy is refused: it has frames without a position"):
        read(save(tmp_path, form(slices)))


@pytest.mark.parametrize("command", [None, "dcmcjpeg", "dcmcjpls", "dcmcrle", "gdcmconv --j2k"])
@pytest.mark.parametrize("kept", [-40, 500, 140])
def test_a_truncated_slice_is_named(tmp_path, command, kept):
    save(tmp_path, classic(VOXELS[:3]))
    file = sorted((compress(tmp_path, command.split()) if command else tmp_path).iterdir())[1]
    file.write_bytes(file.read_bytes()[:kept])
    with pytest.raises(InputError, match=r"IM001.* is truncated or damaged"):
        read(tmp_path)


def test_a_header_that_claims_too_many_voxels_is_refused(tmp_path):
    with pytest.raises(InputError, match="claims 65535 x 65535 x 6 voxels"):
        read(save(tmp_path, classic(VOXELS, Rows=65535, Columns=65535)))


@pytest.mark.parametrize("case", ["siemens-sagittal", "siemens-enhanced-t1", "ge-ct-tilted-uneven"])
def test_real_series_match_their_conversion_by_dcm2niix(real_data, case):
    from atlascore.geometry.itk import to_itk

    reference = sitk.ReadImage(next((real_data / "dicom" / case / "reference").iterdir()), sitk.sitkFloat32)
    reference = reference[::2, ::2, :]
    ours = sitk.Resample(to_itk(read(real_data / "dicom" / case / "series").image), reference, defaultPixelValue=np.nan)
    found, truth = sitk.GetArrayFromImage(ours), sitk.GetArrayFromImage(reference)
    seen = np.isfinite(found) & (truth > truth.min())
    assert np.corrcoef(found[seen], truth[seen])[0, 1] > 0.99


def test_a_real_mosaic_is_refused(real_data):
    with pytest.raises(InputError, match="mosaic"):
        read(real_data / "dicom-refused")
