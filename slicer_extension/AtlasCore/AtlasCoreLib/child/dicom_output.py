"""Writing a segmentation of the scene as DICOM, on the series that its volume came from."""

from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.geometry import Image, resample, resample_labels
from atlascore.io.cohorts.finding import read_source, source_of
from atlascore.io.dicom.rtstruct import write_rtstruct
from atlascore.io.dicom.seg import write_seg
from atlascore.io.images.volumes import read_image, read_labels
from atlascore.io.label_names import read_label_names

_SAME_PLACE = 0.98
"""The least correlation of a volume with its own series. It allows for another interpolation of a tilted one."""


def write(config: Config, series: Path, placements: list[dict[str, str]], names: Path, kind: str, out: Path) -> Any:
    """Take the labels of the placement whose image lies on the series. Gives the new file's header."""
    scan = read_source(source_of(series), config.input).image
    likeness = [_correlation(scan, read_image(Path(placement["image"]))) for placement in placements]
    if not max(likeness) >= _SAME_PLACE:
        raise InputError(
            "The volume no longer lies on its DICOM series: it was moved, cropped or filtered after loading. "
            "Load the series again, and segment that."
        )
    labels = read_labels(Path(placements[int(np.argmax(likeness))]["labels"]))
    writer = {"seg": write_seg, "rtstruct": write_rtstruct}[kind]
    writer(series, config.input, resample_labels(labels, scan.grid), read_label_names(names), out)
    return pydicom.dcmread(out, stop_before_pixels=True)


def _correlation(scan: Image, volume: Image) -> float:
    if scan.grid.ndim != volume.grid.ndim:
        return 0.0
    moved = resample(volume, scan.grid, outside=scan.voxels.min())
    return float(np.nan_to_num(np.corrcoef(scan.voxels.ravel(), moved.voxels.ravel())[0, 1]))
