"""Registering one volume to another."""

from pathlib import Path

import slicer
import vtk

from AtlasCoreLib import export, scene
from AtlasCoreLib.jobs import Problem, Steps
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps.cohort import safe_id


def register(session: Session) -> Steps:
    """Put the moving volume under a new transform that lays it on the fixed one, wherever either is now."""
    fixed, moving = (session.state.node_of(role) for role in ("fixed", "moving"))
    if fixed is None or moving is None or fixed is moving:
        raise Problem("Choose two different volumes.")
    files, start = [], vtk.vtkGeneralTransform()
    slicer.vtkMRMLTransformNode.DeepCopyTransform(start, export.to_world(moving))
    has_parent = moving.GetParentTransformNode() is not None
    for role, node in (("fixed", fixed), ("moving", moving)):
        yield f"Preparing {node.GetName()}"
        volume = export.in_world(node)
        if 1 in volume.GetImageData().GetDimensions():
            raise Problem(f"{node.GetName()} is a single slice. This panel registers 3D volumes only.")
        files.append(export.write_volume(volume, session.workspace / role / f"{safe_id(node.GetName())}.nrrd"))
    settings = session.state["register_settings"]
    out = session.results_folder(files, settings)
    result = yield session.command("Registering", "register", *files, "--out", out, settings=settings)

    # ITK's map from fixed to moving points is Slicer's "from parent", so the file needs no change.
    transform = scene.load(
        "vtkMRMLTransformNode", Path(out) / "to_fixed.h5", f"{moving.GetName()} to {fixed.GetName()}"
    )
    if has_parent:
        # The earlier parent may carry other nodes, the fixed volume among them, so a copy of it is folded in.
        found = transform
        transform = scene.add("vtkMRMLTransformNode", "Composing")
        transform.SetAndObserveTransformToParent(start)
        transform.SetAndObserveTransformNodeID(found.GetID())
        transform.HardenTransform()
        transform.SetName(found.GetName())
        scene.remove(found)
    moving.SetAndObserveTransformNodeID(transform.GetID())
    session.state.set_node("transform", transform)
    session.state["reports"] |= {"register": result["report"]}
    scene.show(fixed, moving)
    return f"{moving.GetName()} is now under the transform {transform.GetName()}."
