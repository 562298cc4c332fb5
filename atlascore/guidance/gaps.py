"""Telling a structure that nobody drew in a subject from one that the subject does not have."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from atlascore.geometry import Image, LabelMap, Transform
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.image import bounding_box
from atlascore.kernels import filters
from atlascore.templates.probabilities import Votes

_RIM = 3  # Voxels of the finest axis.
_FEWEST_VOXELS = 10
_VISIBLE = 0.1  # Of the range of intensities.
_FADED = 0.25  # Of the usual contrast.


class Gap(Enum):
    """Why a subject lacks a structure that others have, in the report's words."""

    UNDRAWN = "Not drawn"
    UNSEEN = "Outside the scan"
    TINY = "Absent: it is only a few voxels in the others"
    REPLACED = "Absent: other structures are drawn in its place"
    FADED = "Absent: the scan does not show it"

    @property
    def abstains(self) -> bool:
        """Whether the subject says nothing about the structure, rather than that it is not there."""
        return self in (Gap.UNDRAWN, Gap.UNSEEN)


@dataclass(frozen=True)
class Look:
    """What a subject has where a structure usually is."""

    seen: float
    """The share of that place that its scan covers."""
    labelled: float
    """The share of what is seen that has any label."""
    contrast: float
    """Its mean intensity less that of the rim around it."""


@dataclass(frozen=True)
class Place:
    """Points (n, 3) of the template where a structure usually is, and around it."""

    inside: np.ndarray
    rim: np.ndarray

    @classmethod
    def of(cls, votes: Votes, label: int) -> "Place":
        """Take the voxels with at least half as many votes as the structure's best."""
        grid, counts = votes.grid, votes.count * (votes.label == label)
        usual = np.zeros(grid.shape, bool)
        usual.reshape(-1)[votes.voxel[2 * counts >= max(counts.max(initial=0), 1)]] = True
        reach = np.rint(_RIM * grid.finest / grid.spacing) * grid.spatial
        box = bounding_box(usual, reach)
        near, to_world = filters.convolve(usual[box], filters.box_taps(reach)) > 0, grid.cropped(box).to_world
        return cls(*(apply_matrix(to_world, np.argwhere(part)) for part in (usual[box], near & ~usual[box])))

    def look(self, image: Image, labels: LabelMap, from_template: Transform) -> Look:
        """Look at a subject, whose labels share the grid of its prepared image."""
        inside, rim = (_voxels(image, from_template.points(points)) for points in (self.inside, self.rim))
        if not (len(inside[0]) and len(rim[0])):
            return Look(0, 0, 0)
        contrast = float(image.voxels[inside].mean() - image.voxels[rim].mean())
        return Look(len(inside[0]) / len(self.inside), float((labels.voxels[inside] > 0).mean()), contrast)


def explain(look: Look, drawn: Sequence[Look], voxels: float) -> Gap:
    """Judge a subject that lacks a structure by those in which it is `drawn`, and is usually so many `voxels`."""
    if voxels < _FEWEST_VOXELS:
        return Gap.TINY
    if look.seen < 0.5:
        return Gap.UNSEEN
    if look.labelled > 0.5:
        return Gap.REPLACED
    contrasts = np.array([other.contrast for other in drawn])
    usual = float(np.median(contrasts))
    faded = (
        abs(usual) > _VISIBLE and look.contrast / usual < _FADED and abs(look.contrast - usual) > 3 * contrasts.std()
    )
    return Gap.FADED if faded else Gap.UNDRAWN


def abstention(votes: Votes, undrawn: Collection[int]) -> np.ndarray:
    """Mark the voxels of the template at which a subject has no say: wherever others have drawn what it has not."""
    marks = np.zeros(votes.grid.shape, bool)
    marks.reshape(-1)[votes.voxel[np.isin(votes.label, list(undrawn))]] = True
    return marks


def _voxels(image: Image, points: np.ndarray) -> tuple[np.ndarray, ...]:
    indices = np.rint(apply_matrix(image.grid.to_index, points)).astype(int)
    return tuple(indices[((indices >= 0) & (indices < image.grid.shape)).all(1)].T)
