"""Writing labels as a DICOM Segmentation, which carries the patient's identity."""

import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import highdicom
import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset
from pydicom.valuerep import DSfloat

from atlascore import __version__
from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import LabelMap, resample_labels
from atlascore.io.dicom.assembly import frame_grid
from atlascore.io.dicom.frames import Frame
from atlascore.io.dicom.headers import number, read_dataset, text, values
from atlascore.io.dicom.reading import choose
from atlascore.io.dicom.segments import VALUE_STATEMENT
from atlascore.io.dicom.stacks import is_placed
from atlascore.io.dicom.survey import survey
from atlascore.io.files import atomic
from atlascore.io.label_names import LabelName, named
from atlascore.io.raw import Raw, flattened
from atlascore.io.terminology import Code, Terminology

# highdicom quotes a patient's name when it doubts its form.
warnings.filterwarnings("ignore", message=".*person name", category=UserWarning)

_STRUCTURE = Code("SCT", "91723000", "Anatomical Structure")
_ALGORITHM_FAMILY = Code("DCM", "123110", "Artificial Intelligence")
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


def write_seg(
    source: Path, settings: InputSettings, labels: LabelMap, names: Mapping[int, LabelName], path: Path
) -> None:
    """Write a binary SEG on the source's own frames, from labels on the grid that `read_source` gave.

    Segments are numbered from 1, as the standard demands; each one's description holds its label value.
    """
    frames, header = source_frames(source, settings)
    stacked = LabelMap(replace(labels.grid, shape=(len(frames), *frames[0].shape)), on_frames(labels, frames))
    present = named(stacked.counts() or list(names)[:1] or [1], names)
    numbers = np.searchsorted(np.array([0, *present], stacked.voxels.dtype), stacked.voxels)
    stand_ins = _stand_ins(header, frames)
    seg = highdicom.seg.Segmentation(
        source_images=stand_ins,
        pixel_array=numbers.astype(np.uint8 if len(present) < 256 else np.uint16),
        segmentation_type="BINARY",
        segment_descriptions=[_description(n, *entry) for n, entry in enumerate(present.items(), 1)],
        series_instance_uid=uid.generate_uid(None),
        series_number=series_number(header),
        sop_instance_uid=uid.generate_uid(None),
        instance_number=1,
        omit_empty_frames=bool(numbers.any()),
        manufacturer="atlascore",
        manufacturer_model_name="atlascore",
        software_versions=__version__,
        device_serial_number="0",
        content_label="ATLASCORE",
        series_description="atlascore segmentation",
    )
    if not is_placed(frames[0]):
        seg.PatientOrientation = values(header, "PatientOrientation")
    _refer_to(seg, {stand_in.SOPInstanceUID: frame for stand_in, frame in zip(stand_ins, frames, strict=True)})
    with atomic(path) as partial:
        seg.save_as(partial, enforce_file_format=True)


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


def _stand_ins(header: Dataset, frames: Sequence[Frame]) -> list[Dataset]:
    """Present every frame as a tidy single-frame image.

    highdicom refuses much that scanners write: an orientation per frame or with rounding, a volume spread over several
    multi-frame files, and headers from which an anonymiser has removed elements.
    """
    common, first, grid = patient_and_study(header), frames[0], frame_grid(frames[0])
    common.Rows, common.Columns = first.shape
    common.PixelSpacing = _decimals(grid.spacing[1:])
    common.add_new("SOPClassUID", "UI", uid.MRImageStorage if is_placed(first) else uid.ComputedRadiographyImageStorage)
    if is_placed(first):
        gaps = np.diff(np.array([frame.position for frame in frames]) @ grid.axes[:, 0])
        (common.SliceThickness,) = _decimals([np.median(gaps) if len(gaps) else number(header, "SliceThickness") or 1])
        common.add_new("ImageOrientationPatient", "DS", _decimals(first.orientation or ()))
    else:
        del common.FrameOfReferenceUID
    stand_ins = [Dataset(dict(common.items())) for _ in frames]
    for n, (stand_in, frame) in enumerate(zip(stand_ins, frames, strict=True), 1):
        stand_in.add_new("SOPInstanceUID", "UI", f"2.25.{n}")
        if is_placed(frame):
            stand_in.add_new("ImagePositionPatient", "DS", _decimals(frame.position or ()))
    return stand_ins


def _refer_to(seg: Dataset, frames: Mapping[str, Frame]) -> None:
    """Point the references to stand-ins at the real images and frames."""

    def reference(item: Dataset, *, to_frame: bool = False) -> Dataset:
        frame, real = frames[item.ReferencedSOPInstanceUID], Dataset(dict(item.items()))  # Items are shared.
        real.add_new("ReferencedSOPClassUID", "UI", frame.sop_class)
        real.add_new("ReferencedSOPInstanceUID", "UI", frame.sop_instance)
        if to_frame and frame.count > 1:
            real.ReferencedFrameNumber = frame.index + 1
        return real

    def once_each(items: Sequence[Dataset]) -> list[Dataset]:
        return list({real.ReferencedSOPInstanceUID: real for real in map(reference, items)}.values())

    seg.SourceImageSequence = once_each(seg.SourceImageSequence)
    for series in seg.ReferencedSeriesSequence:
        series.ReferencedInstanceSequence = once_each(series.ReferencedInstanceSequence)
    for groups in seg.PerFrameFunctionalGroupsSequence:
        for derivation in groups.DerivationImageSequence:
            derivation.SourceImageSequence = [reference(item, to_frame=True) for item in derivation.SourceImageSequence]


def _description(segment: int, value: int, entry: LabelName) -> highdicom.seg.SegmentDescription:
    codes = entry.terminology or Terminology(_STRUCTURE, _STRUCTURE)
    description = highdicom.seg.SegmentDescription(
        segment_number=segment,
        segment_label=fitted(entry.name),
        segmented_property_category=concept(codes.category),
        segmented_property_type=concept(codes.type),
        algorithm_type="AUTOMATIC",
        algorithm_identification=highdicom.AlgorithmIdentificationSequence(
            "atlascore", concept(_ALGORITHM_FAMILY), __version__
        ),
    )
    if codes.modifier:
        kind = description.SegmentedPropertyTypeCodeSequence[0]
        kind.SegmentedPropertyTypeModifierCodeSequence = [concept(codes.modifier)]
    if codes.region:
        description.AnatomicRegionSequence = [region := concept(codes.region)]
        if codes.region_modifier:
            region.AnatomicRegionModifierSequence = [concept(codes.region_modifier)]
    description.SegmentDescription = VALUE_STATEMENT.format(value)
    description.RecommendedDisplayCIELabValue = list(highdicom.color.CIELabColor.from_rgb(*entry.colour).value)
    return description


def concept(code: Code) -> highdicom.sr.CodedConcept:
    """Give a code as the item of a sequence."""
    return highdicom.sr.CodedConcept(code.value, code.scheme, code.meaning)


def _decimals(numbers: Sequence[float] | np.ndarray) -> list[DSfloat]:
    return [DSfloat(float(value), auto_format=True) for value in numbers]
