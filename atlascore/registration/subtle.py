"""The last fraction of a voxel between two scans of one person.

A change of 2% in volume moves an outline by a twentieth of a voxel. The engines smooth such a move away, since between
people it means nothing. Here it is solved for directly: the difference of the scans is explained, in least squares,
by their gradient times a field of little bending energy.
"""

import numpy as np

from atlascore.geometry import Field, Grid, Image
from atlascore.kernels import filters
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import halving

_DRIFT = 5.5  # Voxels, over which the ratio of the scans' brightness may change.
_STIFFNESS = 150.0  # Of the bending energy, against squared differences in units of their usual size.
_UNSURE = 0.03  # Of the intensity range. Interpolation errs too, however clean the scans are.
_OUTLIER = 4.0  # Times the usual difference.
_STEPS = 25
_GRAIN = 1.5  # Voxels.


def nodes_of(grid: Grid) -> Grid:
    """Give the nodes of the field for scans on a grid."""
    return grid.coarsened(_cells(grid))


def _cells(grid: Grid) -> np.ndarray:
    return halving(grid, 2 * grid.finest)


def subtle_shift(pair: Pair, so_far: np.ndarray | None) -> Field:
    """Give the field that aligns a pair on one grid, under a voxel apart. Exchanging the two negates it.

    With the shifts `so_far`, their sum with the field is what must bend little. That clears them of an engine's noise.
    """
    fixed, moving, grid, cells = pair.fixed, pair.moving, pair.fixed.grid, _cells(pair.fixed.grid)
    axes = np.flatnonzero(grid.spatial).tolist()
    mean = (fixed.voxels + moving.voxels) / 2
    counted = (mean > 0.02) & (pair.fixed_mask is None or pair.fixed_mask.voxels > 0)
    # The outline of what was stripped away is a program's work, and differs from scan to scan.
    counted &= Image(grid, np.minimum(fixed.voxels, moving.voxels) == 0).smoothed(1.5 * grid.finest).voxels < 0.05
    nodes = Field.zero(grid.coarsened(cells))
    if not counted.any():
        return nodes
    difference = _unexplained(fixed.voxels - moving.voxels, Image(grid, mean), counted)
    weight = _weights(Image(grid, difference * counted), counted)
    slopes = [_slope(mean, axis) * np.float32(grid.finest / grid.spacing[axis]) for axis in axes]

    def summed(values: np.ndarray) -> np.ndarray:
        return filters.shrink(weight * values, cells.tolist())

    products = {(i, j): summed(slopes[i] * slopes[j]) for i in range(len(axes)) for j in range(i + 1)}
    certainty = np.array([[products[max(i, j), min(i, j)] for j in range(len(axes))] for i in range(len(axes))])
    pull = np.array([summed(slope * difference) for slope in slopes])
    steps = nodes.grid.spacing / grid.finest
    unit = steps[axes].reshape(-1, 1, 1, 1).astype(np.float32)
    nodes.shifts[axes] = _solved(certainty, pull, steps, None if so_far is None else so_far[axes] * unit) / unit
    return nodes


def _weights(difference: Image, counted: np.ndarray) -> np.ndarray:
    """Give one over the noise's variance, and less where the scans differ far more than usual.

    Noise that neighbours share does not average away, so it is measured after a blur, as the white noise that would
    leave as much.
    """
    grid, blur = difference.grid, _GRAIN * difference.grid.finest
    taps = filters.gaussian_taps(blur / grid.spacing * grid.spatial)
    left = np.prod([np.sqrt(2 * np.square(own).sum() - own[0] ** 2) for own in taps])
    usual, shared = (
        max(1.5 * float(np.median(np.abs(values[counted]))), 1e-3)
        for values in (difference.voxels, filters.convolve(difference.voxels, taps) / left)
    )
    nearby = Image(grid, np.square(difference.voxels / usual)).smoothed(grid.finest).voxels
    return counted / ((shared**2 + _UNSURE**2) * (1 + nearby / _OUTLIER**2))


def _slope(values: np.ndarray, axis: int) -> np.ndarray:
    return np.gradient(values, axis=axis)


def _unexplained(difference: np.ndarray, mean: Image, counted: np.ndarray) -> np.ndarray:
    """Take away what another contrast, sharpness or slow drift in brightness explains. None of it is a move."""
    grid, level = mean.grid, mean.voxels
    bends = [_slope(_slope(level, axis), axis) for axis in np.flatnonzero(grid.spatial).tolist()]
    terms = [np.ones_like(level), level, level**2, *bends]
    chosen = np.flatnonzero(counted)
    chosen = chosen[:: 1 + len(chosen) // 200_000]
    table = np.column_stack([term.reshape(-1)[chosen] for term in terms]).astype(np.float64)
    lit = level * counted
    energy = np.maximum(Image(grid, lit * level).smoothed(_DRIFT * grid.finest).voxels, 1e-4)
    for _ in range(2):
        factors = np.linalg.lstsq(table, difference.reshape(-1)[chosen], rcond=1e-6)[0].astype(np.float32)
        difference = difference - sum(factor * term for factor, term in zip(factors, terms, strict=True))
        difference -= level * Image(grid, lit * difference).smoothed(_DRIFT * grid.finest).voxels / energy
    return difference


def _solved(certainty: np.ndarray, pull: np.ndarray, steps: np.ndarray, so_far: np.ndarray | None) -> np.ndarray:
    """Solve (certainty + bending) x = pull by conjugate gradients. Bending is diagonal among cosines."""
    from scipy.fft import dctn, idctn

    waves = np.ix_(
        *((2 - 2 * np.cos(np.pi * np.arange(n) / n)) / step**2 for n, step in zip(pull.shape[1:], steps, strict=True))
    )
    bending = (_STIFFNESS * (waves[0] + waves[1] + waves[2]) ** 2).astype(np.float32)
    usual = np.float32(np.trace(certainty).mean() / len(pull) + 1e-9)

    def filtered(values: np.ndarray, gains: np.ndarray) -> np.ndarray:
        return idctn(dctn(values, axes=(1, 2, 3), norm="ortho") * gains, axes=(1, 2, 3), norm="ortho")

    rest = pull - (0 if so_far is None else filtered(so_far, bending))
    solution, direction, bent, before = np.zeros_like(pull), np.zeros_like(pull), np.zeros_like(pull), np.inf
    for _ in range(_STEPS):
        guess = filtered(rest, 1 / (bending + usual))
        if (size := float((rest * guess).sum(dtype=np.float64))) < 1e-12:
            break
        direction, bent = guess + size / before * direction, rest - usual * guess + size / before * bent
        effect = bent + np.einsum("ij...,j...->i...", certainty, direction)
        length, before = size / float((direction * effect).sum(dtype=np.float64)), size
        solution += length * direction
        rest -= length * effect
    return solution
