"""Registering one volume to another.

The state's nodes are `fixed` and `moving`, each with a `_mask` and `_points`; `start`; and the outputs `transform`
and `resampled`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import slicer
import vtk

from AtlasCoreLib import export, scene, tasks
from AtlasCoreLib.jobs import Problem, Question, Steps
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps.cohort import safe_id

REPORT = "AtlasCore.Report"
"""The attribute that marks the outputs of a registration."""

_SIDES = ("fixed", "moving")
_EARLIER_PARENT = "AtlasCoreEarlierParent"
_FEWEST_POINTS = 3


def choose_volume(session: Session, side: str, volume: Any) -> None:
    """Choose the fixed or the moving volume. What belonged to the earlier one, the outputs too, is let go."""
    if volume is not session.state.node_of(side):
        for role in (f"{side}_mask", f"{side}_points", "start", "transform", "resampled"):
            session.state.set_node(role, None)
    session.state.set_node(side, volume)


def register(session: Session) -> Steps:
    """Put the moving volume under a transform that lays it on the fixed one, wherever either is now."""
    state = session.state
    fixed, moving, output, resampled = map(state.node_of, (*_SIDES, "transform", "resampled"))
    if fixed is None or moving is None or fixed is moving:
        raise Problem("Choose two different volumes.")
    if resampled in (fixed, moving) or (output and output in _parents(fixed)):
        raise Problem("That output would change the fixed or the moving volume itself. Choose another.")
    if own := [node.GetName() for node in (output, resampled) if node and not node.GetAttribute(REPORT)]:
        yield Question(f"What {' and '.join(own)} holds now will be lost.", "Replace it")
    yield "Preparing the volumes"
    parent = moving.GetParentTransformNode()
    earlier = output.GetNodeReference(_EARLIER_PARENT) if output and parent is output else parent
    with _undone(output if parent is output else None, earlier):
        start = moving.GetParentTransformNode()
        # A starting transform takes the place of the moving volume's own.
        frame = start if state["start_from"] == "transform" else None
        placement = None if start is frame else _copy(export.between(start, None))
        files = _write_volumes(session, frame) | _write_start(session)
    settings = session.settings(tasks.REGISTER)
    out = session.results_folder(list(files.values()), settings)
    words = [files.pop(side) for side in _SIDES] + [word for flag, path in files.items() for word in (flag, path)]
    result = yield session.command("Registering", "register", *words, "--out", out, settings=settings)
    if not (scene.holds(fixed) and scene.holds(moving)):
        raise Problem("One of the volumes was removed from the scene during the run.")

    name = f"{moving.GetName()} to {fixed.GetName()}"
    output = output if scene.holds(output) else scene.add(scene.TRANSFORM, name)
    _fill(output, out / "to_fixed.h5", placement)
    if start is output:  # It was the user's own, and a copy lets the next run start from there too.
        earlier = _node_of(placement or vtk.vtkTransform(), f"{name} start")
    output.SetAttribute(REPORT, result["report"])
    output.SetNodeReferenceID(_EARLIER_PARENT, earlier and earlier.GetID())
    for node in filter(None, map(state.node_of, ("moving", "moving_mask", "moving_points"))):
        if node.GetParentTransformNode() is parent and node not in map(state.node_of, ("fixed_mask", "fixed_points")):
            node.SetAndObserveTransformNodeID(output.GetID())
    state.set_node("transform", output)
    if state["resample"]:
        resampled = resampled if scene.holds(resampled) else scene.add(scene.VOLUME, f"{name} resampled")
        resampled.SetAndObserveTransformNodeID(None)
        scene.read_into(resampled, out / "warped.nii.gz")
        resampled.SetAttribute(REPORT, result["report"])
        state.set_node("resampled", resampled)
    scene.show(fixed, moving)
    return f"{moving.GetName()} now lies on {fixed.GetName()}. Move the slider to compare them."


def _write_volumes(session: Session, moving_frame: Any) -> dict[str, Path]:
    """Give the two volumes by their sides, and their masks by their flags."""
    files = {}
    for side, frame in zip(_SIDES, (None, moving_frame), strict=True):
        node, home = session.state.node_of(side), session.workspace / side
        volume = export.in_frame(node, frame)
        if 1 in volume.GetImageData().GetDimensions():
            raise Problem(f"{node.GetName()} is a single slice. This panel registers 3D volumes only.")
        files[side] = export.write_volume(volume, home / f"{safe_id(node.GetName())}.nrrd")
        if mask := session.state.node_of(f"{side}_mask"):
            path = session.workspace / f"{side}-mask.nrrd"
            files[f"--{side}-mask"] = export.write_volume(export.mask(mask, volume, frame), path)
    return files


def _write_start(session: Session) -> dict[str, Path]:
    state = session.state
    if state["start_from"] == "transform":
        if (start := state.node_of("start")) is None:
            raise Problem("Choose the starting transform, or start from where the volumes are.")
        copy = _node_of(_copy(export.between(start, None)), "Start")
        try:
            return {"--initial": export.write_transform(copy, session.workspace / "start.h5")}
        finally:
            scene.remove(copy)
    if state["start_from"] == "landmarks":
        fixed, moving = (export.points_in_lps(state.node_of(f"{side}_points")) for side in _SIDES)
        if len(fixed) != len(moving) or len(fixed) < _FEWEST_POINTS:
            raise Problem(
                f"There are {len(fixed)} fixed and {len(moving)} moving landmarks. Place the same {_FEWEST_POINTS} or "
                "more on each volume, in the same order."
            )
        heading = [f"{side}_{axis}" for side in _SIDES for axis in "xyz"]
        rows = [heading, *np.hstack([fixed, moving]).tolist()]
        return {"--initial": export.write_csv(rows, session.workspace / "landmarks.csv")}
    return {}


def _fill(output: Any, path: Path, placement: Any) -> None:
    """Make a node hold `placement`, if there is one, and after it the transform in a file."""
    # ITK's map from fixed to moving points is Slicer's "from parent", so the file needs no change.
    if placement is None:
        output.SetAndObserveTransformNodeID(None)
        scene.read_into(output, path)
        return
    # The earlier parent may carry other nodes, the fixed volume among them, so a copy of it is folded in.
    found = scene.load(scene.TRANSFORM, path, "Found")
    output.SetAndObserveTransformToParent(_copy(placement))
    output.SetAndObserveTransformNodeID(found.GetID())
    output.HardenTransform()
    scene.remove(found)


def _node_of(transform: Any, name: str) -> Any:
    node, linear = scene.add(scene.TRANSFORM, name), vtk.vtkTransform()
    if slicer.vtkMRMLTransformNode.IsGeneralTransformLinear(transform, linear):
        node.SetMatrixTransformToParent(linear.GetMatrix())
    else:
        node.SetAndObserveTransformToParent(transform)
    return node


def _parents(node: Any) -> list[Any]:
    parent = node.GetParentTransformNode()
    return [parent, *_parents(parent)] if parent else []


def _copy(transform: Any) -> Any:
    copy = vtk.vtkGeneralTransform()
    slicer.vtkMRMLTransformNode.DeepCopyTransform(copy, transform)
    return copy


@contextmanager
def _undone(output: Any, earlier: Any) -> Iterator[None]:
    """For a moment, put back all that the run to be replaced has moved, so that the new one starts where that did."""
    movable = scene.nodes("vtkMRMLTransformableNode") if output and output.GetAttribute(REPORT) else []
    moved = [node for node in movable if node.GetParentTransformNode() is output]
    for node in moved:
        node.SetAndObserveTransformNodeID(earlier and earlier.GetID())
    try:
        yield
    finally:
        for node in moved:
            node.SetAndObserveTransformNodeID(output.GetID())
