"""Meshes, through vtk."""

import re
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from atlascore.errors import InputError
from atlascore.io.files import atomic, reading
from atlascore.io.points.positions import TO_LPS, PointFile
from atlascore.io.raw import damaged

# The module of vtk, and the start of the names of its reader and writer.
_FORMATS = {
    ".vtp": ("vtkIOXML", "vtkXMLPolyData"),
    ".vtu": ("vtkIOXML", "vtkXMLUnstructuredGrid"),
    ".vtk": ("vtkIOLegacy", "vtkDataSet"),
    ".stl": ("vtkIOGeometry", "vtkSTL"),
    ".obj": ("vtkIOGeometry", "vtkOBJ"),
    ".ply": ("vtkIOPLY", "vtkPLY"),
}
_OF_UNKNOWN_SPACE = (".gii", ".pial", ".white")
_HEADER_BYTES = 1024


def is_mesh(path: Path) -> bool:
    """Tell by the name alone."""
    return path.suffix.lower() in (*_FORMATS, *_OF_UNKNOWN_SPACE)


def read_mesh(path: Path, *, mirrored: bool = False) -> PointFile:
    """Read the vertices, as LPS unless the file says RAS in 3D Slicer's way.

    With `mirrored`, the new positions will be a mirror image, so the faces are turned over to keep facing outwards.
    """
    if path.suffix.lower() not in _FORMATS:
        raise InputError(
            f"{path} is a GIFTI or FreeSurfer surface, whose coordinates need not be the scanner's. "
            f"Convert it to one of {', '.join(_FORMATS)}, in the space of its image."
        )
    if find_spec("vtkmodules") is None:
        raise InputError(f"{path} is a mesh, and meshes need vtk. Install it with `pip install vtk`.")
    from vtkmodules.util.numpy_support import numpy_to_vtk, vtk_to_numpy

    mesh = _read(path)
    stated = _stated_system(path, mesh)
    signs, old = TO_LPS[stated or "LPS"], vtk_to_numpy(mesh.GetPoints().GetData())
    if not np.isfinite(old).all():
        raise damaged(path, "some of its vertices are not numbers")

    def rewrite(moved: np.ndarray, out: Path) -> None:
        result = mesh.NewInstance()
        result.DeepCopy(mesh)
        result.GetPoints().SetData(numpy_to_vtk((moved * signs).astype(np.promote_types(old.dtype, "f4")), deep=True))
        _write(_facing_outwards(result, mirrored=mirrored), stated or "LPS", out)

    notes = [] if stated else [f"{path.name} states no coordinate system, and was taken as LPS, as 3D Slicer does."]
    return PointFile(old * signs, [], rewrite, notes=notes)


def state_system(mesh: Any, system: str) -> None:
    """Give a mesh the field from which 3D Slicer reads the coordinate system of the XML formats."""
    from vtkmodules.vtkCommonCore import vtkStringArray

    field = vtkStringArray()
    field.SetName("SPACE")
    field.InsertNextValue(system)
    mesh.GetFieldData().AddArray(field)


def _tool(path: Path, job: str) -> tuple[Any, list[str]]:
    """Give a reader or a writer, and the list that its errors go to in place of the terminal."""
    module, name = _FORMATS[path.suffix.lower()]
    tool, errors = getattr(import_module(f"vtkmodules.{module}"), name + job)(), list[str]()
    for source in (tool, tool.GetExecutive()):
        source.AddObserver("ErrorEvent", lambda _, event: errors.append(event))
    tool.SetFileName(str(path))
    return tool, errors


def _read(path: Path) -> Any:
    with reading(path):
        path.open("rb").close()
    reader, errors = _tool(path, "Reader")
    if path.suffix.lower() == ".vtk":  # Otherwise only the first array of each kind is read.
        for kind in ("Scalars", "Vectors", "Normals", "Tensors", "ColorScalars", "TCoords", "Fields"):
            getattr(reader, f"ReadAll{kind}On")()
    reader.Update()
    mesh = reader.GetOutput()
    if errors or mesh is None or not mesh.IsA("vtkPointSet") or not mesh.GetNumberOfPoints():
        raise damaged(path, "it does not hold the mesh that its name promises")
    return mesh


def _stated_system(path: Path, mesh: Any) -> str:
    """Slicer states it in a field of the XML formats, and in the header or a comment of the others."""
    if (field := mesh.GetFieldData().GetAbstractArray("SPACE")) and field.IsA("vtkStringArray"):
        return field.GetValue(0) if field.GetValue(0) in TO_LPS else ""
    with path.open("rb") as file:
        found = re.search(rb"SPACE=(RAS|LPS)", file.read(_HEADER_BYTES))
    return found[1].decode() if found else ""


def _facing_outwards(mesh: Any, *, mirrored: bool) -> Any:
    """Keep the faces' outside, and compute afresh the normals that the mesh had."""
    from vtkmodules.vtkFiltersCore import vtkPolyDataNormals, vtkReverseSense

    if not mesh.IsA("vtkPolyData") or not mesh.GetNumberOfPolys() + mesh.GetNumberOfStrips():
        return mesh
    if mirrored:
        turning = vtkReverseSense()
        turning.SetInputData(mesh)
        turning.Update()
        mesh = turning.GetOutput()
    had = [data.GetNormals() is not None for data in (mesh.GetPointData(), mesh.GetCellData())]
    if not any(had):
        return mesh
    for data in (mesh.GetPointData(), mesh.GetCellData()):
        data.SetNormals(None)
    normals = vtkPolyDataNormals()
    normals.SetInputData(mesh)
    normals.SplittingOff()
    normals.ConsistencyOff()
    normals.SetComputePointNormals(had[0])
    normals.SetComputeCellNormals(had[1])
    normals.Update()
    return normals.GetOutput()


def _write(mesh: Any, system: str, out: Path) -> None:
    ending, remark = out.suffix.lower(), f"atlascore output. SPACE={system}"
    allowed = [name for name in _FORMATS if name == ".vtk" or (name == ".vtu") != bool(mesh.IsA("vtkPolyData"))]
    if ending not in allowed:
        raise InputError(f"{out} names no format that holds this mesh. End the name in one of {', '.join(allowed)}.")
    with atomic(out) as partial:
        partial.touch()  # vtk does not say why it cannot write.
        writer, errors = _tool(partial, "Writer")
        if ending in (".vtp", ".vtu"):
            state_system(mesh, system)
        elif ending == ".ply":
            writer.AddComment(remark)
            writer.SetArrayName("RGB" if mesh.GetPointData().HasArray("RGB") else "RGBA")
        elif ending != ".obj":
            writer.SetHeader(remark)
            writer.SetFileTypeToBinary()
        if ending == ".vtk":
            writer.SetFileVersion(42)  # ITK and older programs cannot read version 5.1.
        writer.SetInputData(mesh)
        writer.Write()
        if errors:
            raise InputError(f"{out} could not be written. Check the disk, or end the name in .vtk.")
        if ending == ".obj":
            partial.write_bytes(f"# {remark}\n".encode() + partial.read_bytes())
