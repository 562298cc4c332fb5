"""The formats that SimpleITK, nibabel and Pillow read and write for us."""

import math
import re
from pathlib import Path

import numpy as np
import SimpleITK as sitk

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import Grid
from atlascore.geometry.itk import array_to_itk
from atlascore.io.files import check_voxel_count
from atlascore.io.images.payloads import require_intact
from atlascore.io.labels.slicer_segments import merge_segments
from atlascore.io.labels.structures import Choice
from atlascore.io.raw import RAS_TO_LPS, Channels, Raw, choose_volumes, damaged, grid_from_matrix, with_channels
from atlascore.io.trouble import blame_memory

_ITK_READERS = {".nrrd": "Nrrd", ".nhdr": "Nrrd", ".mha": "Meta", ".mhd": "Meta", ".hdr": "Nifti"}


def read_itk(
    path: Path, settings: InputSettings, *, labels: bool, whole: bool = False, structures: Choice | None = None
) -> Raw:
    """Read NRRD, MetaImage or a picture. Colours are left on a fourth axis, and with `whole` so are volumes."""
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    if kind := _ITK_READERS.get(path.suffix.lower()):  # ITK itself goes by the extension in lower case only.
        reader.SetImageIO(f"{kind}ImageIO")
    elif (pixels := _by_pillow(path, labels=labels)) is not None:
        return Raw(pixels[None], Grid.upright(pixels.shape))
    try:
        reader.ReadImageInformation()
        components = reader.GetNumberOfComponents()
        check_voxel_count(path, reader.GetSize() + (components,) * (components > 1))
        require_intact(path)
        image = reader.Execute()
    except RuntimeError as error:
        blame_memory(error, math.prod(reader.GetSize()) * max(reader.GetNumberOfComponents(), 1))
        raise damaged(path, _itk_cause(error)) from None
    shape = tuple([*image.GetSize(), 1][2::-1])
    grid = grid_from_matrix(path, shape, _itk_matrix(image))
    voxels = sitk.GetArrayFromImage(image)
    if np.iscomplexobj(voxels):
        raise InputError(f"{path} holds complex values. Export a magnitude image.")
    volumes = np.moveaxis(voxels.reshape(-1, *shape, image.GetNumberOfComponentsPerPixel()), 0, -2).reshape(*shape, -1)
    if labels and image.HasMetaDataKey("Segment0_ID"):
        header = {key: image.GetMetaData(key) for key in image.GetMetaDataKeys()}
        return merge_segments(path, volumes, grid, header, settings, structures)
    if components > 1 and (not kind or _holds_colours(image, volumes, settings)):
        return Raw(volumes, grid, channels=Channels("colour"))
    wanted = choose_volumes(path, volumes.shape[-1], settings.channel, whole=whole)
    channels = Channels("series", image.GetSpacing()[3]) if image.GetDimension() > 3 else Channels("vector")
    return with_channels(Raw(volumes[..., wanted.start : wanted.stop], grid), channels)


def nrrd_fields(path: Path) -> dict[str, str]:
    """Read only the header of an NRRD file. Gives nothing if it is damaged."""
    reader = sitk.ImageFileReader()
    reader.SetFileName(str(path))
    reader.SetImageIO("NrrdImageIO")
    try:
        reader.ReadImageInformation()
    except RuntimeError:
        return {}
    return {key: reader.GetMetaData(key) for key in reader.GetMetaDataKeys()}


def read_mgh(path: Path, settings: InputSettings, *, whole: bool = False) -> Raw:
    """Read FreeSurfer's MGH or MGZ, in scanner space."""
    from nibabel.freesurfer.mghformat import MGHHeader
    from nibabel.openers import ImageOpener

    try:
        with ImageOpener(str(path)) as file:
            # nibabel looks for a footer behind the voxels as soon as it has the header.
            check_voxel_count(path, np.frombuffer(file.read(20), ">i4")[1:].tolist())
            require_intact(path)
            file.seek(0)
            header = MGHHeader.from_fileobj(file)
            voxels = header.data_from_fileobj(file)
    except InputError:
        raise
    except Exception as error:  # nibabel lets through whatever a damaged file causes.
        raise damaged(path, "it does not hold the MGH image that its header describes") from error
    volumes = np.array(voxels).reshape(*voxels.shape[:3], -1).T
    grid = grid_from_matrix(path, volumes.shape[1:], (RAS_TO_LPS @ header.get_affine())[:, [2, 1, 0, 3]])
    wanted = choose_volumes(path, len(volumes), settings.channel, whole=whole)
    raw = Raw(np.moveaxis(volumes[wanted.start : wanted.stop], 0, -1), grid)
    return with_channels(raw, Channels("series", float(header["tr"]), "ms"))


