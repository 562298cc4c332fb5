"""Decoding frames into the modality's units, with bright meaning high."""

import math
import tempfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.encaps import encapsulate, generate_frames
from pydicom.pixels import apply_color_lut, apply_modality_lut, get_decoder, iter_pixels

from atlascore.errors import InputError
from atlascore.io.dicom.frames import Frame
from atlascore.io.dicom.headers import read_dataset, text
from atlascore.io.raw import luminance
from atlascore.io.trouble import blame_memory

_BY_GDCM = (uid.JPEGLossless, uid.JPEGLosslessSV1, uid.JPEGExtended12Bit)
_HIGH_THROUGHPUT = (uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL, uid.HTJ2K)
_END_OF_IMAGE = b"\xff\xd9"


class UndecodableError(InputError):
    """A file whose pixels cannot be had. The message leaves out the file's name, which may identify the patient."""

    def __init__(self, message: str, file: Path) -> None:
        super().__init__(message)
        self.file = file


def decoded(frames: Sequence[Frame]) -> Iterator[tuple[int, np.ndarray]]:
    """Give each frame's place in `frames` and its float32 values, reading every file once."""
    places: dict[Path, list[int]] = defaultdict(list)
    for place, frame in enumerate(frames):
        places[frame.file].append(place)
    for file, wanted in places.items():
        dataset, indices = read_dataset(file, pixels=True), [frames[n].index for n in wanted]
        try:
            if dataset is None:
                raise ValueError("unreadable")
            for place, stored in zip(wanted, stored_pictures(file, dataset, indices), strict=True):
                yield place, _values(stored, dataset, frames[place]).reshape(frames[place].shape)
        except InputError:
            raise
        except Exception as error:  # Each decoder fails in its own way, and some quote the header.
            blame_memory(error, math.prod(frames[wanted[0]].shape))
            raise UndecodableError("is truncated or damaged. Copy or export it again", file) from None


def stored_pictures(file: Path, dataset: Dataset, indices: list[int]) -> Iterator[np.ndarray]:
    """Decode some of a file's frames into the values that it stores."""
    syntax = dataset.file_meta.TransferSyntaxUID
    if syntax in _HIGH_THROUGHPUT and not get_decoder(syntax).is_available:
        # The OpenJPEG in Pillow decodes these too, but pydicom hands it only what is called plain JPEG 2000.
        syntax = dataset.file_meta.TransferSyntaxUID = uid.JPEG2000
    if syntax in _BY_GDCM:
        streams = list(generate_frames(dataset.PixelData, number_of_frames=int(dataset.get("NumberOfFrames") or 1)))
        return (_by_gdcm(dataset, streams[index]) for index in indices)
    if (
        syntax not in uid.AllTransferSyntaxes
        or syntax in uid.MPEGTransferSyntaxes
        or not get_decoder(syntax).is_available
    ):
        raise UndecodableError(f"is compressed as {syntax.name}, which cannot be read. Export it uncompressed", file)
    frames = iter_pixels(dataset, indices=indices)
    if syntax == uid.JPEGLSLossless:  # It may keep whatever lay in the unused bits, which pydicom then leaves.
        spare = dataset.BitsAllocated - dataset.BitsStored
        return (frame << spare >> spare if 8 * frame.itemsize == dataset.BitsAllocated else frame for frame in frames)
    return frames


def _by_gdcm(dataset: Dataset, stream: bytes) -> np.ndarray:
    """Decode with the GDCM inside SimpleITK: pydicom's usual plug-in for these kinds of JPEG is under the GPL.

    ITK reads only files, and would rescale and invert by its own rules, so it gets a file of bare pixels.
    """
    import SimpleITK as sitk

    if not stream.startswith(b"\xff\xd8") or _END_OF_IMAGE not in stream[-16:]:
        raise ValueError("incomplete JPEG stream")
    bare = Dataset()
    bare.file_meta = FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    bare.SOPClassUID, bare.SOPInstanceUID = uid.SecondaryCaptureImageStorage, "2.25.1"
    bare.update(dataset[0x00280002:0x00280007])  # Samples, their meaning and their order.
    bare.update(dataset[0x00280100:0x00280104])  # Bits and sign.
    bare.Rows, bare.Columns = dataset.Rows, dataset.Columns
    if bare.SamplesPerPixel == 1:
        bare.add_new("PhotometricInterpretation", "CS", "MONOCHROME2")
    bare.add_new("PixelData", "OB", encapsulate([stream]))
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "frame.dcm"
        bare.save_as(path, enforce_file_format=True)
        return sitk.GetArrayFromImage(sitk.ReadImage(str(path), imageIO="GDCMImageIO"))[0]


def _values(stored: np.ndarray, dataset: Dataset, frame: Frame) -> np.ndarray:
    meaning = text(dataset, "PhotometricInterpretation")
    if meaning == "PALETTE COLOR":
        stored = apply_color_lut(stored, dataset)
    if stored.ndim == 3:
        return luminance(stored[..., :3])
    if dataset.get("ModalityLUTSequence"):
        mapped = apply_modality_lut(stored, dataset).astype(np.float32)
        top = 2 ** dataset.ModalityLUTSequence[0].LUTDescriptor[2] - 1
        return top - mapped if meaning == "MONOCHROME1" else mapped
    values = stored.astype(np.float64)
    if meaning == "MONOCHROME1":  # Mirrored within the range that the stored bits can hold.
        values = (-1 if dataset.PixelRepresentation else 2**dataset.BitsStored - 1) - values
    return (values * frame.slope + frame.intercept).astype(np.float32)
