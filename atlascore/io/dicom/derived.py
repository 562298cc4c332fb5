"""What a SEG and an RT structure set take over from the scan that they are written for."""

import re
from collections.abc import Sequence
from pathlib import Path

import highdicom
import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import LabelMap, resample_labels
from atlascore.io.dicom.assembly import frame_grid
from atlascore.io.dicom.frames import Frame
from atlascore.io.dicom.headers import number, read_dataset, text, values
from atlascore.io.dicom.reading import choose
from atlascore.io.dicom.survey import survey
from atlascore.io.raw import Raw, flattened
from atlascore.io.terminology import Code

_MUST_BE_PRESENT = (
    "PatientName",
    "PatientID",
    "PatientBirthDate",
    "PatientSex",
    "AccessionNumber",
    "StudyID",
    "StudyDate",
    "StudyTime",
)
_FORMS = {
    **dict.fromkeys(("AccessionNumber", "StudyID"), ".{,16}"),
    **dict.fromkeys(("PatientBirthDate", "StudyDate"), r"[12]\d{7}"),
    "StudyTime": r"(\d\d){1,3}(\.\d{1,6})?",
    "StudyDescription": ".{,64}",
}
"""What the standard allows in elements that anonymisers spoil. A spoilt one is left empty."""
_COPIED = ("Modality", "LossyImageCompression", "LossyImageCompressionRatio", "LossyImageCompressionMethod")
_STUDY_GROUPS = (0x0008, 0x0010, 0x0012, 0x0020, 0x0032, 0x0038)
_SERIES_NUMBER_OFFSET = 1000


def source_frames(source: Path, settings: InputSettings) -> tuple[list[Frame], Dataset]:
    """Give the frames of the volume that was segmented, and the header of the first."""
    frames = choose(survey(source), settings.series).stack.frames
    header = read_dataset(frames[0].file)
    if header is None or not all(frame.sop_class and frame.sop_instance for frame in frames):
        raise InputError(f"{source} has files without an instance UID, so nothing can refer to them.")
    return frames, header


def series_number(header: Dataset) -> int:
    """Give the number of a series that is derived from that of `header`."""
    return _SERIES_NUMBER_OFFSET + int(number(header, "SeriesNumber") or 0) % 10**6


def fitted(name: str) -> str:
    """Give a name as DICOM's long string can hold it."""
    return name.replace("\\", "/").encode()[:64].decode(errors="ignore")


def on_frames(labels: LabelMap, frames: Sequence[Frame]) -> np.ndarray:
    """Undo the resampling of tilt and uneven spacing, if there was any."""
    if labels.grid.ndim == 2:
        flat = flattened(Raw(np.empty((1, *frames[0].shape), bool), frame_grid(frames[0]))).grid
        return labels.voxels if flat.same_as(labels.grid) else resample_labels(labels, flat).voxels
    return np.concatenate([resample_labels(labels, frame_grid(frame)).voxels for frame in frames])


def patient_and_study(header: Dataset) -> Dataset:
    """Copy, in UTF-8, what a derived object shares with its source, and fill in what an anonymiser has removed."""
    common = Dataset()
    for tag in header.keys():  # noqa: SIM118 - a dataset iterates over elements, parsing each
        if tag.group in _STUDY_GROUPS and values(header, tag):
            common[tag] = header[tag]
    for keyword, form in _FORMS.items():
        if keyword in common and not re.fullmatch(form, text(common, keyword)):
            del common[keyword]
    for keyword in _MUST_BE_PRESENT:
        common.setdefault(keyword, None)
    if text(common, "PatientIdentityRemoved") == "YES" and "DeidentificationMethodCodeSequence" not in common:
        common.setdefault("DeidentificationMethod", "Not stated in the source images")
    for keyword in _COPIED:
        if values(header, keyword):
            common[keyword] = header[keyword]
    for keyword in ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID"):
        common.add_new(keyword, "UI", text(header, keyword) or uid.generate_uid(None))
    for element in common.iterall():  # Decodes nested text while the source's character set is still known.
        element.value  # noqa: B018
    common.add_new("SpecificCharacterSet", "CS", "ISO_IR 192")
    common.add_new(
        "PatientSex", "CS", text(header, "PatientSex") if text(header, "PatientSex") in tuple("MFO") else None
    )
    return common


def concept(code: Code) -> highdicom.sr.CodedConcept:
    """Give a code as the item of a sequence."""
    return highdicom.sr.CodedConcept(code.value, code.scheme, code.meaning)
