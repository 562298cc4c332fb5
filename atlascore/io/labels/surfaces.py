"""Closed surfaces of labels, through vtk."""

import re
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from atlascore.errors import InputError
from atlascore.geometry import Image, LabelMap
from atlascore.geometry.grid import Box
from atlascore.io.files import atomic
from atlascore.io.label_names import LabelName
from atlascore.io.points.meshes import state_system


def require_vtk() -> None:
    """Refuse early what would otherwise fail after the work is done."""
    if find_spec("vtkmodules") is None:
        raise InputError("Surfaces need vtk. Install it with `pip install vtk`, or set segment.surfaces=false.")


def write_surfaces(labels: LabelMap, extents: Mapping[int, Box], names: Mapping[int, LabelName], folder: Path) -> None:
    """Write `VALUE_NAME.vtp` in LPS millimetres for each label in `extents`, its tightest block."""
    from vtkmodules.vtkIOXML import vtkXMLPolyDataWriter

    for value, box in extents.items():
        surface = _surface(Image(labels.grid.cropped(box).padded(2), np.pad(labels.voxels[box] == value, 2)))
        state_system(surface, "LPS")
        writer = vtkXMLPolyDataWriter()
        writer.SetInputData(surface)
        writer.WriteToOutputStringOn()
        writer.Write()
        name = re.sub(r"\W+", "_", names[value].name)[:50].strip("_")
        with atomic(folder / f"{value}_{name}.vtp") as partial:
            partial.write_text(writer.GetOutputString(), "utf-8")


def _surface(mask: Image) -> Any:
    """Give triangles that face outwards, smoothed by a filter that does not shrink them."""
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy
    from vtkmodules.vtkCommonDataModel import vtkImageData
    from vtkmodules.vtkFiltersCore import vtkFlyingEdges3D, vtkReverseSense, vtkWindowedSincPolyDataFilter

    volume = vtkImageData()
    volume.SetDimensions(*mask.grid.shape[::-1])
    volume.GetPointData().SetScalars(numpy_to_vtk(mask.voxels.ravel(), deep=True))
    contour = vtkFlyingEdges3D()
    contour.SetInputData(volume)
    contour.SetValue(0, 0.5)
    contour.ComputeNormalsOff()
    contour.ComputeScalarsOff()
    smoother = vtkWindowedSincPolyDataFilter()
    smoother.SetInputConnection(contour.GetOutputPort())
    smoother.SetNumberOfIterations(20)
    smoother.SetPassBand(0.1)
    smoother.NormalizeCoordinatesOn()
    to_world = mask.grid.to_world[:3, 2::-1]
    facing = vtkReverseSense()
    facing.SetInputConnection(smoother.GetOutputPort())
    facing.SetReverseCells(bool(np.linalg.det(to_world) < 0))
    facing.Update()
    surface = facing.GetOutput()
    points = vtk_to_numpy(surface.GetPoints().GetData())
    points[:] = points @ to_world.T + mask.grid.origin
    surface.GetPoints().Modified()
    return surface
