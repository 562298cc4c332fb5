"""NIfTI-1 and NIfTI-2, read and written directly.

Importing a library for this takes longer than registering a small pair, and ITK refuses skewed headers.
"""

import gzip
import io
import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from isal import igzip, isal_zlib

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import Grid
from atlascore.geometry.pose import nearest_rotation
from atlascore.io.files import check_voxel_count
from atlascore.io.raw import (
    RAS_TO_LPS,
    SKEW_TOLERANCE,
    Channels,
    Raw,
    choose_volumes,
    damaged,
    grid_from_matrix,
    skew,
    with_channels,
)

# Name, then type and offset in NIfTI-1 and in NIfTI-2.
_FIELDS = (
    ("size", "i4", 0, "i4", 0),
    ("dim", "8i2", 40, "8i8", 16),
    ("intent_code", "i2", 68, "i4", 504),
    ("datatype", "i2", 70, "i2", 12),
    ("bitpix", "i2", 72, "i2", 14),
    ("pixdim", "8f4", 76, "8f8", 104),
    ("vox_offset", "f4", 108, "i8", 168),
    ("scl_slope", "f4", 112, "f8", 176),
    ("scl_inter", "f4", 116, "f8", 184),
    ("xyzt_units", "u1", 123, "i4", 500),
    ("qform_code", "i2", 252, "i4", 344),
    ("sform_code", "i2", 254, "i4", 348),
    ("quatern", "3f4", 256, "3f8", 352),
    ("qoffset", "3f4", 268, "3f8", 376),
    ("srow", "(3,4)f4", 280, "(3,4)f8", 400),
    ("intent_name", "S16", 328, "S16", 508),
    ("magic", "S4", 344, "S4", 4),
)
_HEADERS = {
    size: np.dtype(
        {
            "names": [entry[0] for entry in _FIELDS],
            "formats": [entry[column] for entry in _FIELDS],
            "offsets": [int(entry[column + 1]) for entry in _FIELDS],
            "itemsize": size,
        }
    )
    for size, column in ((348, 1), (540, 3))
}
_TYPES = {2: "u1", 4: "i2", 8: "i4", 16: "f4", 64: "f8", 256: "i1", 512: "u2", 768: "u4", 1024: "i8", 1280: "u8"}
_COLOUR_TYPES = {128: "3u1", 2304: "4u1"}
_UNITS = {1: ("metres", 1e3), 3: ("micrometres", 1e-3)}
_TIME_UNITS: dict[int, Any] = {0: "", 8: "s", 16: "ms", 24: "us"}
_SCANNER, _VECTOR = 1, 1007
_REVERSED_AXES = [2, 1, 0, 3]
_DEFLATE_BEST_RATIO = 1032
_CHUNK = 2**20


def read_nifti(path: Path, settings: InputSettings, *, whole: bool = False) -> Raw:
    """Read one volume or, with `whole`, all. They are scaled, and any colours are on a fourth axis."""
    with _opened(path) as file:
        header = _read_header(path, file)
        sizes = header["dim"][1 : header["dim"][0] + 1].tolist()
        check_voxel_count(path, sizes)
        shape, count = tuple([*sizes, 1, 1][2::-1]), math.prod(sizes[3:])
        grid, other_grid, notes = _placement(path, header, shape, settings)
        coloured = int(header["datatype"]) in _COLOUR_TYPES
        wanted = choose_volumes(path, count, settings.channel, whole=whole and not coloured)
        voxels = _read_voxels(path, file, header, shape, wanted, count)
    slope, intercept = float(header["scl_slope"]), float(np.nan_to_num(header["scl_inter"]))
    if coloured:
        return Raw(voxels[0], grid, notes, other_grid, channels=Channels("colour"))
    if math.isfinite(slope) and slope != 0 and (slope, intercept) != (1, 0):
        voxels = voxels * slope + intercept
    series = Channels("series", float(header["pixdim"][4]), _TIME_UNITS.get(int(header["xyzt_units"]) & 56, ""))
    channels = Channels("vector") if sizes[3:4] == [1] else series
    return with_channels(Raw(np.moveaxis(voxels, 0, -1), grid, notes, other_grid), channels)


def read_nifti_header(path: Path) -> Any:
    """Give the fields of the header by their names in the standard."""
    with _opened(path) as file:
        return _read_header(path, file)


