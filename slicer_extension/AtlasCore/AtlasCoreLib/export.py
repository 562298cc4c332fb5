"""Turn nodes and DICOM series into files. A node is written where it is seen: after all its parent transforms."""

import csv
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

from AtlasCoreLib import desktop, scene
from AtlasCoreLib.jobs import Problem

Names = dict[str, dict[str, Any]]
"""By label value as text: `name`, `colour`, and perhaps `codes`, which is a segment's tag TerminologyEntry."""

_CODES = ("Category", "Type", "TypeModifier", "Region", "RegionModifier")


def in_world(volume: Any) -> Any:
    """Copy a volume, as it is seen, to a node outside the scene."""
    return in_frame(volume, None)


def in_frame(volume: Any, frame: Any) -> Any:
    """Copy a volume into the coordinates of what lies under the transform node `frame`. Only a warp resamples it."""
    if volume.GetImageData() is None:
        raise Problem(f"The volume {volume.GetName()} is empty. Choose another.")
    copy = type(volume)()
    copy.CopyOrientation(volume)
    image = vtk.vtkImageData()
    image.DeepCopy(volume.GetImageData())
    copy.SetAndObserveImageData(image)
    if (parent := volume.GetParentTransformNode()) is not frame:
        transform, linear = between(parent, frame), vtk.vtkTransform()
        if slicer.vtkMRMLTransformNode.IsGeneralTransformLinear(transform, linear):
            copy.ApplyTransformMatrix(linear.GetMatrix())
        else:
            # Slicer's own hardening would cut off whatever the warp takes beyond the old grid.
            warped, smooth = _oriented(copy), not volume.IsA(scene.LABEL_MAP)
            outside = [image.GetScalarRange()[0]] * 4
            slicer.vtkOrientedImageDataResample.TransformOrientedImage(warped, transform, False, False, smooth, outside)
            slicer.vtkSlicerSegmentationsModuleLogic.CopyOrientedImageDataToVolumeNode(warped, copy)
    return copy


def between(source: Any, target: Any) -> Any:
    """Give the transform from what lies under one transform node to what lies under another. None is the world."""
    transform = vtk.vtkGeneralTransform()
    slicer.vtkMRMLTransformNode.GetTransformBetweenNodes(source, target, transform)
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


def label_map(node: Any, image: Any, names: Names, frame: Any = None) -> Any:
    """Give a label map or a segmentation as a volume in the world or in `frame`, and add its labels to `names`.

    A segmentation goes onto the grid of `image`, a result of `in_frame`, if there is one. Its segments are numbered
    by name, since their own numbers only tell the order in which they were drawn.
    """
    if not node.IsA(scene.SEGMENTATION):
        volume = in_frame(node, frame)
        _add_table_names(node, names)
        return volume
    segmentation = _drawn(node)
    grid = _own_grid(node) if image is None else _grid_of(image)
    grid.AllocateScalars(vtk.VTK_INT, 1)
    merged = vtk_to_numpy(grid.GetPointData().GetScalars())
    merged[:] = 0
    for layer in range(segmentation.GetNumberOfLayers()):
        voxels = _resampled(segmentation.GetLayerDataObject(layer), grid, between(node.GetParentTransformNode(), frame))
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
    return _as_labels(grid)


def mask(node: Any, image: Any, frame: Any = None) -> Any:
    """Give all that a label map or a segmentation marks, on the grid that `label_map` would take."""
    if node.IsA(scene.SEGMENTATION):
        layers = map(_drawn(node).GetLayerDataObject, range(node.GetSegmentation().GetNumberOfLayers()))
    elif image is None:
        return in_frame(node, frame)
    else:
        layers = [_oriented(in_frame(node, node.GetParentTransformNode()))]
    grid = _own_grid(node) if image is None else _grid_of(image)
    grid.AllocateScalars(vtk.VTK_UNSIGNED_CHAR, 1)
    marked = [_resampled(layer, grid, between(node.GetParentTransformNode(), frame)) > 0 for layer in layers]
    vtk_to_numpy(grid.GetPointData().GetScalars())[:] = np.any(marked, 0)
    if not np.any(marked):
        raise Problem(f"The mask {node.GetName()} marks nothing of its volume. Draw it there, or choose another.")
    return _as_labels(grid)


