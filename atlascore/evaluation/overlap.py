"""How far two label maps on one grid coincide, label by label."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from atlascore.geometry import Grid, LabelMap
from atlascore.geometry.grid import Box


@dataclass(frozen=True)
class Overlap:
    """Voxel counts of one label, which at least one of the two maps has."""

    found: int
    truth: int
    both: int

    @property
    def dice(self) -> float:
        """Twice the intersection over the sum of the sizes."""
        return 2 * self.both / (self.found + self.truth)

    @property
    def jaccard(self) -> float:
        """Intersection over union."""
        return self.both / (self.found + self.truth - self.both)


def overlaps(found: LabelMap, truth: LabelMap) -> dict[int, Overlap]:
    """Count every label of either map but the background, in ascending order of label."""
    if not found.grid.same_as(truth.grid):
        raise ValueError("label maps must lie on one grid to be compared")
    in_found, in_truth = found.counts(), truth.counts()
    in_both = LabelMap(truth.grid, truth.voxels * (found.voxels == truth.voxels)).counts()
    return {
        label: Overlap(in_found.get(label, 0), in_truth.get(label, 0), in_both.get(label, 0))
        for label in sorted(in_found.keys() | in_truth.keys())
    }


def mean_dice(found: LabelMap, truth: LabelMap, labels: Iterable[int] | None = None) -> float:
    """Average Dice over the labels of either map, or over those of them in `labels`. NaN when there are none."""
    counted = overlaps(found, truth)
    scores = [counted[label].dice for label in (counted if labels is None else labels) if label in counted]
    return sum(scores) / len(scores) if scores else math.nan


def outline_gap(wrong: np.ndarray, labels: np.ndarray, grid: Grid) -> float:
    """Give the mean distance in mm to other outlines: the `wrong` volume over the area of those of `labels`."""
    area = sum(np.count_nonzero(np.diff(labels, axis=axis)) / grid.spacing[axis] for axis in range(3))
    return float(np.count_nonzero(wrong) / area) if area else 0.0


def label_boxes(labels: LabelMap) -> dict[int, Box]:
    """Give the tightest block around each label but the background, in ascending order of label."""
    from scipy.ndimage import find_objects

    if labels.voxels.dtype == np.uint16:
        return {label: box for label, box in enumerate(find_objects(labels.voxels), 1) if box}
    # find_objects makes a list as long as the highest label, and those of some ontologies run to billions.
    values = list(labels.counts())
    return dict(zip(values, find_objects(np.searchsorted(values, labels.voxels, "right")), strict=True))


def box_overlap(first: Box, second: Box) -> float:
    """Give the intersection over union of two blocks of one grid."""
    both = math.prod(max(min(a.stop, b.stop) - max(a.start, b.start), 0) for a, b in zip(first, second, strict=True))
    sizes = sum(math.prod(part.stop - part.start for part in box) for box in (first, second))
    return both / (sizes - both)
