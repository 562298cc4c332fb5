"""A segmentation node as the result of a run. What the run found is kept on the node, and so is saved with it."""

import csv
import json
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import slicer
import vtk
from vtk.util.numpy_support import vtk_to_numpy

from AtlasCoreLib import desktop, scene
from AtlasCoreLib.jobs import Problem, Steps

DOUBTFUL_DICE = 0.7

_RECORD, _TABLE, _BOX, _CHANNEL = "AtlasCore.Result", "AtlasCoreVolumes", "AtlasCoreBox", "AtlasCoreChannel"
_SURFACE = "Closed surface"
_FEW_BOXES = 4  # More than these would hide the scan, so they wait until their structure is clicked.


def record_of(node: Any) -> dict[str, Any] | None:
    """Give a result's `structures`, `warning`, `report` and `digest`, or None for any other segmentation."""
    return json.loads((node and node.GetAttribute(_RECORD)) or "null")


def made_on(volume: Any) -> list[Any]:
    """List the results on a volume, the oldest first."""
    found = (node for node in scene.nodes(scene.SEGMENTATION) if record_of(node))
    return [node for node in found if volume is not None and source_of(node) is volume]


def source_of(node: Any) -> Any:
    """Give the volume that was segmented, or None."""
    return node.GetNodeReference(node.GetReferenceImageGeometryReferenceRole())


def volume_of(node: Any) -> Any:
    """Give the volume that was segmented, which must still be there."""
    if (volume := source_of(node)) is None:
        raise Problem(f"The volume on which {node.GetName()} was made is no longer in the scene.")
    return volume


def table_of(node: Any) -> Any:
    """Give the table node of a result's volumes, or None."""
    return node.GetNodeReference(_TABLE)


def channel_of(node: Any, name: str) -> Any:
    """Give the volume that was a result's further channel, or None."""
    return node.GetNodeReference(f"{_CHANNEL}{name}")


def set_channels(node: Any, volumes: dict[str, Any]) -> None:
    """Note, by name, the volumes or the None that were a result's further channels."""
    for name, volume in volumes.items():
        node.SetNodeReferenceID(f"{_CHANNEL}{name}", volume.GetID() if scene.holds(volume) else None)


