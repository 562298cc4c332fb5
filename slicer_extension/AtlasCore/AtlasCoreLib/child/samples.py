"""Small generated scans for the self-test."""

from pathlib import Path
from typing import Any

import numpy as np
import pydicom
from pydicom.uid import ExplicitVRLittleEndian, MRImageStorage, generate_uid

from atlascore.geometry import Image
from atlascore.geometry.grid import apply_matrix
from atlascore.phantom import LABELS, phantom, write_phantoms

_SIZE = 40
_THALAMI = (10, 49)


def write_small_demo(folder: Path) -> tuple[Path, Path, Path]:
    """Do as `write_demo_scans` does, with fewer and coarser heads."""
    if not folder.exists():
        write_phantoms(folder / "cohort", [1, 2, 3], size=_SIZE)
        write_phantoms(folder / "new", [4], size=_SIZE)
    return folder / "cohort", *(folder / "new" / kind / "phantom04.nii.gz" for kind in ("images", "labels"))


def write_samples(folder: Path) -> dict[str, Any]:
    """Write a small demo, its new scan again as DICOM, and a table. The `centres` of its thalami are in RAS."""
    cohort, scan, truth = write_small_demo(folder / "demo")
    image, labels = phantom(4, size=_SIZE)
    write_phantoms(folder / "listed", [0], size=_SIZE)
    (folder / "listed" / "table.csv").write_text("id,image\nlisted,images/phantom00.nii.gz\n", encoding="utf-8")
    middles = {LABELS[value][0]: np.argwhere(labels.voxels == value).mean(0) for value in _THALAMI}
    return {
        "cohort": cohort,
        "scan": scan,
        "truth": truth,
        "table": folder / "listed" / "table.csv",
        "dicom": write_series(image, folder / "series", 1),
        "centres": {
            name: (apply_matrix(labels.grid.to_world, at) * [-1, -1, 1]).tolist() for name, at in middles.items()
        },
    }


def write_series(image: Image, folder: Path, number: int) -> list[Path]:
    """Write an upright image as the only series of a made-up patient, in files that are named out of order."""
    grid, study, series, paths = image.grid, generate_uid(), generate_uid(), []
    folder.mkdir(parents=True)
    for index, pixels in enumerate(image.voxels):
        file = pydicom.Dataset()
        file.file_meta = pydicom.dataset.FileMetaDataset()
        file.file_meta.TransferSyntaxUID = ExplicitVRLittleEndian
        file.SOPClassUID, file.SOPInstanceUID = MRImageStorage, generate_uid()
        file.PatientName, file.PatientID, file.StudyDate = "Generated^Head", f"generated{number}", "20200101"
        file.StudyInstanceUID, file.SeriesInstanceUID, file.FrameOfReferenceUID = study, series, study
        file.Modality, file.SeriesNumber, file.SeriesDescription = "MR", number, "T1"
        file.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
        file.ImagePositionPatient = [round(x, 4) for x in (grid.to_world @ [index, 0, 0, 1])[:3].tolist()]
        file.PixelSpacing = grid.spacing[1:].tolist()
        file.set_pixel_data(pixels.astype(np.uint16), "MONOCHROME2", 16)
        paths.append(folder / f"{index * 17 % len(image.voxels):03}.dcm")
        file.save_as(paths[-1], enforce_file_format=True)
    return paths
