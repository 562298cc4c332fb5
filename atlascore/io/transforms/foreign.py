"""The transforms that a user names: ours, any other that ITK reads, displacement fields and plain matrices.

Each is given as a path or, as for antsApplyTransforms, as `[FILE,1]` for its inverse. The brackets may also state the
convention of a plain matrix.
"""

import os
import re
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import Grid, Transform
from atlascore.geometry.chain import Chain, matrix_of
from atlascore.io.files import MAX_TEXT_BYTES, PathLike, reading
from atlascore.io.images.nifti import read_nifti, read_nifti_header
from atlascore.io.images.payloads import require_intact
from atlascore.io.images.volumes import extension
from atlascore.io.raw import RAS_TO_LPS
from atlascore.io.tables import read_text
from atlascore.io.transforms.hdf5 import kinds_in
from atlascore.io.trouble import blame_memory

_INVERTING, _CONVENTIONS = {"1", "inverse"}, {"ras", "lps", "fsl"}
_ITK_INTENTS, _FSL_INTENTS = (1006, 1007), range(2006, 2010)
_HOLDING_POSITIONS = {b"NREG_TRANS": "NiftyReg", b"Mapping": "SPM"}
_LARGEST_MATRIX_BYTES = 4096
_WHAT_IS_READ = "Give an ITK file (.h5, .tfm, .mat) or a displacement field."


def read_any_transform(path: PathLike, grid: Grid) -> Transform:
    """Give a transform that agrees with the file's on the voxels of `grid`. A linear one has no field."""
    return read_chain([path], grid.ndim).on(grid)


def read_chain(names: Sequence[PathLike], ndim: int | None = None) -> Chain:
    """Read transforms in the order of antsApplyTransforms: the last is the first that an image goes through."""
    if not names:
        raise InputError("No transform was given. Give at least one.")
    steps: list[sitk.Transform] = []
    for name in names:
        own = _read_steps(*_parsed(os.fspath(name)), ndim)
        if (found := own[0].GetDimension()) != (ndim := ndim or found):
            raise InputError(f"{name} is a {found}D transform, and what it is used with is {ndim}D. Check the files.")
        steps += own
    return Chain(steps)


def transform_file(name: PathLike) -> Path:
    """Give the file that a transform is read from, without any brackets around it."""
    return _parsed(os.fspath(name))[0]


def _parsed(name: str) -> tuple[Path, set[str]]:
    if not (name.startswith("[") and name.endswith("]")) or os.path.lexists(name):
        return Path(name), set()
    parts, words = name[1:-1].split(","), set[str]()
    while len(parts) > 1 and not os.path.lexists(",".join(parts).strip()):
        words.add(parts.pop().strip().lower())
    if unknown := words - _INVERTING - _CONVENTIONS - {"0"}:
        raise InputError(f"{name}: {min(unknown)!r} has no meaning after a transform. Write 1 to invert, ras or lps.")
    if len(words & _CONVENTIONS) > 1 or ("0" in words and words & _INVERTING):
        raise InputError(f"{name} contradicts itself. Keep one of the words after the file.")
    return Path(",".join(parts).strip()), words


