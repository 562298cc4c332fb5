"""Transform files in ITK's HDF5 layout, which SimpleITK, ANTs and Slicer all read.

They are written with h5py because ITK's own writer holds fields as float64 and compresses them, which takes longer
than the registration.
"""

from pathlib import Path

import h5py
import numpy as np

from atlascore.errors import InputError
from atlascore.geometry import Field, Grid, Transform
from atlascore.io.files import atomic, check_voxel_count, reading


def write_transform(transform: Transform, path: Path, ndim: int) -> None:
    """Write one self-contained file. A field must be sealed, as `Transform.finished` leaves it."""
    if transform.field is None:
        parts = [_affine_part(transform.matrix, ndim)]
    else:
        # ITK applies the last part first.
        parts = [("CompositeTransform", np.zeros(0), np.zeros(0)), _field_part(transform.field)]
        if not np.array_equal(transform.after, np.eye(4)):
            parts.insert(1, _affine_part(transform.after, ndim))
        if not np.array_equal(transform.before, np.eye(4)):
            parts.append(_affine_part(transform.before, ndim))
    # Through Python's own file object, a full disk is an OSError and not a crash on closing.
    with atomic(path) as partial, partial.open("w+b") as stream, h5py.File(stream, "w") as file:
        for number, (kind, fixed, parameters) in enumerate(parts):
            group = file.create_group(f"TransformGroup/{number}")
            group.create_dataset(
                "TransformType", data=[f"{kind}_double_{ndim}_{ndim}"], dtype=h5py.string_dtype("ascii")
            )
            if parameters.size:
                group["TransformFixedParameters"], group["TransformParameters"] = fixed, parameters


def write_both_ways(transform: Transform, folder: Path, space: str, ndim: int) -> None:
    """Write `to_SPACE.h5`, which brings images onto the transform's fixed space, and `from_SPACE.h5`."""
    write_transform(transform, folder / f"to_{space}.h5", ndim)
    write_transform(transform.inverse(), folder / f"from_{space}.h5", ndim)


def read_transform(path: Path) -> Transform:
    """Read a file of `write_transform`."""
    before, field, after = np.eye(4), None, np.eye(4)
    with reading(path), path.open("rb") as stream:
        try:
            with h5py.File(stream, "r") as file:
                for number in range(len(file["TransformGroup"])):
                    group = file[f"TransformGroup/{number}"]
                    kind, _, ndim, _ = group["TransformType"][0].decode().split("_")
                    if kind == "DisplacementFieldTransform" and field is None:
                        field = _read_field(path, group, int(ndim))
                    elif kind == "AffineTransform" and field is None:
                        after = after @ _read_affine(group, int(ndim))
                    elif kind == "AffineTransform":
                        before = before @ _read_affine(group, int(ndim))
                    elif kind != "CompositeTransform":
                        raise ValueError(kind)
        except (OSError, KeyError, ValueError):
            raise InputError(f"{path} is damaged, or is not a transform that atlascore wrote. Copy it again.") from None
    return Transform(before, field, after)


def kinds_in(path: Path) -> list[str]:
    """Give ITK's name for each part of any file in this layout. On a damaged one, ITK floods the terminal."""
    try:
        with path.open("rb") as stream, h5py.File(stream, "r") as file:
            parts = file["TransformGroup"]
            return [parts[f"{number}/TransformType"][0].decode() for number in range(len(parts))]
    except (OSError, KeyError, ValueError):
        raise InputError(f"{path} is damaged or holds no transform. Copy it again.") from None


def _affine_part(matrix: np.ndarray, ndim: int) -> tuple[str, np.ndarray, np.ndarray]:
    return "AffineTransform", np.zeros(ndim), np.r_[matrix[:ndim, :ndim].ravel(), matrix[:ndim, 3]]


def _field_part(field: Field) -> tuple[str, np.ndarray, np.ndarray]:
    vectors = field.millimetres()[..., : field.grid.ndim]
    return "DisplacementFieldTransform", np.concatenate(field.grid.placement()), vectors.ravel()


def _read_affine(group: h5py.Group, ndim: int) -> np.ndarray:
    parameters, centre, matrix = group["TransformParameters"][:], group["TransformFixedParameters"][:], np.eye(4)
    matrix[:ndim, :ndim] = parameters[:-ndim].reshape(ndim, ndim)
    matrix[:ndim, 3] = parameters[-ndim:] + centre - matrix[:ndim, :ndim] @ centre
    return matrix


def _read_field(path: Path, group: h5py.Group, ndim: int) -> Field:
    grid = Grid.placed(*np.split(group["TransformFixedParameters"][:], [ndim, 2 * ndim, 3 * ndim]))
    check_voxel_count(path, grid.shape)
    if group["TransformParameters"].size != ndim * grid.size:
        raise ValueError("the field does not fit its grid")
    vectors = group["TransformParameters"][:].reshape(*grid.shape, ndim)
    return Field.from_millimetres(grid, vectors if ndim == 3 else np.pad(vectors, [(0, 0)] * 3 + [(0, 1)]))
