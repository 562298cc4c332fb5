"""Small copies of a scan, and where its content lies."""

from dataclasses import dataclass

import numpy as np

from atlascore.geometry import Image, LabelMap
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.resampling import kept_by

FOREGROUND = 0.05
"""The level of a `prepared` image above which a voxel is content (Prada and Grupp, section 3.1.1)."""


def subsampled(image: Image, voxels: int) -> Image:
    """Average blocks that are as near to cubes as can be, so that about `voxels` remain."""
    grid = image.grid
    width = (grid.size * grid.voxel_volume / voxels) ** (1 / grid.ndim)
    return image.shrunk(np.maximum(np.round(width / grid.spacing), 1).astype(int))


def softened(image: Image, voxels: int) -> Image:
    """Subsample and blur a little. Interpolation blurs too, so a sharp image's best fit would follow its lattice."""
    small = subsampled(image, voxels)
    return small.smoothed(0.6 * small.grid.finest)


def blanked(image: Image, mask: LabelMap | None) -> Image:
    """Make a prepared image, and its channels, empty where they do not count."""
    if mask is None:
        return image
    kept = kept_by(mask, image.grid)
    return image.changed(lambda own: own.voxels * kept)


@dataclass(frozen=True)
class Moments:
    """Mean and covariance of the world positions of an image's foreground."""

    centre: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, image: Image, mask: LabelMap | None = None) -> "Moments":
        """Measure what is foreground and within the mask. Should that be next to nothing, measure the whole grid."""
        inside = (image.voxels > FOREGROUND) & kept_by(mask, image.grid)
        points = apply_matrix(image.grid.to_world, np.argwhere(inside | (inside.sum() < 2)))
        return cls(points.mean(0), np.cov(points.T))

    @property
    def radius(self) -> float:
        """Root mean square distance from the centre, in millimetres."""
        return float(np.sqrt(np.trace(self.covariance)))

    @property
    def axes(self) -> np.ndarray:
        """The principal directions as rows, longest first."""
        return np.linalg.eigh(self.covariance)[1].T[::-1]