def write_transform(node: Any, path: Path) -> Path:
    """Write a transform node as ITK's file."""
    path.unlink(missing_ok=True)
    writer = slicer.vtkMRMLTransformStorageNode()
    writer.SetFileName(str(path))
    if not writer.WriteData(node):
        raise Problem("Slicer cannot write this transform as a file. Start from a linear one, or from landmarks.")
    return path


def points_in_lps(node: Any) -> np.ndarray:
    """Give the placed points of a markups node, or of None, where they are seen."""
    count = node.GetNumberOfControlPoints() if node else 0
    placed = [n for n in range(count) if node.GetNthControlPointPositionStatus(n) == node.PositionDefined]
    return np.reshape([tuple(node.GetNthControlPointPositionWorld(n)) for n in placed], (-1, 3)) * [-1, -1, 1]


def write_cohort(subjects: list[dict[str, Any]], names: Names, folder: Path) -> Path:
    """Write a cohort's table, with the names of its labels beside it."""
    write_names(names, folder)
    columns = list(dict.fromkeys(column for subject in subjects for column in subject))
    return write_csv([columns, *(map(subject.get, columns) for subject in subjects)], folder / "cohort.csv")


def write_names(names: Names, folder: Path) -> Path | None:
    """Write a table of labels, if there are any, with their codes in the columns of Slicer's colour tables."""
    (folder / "label_names.csv").unlink(missing_ok=True)
    heading = ["value", "name", "red", "green", "blue"]
    heading += [f"{part}_{field}" for part in _CODES for field in ("CodingScheme", "CodeValue", "CodeMeaning")]
    rows = [[value, label["name"], *label["colour"], *_codes(label.get("codes"))] for value, label in names.items()]
    return write_csv([heading, *rows], folder / "label_names.csv") if names else None


def write_csv(rows: list[Any], path: Path) -> Path:
    """Write rows as a table."""
    with path.open("w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows(rows)
    return path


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


def _codes(tag: str | None) -> list[str]:
    """Take a TerminologyEntry apart. Its first and fifth part name lists, and every new segment is "tissue"."""
    parts = [part.split("^") for number, part in enumerate((tag or "").split("~")) if number not in (0, 4)]
    fields = [field for part in parts for field in part]
    chosen = len(fields) == 3 * len(_CODES) and fields[4] not in ("", "85756007", "T-D0050")
    return fields if chosen else [""] * 3 * len(_CODES)


def _drawn(node: Any) -> Any:
    if not node.GetSegmentation().GetNumberOfSegments() or not node.CreateBinaryLabelmapRepresentation():
        raise _empty(node)
    return node.GetSegmentation()


def _empty(node: Any) -> Problem:
    return Problem(f"The segmentation {node.GetName()} is empty. Draw its segments, or choose another.")


def _as_labels(grid: Any) -> Any:
    volume = slicer.vtkMRMLLabelMapVolumeNode()
    slicer.vtkSlicerSegmentationsModuleLogic.CopyOrientedImageDataToVolumeNode(grid, volume)
    return volume


def _oriented(volume: Any) -> Any:
    image = _grid_of(volume)
    image.GetPointData().SetScalars(volume.GetImageData().GetPointData().GetScalars())
    return image


def _grid_of(volume: Any) -> Any:
    grid = slicer.vtkOrientedImageData()
    grid.SetGeometryFromImageToWorldMatrix(scene.ijk_to_ras(volume))
    grid.SetExtent(volume.GetImageData().GetExtent())
    return grid


def _own_grid(node: Any) -> Any:
    grid = slicer.vtkOrientedImageData()
    extent = slicer.vtkSegmentation.EXTENT_UNION_OF_EFFECTIVE_SEGMENTS_AND_REFERENCE_GEOMETRY
    geometry = node.GetSegmentation().DetermineCommonLabelmapGeometry(extent, None)
    if not slicer.vtkSegmentationConverter.DeserializeImageGeometry(geometry, grid, False) or grid.IsEmpty():
        raise _empty(node)
    slicer.vtkOrientedImageDataResample.TransformOrientedImage(grid, between(node.GetParentTransformNode(), None), True)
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
    codes = vtk.reference("")
    segment.GetTag(segment.GetTerminologyEntryTagName(), codes)
    names[str(value)] = {
        "name": name,
        "colour": [round(255 * part) for part in segment.GetColor()],
        "codes": str(codes),
    }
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
