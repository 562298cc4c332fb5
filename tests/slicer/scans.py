"""Phantoms as DICOM and as nodes."""

import runpy

import numpy as np
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from atlascore.phantom import FIELD_OF_VIEW, phantom
from tests.slicer.application import ROOT, slicer, vtk

samples = runpy.run_path(str(ROOT / "slicer_extension/AtlasCore/AtlasCoreLib/child/samples.py"))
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
    return samples["write_series"](phantom(seed, size=SIZE)[0], folder, seed)


def draw(volume, segments):
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLSegmentationNode", f"{volume.GetName()} drawn")
    node.SetReferenceImageGeometryParameterFromVolumeNode(volume)
    for name, mask in segments.items():
        labels = slicer.util.addVolumeFromArray(mask.astype(np.uint8), nodeClassName="vtkMRMLLabelMapVolumeNode")
        labels.CopyOrientation(volume)
        image = slicer.vtkSlicerSegmentationsModuleLogic.CreateOrientedImageDataFromVolumeNode(labels)
        node.AddSegmentFromBinaryLabelmapRepresentation(image, name)
        slicer.mrmlScene.RemoveNode(labels)
    node.GetSegmentation().CollapseBinaryLabelmaps(False)
    return node


def show(volume):
    """As Slicer does with a volume that it has loaded."""
    slicer.util.setSliceViewerLayers(background=volume)
    return volume


def layers():
    composite = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLSliceCompositeNode")
    ids = composite.GetBackgroundVolumeID(), composite.GetForegroundVolumeID()
    return [slicer.mrmlScene.GetNodeByID(name) if name else None for name in ids]


def count(kind):
    return sum(not node.GetHideFromEditors() for node in slicer.util.getNodesByClass(f"vtkMRML{kind}Node"))


def segments_of(node):
    segments = map(node.GetSegmentation().GetSegment, node.GetSegmentation().GetSegmentIDs())
    return {segment.GetName(): segment for segment in segments}


def _as_seen(volume):
    """The grid of a volume, where its linear parent puts it."""
    image = slicer.vtkSlicerSegmentationsModuleLogic.CreateOrientedImageDataFromVolumeNode(volume)
    image.AllocateScalars(vtk.VTK_UNSIGNED_CHAR, 1)
    return image, vtk.util.numpy_support.vtk_to_numpy(image.GetPointData().GetScalars())


def voxels_of(node, name, volume):
    """For a segmentation that is under no transform."""
    image, result = slicer.vtkOrientedImageData(), slicer.vtkOrientedImageData()
    node.GetBinaryLabelmapRepresentation(node.GetSegmentation().GetSegmentIdBySegmentName(name), image)
    slicer.vtkOrientedImageDataResample.ResampleOrientedImageToReferenceOrientedImage(
        image, _as_seen(volume)[0], result
    )
    voxels = vtk.util.numpy_support.vtk_to_numpy(result.GetPointData().GetScalars())
    return voxels.reshape(result.GetDimensions()[::-1]) > 0


def repaint(node, name, volume, mask):
    """Draw a new segment as Segment Editor does, at the cost of the others."""
    others, (image, voxels) = node.GetSegmentation().GetSegmentIDs(), _as_seen(volume)
    voxels[:] = mask.ravel()
    node.GetSegmentation().AddEmptySegment(name, name)
    logic = slicer.vtkSlicerSegmentationsModuleLogic
    assert logic.SetBinaryLabelmapToSegment(image, node, name, logic.MODE_REPLACE, image.GetExtent(), False, others)
