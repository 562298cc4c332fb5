import shutil
import subprocess

import numpy as np
import PIL.Image
import pydicom
import pytest

from atlascore.config.input import InputSettings
from atlascore.geometry import LabelMap
from atlascore.io.cohorts.finding import read_source, source_of
from atlascore.io.dicom.seg import write_seg
from atlascore.io.label_names import LabelName
from tests.io.dicom_series import OBLIQUE, ORIGIN, classic, enhanced, positions_of, radiograph, save

NAMES = {17: LabelName("Hippocampe gauche é", (255, 0, 0)), 70000: LabelName("x" * 90, (0, 0, 255))}
TRUTH = np.zeros((6, 11, 13), np.uint16)
TRUTH[1:4, 2:6, 3:8], TRUTH[3:, 7:10, 1:4] = 100, 200
TILTED = positions_of(6) + np.arange(6)[:, None] * 0.9 * OBLIQUE[:, 1]
UNEVEN = ORIGIN + np.array([0, 2, 4, 6, 10, 14])[:, None] * OBLIQUE[:, 2]


def two_files_of_two_echoes():
    first, second = classic(TRUTH[::-1], EffectiveEchoTime=5), classic(TRUTH, EffectiveEchoTime=9)
    return enhanced(first[:3] + second[:3]) + enhanced(second[3:] + first[3:])


SERIES = {
    "classic": lambda: classic(TRUTH),
    "enhanced": lambda: enhanced(classic(TRUTH)[::-1]),
    "tilted": lambda: classic(TRUTH, TILTED, Modality="CT"),
    "uneven": lambda: classic(TRUTH, UNEVEN),
    "echoes": two_files_of_two_echoes,
    "radiograph": lambda: radiograph(TRUTH[3]),
    "one slice": lambda: classic(TRUTH)[3:4],
    "anonymised": lambda: classic(TRUTH, PatientName=None, PatientIdentityRemoved="YES", FrameOfReferenceUID=None),
    "latin": lambda: classic(TRUTH, SpecificCharacterSet="ISO_IR 100", PatientName="Müller^Zoë"),
}


def segment(tmp_path, kind, keep=True):
    """Label a series by its own intensities, so that its pixels say what the SEG must hold."""
    datasets = SERIES[kind]()
    source = source_of(save(tmp_path / "scan", datasets))
    settings = InputSettings(series="echo2" if kind == "echoes" else None)
    image = read_source(source, settings).image
    labels = np.select([image.voxels == 100, image.voxels == 200], list(NAMES)) * keep
    write_seg(source.image, source.settings(settings), LabelMap(image.grid, labels), NAMES, tmp_path / "seg.dcm")
    return {dataset.SOPInstanceUID: dataset for dataset in datasets}, pydicom.dcmread(tmp_path / "seg.dcm")


@pytest.mark.parametrize("kind", SERIES)
def test_each_frame_holds_the_labels_of_the_source_frame_that_it_refers_to(tmp_path, kind):
    sources, seg = segment(tmp_path, kind)
    masks = seg.pixel_array.reshape(-1, *TRUTH.shape[1:])
    for mask, groups in zip(masks, seg.PerFrameFunctionalGroupsSequence, strict=True):
        reference = groups.DerivationImageSequence[0].SourceImageSequence[0]
        source, index = sources[reference.ReferencedSOPInstanceUID], reference.get("ReferencedFrameNumber", 1) - 1
        number = groups.SegmentIdentificationSequence[0].ReferencedSegmentNumber
        np.testing.assert_array_equal(mask, source.pixel_array.reshape(-1, *mask.shape)[index] == 100 * number)
        assert reference.ReferencedSOPClassUID == source.SOPClassUID
        if kind != "radiograph":
            frames = source.get("PerFrameFunctionalGroupsSequence")
            place = frames[index].PlanePositionSequence[0] if frames else source
            np.testing.assert_allclose(groups.PlanePositionSequence[0].ImagePositionPatient, place.ImagePositionPatient)
    assert masks.sum() == np.count_nonzero(TRUTH[3] if kind in ("radiograph", "one slice") else TRUTH)
    (series,) = seg.ReferencedSeriesSequence
    assert {item.ReferencedSOPInstanceUID for item in series.ReferencedInstanceSequence} == set(sources)


def test_a_seg_carries_the_patient_the_study_and_the_names(tmp_path):
    sources, seg = segment(tmp_path, "latin")
    source = next(iter(sources.values()))
    for keyword in ("PatientName", "PatientID", "PatientBirthDate", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert seg[keyword].value == source[keyword].value
    assert [(item.SegmentLabel, item.SegmentDescription) for item in seg.SegmentSequence] == [
        ("Hippocampe gauche é", "Label value 17"),
        ("x" * 64, "Label value 70000"),
    ]
    lightness = seg.SegmentSequence[0].RecommendedDisplayCIELabValue[0] / 655.35
    assert lightness == pytest.approx(53.2, abs=1.5)  # L* of sRGB red.


def test_a_scan_in_which_nothing_was_found_gives_an_empty_seg(tmp_path):
    assert not segment(tmp_path, "classic", keep=False)[1].pixel_array.any()


@pytest.mark.parametrize("kind", SERIES)
def test_dciodvfy_finds_no_error(tmp_path, kind):
    if not shutil.which("dciodvfy"):
        pytest.skip("needs dciodvfy, from Debian's dicom3tools")
    segment(tmp_path, kind)
    said = subprocess.run(["dciodvfy", tmp_path / "seg.dcm"], capture_output=True, errors="replace").stderr.splitlines()
    assert "Segmentation" in said
    assert [line for line in said if "Error" in line] == []


def test_dcmtk_reads_the_same_frames(tmp_path):
    if not shutil.which("dcm2pnm"):
        pytest.skip("needs dcm2pnm, from Debian's dcmtk")
    segment(tmp_path, "classic")
    subprocess.run(["dcm2pnm", "--all-frames", tmp_path / "seg.dcm", tmp_path / "frame"], check=True)
    frames = [np.array(PIL.Image.open(path)) > 0 for path in tmp_path.glob("frame*")]
    expected = [picture == value for picture in TRUTH for value in (100, 200) if value in picture]
    assert sorted(frame.tobytes() for frame in frames) == sorted(frame.tobytes() for frame in expected)
