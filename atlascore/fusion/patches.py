"""Fusions that weigh each subject by how well its patches match the scan's: joint and weighted."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from atlascore.fusion.votes import ABSENT, Fused, Vote, consensus
from atlascore.geometry import Grid
from atlascore.geometry.grid import Box
from atlascore.geometry.image import bounding_box
from atlascore.kernels import patches
from atlascore.kernels.jit import over_slabs

RIDGE = 8.0
"""Added to the dependency of each subject on itself, in units of the best subject's. Higher shares the weight more."""

_BLOCK_SIDE = {2: 256, 3: 48}


@dataclass(frozen=True)
class Reach:
    """How far a fusion looks, in voxels along the array axes."""

    patch: np.ndarray
    """The radii of a patch."""
    shifts: np.ndarray
    """(n, 3): the ball that is searched, from its centre outwards."""

    @classmethod
    def on(cls, grid: Grid, patch_radius: int, search_radius: float) -> "Reach":
        """Turn radii in voxels of the finest axis into the same distances along every axis."""
        share = grid.finest / grid.spacing * grid.spatial
        shifts = _offsets(np.floor(search_radius * share + 0.01).astype(np.int64))
        lengths = np.linalg.norm(shifts * grid.spacing / grid.finest, axis=1)
        order = np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= search_radius + 0.01)]
        return cls(np.floor(patch_radius * share + 0.5).astype(np.int64), shifts[order])

    @property
    def margin(self) -> np.ndarray:
        """What a block needs around it: its neighbours vote, and each of those compares shifted patches."""
        return 2 * self.patch + np.abs(self.shifts).max(0)


def fuse_patches(texture: np.ndarray, votes: Sequence[Vote], kinds: int, reach: Reach, *, joint: bool) -> Fused:
    """Settle the disputed voxels, block by block. `texture` is the scan's, and all codes are below `kinds`.

    The textures may have a first axis for several channels. A patch then spans them all.
    """
    fused, disputed = consensus(votes)
    blocks = _blocks(disputed)

    def settle(first: int, last: int) -> None:
        for block in blocks[first:last]:
            leaders, shares = _settle(texture, votes, kinds, reach, joint, disputed, block)
            for rank in range(2):
                fused.codes[rank][block][disputed[block]] = leaders[:, rank]
                fused.shares[rank][block][disputed[block]] = shares[:, rank]

    over_slabs(settle, len(blocks), voxels=texture.size * len(votes))
    return fused


def _settle(
    texture: np.ndarray, votes: Sequence[Vote], kinds: int, reach: Reach, joint: bool, disputed: np.ndarray, block: Box
) -> tuple[np.ndarray, np.ndarray]:
    """Search, weigh and vote (Wang et al. 2013). Gives the two leaders of each disputed voxel, and their shares."""
    margin = reach.margin
    channels = len(texture) if texture.ndim == 4 else 1
    flat = partial(_interleaved, depth=channels | 1)
    around = _cut(disputed, block, margin).shape
    strides = np.array([around[1] * around[2], around[2], 1])
    steps, radii = strides * (channels | 1, 1, 1), reach.patch * (channels | 1, 1, 1) + (channels // 2, 0, 0)
    target, patch = flat(_cut(texture, block, margin)).astype(np.float32), _offsets(reach.patch) @ steps
    images = np.stack([flat(_cut(vote.texture, block, margin)) for vote in votes], dtype=np.float32)
    codes = np.stack([flat(_cut(vote.codes, block, margin)) for vote in votes])
    wanted = np.flatnonzero(flat(_padded(disputed[block], margin)))
    places = np.flatnonzero(flat(_padded(_cut(disputed, block, reach.patch), margin - reach.patch)))

    shifts, costs = patches.search(target, images, strides, radii, places, reach.shifts @ steps)
    if joint:
        through = np.add.outer((np.arange(channels) - channels // 2) * strides[0], patch).reshape(-1)
        weights = patches.joint_weights(target, images, codes, places, shifts, through, RIDGE)
    else:
        costs = np.where(codes[:, places].T == ABSENT, np.float32(np.inf), costs + np.float32(1))
        weights = np.ascontiguousarray(np.square(costs.min(1, keepdims=True) / costs))
        weights /= weights.sum(1, keepdims=True)
    return patches.count_votes(codes, places, shifts, weights, patch, wanted, kinds)


def _interleaved(values: np.ndarray, depth: int) -> np.ndarray:
    """Flatten a block with an odd number, `depth`, of planes to a slice: its channels, or its one plane amid zeros.

    To the kernels, a patch of several channels is then merely a deeper patch.
    """
    if depth == 1:
        return values.reshape(-1)
    planes = np.zeros((values.shape[-3], depth, *values.shape[-2:]), values.dtype)
    if values.ndim == 4:
        planes[:, : len(values)] = values.swapaxes(0, 1)
    else:
        planes[:, depth // 2] = values
    return planes.reshape(-1)


def _blocks(disputed: np.ndarray) -> list[Box]:
    """Cover the disputed voxels, in an order of which any part is about equal work."""
    side = _BLOCK_SIDE[2 if len(disputed) == 1 else 3]
    cuts = [np.linspace(0, n, -(-n // side) + 1).astype(int).tolist() for n in disputed.shape]
    blocks = []
    for tile in itertools.product(*([slice(*ends) for ends in itertools.pairwise(cut)] for cut in cuts)):
        if disputed[tile].any():
            inner = bounding_box(disputed[tile])
            blocks.append(tuple(slice(a.start + b.start, a.start + b.stop) for a, b in zip(tile, inner, strict=True)))
    golden = np.arange(len(blocks)) * 0.618034 % 1
    return [blocks[index] for index in np.argsort(golden)]


def _offsets(radii: np.ndarray) -> np.ndarray:
    return np.array(list(itertools.product(*(range(-radius, radius + 1) for radius in radii))))


def _cut(values: np.ndarray, block: Box, margin: np.ndarray) -> np.ndarray:
    """Give a block and its margin, repeating the array's edge beyond it."""
    if values.ndim == 4:
        return np.stack([_cut(channel, block, margin) for channel in values])
    low, high = np.array([(part.start, part.stop) for part in block]).T + np.outer([-1, 1], margin)
    beyond = np.maximum([-low, high - values.shape], 0).T
    inside = values[tuple(map(slice, np.maximum(low, 0), high))]
    return np.pad(inside, beyond, "edge") if beyond.any() else inside


def _padded(marks: np.ndarray, margin: np.ndarray) -> np.ndarray:
    return np.pad(marks, np.c_[margin, margin])
