"""Engines rigid and affine: from a start up the metric's gradient, from coarse to fine."""

from importlib import import_module

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Transform
from atlascore.kernels import sampling
from atlascore.kernels.affine import affine_step
from atlascore.registration.metrics import Metric, metrics_for
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import Level, pyramid
from atlascore.registration.starts import mass

_COARSEST_VOXELS = {2: 600, 3: 3000}
"""A coarser level cannot tell good starts from bad ones."""
_START_VOXELS = {2: 20_000, 3: 150_000}
"""A finer level adds nothing to a fit that a deformation will follow."""
_FINAL_VOXELS = 1_500_000
_STIFFNESS = 0.3
"""Weight of the penalty on uneven stretch. Without it, a small or featureless overlap is squashed to fit anything."""


def register(pair: Pair, config: Config) -> Transform:
    """Refine the pair's start: as a rigid map for engine rigid, and as an affine one otherwise."""
    if config.affine.optimiser == "staged":
        return import_module("atlascore.registration.staged").register(pair, config)
    matrix, rigid = pair.matrix, config.engine == "rigid"
    for number, level in enumerate(useful(pyramid(pair), final=not pair.quick)):
        climber = Climber(metrics_for(pair, config)[-1](level, coarse=True))
        count, length = (16, 0.4) if number == 0 else (10 if pair.quick else 25, 0.25)
        matrix = climber.climb(matrix, count, length, rigid=rigid)
    return Transform.affine(matrix)


def useful(levels: list[Level], *, final: bool) -> list[Level]:
    """Drop levels too coarse to tell starts apart and, unless the fit is the final result, the costly fine ones."""
    ndim = levels[0].fixed.grid.ndim
    levels = [level for level in levels if level.fixed.grid.size >= _COARSEST_VOXELS[ndim]] or levels[-1:]
    most = _FINAL_VOXELS if final else _START_VOXELS[ndim]
    return [level for level in levels if level.fixed.grid.size <= most] or levels[:1]


class Climber:
    """Adam in local coordinates: about the centre of mass, and scaled so that each parameter moves points alike."""

    def __init__(self, metric: Metric) -> None:
        self.metric, grid = metric, metric.grid
        centre, radius = mass(metric.level.fixed, metric.level.fixed_mask)
        self._radius, self.voxel = radius, grid.finest / radius
        self._arm = radius / np.sqrt(grid.ndim)
        self._from_local = np.diag([self._arm] * 3 + [1.0])
        self._from_local[:3, 3] = centre
        self._to_local = np.linalg.inv(self._from_local)
        axes = np.eye(4)
        axes[:3, :3] = grid.axes * self._arm / grid.finest
        cells, voxels = self._to_local @ metric.cells.to_world, self._to_local @ grid.to_world
        self._frames = np.stack([axes, cells.T, metric.level.moving.grid.to_index, voxels])

    def climb(self, matrix: np.ndarray, count: int, length: float, *, rigid: bool) -> np.ndarray:
        """Take `count` steps that shrink from `length` voxels to nearly nothing, and give the best place seen."""
        metric, local, moments = self.metric, matrix @ self._from_local, np.zeros((5, 4, 4))
        entry = (self._frames[2] @ local @ self._frames[3])[:3].astype(np.float32)
        route, best = sampling.Route(entry, sampling.NO_SHIFTS, entry), (-np.inf, local)
        for done in range(1, count + 1):
            seen, (score, gradient) = local.copy(), metric.value_and_gradient(route)
            score = metric.merit(score, local @ self._to_local)
            step = length * metric.grid.finest / self._arm * min(1, 1.5 * (1 - done / (count + 1)))
            score -= affine_step(gradient, self._frames, local, moments, done, step, _STIFFNESS, rigid, entry)
            if score > best[0]:
                best = score, seen
        return best[1] @ self._to_local

    def gap(self, one: np.ndarray, other: np.ndarray) -> float:
        """Give about how far apart two matrices put the fixed image's content, as a share of its radius."""
        return float(np.linalg.norm((one - other) @ self._from_local)) / self._radius