def write_nifti(path: Path, grid: Grid, voxels: np.ndarray, channels: Channels | None = None) -> None:
    """Write NIfTI-1 with both forms, gzipped if the name ends in .gz. Equal input gives equal bytes."""
    if (longest := max(voxels.shape)) >= 2**15:
        raise InputError(f"NIfTI cannot hold {longest} voxels along one axis. Shrink the image, or write NRRD.")
    matrix = (RAS_TO_LPS @ grid.to_world)[:3, _REVERSED_AXES]
    rotation = nearest_rotation(matrix[:, :3] / grid.spacing[::-1])
    handedness = np.sign(np.linalg.det(rotation))
    header = np.zeros((), _HEADERS[348])
    header["size"], header["vox_offset"], header["magic"] = 348, 352, b"n+1"
    header["dim"] = [grid.ndim, *grid.shape[::-1], 1, 1, 1, 1]
    header["datatype"] = next(code for code, kind in _TYPES.items() if voxels.dtype == kind)
    header["bitpix"], header["scl_slope"], header["xyzt_units"] = 8 * voxels.itemsize, 1, 2
    header["pixdim"] = [handedness, *grid.spacing[::-1], 1, 1, 1, 1]
    header["qform_code"], header["sform_code"] = _SCANNER * (skew(grid) <= SKEW_TOLERANCE), _SCANNER
    header["quatern"] = _quaternion(rotation * [1, 1, handedness])
    header["qoffset"], header["srow"] = matrix[:, 3], matrix
    if channels:
        voxels = _lay_out_channels(header, voxels, channels)
    body = np.ascontiguousarray(voxels).reshape(-1).view(np.uint8).data
    parts: list[Any] = [header.tobytes() + bytes(4), *(body[at : at + _CHUNK] for at in range(0, len(body), _CHUNK))]
    with path.open("wb") as file:
        if path.suffix.lower() == ".gz":
            packer = isal_zlib.compressobj(1, wbits=31)
            file.writelines(map(packer.compress, parts))
            file.write(packer.flush())
        else:
            file.writelines(parts)


def _lay_out_channels(header: Any, voxels: np.ndarray, channels: Channels) -> np.ndarray:
    """Enter the fourth axis in the header, and give the voxels in the order of the file."""
    count = voxels.shape[3]
    if channels.kind == "colour" and voxels.dtype == np.uint8 and count > 2:
        header["datatype"] = next(code for code, kind in _COLOUR_TYPES.items() if kind == f"{count}u1")
        header["bitpix"] = 8 * count
        return voxels
    if channels.kind == "series":
        header["dim"][[0, 4]], header["pixdim"][4] = (4, count), channels.step
        header["xyzt_units"] += next(code for code, unit in _TIME_UNITS.items() if unit == channels.unit)
    else:
        header["dim"][[0, 5]], header["intent_code"] = (5, count), _VECTOR
    return np.moveaxis(voxels, -1, 0)


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    """Open a file that may be gzipped, whatever its name says."""
    with path.open("rb") as file:
        packed = file.peek(2)[:2] == b"\x1f\x8b"
        try:
            yield igzip.open(file) if packed else file
        except (EOFError, isal_zlib.error, gzip.BadGzipFile) as error:  # type: ignore[misc]  # A slip in its stubs.
            raise damaged(path, "its compressed data end early or fail their checksum") from error


def _read_header(path: Path, file: IO[bytes]) -> Any:
    start = file.read(4)
    for size, layout in _HEADERS.items():
        for order in ("<", ">"):
            if start == np.array(size, f"{order}i4").tobytes():
                content = start + file.read(size - 4)
                if len(content) < size:
                    raise damaged(path, "it ends within its header")
                header = np.frombuffer(content, layout.newbyteorder(order))[0]
                if header["magic"] not in (b"n+1", b"n+2") or not 1 <= header["dim"][0] <= 7:
                    raise damaged(path, "its header is not that of a single-file NIfTI image")
                return header
    raise InputError(f"{path} is not a NIfTI file, despite its name. Export it again, or correct its extension.")


