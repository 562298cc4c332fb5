"""The files of one segmented scan."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.overlap import label_boxes
from atlascore.geometry import Grid, Image, LabelMap, resample, resample_labels
from atlascore.geometry.grid import Box
from atlascore.io.cohorts.sources import Source, is_dicom, without_paths
from atlascore.io.images.volumes import write_image
from atlascore.io.label_names import LabelName
from atlascore.io.labels.slicer_outputs import write_boxes, write_segmentation

_CONFIDENCE_STEPS = 256  # Finer steps mean nothing, and make the file five times as large.


@dataclass(frozen=True)
class Drawn:
    """A scan's structures. `found` and `confidence` lie on the block that was segmented, the rest on the whole scan."""

    found: LabelMap
    confidence: Image
    labels: LabelMap
    extents: dict[int, Box]
    boxes: dict[int, Box]
    """The extents, or what the rule for boxes gives."""
    expected: dict[int, float]
    """See `Decision`."""


def on_view(found: LabelMap, view: Grid) -> LabelMap:
    """Draw a block's labels on the scan's own grid: voxel for voxel or, if it was reduced, with smooth outlines."""
    box, voxels = (
        view.clipped(view.box_around(found.grid.padded(1).corners())),
        np.zeros(view.shape, found.voxels.dtype),
    )
    was_reduced = found.grid.voxel_volume > 1.001 * view.voxel_volume
    voxels[box] = resample_labels(found, view.cropped(box), linear=was_reduced).voxels
    return LabelMap(view, voxels)


def write_segmented(
    folder: Path, source: Source, drawn: Drawn, names: Mapping[int, LabelName], skewed: Grid | None, config: Config
) -> list[str]:
    """Write the scan's folder, on the file's own grid if that is `skewed`. Gives a sentence on each file not made."""
    labels, extents = drawn.labels, drawn.extents
    own = resample_labels(labels, skewed) if skewed else labels
    write_image(own, folder / "labels.nii.gz")
    write_segmentation(own, label_boxes(own) if skewed else extents, names, folder / "labels.seg.nrrd")
    confidence = resample(drawn.confidence, own.grid, outside=1)
    np.divide(np.rint(confidence.voxels * _CONFIDENCE_STEPS), _CONFIDENCE_STEPS, out=confidence.voxels)
    write_image(confidence, folder / "confidence.nii.gz")
    write_boxes(labels.grid, drawn.boxes, names, folder / "boxes.mrk.json")
    if config.segment.surfaces:
        from atlascore.io.labels.surfaces import write_surfaces

        write_surfaces(labels, extents, names, folder / "surfaces")
    if is_dicom(source):
        return _write_dicom(folder, source, labels, names, config)
    return ["No RT structure set was written: it needs a DICOM scan to refer to."] * config.segment.rtstruct


def _write_dicom(
    folder: Path, source: Source, labels: LabelMap, names: Mapping[int, LabelName], config: Config
) -> list[str]:
    from atlascore.io.dicom.seg import write_seg

    writers, problems = [("DICOM SEG", write_seg, "labels.dcm")], []
    if config.segment.rtstruct:
        from atlascore.io.dicom.rtstruct import write_rtstruct

        writers.append(("RT structure set", write_rtstruct, "rtstruct.dcm"))
    for what, write, name in writers:
        try:
            write(source.image, source.settings(config.input), labels, names, folder / name)
        except InputError as error:
            problems.append(f"No {what} was written. {without_paths(str(error), source)}")
    return problems
