"""What every fusion takes and gives.

Labels travel as small *codes*, so that a tally is a short array whatever the label values are.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from atlascore.geometry import LabelMap
from atlascore.kernels import filters

ABSENT = 0
"""The code of a voxel that a subject's scan does not cover. It is no vote at all, not one for the background."""
BACKGROUND = 1


@dataclass(frozen=True)
class Vote:
    """One atlas subject, carried onto the grid of the scan."""

    texture: np.ndarray
    """Its intensities, as `fusion.texture` makes them comparable to the scan's."""
    codes: np.ndarray
    """Uint16."""
    fit: float = 1.0
    """Its similarity to the scan."""
    difference: float = 0.0
    """Its squared difference from the scan, where the rule for boxes needs it."""
    channels: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    """The textures of those further channels that both it and the scan have."""
    undrawn: tuple[int, ...] = ()
    """Codes of the structures that nobody drew in it."""


@dataclass(frozen=True)
class Fused:
    """The winner and the runner-up at each voxel. Both arrays are (2, *shape), the winner first."""

    codes: np.ndarray
    shares: np.ndarray
    """Of the vote, from 0 to 1."""

    def fill(self, voxels: np.ndarray, codes: np.ndarray, shares: np.ndarray) -> None:
        """Enter the results (voxels, 2) for some voxels, given by flat index."""
        self.codes.reshape(2, -1)[:, voxels], self.shares.reshape(2, -1)[:, voxels] = codes.T, shares.T


def encode(labels: LabelMap, values: Sequence[int]) -> LabelMap:
    """Number the ascending label `values` from 2 on. Every other label becomes the background."""
    known = np.array([0, *values], np.uint32)
    if labels.voxels.dtype == np.uint16:
        table = np.full(2**16, BACKGROUND, np.uint16)
        table[known[known < 2**16]] = np.flatnonzero(known < 2**16) + BACKGROUND
        return LabelMap(labels.grid, table[labels.voxels])
    places = np.searchsorted(known, labels.voxels, "right") - 1
    return LabelMap(labels.grid, np.where(known[places] == labels.voxels, places, 0) + BACKGROUND)


def decode(codes: np.ndarray, values: Sequence[int], wanted: Sequence[int] | None = None) -> np.ndarray:
    """Give the label values of codes, with 0 for any that is not `wanted`."""
    table = np.array([0, 0, *values], np.uint16 if max(values, default=0) < 2**16 else np.uint32)
    return (table if wanted is None else table * np.isin(table, wanted))[codes]


def confidence_in(fused: Fused, values: Sequence[int], wanted: Sequence[int]) -> np.ndarray:
    """Give the winner's share. Where only some labels are `wanted`, a contest between two others leaves no doubt."""
    if len(wanted) == len(values):
        return fused.shares[0]
    kept = decode(fused.codes, values, wanted) > 0
    return np.where(kept[0] | (fused.codes[0] == ABSENT), fused.shares[0], 1 - fused.shares[1] * kept[1])


def abstaining(votes: Sequence[Vote]) -> list[Vote]:
    """Take away each vote wherever another has a structure that was not drawn in it, and a voxel further."""
    silent = {}
    for undrawn in {vote.undrawn for vote in votes} - {()}:
        table = np.isin(np.arange(2**16), undrawn)
        marks = np.logical_or.reduce(
            [table[vote.codes] for vote in votes if vote.undrawn != undrawn] or [table[votes[0].codes]]
        )
        silent[undrawn] = filters.convolve(marks, filters.box_taps(np.array(marks.shape) > 1)) > 0
    return [replace(vote, codes=vote.codes * ~silent[vote.undrawn]) if vote.undrawn else vote for vote in votes]


def consensus(votes: Sequence[Vote]) -> tuple[Fused, np.ndarray]:
    """Settle the voxels on which all subjects that cover them agree, and mark the others as disputed."""
    highest, below_lowest = votes[0].codes.copy(), votes[0].codes - np.uint16(1)
    for vote in votes[1:]:
        np.maximum(highest, vote.codes, out=highest)
        np.minimum(below_lowest, vote.codes - np.uint16(1), out=below_lowest)  # ABSENT wraps round to the top.
    disputed = highest - np.uint16(1) != below_lowest
    fused = Fused(np.zeros((2, *highest.shape), np.uint16), np.zeros((2, *highest.shape), np.float32))
    fused.codes[0], fused.shares[0] = highest, highest != ABSENT
    return fused, disputed