def _read_voxels(
    path: Path, file: IO[bytes], header: Any, shape: tuple[int, ...], wanted: range, count: int
) -> np.ndarray:
    code = int(header["datatype"])
    if code not in _TYPES | _COLOUR_TYPES:
        raise InputError(f"{path} holds complex or unknown values (NIfTI type {code}). Export a magnitude image.")
    kind = np.dtype((_TYPES | _COLOUR_TYPES)[code]).newbyteorder(header.dtype["size"].byteorder)
    length = math.prod(shape) * kind.itemsize
    start = max(int(np.nan_to_num(header["vox_offset"])), header.dtype.itemsize + 4)
    room = path.stat().st_size * (1 if isinstance(file, io.BufferedReader) else _DEFLATE_BEST_RATIO)
    short = damaged(path, f"it is too small for the {' x '.join(map(str, shape[::-1]))} voxels that its header claims")
    if start + count * length > room:
        raise short
    file.seek(start + wanted.start * length)
    content = np.empty(len(wanted) * length, np.uint8)
    if file.readinto(content.data) < content.size:  # type: ignore[attr-defined]
        raise short
    while file.read(_CHUNK):  # The checksum is at the end.
        pass
    return content.view(kind.base).reshape(len(wanted), *shape, *kind.shape)


def _placement(
    path: Path, header: Any, shape: tuple[int, ...], settings: InputSettings
) -> tuple[Grid, Grid | None, list[str]]:
    """Give the grid, the grid of the other form if that disagrees, and notes."""
    unit, millimetres = _UNITS.get(int(header["xyzt_units"]) & 7, ("", 1.0))
    notes = [f"{path.name} is in {unit}, which were converted to millimetres."] if unit else []
    spacing = np.abs(header["pixdim"][1:4].astype(np.float64))
    spacing[spacing == 0] = 1
    matrices = {}
    if header["sform_code"] > 0:
        matrices["sform"] = RAS_TO_LPS[:3, :3] @ header["srow"]
    if header["qform_code"] > 0:
        steps = spacing * [1, 1, -1 if header["pixdim"][0] < 0 else 1]
        matrices["qform"] = RAS_TO_LPS[:3, :3] @ np.c_[_rotation(header["quatern"]) * steps, header["qoffset"]]
    if not matrices:
        matrices["spacing"] = np.c_[np.diag(spacing), np.zeros(3)]
        if 1 not in shape:
            notes.append(f"{path.name} does not say how it is oriented. Its axes were taken as left, back and up.")
    grids, errors = {}, []
    for form, matrix in matrices.items():
        try:
            grids[form] = grid_from_matrix(path, shape, millimetres * matrix[:, _REVERSED_AXES])
        except InputError as error:
            errors.append(error)
    if not grids:
        raise errors[0]
    first, *others = grids.values()
    if not others or first.same_as(others[0]):
        return first, None, notes
    form = settings.nifti_form
    if form == "auto":  # ITK's rule, so that ITK, ANTs and Slicer see the scan where our transforms expect it.
        form = "sform" if header["sform_code"] == _SCANNER and skew(first) <= SKEW_TOLERANCE else "qform"
        gap = np.linalg.norm(first.corners() - others[0].corners(), axis=1).max()
        notes.append(
            f"The sform and qform of {path.name} disagree by up to {gap:.3g} mm. The {form} was used, as ITK does; "
            "the setting input.nifti_form chooses."
        )
    return grids.pop(form), *grids.values(), notes  # type: ignore[return-value]


def _rotation(quaternion: np.ndarray) -> np.ndarray:
    """Expand the last three parts of a unit quaternion."""
    vector = quaternion.astype(np.float64)
    rest = 1 - vector @ vector
    first, vector = (0.0, vector / np.linalg.norm(vector)) if rest < 1e-7 else (math.sqrt(rest), vector)
    cross = np.cross(np.eye(3), vector)
    return np.eye(3) + 2 * first * cross + 2 * cross @ cross


def _quaternion(rotation: np.ndarray) -> np.ndarray:
    """Give the last three parts of the unit quaternion whose first part is not negative."""
    products = np.empty((4, 4))  # Four times the product of every two parts.
    turn, trace = rotation - rotation.T, np.trace(rotation)
    products[0] = products[:, 0] = 1 + trace, turn[2, 1], turn[0, 2], turn[1, 0]
    products[1:, 1:] = rotation + rotation.T + (1 - trace) * np.eye(3)
    row = products[products.diagonal().argmax()]
    return row[1:] / np.linalg.norm(row) * (-1 if row[0] < 0 else 1)
