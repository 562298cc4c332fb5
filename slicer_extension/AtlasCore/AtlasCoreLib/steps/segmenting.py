"""Segmenting one scan, and bringing the result into the scene."""

import csv
from pathlib import Path
from typing import Any

import numpy as np
import slicer
import vtk

from AtlasCoreLib import desktop, export, scene
from AtlasCoreLib.jobs import Problem, Steps
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import cohort, reviewing

_SURFACE = "Closed surface"
_FEW_BOXES = 4  # More than these would hide the scan, so they wait until their structure is clicked.


def segment(session: Session) -> Steps:
    """Segment the chosen scan."""
    state = session.state
    series, volume = state["series"], state.node_of("scan")
    if not series and volume is None:
        raise Problem("Choose a volume or a DICOM series to segment.")
    yield from reviewing.open_atlas(session)
    atlas = Path(state["description"]["folder"])
    settings = state["segment_settings"] | _structures(session)

    yield "Preparing the scan"
    if series:
        name = cohort.series_id(series["dicom"])
        scan = export.gather_series(series["dicom"], session.workspace / "scan" / name)
    else:
        name, placed = volume.GetName(), export.in_world(volume)
        scan = export.write_volume(placed, session.workspace / "scan" / f"{cohort.safe_id(name)}.nrrd")
    out, misfit = session.results_folder([scan, atlas / "atlas.json"], settings), None
    try:
        yield session.command("Segmenting", "segment", scan, "--atlas", atlas, "--out", out, settings=settings)
    except Problem as problem:
        # A scan that fits badly still has a result, which shows the user what went wrong.
        if not (problem.result and any(out.glob("*/labels.seg.nrrd"))):
            raise
        misfit = problem
    if series:
        yield session.query("Loading the scan", "convert", scan=scan, out=session.workspace / "scan.nii.gz")
        placed = volume = scene.load("vtkMRMLScalarVolumeNode", session.workspace / "scan.nii.gz", name)
    yield from _load(session, out, name, volume, placed)
    if misfit:
        raise misfit
    return f"{name} is segmented. Look at the outlines before you use them."


def point_at(session: Session, rows: list[int]) -> None:
    """Show the boxes of some of the structures that were found, and go to the first."""
    boxes = [session.state.node_of(f"box{row}") for row in range(len(session.state["structures_found"]))]
    for row, box in enumerate(boxes):
        if box:
            box.SetDisplayVisibility(row in rows)
    if rows and boxes[rows[0]]:
        scene.jump_to(boxes[rows[0]])


def _structures(session: Session) -> dict[str, Any]:
    known, left_out = session.state["description"]["structures"], session.state["left_out"]
    if not known:
        raise Problem("This atlas has no labels. Build one from a cohort with labels.")
    wanted = [label["value"] for label in known if label["value"] not in left_out]
    if not wanted:
        raise Problem("Tick at least one structure.")
    return {"segment.structures": wanted} if left_out else {}


def _load(session: Session, out: Path, name: str, volume: Any, placed: Any) -> Steps:
    state, home = session.state, next(out.glob("*/labels.seg.nrrd")).parent
    yield "Loading the segmentation"
    point_at(session, [])
    for earlier in filter(None, map(state.node_of, ("segmentation", "atlas_labels"))):
        earlier.SetDisplayVisibility(False)
    node = scene.load("vtkMRMLSegmentationNode", home / "labels.seg.nrrd", f"{name} segmentation")
    node.SetNodeReferenceID(node.GetReferenceImageGeometryReferenceRole(), volume.GetID())
    node.GetDisplayNode().SetOpacity2DFill(0.25)
    yield "Loading the boxes"
    boxes = {box.GetNthControlPointLabel(0): box for box in scene.load_boxes(home / "boxes.mrk.json")}
    scene.put_in_folder(list(boxes.values()), f"{name} boxes")
    if 1 in placed.GetImageData().GetDimensions():
        _lift(node, list(boxes.values()), placed)

    found = _volumes(out / "volumes.csv")
    for row, structure in enumerate(found):
        state.set_node(f"box{row}", boxes.get(structure["value"]))
    state["structures_found"] = found
    state["reports"] |= {"segment": str(out / "report.html")}
    state.set_node("segmentation", node)
    state.set_node("volumes", scene.load("vtkMRMLTableNode", out / "volumes.csv", f"{name} volumes"))
    scene.show(volume)
    point_at(session, list(range(len(found))) if len(found) <= _FEW_BOXES else [])
    yield from _make_surfaces(node)


def _make_surfaces(node: Any) -> Steps:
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


def _lift(segmentation: Any, boxes: list[Any], placed: Any) -> None:
    """Take the results on a single slice back to where it lies: atlascore lays every 2D image into the plane z = 0."""
    flat = slicer.util.arrayFromVTKMatrix(scene.ijk_to_ras(segmentation))
    thin = placed.GetImageData().GetDimensions().index(1)
    own = slicer.util.arrayFromVTKMatrix(scene.ijk_to_ras(placed))[:, [*(n for n in range(3) if n != thin), thin, 3]]
    lift = scene.add("vtkMRMLTransformNode", "Lifting")
    lift.SetMatrixTransformToParent(slicer.util.vtkMatrixFromArray(own @ np.linalg.inv(flat)))
    for node in (segmentation, *boxes):
        node.SetAndObserveTransformNodeID(lift.GetID())
        node.HardenTransform()
    scene.remove(lift)


def _volumes(path: Path) -> list[dict[str, Any]]:
    with path.open(encoding="utf-8-sig", newline="") as file:
        return [
            {
                "value": row["label"],
                "name": row["name"],
                "volume": float(row["volume"]),
                "unit": row["unit"].replace("2", "²").replace("3", "³"),
                "percentile": float(row["percentile"]) if row["percentile"] else None,
            }
            for row in csv.DictReader(file)
        ]