def write_itk(path: Path, grid: Grid, voxels: np.ndarray, channels: Channels | None = None) -> None:
    """Write, compressed, the format that the extension names."""
    if channels and channels.kind == "series" and grid.ndim == 3:
        image = sitk.JoinSeries([array_to_itk(grid, v) for v in np.moveaxis(voxels, -1, 0)], 0, channels.step or 1)
    else:
        image = array_to_itk(grid, voxels)
    try:
        sitk.WriteImage(image, str(path), useCompression=True, compressionLevel=1)
    except RuntimeError as error:
        raise OSError(f"{path} could not be written: {_itk_cause(error)}") from None


def write_mgh(path: Path, grid: Grid, voxels: np.ndarray, channels: Channels | None = None) -> None:
    """Write FreeSurfer's MGH or MGZ."""
    from nibabel.freesurfer.mghformat import MGHImage

    if voxels.dtype not in (np.uint8, np.int16):
        voxels = voxels.astype(np.float32 if voxels.dtype.kind == "f" else np.int32)
    image = MGHImage(np.swapaxes(voxels, 0, 2), (RAS_TO_LPS @ grid.to_world)[:, [2, 1, 0, 3]])
    if channels and channels.unit:
        image.header["tr"] = channels.step * {"s": 1e3, "ms": 1, "us": 1e-3}[channels.unit]
    image.to_filename(path)


def _holds_colours(image: sitk.Image, volumes: np.ndarray, settings: InputSettings) -> bool:
    """Tell colours from volumes in a format that holds either: they are three or four bytes, or all grey."""
    if image.GetNumberOfComponentsPerPixel() not in (3, 4) or image.GetDimension() > 3:
        return False
    listed = any(image.GetMetaData(key) in ("list", "time") for key in image.GetMetaDataKeys() if "kinds" in key)
    in_bytes = volumes.dtype == np.uint8 and not listed and settings.channel is None
    return in_bytes or bool((volumes[..., :3] == volumes[..., :1]).all())


def _itk_matrix(image: sitk.Image) -> np.ndarray:
    n = min(image.GetDimension(), 3)
    steps = np.reshape(image.GetDirection(), (image.GetDimension(), -1)) * image.GetSpacing()
    matrix = np.eye(4)
    matrix[:n, :n], matrix[:n, 3] = steps[:n, :n], image.GetOrigin()[:n]
    return matrix[:, [2, 1, 0, 3]]


def _itk_cause(error: RuntimeError) -> str:
    """Keep the last line of ITK's message, without the names of its classes and functions."""
    last = str(error).strip().splitlines()[-1]
    if "Unable to determine ImageIO" in str(error) or last.startswith("Reason:"):
        return "it does not hold the image that its name and header promise"
    return re.sub(r"^.*\(0x\w+\): |^\[nrrd\] \w+: |^sitk::ERROR: ", "", last)[:200]


def _by_pillow(path: Path, *, labels: bool) -> np.ndarray | None:
    """Read the pictures that ITK gets wrong: grey with alpha, and labels that are the indices into a palette."""
    import PIL.Image

    try:
        with PIL.Image.open(path) as picture:
            if getattr(picture, "n_frames", 1) == 1 and (picture.mode == "LA" or (labels and picture.mode == "P")):
                return np.array(picture.getchannel(0))
            picture.verify()
    except (PIL.UnidentifiedImageError, PIL.Image.DecompressionBombError):
        pass  # ITK knows more kinds of TIFF, and our own limit on size is higher.
    except (OSError, SyntaxError, ValueError, TypeError, EOFError) as error:
        raise damaged(path, "it does not hold the picture that its header describes") from error
    return None
