"""Places from which an affine fit may begin."""

from functools import cached_property, partial

import numpy as np

from atlascore.geometry import Grid, Image
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.pose import about, angle_of
from atlascore.kernels.jit import side_by_side
from atlascore.registration.pyramid import Level
from atlascore.registration.search import Search, Sketch, pitch_for, turns

_TURNED_STARTS = {"none": 0, "near": 6, "wide": 14}
_SCALES = 0.8, 1.25


def mass(image: Image, mask: Image | None = None) -> tuple[np.ndarray, float]:
    """Give the centre of mass in the world, and the root mean square distance from it."""
    weights = (image.voxels if mask is None else image.voxels * mask.voxels) + np.float32(1e-12)
    means, variances = np.zeros(3), np.zeros(3)
    for axis, others in enumerate([(1, 2), (0, 2), (0, 1)]):
        profile, indices = weights.sum(others, np.float64), np.arange(weights.shape[axis])
        means[axis] = np.average(indices, weights=profile)
        variances[axis] = np.average((indices - means[axis]) ** 2, weights=profile)
    radius = float(np.sqrt(variances @ image.grid.spacing**2))
    return apply_matrix(image.grid.to_world, means), max(radius, image.grid.finest)


def stated_turns(fixed: Grid, moving: Grid) -> list[np.ndarray]:
    """Give the rotations that the headers suggest: none and, since scans are planned on the anatomy, grid to grid."""
    grid_to_grid = moving.reordered(fixed.axes).axes @ fixed.axes.T
    return [np.eye(3), grid_to_grid] if np.linalg.det(grid_to_grid) > 0 and angle_of(grid_to_grid) > 5 else [np.eye(3)]


class Starts:
    """4x4 matrices from fixed to moving points."""

    def __init__(self, level: Level, search: str, *, scaling: bool) -> None:
        self._level, self._turned, self._scaling = level, _TURNED_STARTS[search], scaling
        fixed, moving = level.fixed.grid, level.moving.grid
        self._stated = stated_turns(fixed, moving)
        pitch = max(pitch_for(*sorted((fixed, moving), key=lambda grid: grid.size * grid.voxel_volume)), fixed.finest)
        sketches = Sketch.of(level.fixed, level.fixed_mask, pitch), Sketch.of(level.moving, level.moving_mask, pitch)
        self._search = Search(*sketches)

    @cached_property
    def proper(self) -> list[np.ndarray]:
        """Those that the headers and the centres of mass suggest, and the best of a search."""
        level, search = self._level, self._search
        here, radius = mass(level.fixed, level.fixed_mask)
        there, other_radius = mass(level.moving, level.moving_mask)
        found = [about(turn, here, there) for turn in self._stated]
        if self._scaling and abs(np.log(other_radius / radius)) > 0.12:
            found.append(about(self._scaled(other_radius / radius), here, there))
        if 0.1 * radius < np.linalg.norm(there - here) < 3 * max(radius, other_radius):
            found.append(np.eye(4))  # Scans of one visit share the scanner's space, whatever their fields of view.
        found += [matrix for turn in self._stated for _, matrix in search.best(turn, 3)]
        found += [search.best(self._scaled(factor))[0][1] for factor in _SCALES if self._scaling]
        if self._turned:
            tasks = [partial(search.best, self._along_axes(turn)) for turn in turns(level.fixed.grid.ndim)]
            tried = [best for (best,) in side_by_side(tasks)]
            found += [matrix for _, matrix in sorted(tried, key=lambda each: -each[0])[: self._turned]]
        return found

    def mirrored(self) -> list[np.ndarray]:
        """Give the best shifts with an axis of the fixed grid reversed, where they beat the best with none."""
        flips = [np.diag(1 - 2 * axis) for axis in np.eye(3)[self._level.fixed.grid.spatial]]
        usual = self._search.best(self._stated[-1])[0][0]
        found = [self._search.best(self._along_axes(flip))[0] for flip in flips]
        return [matrix for score, matrix in found if score > 1.03 * usual]

    def _along_axes(self, change: np.ndarray) -> np.ndarray:
        axes = self._level.fixed.grid.axes
        return self._stated[-1] @ axes @ change @ axes.T

    def _scaled(self, factor: float) -> np.ndarray:
        return self._along_axes(np.diag(np.where(self._level.fixed.grid.spatial, factor, 1)))
