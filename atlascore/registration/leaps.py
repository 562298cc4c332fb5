"""A search among whole displacements, which reaches what small steps cannot, and is blind to contrast.

Voxels are described by their self-similarity context (MIND-SSC, Heinrich et al. 2013). Each cell of voxels is scored at
every displacement in a box, and the choices are made smooth by coupled minimisation (Siebert et al. 2024).
"""

import itertools
from dataclasses import dataclass

import numpy as np

from atlascore.geometry import Field, Grid, Image, Transform, resample_covered
from atlascore.kernels import descriptors, filters
from atlascore.registration.pyramid import Level


@dataclass(frozen=True)
class _Pass:
    """Lengths are in voxels of the level."""

    most_voxels: dict[int, int]
    """By dimensions. The finest level within this is searched."""
    reach: int
    cell: int
    pooling: float
    """Sigma by which neighbouring cells share their costs."""
    smoothing: float
    """Sigma of the displacements."""
    coupling: float


_PASSES = [_Pass({2: 5000, 3: 50_000}, 5, 3, 2.2, 3, 0.3), _Pass({2: 20_000, 3: 200_000}, 3, 3, 2.4, 3, 1)]
_COUPLINGS = 0.012, 0.04, 0.12, 0.4, 1.2
"""In bits per voxel and squared voxel, rising until each cell goes where its neighbours do. Less lets noise choose."""
_PATCH_SIGMA = 0.8


def searched_levels(levels: list[Level]) -> list[int]:
    """Give the index of the level of each pass. That is never the finest of several, where a search fits the noise."""
    grids = [level.fixed.grid for level in levels[:-1]]
    return [max(sum(grid.size <= each.most_voxels[grid.ndim] for grid in grids) - 1, 0) for each in _PASSES]


def leap(levels: list[Level], start: Transform) -> Transform:
    """Search widely on a coarse level of a pyramid, and then narrowly on a finer one."""
    for number, settings in zip(searched_levels(levels), _PASSES, strict=True):
        field = _best_field(levels[number], start, settings)
        start = Transform.of(field).then(start, field.grid)
    return start


def described(image: Image, known: np.ndarray) -> np.ndarray:
    """Give each voxel's descriptor: how unlike the patches around each two of its six neighbours are, as bits."""
    grid = image.grid
    padded = np.pad(image.voxels, 1, "edge")
    near = [
        [
            padded[
                tuple(slice(1 + way * (n == axis), size + 1 + way * (n == axis)) for n, size in enumerate(grid.shape))
            ]
            for way in (-1, 1)
        ]
        for axis in range(3)
    ]
    squares = np.stack([one - other for a, b in itertools.combinations(near, 2) for one in a for other in b]) ** 2
    distances = filters.convolve(squares, filters.gaussian_taps(_PATCH_SIGMA * _voxel(grid)))
    return descriptors.packed(distances, known, 1e-3 * float(distances.mean()) + 1e-12)


def _best_field(level: Level, start: Transform, settings: _Pass) -> Field:
    voxel = _voxel(level.fixed.grid)
    cell = np.maximum(np.round(settings.cell * voxel), 1).astype(int)
    reach = np.maximum(np.ceil(settings.reach * voxel - 0.2), 0).astype(int)
    grid = level.fixed.grid.cropped(
        tuple(slice(0, n + -n % side) for n, side in zip(level.fixed.grid.shape, cell, strict=True))
    )
    fixed = _described_on(grid, level.fixed, level.fixed_mask, None)
    moving = _described_on(grid.padded(reach), level.moving, level.moving_mask, start)
    # What the other scan does not reach has no match, and would only be drawn to the nearest likeness.
    fixed *= moving[tuple(slice(n, n + size) for n, size in zip(reach, grid.shape, strict=True))] > 0
    offsets = np.array(list(itertools.product(*(range(2 * n + 1) for n in reach))))
    costs = descriptors.cell_costs(fixed, moving, tuple(cell.tolist()), offsets)
    costs = filters.convolve(costs, filters.gaussian_taps(settings.pooling * voxel / cell))

    moves = ((offsets - reach) * grid.spacing / grid.finest).astype(np.float32)
    wanted, taps = np.zeros((3, *costs.shape[1:]), np.float32), filters.gaussian_taps(settings.smoothing * voxel / cell)
    for coupling in _COUPLINGS:
        chosen = descriptors.cheapest(costs, moves, wanted, coupling * settings.coupling * descriptors.compared(cell))
        wanted = filters.convolve(moves.T[:, chosen], taps)
    cells = grid.coarsened(cell)
    return Field(cells, wanted * (grid.finest / cells.spacing).reshape(3, 1, 1, 1)).unfolded()


def _described_on(grid: Grid, image: Image, mask: Image | None, transform: Transform | None) -> np.ndarray:
    seen, known = resample_covered(image, grid, transform)
    if mask is not None:
        known &= resample_covered(mask, grid, transform)[0].voxels > 0.5
    return described(seen, known)


def _voxel(grid: Grid) -> np.ndarray:
    """Give the length of the finest spacing in voxels along each axis."""
    return grid.finest / grid.spacing * grid.spatial
