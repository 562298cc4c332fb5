"""The correction that atlases of format 1 hold. It is still applied, and no longer learned.

Where two labels contend for a voxel, a small network looks at the scan and at the vote around it, and picks one.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlascore.fusion.texture import UNIT
from atlascore.fusion.votes import ABSENT, Fused, decode
from atlascore.geometry import Grid, Image
from atlascore.kernels.context import surroundings
from atlascore.kernels.jit import over_slabs

# A stored network means something only with these, and with `texture_of`.
_RINGS = {2: (1, 2, 4, 8, 16, 32), 3: (1, 2, 4)}
_BLUR = 0.37  # Of a ring's radius.
_LABEL_BITS = 24

_CLEAR_LEAD = 0.96
_VOXELS_AT_ONCE = 8192


class Contests:
    """The voxels of a fused scan at which the runner-up has a chance. `pairs` holds both codes, the lower first."""

    def __init__(self, grid: Grid, texture: np.ndarray, fused: Fused, values: Sequence[int], spacing: float) -> None:
        """`values` are the labels behind the codes. Rings have radii in multiples of `spacing` millimetres."""
        close = (fused.codes[1] != ABSENT) & (fused.shares[0] - fused.shares[1] < _CLEAR_LEAD)
        self.voxels = np.ascontiguousarray(np.argwhere(close))
        self.pairs = np.ascontiguousarray(np.sort(fused.codes[:, close].T))
        self._fused, self._signatures = fused, _signatures(decode(np.arange(len(values) + 2), values))
        texture = texture / np.float32(UNIT)
        centred = Image(grid, texture - (texture[close].mean() if len(self.voxels) else 0))
        around = np.array(list(itertools.product(*((-1, 0, 1) if real else (0,) for real in grid.spatial))))
        self._rings = []
        for radius in _RINGS[grid.ndim]:
            steps = np.maximum(np.rint(radius * spacing / grid.spacing), 1).astype(np.int64)
            ring = around if radius == 1 else around[around.any(1)]
            blurred = centred if radius == 1 else centred.smoothed(_BLUR * radius * spacing)
            self._rings.append((blurred.voxels, ring * steps))

    def features(self, rows: np.ndarray | slice) -> np.ndarray:
        """Describe some of the voxels, one in each row. The first column is the log-odds of the pair's second code."""
        voxels, pairs, parts = self.voxels[rows], self.pairs[rows], []
        for values, offsets in self._rings:
            parts.append(np.empty((len(voxels), len(offsets), 2), np.float32))
            surroundings(values, self._fused.codes, self._fused.shares, voxels, pairs, offsets, parts[-1])
        lead = parts[0][:, parts[0].shape[1] // 2, 1:]
        parts = [np.arctanh(0.98 * lead), 3 * lead, *parts, self._signatures[pairs]]
        return np.concatenate([part.reshape(len(voxels), math.prod(part.shape[1:])) for part in parts], axis=1)


def feature_count(ndim: int) -> int:
    """Give the width of `Contests.features`."""
    return 2 + 2 * (len(_RINGS[ndim]) * (3**ndim - 1) + 1) + 2 * _LABEL_BITS


@dataclass(frozen=True)
class Correction:
    """A network of one hidden layer, as plain arrays."""

    labels: np.ndarray
    """The label values that it has learned about. It leaves any other alone."""
    spacing: float
    hidden_weights: np.ndarray
    hidden_biases: np.ndarray
    weights: np.ndarray
    bias: float

    def log_odds(self, features: np.ndarray) -> np.ndarray:
        """Give, for each row, the log-odds that the second code of its pair is the right one."""
        return np.maximum(features @ self.hidden_weights + self.hidden_biases, 0) @ self.weights + np.float32(self.bias)

    def apply(self, grid: Grid, texture: np.ndarray, fused: Fused, values: Sequence[int]) -> Fused:
        """Divide the share of the two leading labels anew."""
        contests = Contests(grid, texture, fused, values, self.spacing)
        known = np.isin(decode(contests.pairs, values), np.r_[0, self.labels]).all(1)
        rows, result = np.flatnonzero(known), Fused(fused.codes.copy(), fused.shares.copy())

        def correct(first: int, last: int) -> None:
            for chunk in range(first, last):
                part = rows[chunk * _VOXELS_AT_ONCE : (chunk + 1) * _VOXELS_AT_ONCE]
                odds, at = self.log_odds(contests.features(part)), (slice(None), *contests.voxels[part].T)
                lead = np.tanh(np.abs(odds) / 2)
                result.codes[at] = np.where(odds > 0, contests.pairs[part].T[::-1], contests.pairs[part].T)
                result.shares[at] = fused.shares[at].sum(0) * np.stack([1 + lead, 1 - lead]) / 2

        over_slabs(correct, -(-len(rows) // _VOXELS_AT_ONCE), voxels=10 * len(rows))
        return result


def _signatures(labels: np.ndarray) -> np.ndarray:
    """Give each label value a fixed pattern of signs, so that any number of labels takes the same few columns."""
    mixed = (labels.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (mixed[:, None] >> np.arange(64 - _LABEL_BITS, 64, dtype=np.uint64)) & np.uint64(1)
    return bits.astype(np.float32) - np.float32(0.5)