def _read_steps(path: Path, words: set[str], ndim: int | None) -> list[sitk.Transform]:
    """Give a file's parts in the order in which a point goes through them."""
    with reading(path):
        path.open("rb").close()
    convention = min(words & _CONVENTIONS, default="")
    try:
        if extension(path):
            whole = _read_field(path)
        elif (matrix := _plain_matrix(path)) is not None:
            whole, convention = _from_matrix(path, matrix, convention, ndim), ""
        else:
            whole = _read_itk(path)
    except RuntimeError as error:
        header = read_nifti_header(path) if extension(path) in (".nii", ".nii.gz") else None
        blame_memory(error, path.stat().st_size // 4 if header is None else int(header["dim"][1:6].prod()))
        raise InputError(f"{path} is damaged or holds no transform. {_WHAT_IS_READ}") from None
    if convention:
        raise InputError(f"{path} is an ITK transform, which has a convention of its own. Leave out {convention}.")
    steps = _parts(whole)
    for step in steps:
        field = isinstance(step, sitk.DisplacementFieldTransform) and step.GetDisplacementField()
        if not np.isfinite(step.GetParameters() if field is False else sitk.GetArrayViewFromImage(field)).all():
            raise InputError(f"{path} holds values that are not numbers. Make the transform again.")
        if step.IsLinear() and np.linalg.cond(matrix_of(step)[:3, :3]) > 1e9:
            raise InputError(f"{path} flattens space: its matrix is singular. Make the transform again.")
    if not words & _INVERTING:
        return steps
    if not all(step.IsLinear() for step in steps):
        raise InputError(
            f"{path} deforms, and only an affine transform can be inverted. Give the inverse that was written with it, "
            "such as from_fixed.h5 for to_fixed.h5, or ANTs' InverseWarp."
        )
    return [_affine(np.linalg.inv(matrix_of(step)), step.GetDimension()) for step in reversed(steps)]


def _parts(transform: sitk.Transform) -> list[sitk.Transform]:
    transform = transform.Downcast()
    if not isinstance(transform, sitk.CompositeTransform):
        return [transform]
    numbers = reversed(range(transform.GetNumberOfTransforms()))
    parts = [part for number in numbers for part in _parts(transform.GetNthTransform(number))]
    return parts or [sitk.AffineTransform(transform.GetDimension())]


def _read_itk(path: Path) -> sitk.Transform:
    if path.suffix.lower() in (".lta", ".xfm", ".m3z", ".1d"):
        raise InputError(
            f"{path} is a transform of FreeSurfer, MINC or AFNI, which is not read. "
            "Convert it to ITK's format, as FreeSurfer's lta_convert --outitk does."
        )
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith(b"\x89HDF"):
        _require_readable(path, kinds_in(path))
    elif b"#Insight Transform File" in start.replace(b"\0", b"") and path.stat().st_size <= MAX_TEXT_BYTES:
        _require_readable(path, re.findall(r"^Transform: *(\w+)", text := read_text(path), re.MULTILINE))
        with tempfile.TemporaryDirectory() as folder:  # ITK takes neither what an editor may add nor another name.
            (plain := Path(folder, "plain.tfm")).write_text(text, "utf-8")
            return sitk.ReadTransform(plain)
    return sitk.ReadTransform(path)


def _require_readable(path: Path, kinds: list[str]) -> None:
    if any(kind.startswith(("Inverse", "ThinPlate")) for kind in kinds):
        raise InputError(
            f"{path} holds an inverted deformation or a thin-plate spline, which 3D Slicer alone reads. "
            "In its Transforms module, convert it to a grid transform."
        )
    if len(kinds) > 1 and not kinds[0].startswith("Composite"):  # ITK would take the first, and drop the rest.
        raise InputError(f"{path} lists {len(kinds)} transforms, but not how they combine. Save each in its own file.")


def _read_field(path: Path) -> sitk.Transform:
    if extension(path) in (".nii", ".nii.gz"):
        _require_itk_field(path)
        read_nifti(path, InputSettings(), whole=True)  # ITK reads a file that stops short without a word.
    require_intact(path)
    field = sitk.ReadImage(path)
    if field.GetNumberOfComponentsPerPixel() != field.GetDimension():
        raise InputError(f"{path} is an image, and holds no transform. {_WHAT_IS_READ}")
    if field.HasMetaDataKey(key := "displacement field type") and field.GetMetaData(key) == "modeling":
        raise InputError(f"{path} is a field that moves models, not images. In 3D Slicer, save it inverted.")
    return sitk.DisplacementFieldTransform(sitk.Cast(field, sitk.sitkVectorFloat64))


def _require_itk_field(path: Path) -> None:
    """Refuse the fields of tools whose vectors mean something else. ITK would read some of them without a word."""
    header = read_nifti_header(path)
    sizes, intent = header["dim"][1 : header["dim"][0] + 1].tolist(), int(header["intent_code"])
    if intent in _FSL_INTENTS or sizes[3:] == [3]:
        raise InputError(
            f"{path} is {'' if intent in _FSL_INTENTS else 'laid out as '}an FSL field, whose vectors depend on the "
            "images that it was made for. It is not read. Convert it to an ITK field, as Connectome Workbench's "
            "wb_command -convert-warpfield does."
        )
    if tool := _HOLDING_POSITIONS.get(bytes(header["intent_name"])):
        raise InputError(f"{path} is a field of {tool}, which is not read. Convert it to an ITK displacement field.")
    if len(sizes) == 5 and intent not in _ITK_INTENTS:
        raise InputError(
            f"{path} holds vectors, but does not say that they are displacements as ITK writes them. "
            "If they are, in LPS millimetres, set its intent code to 1007."
        )


def _plain_matrix(path: Path) -> np.ndarray | None:
    """Give the numbers of a text file that holds nothing but a few rows of them."""
    if path.stat().st_size > _LARGEST_MATRIX_BYTES:
        return None
    try:
        lines = [line.partition("#")[0].strip() for line in read_text(path).split("\n")]
        matrix = np.array([re.split(r"\s*[,;]\s*|\s+", line) for line in lines if line], float)
    except (InputError, ValueError):
        return None
    return matrix if matrix.shape in ((4, 4), (3, 4), (3, 3)) else None


def _from_matrix(path: Path, matrix: np.ndarray, convention: str, ndim: int | None) -> sitk.Transform:
    rows, columns = matrix.shape
    if convention not in ("ras", "lps"):
        raise InputError(
            f"{path} is a plain {rows} x {columns} matrix, which does not say what it maps. If it takes points of the "
            f'fixed image to the moving one in world millimetres, give "[{path},ras]" (as from greedy or NiftyReg) or '
            f'"[{path},lps]"; for the other direction, "[{path},ras,1]". A matrix of FSL\'s FLIRT is neither, and is '
            "not read: convert it to ITK's format, as c3d_affine_tool -fsl2ras -oitk does."
        )
    n, full = columns - 1, np.eye(4)
    if rows == columns and not np.allclose(matrix[-1], np.eye(columns)[-1], atol=1e-6):
        raise InputError(f"{path} is no affine matrix: its last row is not {'0 ' * n}1. It may need transposing.")
    full[:n, :n], full[:n, 3] = matrix[:n, :n], matrix[:n, n]
    flip = RAS_TO_LPS if convention == "ras" else np.eye(4)
    in_plane = ndim == 2 and np.allclose(full[2], [0, 0, 1, 0])
    return _affine(flip @ full @ flip, 2 if in_plane else n)


def _affine(matrix: np.ndarray, ndim: int) -> sitk.Transform:
    return sitk.AffineTransform(matrix[:ndim, :ndim].ravel().tolist(), matrix[:ndim, 3].tolist())
