"""Reading and writing images and label maps, whatever their format."""

import functools
import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import Grid, Image, LabelMap, resample
from atlascore.io.archives import archive_of
from atlascore.io.dicom.signature import dicom_label_files
from atlascore.io.files import atomic, check_voxel_count, reading
from atlascore.io.images.nifti import read_nifti, write_nifti
from atlascore.io.label_names import LabelName
from atlascore.io.labels.maps import placed_labels
from atlascore.io.labels.structures import Choice
from atlascore.io.raw import SKEW_TOLERANCE, Channels, Raw, flattened, luminance, skew, squared
from atlascore.io.trouble import with_patience

_NIFTI, _MGH = (".nii.gz", ".nii"), (".mgz", ".mgh")
PICTURES = (".png", ".tif", ".tiff", ".jpg", ".jpeg", ".bmp")
_WRITTEN = (*_NIFTI, ".nrrd", ".mha", *_MGH, ".png", ".tif", ".tiff")
EXTENSIONS = (*_NIFTI, ".seg.nrrd", ".nrrd", ".nhdr", ".mha", ".mhd", ".hdr", *_MGH, *PICTURES)
"""Of image files other than DICOM, which is known by its content."""


@dataclass(frozen=True)
class Scan:
    """An image with what belongs to it. Labels and mask lie on the image's grid."""

    image: Image
    labels: LabelMap | None = None
    mask: LabelMap | None = None
    notes: list[str] = field(default_factory=list)
    """What was repaired, resampled or passed over, for the user to read."""
    label_names: dict[int, LabelName] = field(default_factory=dict)
    """Those that the label file itself gives."""
    skewed_grid: Grid | None = None
    """The file's own grid, where that is skewed and the image was resampled from it."""


def extension(path: Path) -> str:
    """Give the image extension in lower case, or nothing if the name has none."""
    return next((ending for ending in EXTENSIONS if path.name.lower().endswith(ending)), "")


def read_image(path: str | os.PathLike[str], settings: InputSettings | None = None) -> Image:
    """Read an image file, or a DICOM folder. `cohort.read_source` also gives the notes and refuses blank images."""
    return scan_of(Path(path), read_raw(Path(path), settings or InputSettings())).image


def read_labels(
    path: str | os.PathLike[str],
    like: Grid | None = None,
    settings: InputSettings | None = None,
    structures: Choice | None = None,
) -> LabelMap:
    """Read a label map or mask. With `like`, it must lie on that grid, and comes back in its orientation."""
    settings = settings or InputSettings()
    raw = read_raw(Path(path), settings, labels=True, structures=structures, on=like)
    return placed_labels(Path(path), raw, like, settings)[0]


def write_image(volume: Image | LabelMap, path: str | os.PathLike[str]) -> None:
    """Write the format that the extension names. Labels take the smallest unsigned type that holds them."""
    small = volume.voxels.dtype.kind == "u" and volume.voxels.max() < 256
    write_raw(Raw(volume.voxels.astype(np.uint8) if small else volume.voxels, volume.grid), Path(path))


def write_compactly(image: Image, path: Path) -> None:
    """Write a scan exactly, as 16-bit integers if that is what its values are."""
    with np.errstate(invalid="ignore"):
        whole = image.voxels.astype(np.int16)
    write_raw(Raw(whole if (whole == image.voxels).all() else image.voxels, image.grid), path)


def write_raw(raw: Raw, path: Path) -> None:
    """Write voxels in their own type, as far as the format allows, and with their channels."""
    ending, voxels = check_writable(path, raw.grid, raw.channels), raw.voxels
    if ending == ".png":
        voxels = _for_png(path, voxels)
    elif ending in PICTURES and voxels.dtype in (np.float64, np.int32, np.int64):
        voxels = voxels.astype(np.float32)
    with atomic(path) as partial:
        if ending in _NIFTI:
            write_nifti(partial, raw.grid, voxels, raw.channels)
        else:
            from atlascore.io.images import formats

            (formats.write_mgh if ending in _MGH else formats.write_itk)(partial, raw.grid, voxels, raw.channels)


def check_writable(path: Path, grid: Grid, channels: Channels | None = None) -> str:
    """Give the extension of `path`, if an image on `grid` with such channels can be written in that format."""
    ending = extension(path).removeprefix(".seg")
    if ending not in _WRITTEN or (ending not in _NIFTI and not path.name.endswith(ending)):
        raise InputError(f"{path} names no format that can be written. End the name in one of {', '.join(_WRITTEN)}.")
    if ending == ".png" and grid.ndim == 3:
        raise InputError(f"{path}: PNG cannot hold a 3D image. End the name in .nii.gz.")
    if ending in PICTURES and channels and channels.kind != "colour":
        raise InputError(f"{path}: a picture cannot hold several volumes. End the name in .nii.gz.")
    return ending


