"""Writing labels as an RT structure set. Like the SEG, it carries the patient's identity."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from contourpy import contour_generator
from pydicom import uid
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.tag import Tag
from scipy.spatial import KDTree

from atlascore import __version__
from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import LabelMap
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.image import bounding_box
from atlascore.io.dicom.assembly import frame_grid
from atlascore.io.dicom.derived import concept, fitted, on_frames, patient_and_study, series_number, source_frames
from atlascore.io.dicom.frames import Frame
from atlascore.io.dicom.headers import text
from atlascore.io.dicom.segments import VALUE_STATEMENT
from atlascore.io.dicom.stacks import is_placed
from atlascore.io.files import atomic
from atlascore.io.label_names import LabelName, named

_STUDY_CLASS = "1.2.840.10008.3.1.2.3.1"  # Retired, but what planning systems expect in a reference to a study.
_COPIED = (
    *("SpecificCharacterSet", "PatientName", "PatientID", "IssuerOfPatientID", "PatientBirthDate", "PatientSex"),
    *("PatientIdentityRemoved", "DeidentificationMethod", "DeidentificationMethodCodeSequence", "StudyInstanceUID"),
    *("StudyID", "StudyDate", "StudyTime", "StudyDescription", "AccessionNumber", "FrameOfReferenceUID"),
)


def write_rtstruct(
    source: Path, settings: InputSettings, labels: LabelMap, names: Mapping[int, LabelName], path: Path
) -> None:
    """Write contours on the source's own frames, from labels on the grid that `read_source` gave."""
    frames, header = source_frames(source, settings)
    if not is_placed(frames[0]) or not text(header, "FrameOfReferenceUID"):
        raise InputError(f"{source} has no slice positions or no frame of reference, which contours need.")
    voxels, common = on_frames(labels, frames), patient_and_study(header)
    contours: dict[int, list[Dataset]] = {}
    for frame, picture in zip(frames, voxels, strict=True):
        for value in np.unique(picture[picture > 0]).tolist():
            contours.setdefault(value, []).extend(_contour(frame, ring) for ring in outlines(picture == value))
    present = named(sorted(contours) or list(names)[:1] or [1], names)
    numbers = list(present) if max(present) < 2**31 else list(range(1, len(present) + 1))
    dataset = _structure_set(common, header, frames)
    for number, (value, entry) in zip(numbers, present.items(), strict=True):
        region = _item(ROINumber=number, ROIName=fitted(entry.name), ROIDescription=VALUE_STATEMENT.format(value))
        region.ReferencedFrameOfReferenceUID, region.ROIGenerationAlgorithm = common.FrameOfReferenceUID, "AUTOMATIC"
        drawn = {"ContourSequence": contours[value]} if value in contours else {}
        dataset.StructureSetROISequence.append(region)
        dataset.ROIContourSequence.append(_item(ReferencedROINumber=number, ROIDisplayColor=[*entry.colour], **drawn))
        dataset.RTROIObservationsSequence.append(_observation(number, entry))
    with atomic(path) as partial:
        dataset.save_as(partial, enforce_file_format=True)


def outlines(mask: np.ndarray) -> Iterator[np.ndarray]:
    """Give one polygon, as (row, column), around each piece of a 2D mask, halfway between the pixels' centres.

    A hole is joined to its outline by a cut of no width, a keyhole: some readers would fill a separate inner contour.
    """
    box = bounding_box(mask[None])[1:]
    tracer = contour_generator(z=np.pad(mask[box], 1).astype(float), fill_type="OuterOffset")
    for points, offsets in zip(*tracer.filled(0.5, 2), strict=True):
        outline, *holes = (_corners(ring[:-1]) for ring in np.split(points[:, ::-1], offsets[1:-1]))
        for hole in holes:
            distances, nearest = KDTree(outline).query(hole)
            inner = int(distances.argmin())
            outline = np.vstack(
                [outline[: nearest[inner] + 1], hole[inner:], hole[: inner + 1], outline[nearest[inner] :]]
            )
        yield outline + np.array([box[0].start - 1, box[1].start - 1])


