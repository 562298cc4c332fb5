"""Engine tps: a thin-plate spline on spread control points, fitted by mutual information (Park et al. 2005)."""

import numpy as np
from scipy.optimize import minimize

from atlascore.config import Config
from atlascore.geometry import Grid, Image, Transform
from atlascore.geometry.grid import Box, apply_matrix
from atlascore.geometry.image import bounding_box
from atlascore.kernels import sampling, scattered
from atlascore.registration.onwards import continued, field_grid, start_applied
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import Level, pyramid
from atlascore.registration.spline import SplineBasis, SplineField

_ITERATIONS = {"fast": 8, "default": 15, "best": 40}
_FEWEST_PER_INTERVAL, _MOST_PER_INTERVAL = 4, 24
"""Voxels of a useful level, in the share of the anatomy's width that falls to one row of control points."""
_NODES_PER_INTERVAL = 8
_SAMPLES_PER_POINT = 120
_MOST_BINS = 32


def register(pair: Pair, config: Config) -> Transform:
    """Fit the moves of the control points from coarse to fine, on top of the pair's start."""
    start = pair.start
    if start is not None and start.field is not None:
        pair = start_applied(pair)
    levels, per_axis = pyramid(pair), config.tps.points_per_axis
    grid, box = levels[-1].fixed.grid, _anatomy(levels[-1])
    points = _spread(grid, box, per_axis)
    basis, moves = SplineBasis(points), np.zeros_like(points)
    interval = _side(grid, box) / (per_axis - 1)
    random = np.random.default_rng(config.seed)
    for level in _useful(levels, interval, quick=pair.quick):
        cost = SplineCost(level, pair.matrix, basis, moves, config.tps.stiffness, random)
        moves = _minimise(cost, moves, _ITERATIONS[config.preset])
    field = SplineField.sampled(field_grid(grid), points, moves, interval / _NODES_PER_INTERVAL)
    return continued(start, field, pair.fixed.grid)


def _anatomy(level: Level) -> Box:
    """Give the block around what is bright and not masked out. Control points beyond it would have no hold."""
    voxels = level.fixed.smoothed(level.fixed.grid.finest).voxels
    counted = np.ones(voxels.shape, bool) if level.fixed_mask is None else level.fixed_mask.voxels > 0.5
    return bounding_box(counted & (voxels > 0.5 * voxels.mean()), 1)


def _side(grid: Grid, box: Box) -> float:
    """Give the side of the square or cube that is as large as the block."""
    return float((grid.cropped(box).size * grid.voxel_volume) ** (1 / grid.ndim))


def _spread(grid: Grid, box: Box, per_axis: int) -> np.ndarray:
    """Lay a lattice in the block, set in from its faces: points at the corners would lie outside a rounded organ."""
    shares = np.linspace(1, per_axis - 1, per_axis) / per_axis
    lines = [part.start + shares * (part.stop - 1 - part.start) for part in box]
    lines = [line if real else line[:1] for line, real in zip(lines, grid.spatial, strict=True)]
    indices = np.stack(np.meshgrid(*lines, indexing="ij"), -1).reshape(-1, 3)
    return apply_matrix(grid.to_world, indices)[:, : grid.ndim]


def _useful(levels: list[Level], interval: float, *, quick: bool) -> list[Level]:
    """Keep the levels with enough voxels between control points to hold them, but not more than they can use."""
    levels = [level for level in levels if interval / level.fixed.grid.finest >= _FEWEST_PER_INTERVAL] or levels[-1:]
    most = _MOST_PER_INTERVAL / (2 if quick else 1)
    return [level for level in levels if interval / level.fixed.grid.finest <= most] or levels[:1]


