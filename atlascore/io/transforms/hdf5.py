"""Transform files in ITK's HDF5 layout, which SimpleITK, ANTs and Slicer all read.

They are written with h5py because ITK's own writer holds fields as float64 and compresses them slowly, which takes
longer than the registration.
"""

from pathlib import Path

import h5py
import numpy as np
from isal import isal_zlib

from atlascore.errors import InputError
from atlascore.geometry import Field, Grid, Transform
from atlascore.io.files import atomic, check_voxel_count, reading

_STEPS_PER_VOXEL = 16, 64, 512
"""A compact field is rounded to one of at least so many parts of a voxel: the first that folds nothing."""
_CHUNK = 2**20  # Numbers.


def write_transform(transform: Transform, path: Path, ndim: int, *, voxel: float | None = None) -> None:
    """Write one self-contained file. A field must be sealed, as `Transform.finished` leaves it.

    Given the size of a `voxel`, the file is compact: the field is rounded and compressed, to about a seventh.
    """
    if transform.field is None:
        parts = [_affine_part(transform.matrix, ndim)]
    else:
        # ITK applies the last part first.
        parts = [("CompositeTransform", np.zeros(0), np.zeros(0)), _field_part(transform.field, voxel=voxel)]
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
                group["TransformFixedParameters"] = fixed
                if voxel and kind == "DisplacementFieldTransform":
                    _write_compressed(group, "TransformParameters", parameters)
                else:
                    group["TransformParameters"] = parameters


def write_both_ways(transform: Transform, folder: Path, space: str, ndim: int, *, voxel: float | None = None) -> None:
    """Write `to_SPACE.h5`, which brings images onto the transform's fixed space, and `from_SPACE.h5`."""
    write_transform(transform, folder / f"to_{space}.h5", ndim, voxel=voxel)
    write_transform(transform.inverse(), folder / f"from_{space}.h5", ndim, voxel=voxel)


def as_written(transform: Transform, voxel: float) -> Transform:
    """Give the transform that a compact file of this one holds."""
    if (field := transform.field) is None:
        return transform
    return Transform(transform.before, Field.from_millimetres(field.grid, _rounded(field, voxel)), transform.after)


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
        except (OSError, KeyError, ValueError, RuntimeError, isal_zlib.error):  # type: ignore[misc]  # Its stubs.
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


def _field_part(field: Field, *, voxel: float | None) -> tuple[str, np.ndarray, np.ndarray]:
    vectors = (_rounded(field, voxel) if voxel else field.millimetres())[..., : field.grid.ndim]
    return "DisplacementFieldTransform", np.concatenate(field.grid.placement()), vectors.ravel()


def _rounded(field: Field, voxel: float) -> np.ndarray:
    """Give the vectors as multiples of a power of two, so that most of their bits are zero."""
    vectors = field.millimetres()
    for steps in _STEPS_PER_VOXEL:
        step = np.float32(2 ** np.floor(np.log2(voxel / steps) + 0.01))
        rounded = np.rint(vectors / step) * step + np.float32(0)  # The sum turns -0 into 0.
        if not Field.from_millimetres(field.grid, rounded).folds():
            return rounded
    return vectors


def _write_compressed(group: h5py.Group, name: str, values: np.ndarray) -> None:
    """Use HDF5's built-in filters shuffle and deflate. Applied here, they are faster and leave Python's lock free."""
    size = -(-len(values) // -(-len(values) // _CHUNK))
    data = group.create_dataset(name, values.shape, "<f4", chunks=(size,), shuffle=True, compression="gzip")
    for start in range(0, len(values), size):
        chunk = np.zeros(size, "<f4")
        chunk[: len(values) - start] = values[start : start + size]
        data.id.write_direct_chunk((start,), isal_zlib.compress(chunk.view(np.uint8).reshape(-1, 4).T.copy(), 2))


def _numbers(data: h5py.Dataset) -> np.ndarray:
    """Read a list of numbers. What `_write_compressed` wrote is unpacked here, in a third of HDF5's own time."""
    if not (data.shuffle and data.compression == "gzip" and data.dtype == "<f4" and not data.fletcher32):
        return data[:]
    starts = range(0, data.size, data.chunks[0])
    values = np.empty((len(starts), data.chunks[0], 4), np.uint8)
    for chunk, start in zip(values, starts, strict=True):
        planes = np.frombuffer(isal_zlib.decompress(data.id.read_direct_chunk((start,))[1]), np.uint8).reshape(4, -1)
        for number, plane in enumerate(planes):
            chunk[:, number] = plane
    return values.reshape(-1).view("<f4")[: data.size]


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
    vectors = _numbers(group["TransformParameters"]).reshape(*grid.shape, ndim)
    return Field.from_millimetres(grid, vectors if ndim == 3 else np.pad(vectors, [(0, 0)] * 3 + [(0, 1)]))
