"""Turn nodes and DICOM series into files. A node is written where it is seen: after all its parent transforms."""

import itertools
import os
import shutil
from pathlib import Path
from typing import Any

import numpy as np
import slicer
import vtk
import vtkITK
from vtk.util.numpy_support import vtk_to_numpy

from AtlasCoreLib import desktop
from AtlasCoreLib.jobs import Problem

Names = dict[str, dict[str, Any]]
"""Name and colour by label value, as text."""


def in_world(volume: Any) -> Any:
    """Copy a volume to a node outside the scene. A linear parent only moves its grid; a warp resamples it."""
    if volume.GetImageData() is None:
        raise Problem(f"The volume {volume.GetName()} is empty. Choose another.")
    copy = type(volume)()
    copy.CopyOrientation(volume)
    image = vtk.vtkImageData()
    image.DeepCopy(volume.GetImageData())
    copy.SetAndObserveImageData(image)
    if parent := volume.GetParentTransformNode():
        if parent.IsTransformToWorldLinear():
            matrix = vtk.vtkMatrix4x4()
            parent.GetMatrixTransformToWorld(matrix)
            copy.ApplyTransformMatrix(matrix)
        else:
            # Slicer's own hardening would cut off whatever the warp takes beyond the old grid.
            warped, smooth = _grid_of(volume), not volume.IsA("vtkMRMLLabelMapVolumeNode")
            warped.GetPointData().SetScalars(image.GetPointData().GetScalars())
            outside = [image.GetScalarRange()[0]] * 4
            warp = slicer.vtkOrientedImageDataResample.TransformOrientedImage
            warp(warped, to_world(volume), False, False, smooth, outside)
            slicer.vtkSlicerSegmentationsModuleLogic.CopyOrientedImageDataToVolumeNode(warped, copy)
    return copy


def to_world(node: Any) -> Any:
    """Give the transform from a node's own coordinates to the world's."""
    transform = vtk.vtkGeneralTransform()
    slicer.vtkMRMLTransformNode.GetTransformBetweenNodes(node.GetParentTransformNode(), None, transform)
    return transform


def write_volume(volume: Any, path: Path) -> Path:
    """Write a volume without a parent. The same voxels give the same bytes, which lets a run resume."""
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    matrix = vtk.vtkMatrix4x4()
    volume.GetRASToIJKMatrix(matrix)
    writer = vtkITK.vtkITKImageWriter()
    writer.SetInputData(volume.GetImageData())
    writer.SetRasToIJKMatrix(matrix)
    writer.SetFileName(str(path))
    writer.Write()
    if not path.is_file():
        raise Problem(f"{path} could not be written. Check the free space in Slicer's temporary folder.")
    return path


def label_map(node: Any, image: Any, names: Names) -> Any:
    """Give a label map or a segmentation as a volume in the world, and add its labels to `names`.

    A segmentation goes onto the grid of `image`, a result of `in_world`, if there is one. Its segments are numbered
    by name, since their own numbers only tell the order in which they were drawn.
    """
    if not node.IsA("vtkMRMLSegmentationNode"):
        volume = in_world(node)
        _add_table_names(node, names)
        return volume
    segmentation = node.GetSegmentation()
    if not segmentation.GetNumberOfSegments() or not node.CreateBinaryLabelmapRepresentation():
        raise Problem(f"The segmentation {node.GetName()} is empty. Draw its segments, or choose another.")
    grid = _own_grid(node) if image is None else _grid_of(image)
    grid.AllocateScalars(vtk.VTK_INT, 1)
    merged = vtk_to_numpy(grid.GetPointData().GetScalars())
    merged[:] = 0
    for layer in range(segmentation.GetNumberOfLayers()):
        voxels = _resampled(segmentation.GetLayerDataObject(layer), grid, to_world(node))
        segments = [
            segmentation.GetSegment(name) for name in segmentation.GetSegmentIDsForLayer(layer, "Binary labelmap")
        ]
        values = np.zeros(max(int(voxels.max()), *(segment.GetLabelValue() for segment in segments)) + 1, np.int32)
        for segment in segments:
            values[segment.GetLabelValue()] = _value_of(segment, names)
        voxels = values[voxels]
        if (clash := np.flatnonzero((merged > 0) & (voxels > 0) & (merged != voxels))).size:
            first, second = (names[str(array[clash[0]])]["name"] for array in (merged, voxels))
            raise Problem(
                f"In {node.GetName()}, the segments {first} and {second} overlap, but a voxel can have only one "
                "label. Subtract one from the other in the Segment Editor."
            )
        np.maximum(merged, voxels, out=merged)
    volume = slicer.vtkMRMLLabelMapVolumeNode()
    slicer.vtkSlicerSegmentationsModuleLogic.CopyOrientedImageDataToVolumeNode(grid, volume)
    return volume