@with_patience
def read_raw(
    path: Path,
    settings: InputSettings,
    *,
    labels: bool = False,
    whole: bool = False,
    structures: Choice | None = None,
    on: Raw | Grid | None = None,
) -> Raw:
    """Read grey voxels in the file's own type and on its own grid, with a single slice laid flat.

    With `whole`, colours are kept, and so are all volumes unless the settings choose one.
    Of labels that go by name, `structures` are taken. An RT structure set or a SEG is drawn `on` an image or a grid.
    """
    ending = extension(path)
    with reading(path):
        if not archive_of(path.parent) and not (path.is_dir() or (path.stat().st_size and path.is_file())):
            raise InputError(f"{path} is empty. Copy or export it again.")
        if path.is_dir() or not ending or archive_of(path):
            raw = _read_dicom(path, settings, dicom_label_files(path) if labels else [], structures, on)
        elif ending in _NIFTI:
            raw = read_nifti(path, settings, whole=whole)
        else:
            from atlascore.io.images import formats

            path.open("rb").close()  # The libraries report a file without read permission as damaged.
            itk = functools.partial(formats.read_itk, labels=labels, structures=structures)
            raw = (formats.read_mgh if ending in _MGH else itk)(path, settings, whole=whole)
    return flattened(_grey(path, raw, labels=labels, whole=whole))


def scan_of(path: Path, raw: Raw) -> Scan:
    """Make finite float32 intensities on perpendicular axes."""
    with np.errstate(over="ignore"):
        image, notes = Image(raw.grid, raw.voxels), list(raw.notes)
    if raw.voxels.dtype.kind == "f" and not np.isfinite([image.voxels.min(), image.voxels.max()]).all():
        finite = np.isfinite(image.voxels)
        if not finite.any():
            raise InputError(f"{path} is empty: none of its voxels is a number. Export it again.")
        image.voxels[~finite] = lowest = image.voxels[finite].min()
        count = finite.size - np.count_nonzero(finite)
        shown = path.name if extension(path) else "the scan"  # A DICOM folder may be named after its patient.
        notes.append(f"{count} voxels of {shown} are NaN or infinite. They were given its lowest value, {lowest:g}.")
    grid = squared(raw.grid)
    if skew(raw.grid) <= SKEW_TOLERANCE:
        return Scan(Image(grid, image.voxels), notes=notes)
    check_voxel_count(path, grid.shape)
    degrees = math.degrees(math.asin(skew(raw.grid)))
    notes.append(f"The axes of {path.name} are skewed by {degrees:.1f} degrees. It was resampled onto square axes.")
    return Scan(resample(image, grid, outside=image.voxels.min()), notes=notes, skewed_grid=raw.grid)


def _read_dicom(
    path: Path, settings: InputSettings, label_files: list[Path], structures: Choice | None, on: Raw | Grid | None
) -> Raw:
    from atlascore.io.dicom.reading import read_dicom

    if not label_files:
        return read_dicom(path, settings)
    from atlascore.io.dicom.label_files import read_dicom_labels

    if isinstance(on, Raw):
        return read_dicom_labels(path, label_files, settings, structures, on.in_space or on.grid, on.provenance)
    return read_dicom_labels(path, label_files, settings, structures, on if on and on.ndim == 3 else None, None)


def _grey(path: Path, raw: Raw, *, labels: bool, whole: bool) -> Raw:
    """Reduce grey and alpha, or red, green, blue and perhaps alpha, to one value. `whole` keeps true colours."""
    if raw.voxels.ndim == 3 or (raw.channels and raw.channels.kind != "colour"):
        return raw
    colours = raw.voxels[..., : 3 if raw.voxels.shape[-1] > 2 else 1]
    if (colours == colours[..., :1]).all():
        return replace(raw, voxels=colours[..., 0], channels=None)
    if labels:
        raise InputError(f"{path} is in colour, so its label values are unknown. Save it as grey or with a palette.")
    if whole:
        return replace(raw, channels=Channels("colour"))
    notes = [*raw.notes, "The colour image was converted to grey."]
    return replace(raw, voxels=luminance(colours), notes=notes, channels=None)


def _for_png(path: Path, voxels: np.ndarray) -> np.ndarray:
    low, high = voxels.min(), voxels.max()
    if not -0.5 <= low <= high <= 65535 or (high <= 1 and (voxels % 1).any()):
        raise InputError(
            f"{path}: PNG holds whole numbers from 0 to 65535, and these values run from {low:g} to {high:g}. "
            "End the name in .tif or .nii.gz."
        )
    return np.rint(voxels).astype(np.uint8 if high < 255.5 else np.uint16)
