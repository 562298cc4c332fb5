"""Per-label probabilities on the template, held as the votes that were actually cast."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from atlascore.geometry import Grid, Image, LabelMap

_AT_ONCE = 10_000_000  # Votes.
_LABEL_BITS = np.uint64(32)
_LABEL_MASK = np.uint64(2**32 - 1)


@dataclass(frozen=True)
class Votes:
    """`count[n]` subjects give the label `label[n]` to the voxel of flat index `voxel[n]`, sorted by voxel and label.

    A probability is a count over the voxel's `voters`: the labelled subjects whose scans cover it. The background's
    votes are the rest, and are not listed.
    """

    grid: Grid
    voxel: np.ndarray
    label: np.ndarray
    count: np.ndarray
    voters: np.ndarray

    @classmethod
    def none(cls, grid: Grid) -> "Votes":
        """Make the votes of no subject."""
        nothing = np.zeros(0, np.uint32)
        return cls(grid, nothing, nothing, nothing.astype(np.uint16), np.zeros(grid.shape, np.uint16))

    def plus(self, subjects: Iterable[tuple[LabelMap, np.ndarray]]) -> "Votes":
        """Add subjects' labels, on this grid, each with the voxels that it covers. A few are held at a time."""
        votes, voters, waiting = self, self.voters, list[np.ndarray]()
        for labels, covered in subjects:
            voxel = np.flatnonzero(labels.voxels)
            waiting.append(_keys(voxel, labels.voxels.reshape(-1)[voxel]))
            voters = voters + (covered | (labels.voxels > 0))
            if sum(map(len, waiting)) > _AT_ONCE:
                votes, waiting = votes._with(waiting), []
        return replace(votes._with(waiting) if waiting else votes, voters=voters)

    def _with(self, cast: list[np.ndarray]) -> "Votes":
        keys = np.concatenate(cast)
        keys.sort()
        firsts = np.flatnonzero(np.r_[len(keys) > 0, keys[1:] != keys[:-1]])
        new, more, old = (
            keys[firsts],
            np.diff(firsts, append=len(keys)).astype(np.uint16),
            _keys(self.voxel, self.label),
        )
        places = np.searchsorted(old, new)
        known, count = np.append(old, np.uint64(0))[places] == new, self.count.copy()
        count[places[known]] += more[known]
        keys, count = np.insert(old, places[~known], new[~known]), np.insert(count, places[~known], more[~known])
        return Votes(self.grid, (keys >> _LABEL_BITS).astype(np.uint32), keys.astype(np.uint32), count, self.voters)

    def probability(self, label: int) -> Image:
        """Give one label's probability."""
        own, values = self.label == label, np.zeros(self.grid.size, np.float32)
        values[self.voxel[own]] = self.count[own] / self.voters.reshape(-1)[self.voxel[own]]
        return Image(self.grid, values.reshape(self.grid.shape))

    def most_probable(self) -> tuple[LabelMap, Image]:
        """Give each voxel's most probable label and its probability. A tie goes to a structure, and the lowest one."""
        labels, shares = np.zeros(self.grid.size, np.uint32), np.ones(self.grid.size, np.float32)
        if len(self.voxel):
            firsts = self._firsts()
            voxel = self.voxel[firsts]
            best = np.maximum.reduceat(_keys(self.count, ~self.label), firsts)
            count, voters = (best >> _LABEL_BITS).astype(np.int64), self.voters.reshape(-1)[voxel]
            background = voters - np.add.reduceat(self.count.astype(np.int64), firsts)
            labels[voxel] = np.where(count >= background, ~best & _LABEL_MASK, 0)
            shares[voxel] = np.maximum(count, background) / voters
        return LabelMap(self.grid, labels.reshape(self.grid.shape)), Image(self.grid, shares.reshape(self.grid.shape))

    def ranked(self, subjects: int) -> tuple[np.ndarray, np.ndarray]:
        """Give labels and counts (ranks, voxels) for the voxels with any vote. Rank 0 is the background's."""
        firsts = self._firsts()
        column = np.repeat(np.arange(len(firsts)), np.diff(firsts, append=len(self.voxel)))
        rank = np.arange(len(self.voxel)) - firsts[column] + 1
        labels = np.zeros((rank.max(initial=0) + 1, len(firsts)), np.uint32)
        counts = np.zeros(labels.shape, np.uint16)
        labels[rank, column], counts[rank, column] = self.label, self.count
        counts[0] = subjects - counts.sum(0)
        return labels, counts

    def _firsts(self) -> np.ndarray:
        return np.flatnonzero(np.diff(self.voxel.astype(np.int64), prepend=-1))


def _keys(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    return high.astype(np.uint64) << _LABEL_BITS | low.astype(np.uint64)