def gather_series(uid: str, folder: Path) -> Path:
    """Put the files of a series, and no others, into a folder. They are linked where the disk allows it."""
    files = desktop.dicom_files(uid)
    if not files or not all(file.is_file() for file in files):
        raise Problem("The series' files are no longer in Slicer's DICOM database. Import them again.")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    for number, file in enumerate(files):
        try:
            os.link(file, folder / f"{number:06}.dcm")
        except OSError:
            shutil.copyfile(file, folder / f"{number:06}.dcm")
    return folder


def _grid_of(volume: Any) -> Any:
    matrix, grid = vtk.vtkMatrix4x4(), slicer.vtkOrientedImageData()
    volume.GetIJKToRASMatrix(matrix)
    grid.SetGeometryFromImageToWorldMatrix(matrix)
    grid.SetExtent(volume.GetImageData().GetExtent())
    return grid


def _own_grid(node: Any) -> Any:
    grid = slicer.vtkOrientedImageData()
    extent = slicer.vtkSegmentation.EXTENT_UNION_OF_EFFECTIVE_SEGMENTS_AND_REFERENCE_GEOMETRY
    geometry = node.GetSegmentation().DetermineCommonLabelmapGeometry(extent, None)
    if not slicer.vtkSegmentationConverter.DeserializeImageGeometry(geometry, grid, False) or grid.IsEmpty():
        raise Problem(f"The segmentation {node.GetName()} is empty. Draw its segments, or choose another.")
    slicer.vtkOrientedImageDataResample.TransformOrientedImage(grid, to_world(node), True)
    return grid


def _resampled(layer: Any, grid: Any, transform: Any) -> np.ndarray:
    result = slicer.vtkOrientedImageData()
    resample = slicer.vtkOrientedImageDataResample.ResampleOrientedImageToReferenceOrientedImage
    if layer.IsEmpty() or not resample(layer, grid, result, False, False, transform) or result.IsEmpty():
        return np.zeros(grid.GetNumberOfPoints(), np.uint8)
    return vtk_to_numpy(result.GetPointData().GetScalars()).astype(np.int32)


def _value_of(segment: Any, names: Names) -> int:
    name = " ".join(segment.GetName().split())
    for value, label in names.items():
        if label["name"].casefold() == name.casefold():
            return int(value)
    value = next(n for n in itertools.count(segment.GetLabelValue()) if str(n) not in names)
    names[str(value)] = {"name": name, "colour": [round(255 * part) for part in segment.GetColor()]}
    return value


def _add_table_names(node: Any, names: Names) -> None:
    table = node.GetDisplayNode() and node.GetDisplayNode().GetColorNode()
    if table is None or table.GetSingletonTag():  # Slicer's stock tables would call any label 1 "tissue".
        return
    for value in np.unique(vtk_to_numpy(node.GetImageData().GetPointData().GetScalars())).astype(int).tolist():
        colour = [0.0] * 4
        if 0 < value < table.GetNumberOfColors() and table.GetColorName(value) and table.GetColor(value, colour):
            entry = {"name": table.GetColorName(value), "colour": [round(255 * part) for part in colour[:3]]}
            names.setdefault(str(value), entry)
