"""Where the structures lie in a scan, and which of the atlas's subjects are most like it there."""

from dataclasses import dataclass, field

import numpy as np

from atlascore.fusion.channels import Textures
from atlascore.geometry import Grid, Image, LabelMap, Transform
from atlascore.geometry.grid import Box, apply_matrix
from atlascore.kernels.sampling import sample_at
from atlascore.templates.probabilities import Votes

_MOST_POINTS = 30_000
_MARGIN = 3  # Voxels, at least.


@dataclass(frozen=True)
class Region:
    """Points (n, 3) of the template at which any subject has one of the structures to be segmented."""

    points: np.ndarray
    likelihood: np.ndarray
    """The number of subjects that have one there."""
    usual_share: float
    """Of the structures' volume, what the field of view of an average subject holds."""
    outline: np.ndarray
    """Further points, which reach the extremes of even the smallest structure."""
    anywhere: np.ndarray
    """Points of all the atlas's structures, wanted or not."""

    @classmethod
    def of(cls, votes: Votes, wanted: list[int]) -> "Region":
        """Sample the votes for the `wanted` labels evenly."""
        own, grid = np.isin(votes.label, wanted), votes.grid
        counts = np.bincount(votes.voxel[own], votes.count[own], grid.size)
        voxels = np.flatnonzero(counts)
        indices = np.column_stack(np.unravel_index(voxels, grid.shape))
        outline = indices[np.r_[indices.argmin(0), indices.argmax(0)]]
        chosen = slice(None, None, -(-len(voxels) // _MOST_POINTS))
        likelihood, voters = counts[voxels[chosen]], votes.voters.reshape(-1)[voxels[chosen]]
        usual = float(np.average(voters / voters.max(), weights=likelihood))
        anywhere = np.column_stack(np.unravel_index(votes.voxel[:: -(-len(votes.voxel) // _MOST_POINTS)], grid.shape))
        points, outline, anywhere = (apply_matrix(grid.to_world, part) for part in (indices[chosen], outline, anywhere))
        return cls(points, likelihood, usual, outline, anywhere)

    def box_on(self, grid: Grid, from_template: Transform) -> Box:
        """Give the block of a scan that holds the region, with room to spare. It is empty if the scan misses it."""
        points = from_template.points(np.r_[self.points, self.outline])
        sides = np.array([part.stop - part.start for part in grid.box_around(points)])
        spare = sides // (2 if from_template.field is None else 20)  # A linear fit knows little of place and size.
        return grid.clipped(grid.box_around(points, np.maximum(_MARGIN, spare)))

    def share_within(self, view: Grid, from_template: Transform) -> float:
        """Give the share of the structures that a field of view holds, to within half a voxel, of what is usual."""
        indices = apply_matrix(view.to_index, from_template.points(self.points))
        inside = ((indices > -1) & (indices < np.array(view.shape))).all(1)
        return min(float(self.likelihood[inside].sum() / self.likelihood.sum()) / self.usual_share, 1)

    def likeness(self, image: Image, from_template: Transform) -> np.ndarray:
        """Give a scan's intensities at the points, such that the dot product of two is their correlation."""
        values = _sampled(image, from_template, self.points)
        values -= values.mean()
        return values / max(np.linalg.norm(values), np.float32(1e-6))

    def levels(self, image: Image, from_template: Transform) -> tuple[float, float]:
        """Give the mean and the spread of a scan's intensities among the atlas's structures."""
        values = _sampled(image, from_template, self.anywhere)
        return float(values.mean()), float(max(values.std(), 0.01))


def _sampled(image: Image, from_template: Transform, points: np.ndarray) -> np.ndarray:
    return sample_at(image.voxels[None], apply_matrix(image.grid.to_index, from_template.points(points)).T)[0]


@dataclass(frozen=True)
class Placed:
    """A scan that is ready for the atlas's subjects to be carried onto it."""

    image: Image
    """Prepared."""
    mask: LabelMap | None
    box: Box
    """The block of `image` that is segmented."""
    to_template: Transform
    """From points of the block to points of the template."""
    subjects: list[int]
    """Indices of the atlas's labelled subjects, the most like the scan first."""
    texture: np.ndarray
    """Of the block."""
    levels: tuple[float, float]
    """See `Region.levels`."""
    channels: Textures = field(default_factory=dict)
    """The textures of its further channels."""
    unlike: bool = False
    """Whether its contrast differs from the atlas's."""

    @staticmethod
    def is_workable(grid: Grid, box: Box) -> bool:
        """Tell whether a block has an extent along every axis that its grid has."""
        return all(part.stop - part.start > real for part, real in zip(box, grid.spatial, strict=True))

    @property
    def grid(self) -> Grid:
        """The grid of the block."""
        return self.image.grid.cropped(self.box)

    def block(self) -> Image:
        """Cut out the block."""
        return self.image.cropped(self.box)


def ranked(likenesses: np.ndarray, own: np.ndarray) -> list[int]:
    """Order the subjects by the strength of their correlation with a scan, which another contrast may reverse."""
    return np.argsort(-np.abs(likenesses @ own), kind="stable").tolist()
