"""Writing labels as a DICOM Segmentation, which carries the patient's identity."""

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
from atlascore.geometry import LabelMap
from atlascore.io.dicom.assembly import frame_grid
from atlascore.io.dicom.derived import concept, fitted, on_frames, patient_and_study, series_number, source_frames
from atlascore.io.dicom.frames import Frame
from atlascore.io.dicom.headers import number, values
from atlascore.io.dicom.segments import VALUE_STATEMENT
from atlascore.io.dicom.stacks import is_placed
from atlascore.io.files import atomic
from atlascore.io.label_names import LabelName, named
from atlascore.io.terminology import Code, Terminology

# highdicom quotes a patient's name when it doubts its form.
warnings.filterwarnings("ignore", message=".*person name", category=UserWarning)

_STRUCTURE = Code("SCT", "91723000", "Anatomical Structure")
_ALGORITHM_FAMILY = Code("DCM", "123110", "Artificial Intelligence")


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


def _decimals(numbers: Sequence[float] | np.ndarray) -> list[DSfloat]:
    return [DSfloat(float(value), auto_format=True) for value in numbers]
