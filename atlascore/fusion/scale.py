"""Comparing patches at the scale on which the subjects disagree.

On a radiograph, registered outlines lie many pixels apart. A patch of a few pixels then sees only noise, and weighing
by it does worse than a plain vote. On a typical MRI they lie within a voxel, and nothing here has any effect.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from atlascore.evaluation.overlap import outline_gap
from atlascore.fusion.votes import ABSENT, Fused, Vote, consensus
from atlascore.fusion.voting import VOXELS_AT_ONCE, weighted_count
from atlascore.geometry import Grid
from atlascore.kernels import filters

_PAIRS = 5
_FEWEST_ACROSS = 16


def coarsening(grid: Grid, votes: Sequence[Vote]) -> np.ndarray:
    """Give the usual gap between two subjects' outlines, in whole voxels per axis."""
    pairs = itertools.pairwise(vote.codes for vote in votes[: _PAIRS + 1])
    gaps = [outline_gap((one != other) & (one != ABSENT) & (other != ABSENT), one, grid) for one, other in pairs]
    factors = np.median(gaps or [0]) / grid.spacing
    return np.maximum(np.minimum(factors, np.array(grid.shape) / _FEWEST_ACROSS), 1).astype(int)


def shrunk(texture: np.ndarray, factors: np.ndarray) -> np.ndarray:
    """Average blocks of voxels, in each channel if there are several."""
    if texture.ndim == 4:
        return np.stack([shrunk(channel, factors) for channel in texture])
    return filters.shrink(texture, factors.tolist()).astype(np.int16)


def coarse_vote(vote: Vote, factors: np.ndarray) -> Vote:
    """Give each block of voxels their mean texture, and the label in its middle."""
    middles = [np.minimum(np.arange(0, n, k) + k // 2, n - 1) for n, k in zip(vote.codes.shape, factors, strict=True)]
    return Vote(shrunk(vote.texture, factors), vote.codes[np.ix_(*middles)])


def enlarged(coarse: Fused, votes: Sequence[Vote], factors: np.ndarray, kinds: int) -> Fused:
    """Settle the voxels that `votes` dispute by interpolating the shares of the coarse result."""
    fused, disputed = consensus(votes)
    voxels, last = np.flatnonzero(disputed), np.array(coarse.codes.shape[1:]) - 1
    for first in range(0, len(voxels), VOXELS_AT_ONCE):
        part = voxels[first : first + VOXELS_AT_ONCE]
        places = np.clip((np.column_stack(np.unravel_index(part, disputed.shape)) - factors // 2) / factors, 0, last)
        lower, codes, weights = places.astype(int), [], []
        for corner in itertools.product((0, 1), repeat=3):
            at = (slice(None), *np.minimum(lower + corner, last).T)
            codes.append(coarse.codes[at])
            weights.append(coarse.shares[at] * (1 - np.abs(places - lower - corner)).prod(1))
        fused.fill(part, *weighted_count(np.concatenate(codes), np.concatenate(weights), kinds))
    return fused