def _corners(ring: np.ndarray) -> np.ndarray:
    """Drop the points that lie on a straight line between their neighbours."""
    before, after = ring - np.roll(ring, 1, 0), np.roll(ring, -1, 0) - ring
    return ring[before[:, 0] * after[:, 1] != before[:, 1] * after[:, 0]]


def _structure_set(common: Dataset, header: Dataset, frames: Sequence[Frame]) -> Dataset:
    images = [_reference(frame, whole=True) for frame in {frame.sop_instance: frame for frame in frames}.values()]
    series = _item(SeriesInstanceUID=common.SeriesInstanceUID, ContourImageSequence=images)
    study = _item(ReferencedSOPClassUID=_STUDY_CLASS, ReferencedSOPInstanceUID=common.StudyInstanceUID)
    study.RTReferencedSeriesSequence = [series]
    space = _item(FrameOfReferenceUID=common.FrameOfReferenceUID, RTReferencedStudySequence=[study])
    now = datetime.now()
    dataset = _item(
        SOPClassUID=uid.RTStructureSetStorage,
        SOPInstanceUID=uid.generate_uid(None),
        Modality="RTSTRUCT",
        SeriesInstanceUID=uid.generate_uid(None),
        SeriesNumber=series_number(header),
        SeriesDescription="atlascore segmentation",
        InstanceNumber=1,
        Manufacturer="atlascore",
        ManufacturerModelName="atlascore",
        SoftwareVersions=__version__,
        OperatorsName=None,
        ReferringPhysicianName=None,
        PositionReferenceIndicator=None,
        StructureSetLabel="atlascore",
        StructureSetDate=f"{now:%Y%m%d}",
        StructureSetTime=f"{now:%H%M%S}",
        ReferencedFrameOfReferenceSequence=[space],
        StructureSetROISequence=[],
        ROIContourSequence=[],
        RTROIObservationsSequence=[],
        ApprovalStatus="UNAPPROVED",
    )
    for keyword in _COPIED:
        if keyword in common:
            dataset[keyword] = common[keyword]
    dataset.file_meta = FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian  # The explicit one limits a contour to 64 kB.
    return dataset


def _contour(frame: Frame, ring: np.ndarray) -> Dataset:
    points = apply_matrix(frame_grid(frame).to_world, np.c_[np.zeros(len(ring)), ring])
    content = "\\".join(f"{value:.8g}" for value in points.round(6).ravel().tolist()).encode()
    content += b" " * (len(content) % 2)
    contour = _item(ContourGeometricType="CLOSED_PLANAR", NumberOfContourPoints=len(points))
    contour.ContourImageSequence = [_reference(frame)]
    # As bytes that are already in the file's encoding, lest pydicom make an object of every number.
    contour["ContourData"] = RawDataElement(Tag("ContourData"), None, len(content), content, 0, True, True)
    contour.set_original_encoding(True, True, contour._character_set)
    return contour


def _observation(number: int, entry: LabelName) -> Dataset:
    item = _item(
        ObservationNumber=number, ReferencedROINumber=number, RTROIInterpretedType="ORGAN", ROIInterpreter=None
    )
    if codes := entry.terminology:
        item.SegmentedPropertyCategoryCodeSequence = [concept(codes.category)]
        item.RTROIIdentificationCodeSequence = [concept(codes.type)]
        if codes.modifier:
            item.RTROIIdentificationCodeSequence[0].SegmentedPropertyTypeModifierCodeSequence = [
                concept(codes.modifier)
            ]
    return item


def _reference(frame: Frame, *, whole: bool = False) -> Dataset:
    place = {} if whole or frame.count == 1 else {"ReferencedFrameNumber": frame.index + 1}
    return _item(ReferencedSOPClassUID=frame.sop_class, ReferencedSOPInstanceUID=frame.sop_instance, **place)


def _item(**elements: Any) -> Dataset:
    item = Dataset()
    for keyword, value in elements.items():
        setattr(item, keyword, value)
    return item