class SplineCost:
    """Weighted bending energy less mutual information, at one level, as a function of the control points' moves."""

    def __init__(
        self,
        level: Level,
        matrix: np.ndarray,
        basis: SplineBasis,
        moves: np.ndarray,
        stiffness: float,
        random: np.random.Generator,
    ) -> None:
        grid, ndim = level.fixed.grid, level.fixed.grid.ndim
        indices = _sample_indices(level, _SAMPLES_PER_POINT * len(moves), random)
        places = apply_matrix(grid.to_world, indices)
        to_moving = level.moving.grid.to_index @ matrix
        self._moving = level.moving.voxels
        self._per_millimetre = to_moving[:3, :ndim].astype(np.float32)
        self._unmoved = np.ascontiguousarray(apply_matrix(to_moving, places).T, np.float32)
        self._shares = basis.at(places[:, :ndim])
        # The points are chosen once, so that the cost is smooth and gains nothing by pushing them off the image.
        kept = _allowed(level.moving, level.moving_mask, self._moved(moves))
        self._unmoved, self._shares = np.ascontiguousarray(self._unmoved[:, kept]), self._shares[kept]
        self._bins = int(np.clip(np.sqrt(len(self._shares)) / 2, 8, _MOST_BINS))
        fixed = sampling.sample_at(level.fixed.voxels[None], indices[kept].T)[0]
        self._rows = np.clip(np.rint(fixed * ((self._bins - 1) / 1.25)), 0, self._bins - 1).astype(np.int32)
        # In 3D the energy is a length. Dividing by the size of the anatomy lets one stiffness suit every scan.
        self._bending = stiffness * (4 * basis.radius) ** (2 - ndim) * basis.bending
        self._unit = basis.radius

    def __call__(self, moves: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the cost and its derivative by the moves."""
        information, forces = self._information(moves)
        bent = self._bending @ moves
        return float((moves * bent).sum()) - information, 2 * bent - (forces @ self._shares).T

    def curvatures(self, moves: np.ndarray) -> np.ndarray:
        """Estimate the cost's second derivatives per world axis, from the outer products of each point's slope."""
        _, forces = self._information(moves)
        thinning = max(len(self._shares) // (30 * len(moves)), 1)
        pulls = forces[:, ::thinning, None] * self._shares[::thinning]
        curvatures = pulls.transpose(0, 2, 1) @ pulls * np.float64(thinning * len(self._shares))
        damping = 0.01 * np.einsum("aii", curvatures).mean() / len(moves) + 1e-6 / self._unit**2
        return curvatures + 2 * self._bending + damping * np.eye(len(moves))

    def _moved(self, moves: np.ndarray) -> np.ndarray:
        return self._unmoved + (self._per_millimetre @ moves.T.astype(np.float32)) @ self._shares.T

    def _information(self, moves: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the mutual information in nats, and its derivative (axes, points) by a move of each sample point."""
        indices = self._moved(moves)
        values, slopes = np.empty_like(indices[0]), np.empty_like(indices)
        scattered.sample_with_slopes(self._moving, indices, values, slopes)
        joint = np.full((self._bins, self._bins + 2), 0.01)
        scattered.count_pairs(self._rows, values, joint)
        total = joint.sum()
        pointwise = np.log(joint * total / np.outer(joint.sum(1), joint.sum(0))) / total
        scattered.scale_slopes(self._rows, values, pointwise.astype(np.float32), slopes)
        return float((joint * pointwise).sum()), self._per_millimetre.T @ slopes


def _sample_indices(level: Level, most: int, random: np.random.Generator) -> np.ndarray:
    """Choose places (n, 3) on and around the anatomy. They lie off the voxel centres, which would attract the fit."""
    grid = level.fixed.grid
    counted = np.zeros(grid.shape, bool)
    counted[grid.clipped(tuple(slice(part.start - 2, part.stop + 2) for part in _anatomy(level)))] = True
    if level.fixed_mask is not None:
        counted &= level.fixed_mask.voxels > 0.5
    chosen = np.flatnonzero(counted)
    if len(chosen) > most:
        chosen = chosen[((np.arange(most) + random.random(most)) * (len(chosen) / most)).astype(int)]
    return np.stack(np.unravel_index(chosen, grid.shape), 1) + (random.random((len(chosen), 3)) - 0.5) * grid.spatial


def _allowed(image: Image, mask: Image | None, indices: np.ndarray) -> np.ndarray:
    inside = np.logical_and.reduce((indices >= -0.5) & (indices <= np.array(image.grid.shape)[:, None] - 0.5))
    return inside if mask is None else inside & (sampling.sample_at(mask.voxels[None], indices)[0] > 0.5)


def _minimise(cost: SplineCost, moves: np.ndarray, iterations: int) -> np.ndarray:
    """Run L-BFGS in variables in which the cost is about equally curved in every direction."""
    whitening = 0.1 * np.linalg.inv(np.linalg.cholesky(cost.curvatures(moves)))

    def unpacked(variables: np.ndarray) -> np.ndarray:
        return moves + (variables.reshape(len(whitening), 1, -1) @ whitening)[:, 0].T

    def whitened(variables: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = cost(unpacked(variables))
        return value, (whitening @ slope.T[..., None]).ravel()

    options = {"maxiter": iterations, "maxfun": 2 * iterations, "maxls": 6, "ftol": 1e-4}
    return unpacked(minimize(whitened, np.zeros(moves.size), jac=True, method="L-BFGS-B", options=options).x)
