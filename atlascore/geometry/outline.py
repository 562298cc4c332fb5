"""The outline of what a prepared scan shows, and whether another scan goes on beyond it."""

import numpy as np

from atlascore.geometry.image import Image
from atlascore.geometry.resampling import resample_covered
from atlascore.geometry.transform import Transform
from atlascore.kernels import filters

_ABOVE_EMPTY = 0.04
_BRIGHTEST_EMPTY = 0.35
_EMPTY_RIM = 0.2
"""Share of the rim that must be of one dark level for a scan to have a background."""
_SHELL = 0.04, 0.1
"""From where to where beyond an outline the other scan is looked at, in sides of a cube of the volume within."""


def rim_of(voxels: np.ndarray) -> np.ndarray:
    """Give the outermost voxels along each axis that has an extent."""
    return np.concatenate(
        [voxels[(slice(None),) * axis + ([0, -1],)].ravel() for axis in range(3) if voxels.shape[axis] > 1]
    )


def body_of(image: Image) -> np.ndarray:
    """Mark what stands out from the background or is enclosed by such. Without a background, that is everything."""
    soft = image.smoothed(0.5 * image.grid.finest).voxels
    rim = rim_of(soft)
    empty = np.partition(rim, rim.size // 8)[rim.size // 8]
    if empty > _BRIGHTEST_EMPTY or np.mean(rim < empty + _ABOVE_EMPTY) < _EMPTY_RIM:
        return np.ones(soft.shape, bool)
    noise = np.percentile(rim[rim < empty + 2 * _ABOVE_EMPTY], 80)
    content = (soft > noise + _ABOVE_EMPTY) & (image.voxels > noise)
    enclosed = np.zeros(content.shape, np.uint8)
    for axis in np.flatnonzero(image.grid.spatial).tolist():
        after = np.flip(np.logical_or.accumulate(np.flip(content, axis), axis), axis)
        enclosed += np.logical_or.accumulate(content, axis) & after
    return enclosed >= 2


def grown(marks: Image, millimetres: float) -> np.ndarray:
    """Mark what lies within about so far of the marked voxels."""
    taps = filters.gaussian_taps(millimetres / 1.5 / marks.grid.spacing * marks.grid.spatial)
    return filters.convolve(marks.voxels, taps) > 0.067


def filled_beyond(body: Image, other: Image, to_other: np.ndarray) -> float:
    """Give the share of a shell around one scan's body that another scan's body fills, where that scan reaches."""
    side = (body.voxels.sum() * body.grid.voxel_volume) ** (1 / body.grid.ndim)
    near, far = (max(share * side, least * body.grid.finest) for share, least in zip(_SHELL, (1, 2), strict=True))
    shell = grown(body, far) & ~grown(body, near)
    there, covered = resample_covered(other, body.grid, Transform.affine(to_other))
    filled = shell & (there.voxels > 0.5)
    # Where the other scan ends in background, so it goes on.
    seen = float(np.count_nonzero(shell & (covered | ~filled)))
    return float(np.count_nonzero(filled & covered)) / max(seen, 0.02 * float(body.voxels.sum()), 1)
