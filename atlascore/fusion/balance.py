"""Settling close votes where an atlas has no learned correction.

Misaligned voters wear a structure away from its rim, and a small one has more rim for its size. So a vote shrinks small
structures in favour of their large neighbours.
"""

import numpy as np

from atlascore.fusion.votes import BACKGROUND, Fused
from atlascore.kernels.context import reweighed

_NEIGHBOUR_WEIGHT = 0.15
_SIZE_POWER = -0.12
_FEWEST_VOXELS = 10


def balanced(fused: Fused, sizes: np.ndarray) -> Fused:
    """Give the voxels around each one a small say, and favour the smaller of two structures.

    `sizes` are the usual numbers of voxels of the labels, in the order of their codes. The background has no size of
    its own, so a contest with it is not tilted.
    """
    weights = np.r_[np.zeros(BACKGROUND + 1), (sizes + _FEWEST_VOXELS) ** _SIZE_POWER]
    return Fused(*reweighed(fused.codes, fused.shares, _NEIGHBOUR_WEIGHT, weights.astype(np.float32)))
