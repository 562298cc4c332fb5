"""Writing RT structure sets, and the codes that reach every output."""

import shutil
import subprocess

import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
from scipy import ndimage

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.evaluation.overlap import label_boxes
from atlascore.geometry import LabelMap
from atlascore.io.cohorts.finding import Source, read_source
from atlascore.io.dicom.rtstruct import write_rtstruct
from atlascore.io.dicom.seg import write_seg
from atlascore.io.label_names import read_label_names
from atlascore.io.labels.slicer_outputs import write_segmentation
from tests.io.dicom_labels import dice
from tests.io.dicom_series import classic, enhanced, radiograph, save
from tests.io.test_dicom_seg import TILTED

TABLE = (
    "LabelValue,Name,Category_CodingScheme,Category_CodeValue,Category_CodeMeaning,Type_CodingScheme,Type_CodeValue,"
    "Type_CodeMeaning,TypeModifier_CodingScheme,TypeModifier_CodeValue,TypeModifier_CodeMeaning\n"
    "17,Rein gauche é,SCT,123037004,Anatomical Structure,SCT,64033007,Kidney,SCT,7771000,Left\n"
    "40,Liver,,,,,,,,,\n"
)
# Blobs with holes, islands in holes, single pixels and pixels that touch at a corner.
SMOOTH = ndimage.gaussian_filter(np.random.default_rng(3).normal(size=(6, 48, 52)), (0.5, 1.5, 1.5))
TRUTH = np.select([SMOOTH > 0.12, SMOOTH > -0.08], [17, 40]).astype(np.uint16)
pytestmark = pytest.mark.filterwarnings("ignore:The value length")
SERIES = {
    "axial": lambda: classic(TRUTH, axes=np.eye(3), Modality="CT"),
    "oblique": lambda: classic(TRUTH, SpecificCharacterSet="ISO_IR 100", PatientName="Müller^Zoë"),
    "enhanced": lambda: enhanced(classic(TRUTH)[::-1]),
    "tilted": lambda: classic(TRUTH, TILTED, Modality="CT"),
    "anonymised": lambda: classic(TRUTH, PatientName=None, PatientIdentityRemoved="YES", StudyID="x" * 20),
}


def write(tmp_path, slices, writer=write_rtstruct):
    (tmp_path / "names.csv").write_text(TABLE, "utf-8")
    names, folder = read_label_names(tmp_path / "names.csv"), save(tmp_path / "scan", slices)
    image = read_source(Source("s", folder), InputSettings()).image
    labels = LabelMap(image.grid, image.voxels * np.isin(image.voxels, list(names)))
    writer(folder, InputSettings(), labels, names, tmp_path / "out.dcm")
    return labels, names


def needs(tool, package):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"needs {tool}, from Debian's {package}")


@pytest.mark.parametrize("kind", SERIES)
def test_a_structure_set_comes_back_voxel_for_voxel(tmp_path, kind):
    labels, names = write(tmp_path, SERIES[kind]())
    scan = read_source(Source("s", tmp_path / "scan", tmp_path / "out.dcm"), InputSettings())
    np.testing.assert_array_equal(scan.labels.voxels, labels.voxels)
    assert scan.label_names == names


@needs("dciodvfy", "dicom3tools")
@pytest.mark.parametrize(("kind", "writer"), [*((kind, write_rtstruct) for kind in SERIES), ("axial", write_seg)])
def test_dciodvfy_finds_no_error(tmp_path, kind, writer):
    write(tmp_path, SERIES[kind](), writer)
    said = subprocess.run(["dciodvfy", tmp_path / "out.dcm"], capture_output=True, errors="replace").stderr.splitlines()
    assert {"RTStructureSet", "Segmentation"} & set(said)
    assert [line for line in said if "Error" in line] == []


@needs("plastimatch", "plastimatch")
@pytest.mark.parametrize("kind", ["axial", "oblique"])
def test_plastimatch_reads_the_same_voxels_holes_included(tmp_path, kind):
    write(tmp_path, SERIES[kind]())
    command = ["plastimatch", "convert", "--input", "out.dcm", "--referenced-ct", "scan", "--output-prefix", "masks"]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    assert dice(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "masks/Liver.mha")) > 0, TRUTH == 40) >= 0.98


def test_a_structure_set_names_its_patient_and_each_contour_its_slice(tmp_path):
    slices = SERIES["oblique"]()
    write(tmp_path, slices)
    dataset, by_uid = pydicom.dcmread(tmp_path / "out.dcm"), {own.SOPInstanceUID: own for own in slices}
    assert (dataset.PatientName, dataset.StudyInstanceUID) == ("Müller^Zoë", slices[0].StudyInstanceUID)
    for contour in dataset.ROIContourSequence[0].ContourSequence:
        image = by_uid[contour.ContourImageSequence[0].ReferencedSOPInstanceUID]
        normal = np.cross(*np.reshape(image.ImageOrientationPatient, (2, 3)))
        assert np.abs((np.reshape(contour.ContourData, (-1, 3)) - image.ImagePositionPatient) @ normal).max() < 1e-3


def test_a_radiograph_can_have_no_structure_set(tmp_path):
    with pytest.raises(InputError, match="no slice positions or no frame of reference"):
        write(tmp_path, radiograph(TRUTH[0]))


def test_codes_of_the_names_table_reach_the_seg_and_the_slicer_segmentation(tmp_path):
    labels, names = write(tmp_path, SERIES["axial"](), write_seg)
    kidney, liver = (
        s.SegmentedPropertyTypeCodeSequence[0] for s in pydicom.dcmread(tmp_path / "out.dcm").SegmentSequence
    )
    assert (kidney.CodingSchemeDesignator, kidney.CodeValue, kidney.CodeMeaning) == ("SCT", "64033007", "Kidney")
    assert kidney.SegmentedPropertyTypeModifierCodeSequence[0].CodeValue == "7771000"
    assert liver.CodeMeaning == "Anatomical Structure"
    write_segmentation(labels, label_boxes(labels), names, tmp_path / "a.seg.nrrd")
    tags = sitk.ReadImage(tmp_path / "a.seg.nrrd").GetMetaData("Segment0_Tags")
    assert "~SCT^123037004^Anatomical Structure~SCT^64033007^Kidney~SCT^7771000^Left~" in tags
    assert read_source(Source("s", tmp_path / "scan", tmp_path / "a.seg.nrrd"), InputSettings()).label_names == names


@pytest.mark.parametrize(
    ("columns", "cells", "expected"),
    [
        ("code", "SCT:10200004", ("SCT", "10200004", "Liver")),
        ("snomed", "10200004.0", ("SCT", "10200004", "Liver")),
        ("scheme,code,meaning", "FMA,7197,Hepar", ("FMA", "7197", "Hepar")),
        ("code", "LIV", None),
        ("code", "SCT:1.02E+07", "line 2: '1.02E.07' is not a SNOMED CT code"),
        ("code_value", "7197", "needs a coding scheme"),
        ("modifier_code,modifier_meaning", "SCT:7771000,Left", "none for the structure's type"),
    ],
)
def test_short_ways_to_give_a_code(tmp_path, columns, cells, expected):
    (tmp_path / "names.csv").write_text(f"value,name,{columns}\n1,Liver,{cells}\n")
    if isinstance(expected, str):
        with pytest.raises(InputError, match=expected):
            read_label_names(tmp_path / "names.csv")
    else:
        codes = read_label_names(tmp_path / "names.csv")[1].terminology
        assert (codes and (codes.type.scheme, codes.type.value, codes.type.meaning)) == expected