def digest(node: Any) -> int:
    """Give a number that changes with the segments' voxels and names, but not with saving and loading."""
    segments = node.GetSegmentation()
    total = zlib.crc32(str([segments.GetSegment(name).GetName() for name in segments.GetSegmentIDs()]).encode())
    for layer in map(segments.GetLayerDataObject, range(segments.GetNumberOfLayers())):
        if layer.IsA("vtkImageData") and not layer.IsEmpty():
            voxels = vtk_to_numpy(layer.GetPointData().GetScalars()).reshape(layer.GetDimensions()[::-1])
            spans = [np.flatnonzero(voxels.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
            if spans[0].size:
                block = voxels[tuple(slice(span[0], span[-1] + 1) for span in spans)]
                total = zlib.crc32(np.ascontiguousarray(block, np.uint16), total)
    return total


def holds_own_work(node: Any) -> bool:
    """Tell whether a segmentation has anything that running again would not bring back."""
    record = record_of(node)
    return record["digest"] != digest(node) if record else node.GetSegmentation().GetNumberOfSegments() > 0


def load(out: Path, node: Any, volume: Any, placed: Any, warning: str) -> Steps:
    """Fill a segmentation from the folder that `segment` wrote. `placed` is `volume` where it was seen."""
    home, had_surfaces = next(out.glob("*/labels.seg.nrrd")).parent, has_surfaces(node)
    _empty(node)
    scene.read_into(node, home / "labels.seg.nrrd")
    node.GetDisplayNode().SetOpacity2DFill(0.25)
    boxes = {box.GetNthControlPointLabel(0): box for box in scene.load_boxes(home / "boxes.mrk.json")}
    scene.put_in_folder(list(boxes.values()), f"{node.GetName()} boxes")
    if 1 in placed.GetImageData().GetDimensions():
        _lift(node, list(boxes.values()), placed)
    converter = slicer.vtkSegmentationConverter  # Without the scan's grid, Slicer would export only the labelled part.
    grid = converter.SerializeImageGeometry(scene.ijk_to_ras(placed), placed.GetImageData())
    node.GetSegmentation().SetConversionParameter(converter.GetReferenceImageGeometryParameterName(), grid)
    node.SetNodeReferenceID(node.GetReferenceImageGeometryReferenceRole(), volume.GetID())
    for value, box in boxes.items():
        node.SetNodeReferenceID(f"{_BOX}{value}", box.GetID())
    node.SetNodeReferenceID(_TABLE, scene.load(scene.TABLE, out / "volumes.csv", f"{node.GetName()} volumes").GetID())
    found = _structures(out / "volumes.csv", node)
    record = {"structures": found, "warning": warning, "report": str(out / "report.html"), "digest": digest(node)}
    node.SetAttribute(_RECORD, json.dumps(record))
    point_at(node, list(range(len(found))) if len(found) <= _FEW_BOXES else [])
    if had_surfaces:
        yield from make_surfaces(node)


def point_at(node: Any, rows: list[int]) -> None:
    """Show the boxes of some of the structures that were found, and go to the first."""
    boxes = _boxes(node)
    for row, box in enumerate(boxes):
        if box:
            box.SetDisplayVisibility(row in rows)
    if rows and boxes[rows[0]]:
        scene.jump_to(boxes[rows[0]])


def has_surfaces(node: Any) -> bool:
    """Tell whether a segmentation shows in 3D."""
    return node.GetSegmentation().ContainsRepresentation(_SURFACE)


def make_surfaces(node: Any) -> Steps:
    """Make one at a time, to keep the window alive. They are added together: Slicer expects all segments or none."""
    segments = node.GetSegmentation()
    surfaces = {name: vtk.vtkPolyData() for name in segments.GetSegmentIDs()}
    for name, surface in surfaces.items():
        yield f"Making the surface of {segments.GetSegment(name).GetName()}"
        slicer.vtkSlicerSegmentationsModuleLogic.GetSegmentClosedSurfaceRepresentation(node, name, surface, False)
    modifying = node.StartModify()
    for name, surface in surfaces.items():
        segments.GetSegment(name).AddRepresentation(_SURFACE, surface)
    node.GetDisplayNode().SetPreferredDisplayRepresentationName3D(_SURFACE)
    segments.InvokeEvent(segments.ContainedRepresentationNamesModified)
    node.EndModify(modifying)
    desktop.reset_3d_views()
    return "The structures now show in the 3D view."


def _boxes(node: Any) -> list[Any]:
    found = (record_of(node) or {}).get("structures", [])
    return [node.GetNodeReference(f"{_BOX}{structure['value']}") for structure in found]


def _empty(node: Any) -> None:
    scene.remove_with_folder([box for box in _boxes(node) if box])
    scene.remove(table_of(node))
    node.RemoveAttribute(_RECORD)
    node.GetSegmentation().RemoveAllSegments()
    node.SetAndObserveTransformNodeID(None)


def _lift(segmentation: Any, boxes: list[Any], placed: Any) -> None:
    """Take the results on a single slice back to where it lies: atlascore lays every 2D image into the plane z = 0."""
    flat = slicer.util.arrayFromVTKMatrix(scene.ijk_to_ras(segmentation))
    thin = placed.GetImageData().GetDimensions().index(1)
    own = slicer.util.arrayFromVTKMatrix(scene.ijk_to_ras(placed))[:, [*(n for n in range(3) if n != thin), thin, 3]]
    lift = scene.add(scene.TRANSFORM, "Lifting")
    lift.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(own @ np.linalg.inv(flat)))
    for node in (segmentation, *boxes):
        node.SetAndObserveTransformNodeID(lift.GetID())
        node.HardenTransform()
    scene.remove(lift)


def _structures(path: Path, node: Any) -> list[dict[str, Any]]:
    """List what was not found first, and then from the lowest expected Dice or, where there is none, confidence."""
    segments = map(node.GetSegmentation().GetSegment, node.GetSegmentation().GetSegmentIDs())
    colours = {segment.GetName(): segment.GetColor() for segment in segments}
    with path.open(encoding="utf-8-sig", newline="") as file:
        found = [
            {
                "value": row["label"],
                "name": row["name"],
                "colour": colours.get(row["name"]),
                "unit": row["unit"],
                **{
                    name: float(row[name]) if row.get(name) else None
                    for name in ("volume", "percentile", "expected_dice", "confidence")
                },
            }
            for row in csv.DictReader(file)
        ]
    return sorted(found, key=lambda row: (row["volume"] > 0, row["expected_dice"] or 0, row["confidence"] or 0))
