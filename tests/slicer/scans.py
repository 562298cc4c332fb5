"""Phantoms as DICOM and as nodes, made without the extension's code."""

import numpy as np
import pydicom
import SimpleITK as sitk
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid
from scipy.spatial.transform import Rotation

from atlascore.phantom import FIELD_OF_VIEW, phantom
from tests.slicer.application import slicer, vtk

SIZE = 40
VOXEL = FIELD_OF_VIEW / SIZE
FLIP = np.diag([-1.0, -1, 1, 1])
"""Between LPS and RAS."""


def rigid(degrees, shift):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_euler("xyz", degrees, degrees=True).as_matrix(), shift
    return matrix


def ijk_to_ras(grid):
    return FLIP @ grid.to_world[:, [2, 1, 0, 3]]


def add_phantom(seed, name, placement=None, *, labels=False):
    volume = phantom(seed, size=SIZE)[labels]
    matrix = (np.eye(4) if placement is None else placement) @ ijk_to_ras(volume.grid)
    kind = "vtkMRMLLabelMapVolumeNode" if labels else "vtkMRMLScalarVolumeNode"
    return slicer.util.addVolumeFromArray(volume.voxels, matrix, name, kind)


def put_under(matrix, *nodes):
    transform = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLTransformNode")
    transform.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(matrix))
    for node in nodes:
        node.SetAndObserveTransformNodeID(transform.GetID())
    return transform


def true_centre(seed, value, placement=None):
    """In RAS."""
    _, labels = phantom(seed, size=SIZE)
    index = np.argwhere(labels.voxels == value).mean(0)[::-1]
    return ((np.eye(4) if placement is None else placement) @ ijk_to_ras(labels.grid) @ [*index, 1])[:3]


def found_centre(segmentation, name):
    image = slicer.vtkOrientedImageData()
    segmentation.GetBinaryLabelmapRepresentation(segmentation.GetSegmentation().GetSegmentIdBySegmentName(name), image)
    voxels = vtk.util.numpy_support.vtk_to_numpy(image.GetPointData().GetScalars()).reshape(image.GetDimensions()[::-1])
    matrix = vtk.vtkMatrix4x4()
    image.GetImageToWorldMatrix(matrix)
    index = np.argwhere(voxels).mean(0)[::-1] + image.GetExtent()[::2]
    return np.array(matrix.MultiplyPoint([*index, 1])[:3])


def centres_in_file(path):
    """The RAS centre of each label, by SimpleITK."""
    shapes = sitk.LabelShapeStatisticsImageFilter()
    shapes.Execute(sitk.Cast(sitk.ReadImage(str(path)), sitk.sitkUInt16))
    return {value: np.array(shapes.GetCentroid(value)) * [-1, -1, 1] for value in shapes.GetLabels()}


def write_series(seed, folder):
    image, _ = phantom(seed, size=SIZE)
    grid, study, series = image.grid, generate_uid(), generate_uid()
    folder.mkdir(parents=True)
    for number, pixels in enumerate(image.voxels):
        file = pydicom.Dataset()
        file.file_meta = pydicom.dataset.FileMetaDataset()
        file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        file.SOPClassUID, file.SOPInstanceUID = MRImageStorage, generate_uid()
        file.PatientName, file.PatientID, file.StudyDate = "Generated^Head", f"generated{seed}", "20200101"
        file.StudyInstanceUID, file.SeriesInstanceUID, file.FrameOfReferenceUID = study, series, study
        file.Modality, file.SeriesNumber, file.SeriesDescription = "MR", seed, "T1"
        file.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
        file.ImagePositionPatient = [round(x, 4) for x in (grid.to_world @ [number, 0, 0, 1])[:3].tolist()]
        file.PixelSpacing = grid.spacing[1:].tolist()
        file.set_pixel_data(pixels.astype(np.uint16), "MONOCHROME2", 16)
        file.save_as(folder / f"{number * 17 % len(image.voxels):03}.dcm", enforce_file_format=True)
