"""Writes RT structure sets and SEGs for the series of `dicom_series`, without any of atlascore's code."""

import numpy as np
from pydicom import uid
from pydicom.dataset import Dataset

from tests.io.dicom_series import GAP, OBLIQUE, ORIGIN, SPACING, decimals, header

SERIES, FRAME = "1.2.826.0.1.2.3", "1.2.826.0.1.3"
_NO_PIXELS = ("SamplesPerPixel", "PhotometricInterpretation", "BitsAllocated", "BitsStored", "HighBit", "ImageType")


def item(**elements):
    dataset = Dataset()
    dataset.update(elements)
    return dataset


def world(indices):
    """From (slice, row, column) of the usual oblique series."""
    return ORIGIN + (np.asarray(indices) * [GAP, *SPACING]) @ OBLIQUE[:, ::-1].T


def rectangle(k, rows, columns):
    """The contour around the pixels of two ranges, in slice `k`."""
    (top, bottom), (left, right) = np.array([rows, columns]) - 0.5
    return world([(k, top, left), (k, top, right), (k, bottom, right), (k, bottom, left)])


def block(slices, rows, columns):
    return [rectangle(k, rows, columns) for k in range(*slices)]


def structure_set(structures, series=SERIES, frame=FRAME, kinds=None, **elements):
    """`structures` gives a list of contours, each (n, 3) in millimetres, by name."""
    own = {"Modality": "RTSTRUCT", "SeriesNumber": 90, "Rows": None, "Columns": None, "PixelRepresentation": None}
    dataset = header(uid.RTStructureSetStorage, 0, 0, **(own | dict.fromkeys(_NO_PIXELS) | elements))
    del dataset.FrameOfReferenceUID
    study = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=series)] * bool(series))
    dataset.ReferencedFrameOfReferenceSequence = [item(FrameOfReferenceUID=frame, RTReferencedStudySequence=[study])]
    dataset.StructureSetROISequence, dataset.ROIContourSequence, dataset.RTROIObservationsSequence = [], [], []
    for n, (name, contours) in enumerate(structures.items(), 1):
        drawn = [
            item(
                ContourGeometricType="CLOSED_PLANAR" if len(points) > 1 else "POINT",
                NumberOfContourPoints=len(points),
                ContourData=decimals(np.ravel(points)),
            )
            for points in contours
        ]
        dataset.StructureSetROISequence.append(item(ROINumber=n, ROIName=name, ReferencedFrameOfReferenceUID=frame))
        dataset.ROIContourSequence.insert(
            0, item(ReferencedROINumber=n, ContourSequence=drawn, ROIDisplayColor=[n, 9, 9])
        )
        kind = (kinds or {}).get(name)
        dataset.RTROIObservationsSequence.append(item(ReferencedROINumber=n, RTROIInterpretedType=kind))
    return [dataset]


def segmentation(slices, pixels, kind, names, **options):
    """A SEG by highdicom. `names` are by segment number."""
    import highdicom
    from pydicom.sr.coding import Code

    for dataset in slices:
        dataset.update(dict.fromkeys(("PatientSex", "AccessionNumber", "StudyID", "StudyDate", "StudyTime")))
    tissue = Code("85756007", "SCT", "Tissue")
    segments = [highdicom.seg.SegmentDescription(n, name, tissue, tissue, "MANUAL") for n, name in names.items()]
    ids = uid.generate_uid(), 91, uid.generate_uid(), 1
    return [highdicom.seg.Segmentation(slices, pixels, kind, segments, *ids, "a", "b", "c", "d", **options)]


def dice(first, second):
    return 2 * np.count_nonzero(first & second) / (np.count_nonzero(first) + np.count_nonzero(second))
