"""Engines rigid and affine: many starts on a coarse level, of which ever fewer go on."""

from importlib import import_module
from itertools import pairwise

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Transform
from atlascore.kernels import sampling
from atlascore.kernels.affine import affine_step
from atlascore.registration.engines import Pair
from atlascore.registration.metrics import METRICS, Metric
from atlascore.registration.pyramid import Level, pyramid
from atlascore.registration.starts import mass, starts

_SEARCH_VOXELS = {2: 600, 3: 3000}
"""A coarser level cannot tell good starts from bad ones."""
_START_VOXELS = {2: 20_000, 3: 150_000}
"""A finer level adds nothing to a fit that a deformation will follow."""
_FINAL_VOXELS = 1_500_000
_STIFFNESS = 0.3
"""Weight of the penalty on uneven stretch. Without it, a small or featureless overlap is squashed to fit anything."""

Fit = tuple[float, np.ndarray]
"""A score and its 4x4 matrix."""


def register(pair: Pair, config: Config) -> Transform:
    """Fit a rigid map for engine rigid, and an affine one otherwise."""
    if config.affine.optimiser == "staged":
        return import_module("atlascore.registration.staged").register(pair, config)
    rigid = config.engine == "rigid"
    final = config.engine in ("rigid", "affine") and not pair.quick
    levels = _useful(pyramid(pair), final=final)
    climbers = [_Climber(METRICS[config.metric](level, coarse=True)) for level in levels]
    if pair.start is None:
        matrices = starts(levels[0], config.affine.search, scaling=not rigid)
        fits = [climbers[0].climb(matrix, 6, 0.8, rigid=True) for matrix in matrices]
        matrices = climbers[0].best_distinct(fits, 5 if config.affine.search == "wide" else 3)
    else:
        matrices = [pair.matrix]
    fits = [climbers[0].climb(matrix, 16, 0.4, rigid=rigid) for matrix in matrices]
    for coarser, climber in pairwise(climbers):
        matrices = coarser.best_distinct(fits, 2 if coarser is climbers[0] else 1)
        fits = [climber.climb(matrix, 25 if final else 10, 0.25, rigid=rigid) for matrix in matrices]
    return Transform.affine(max(fits, key=lambda fit: fit[0])[1])


def _useful(levels: list[Level], *, final: bool) -> list[Level]:
    """Drop levels too coarse to tell starts apart and, unless the fit is the final result, the costly fine ones."""
    ndim = levels[0].fixed.grid.ndim
    levels = [level for level in levels if level.fixed.grid.size >= _SEARCH_VOXELS[ndim]] or levels[-1:]
    most = _FINAL_VOXELS if final else _START_VOXELS[ndim]
    return [level for level in levels if level.fixed.grid.size <= most] or levels[:1]


class _Climber:
    """Adam in local coordinates: about the centre of mass, and scaled so that each parameter moves points alike."""

    def __init__(self, metric: Metric) -> None:
        self.metric, grid = metric, metric.grid
        centre, radius = mass(metric.level.fixed, metric.level.fixed_mask)
        self._arm = radius / np.sqrt(grid.ndim)
        self._from_local = np.diag([self._arm] * 3 + [1.0])
        self._from_local[:3, 3] = centre
        self._to_local = np.linalg.inv(self._from_local)
        axes = np.eye(4)
        axes[:3, :3] = grid.axes * self._arm / grid.finest
        cells, voxels = self._to_local @ metric.cells.to_world, self._to_local @ grid.to_world
        self._frames = np.stack([axes, cells.T, metric.level.moving.grid.to_index, voxels])

    def climb(self, matrix: np.ndarray, count: int, length: float, *, rigid: bool) -> Fit:
        """Take `count` steps that shrink from `length` voxels to nearly nothing, and give the best place seen."""
        metric, local, moments = self.metric, matrix @ self._from_local, np.zeros((5, 4, 4))
        entry = (self._frames[2] @ local @ self._frames[3])[:3].astype(np.float32)
        route, best = sampling.Route(entry, sampling.NO_SHIFTS, entry), (-np.inf, local)
        for done in range(1, count + 1):
            seen, (score, gradient) = local.copy(), metric.value_and_gradient(route)
            step = length * metric.grid.finest / self._arm * min(1, 1.5 * (1 - done / (count + 1)))
            score -= affine_step(gradient, self._frames, local, moments, done, step, _STIFFNESS, rigid, entry)
            if score > best[0]:
                best = score, seen
        return best[0], best[1] @ self._to_local

    def best_distinct(self, fits: list[Fit], count: int) -> list[np.ndarray]:
        """Give up to `count` of the best matrices, leaving out those that land near a better one or far below it."""
        kept: list[np.ndarray] = []
        ranked = sorted(fits, key=lambda fit: -fit[0])
        to_world = self._from_local
        for score, matrix in ranked:
            gaps = [np.linalg.norm((matrix - other) @ to_world) for other in kept]
            if not kept or (min(gaps) > 1.5 * self.metric.grid.finest and score > 0.6 * ranked[0][0]):
                kept.append(matrix)
        return kept[:count]
