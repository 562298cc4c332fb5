"""Transforms of any kind that ITK knows, one after another."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import SimpleITK as sitk

from atlascore.geometry.field import Field
from atlascore.geometry.grid import Grid, apply_matrix
from atlascore.geometry.itk import grid_of
from atlascore.geometry.transform import Transform

_CLOSE_MM = 1e-4
_MOST_STARTS = 100_000
_TRIES = 6  # Of the nearest starts, in turn.

PointMap = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Chain:
    """A map from fixed to moving space. A point goes through `steps` in their order."""

    steps: list[sitk.Transform]

    @property
    def ndim(self) -> int:
        """2 or 3."""
        return self.steps[0].GetDimension()

    @property
    def mirrors(self) -> bool:
        """Whether it turns a right hand into a left one."""
        return bool(np.prod([np.linalg.det(matrix_of(step)) for step in self.steps if step.IsLinear()]) < 0)

    def on(self, grid: Grid) -> Transform:
        """Give one transform that agrees with the chain on the voxels of `grid`."""
        whole, n = sitk.CompositeTransform(self.steps[::-1]), grid.ndim
        if whole.IsLinear():
            return Transform.affine(matrix_of(whole))
        # An origin far away is a large constant shift, which a matrix holds more exactly than float32 does.
        matrix = np.eye(4)
        matrix[:n, 3] = whole.TransformPoint(grid.centre[:n].tolist()) - grid.centre[:n]
        rest = sitk.CompositeTransform([sitk.TranslationTransform(n, (-matrix[:n, 3]).tolist()), whole])
        sampled = sitk.TransformToDisplacementField(rest, sitk.sitkVectorFloat32, *grid.placement())
        vectors = np.zeros((*grid.shape, 3), np.float32)
        vectors[..., :n] = sitk.GetArrayViewFromImage(sampled)
        return Transform.deformable(matrix, Field.from_millimetres(grid, vectors))

    def origins_of(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Find the points of the fixed space that map to `points` (n, 3): where an image's features end up.

        Also marks the doubtful ones, which a field does not reach or where it cannot be undone.
        """
        doubtful = np.zeros(len(points), bool)
        for step in reversed(self.steps):
            if step.IsLinear():
                points = apply_matrix(np.linalg.inv(matrix_of(step)), points)
            elif isinstance(step, sitk.DisplacementFieldTransform):
                points, failed = _undo_field(step.GetDisplacementField(), points)
                doubtful |= failed
            else:
                points, gaps = _solve(partial(_mapped, step), points, points)
                doubtful |= gaps > _CLOSE_MM
        return points, doubtful


def matrix_of(linear: sitk.Transform) -> np.ndarray:
    """Give the 4x4 matrix of a linear transform."""
    origin, *ends = _mapped(linear, np.vstack([np.zeros(3), np.eye(3)]))
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = (np.array(ends) - origin).T, origin
    return matrix


def _mapped(step: sitk.Transform, points: np.ndarray) -> np.ndarray:
    n, moved = step.GetDimension(), points.copy()
    moved[:, :n] = np.reshape([step.TransformPoint(point) for point in points[:, :n].tolist()], (-1, n))
    return moved


def _undo_field(field: sitk.Image, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Search from the nodes that land nearest to each target, since a field may carry a large shift."""
    from scipy.ndimage import map_coordinates
    from scipy.spatial import KDTree

    grid, n = grid_of(field), field.GetDimension()
    vectors = np.moveaxis(sitk.GetArrayViewFromImage(field).reshape(*grid.shape, n), -1, 0)

    def forward(points: np.ndarray) -> np.ndarray:
        indices, moved = apply_matrix(grid.to_index, points).T, points.copy()
        moved[:, :n] += np.transpose([map_coordinates(part, indices, order=1, mode="nearest") for part in vectors])
        return moved

    def on_grid(points: np.ndarray) -> np.ndarray:
        off_centre = np.abs(apply_matrix(grid.to_index, points) - (np.array(grid.shape) - 1) / 2)
        return (off_centre <= np.array(grid.shape) / 2)[:, grid.spatial].all(1)

    every = int(np.ceil((grid.size / _MOST_STARTS) ** (1 / n)))
    nodes = apply_matrix(grid.to_world, np.mgrid[tuple(slice(0, size, every) for size in grid.shape)].reshape(3, -1).T)
    landed = KDTree(forward(nodes)[:, :n])
    found, gaps = targets.copy(), np.full(len(targets), np.inf)
    for rank in range(1, min(_TRIES, len(nodes)) + 1):
        if (open_ := np.flatnonzero(gaps > _CLOSE_MM)).size:
            starts = targets[open_].copy()
            starts[:, :n] = nodes[landed.query(targets[open_, :n], [rank])[1][:, 0], :n]
            points, left = _solve(forward, targets[open_], starts)
            better = left < gaps[open_]
            found[open_[better]], gaps[open_[better]] = points[better], left[better]
    # Beyond its grid ITK takes a field to be zero. That is as good as its edge going on only if the edge is zero too.
    unreached = ~on_grid(found) & (np.linalg.norm(found - targets, axis=1) > 0.1 * grid.finest)
    return found, unreached | (gaps > 0.01 * grid.finest)


def _solve(forward: PointMap, targets: np.ndarray, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Solve `forward(x) = target` by Newton's method, halving a step that does not help. Gives x and the gaps left."""
    points, errors = starts.copy(), forward(starts) - targets
    gaps, reach, nudge = np.linalg.norm(errors, axis=1), np.ones(len(points)), 1e-4
    for _ in range(60):
        if not (active := np.flatnonzero((gaps > _CLOSE_MM / 100) & (reach > 1e-3))).size:
            break
        here, wanted, error = points[active], targets[active], errors[active]
        slopes = np.stack([forward(here + nudge * axis) - wanted - error for axis in np.eye(3)], -1) / nudge
        slopes[np.abs(np.linalg.det(slopes)) < 1e-6] = np.eye(3)
        trial = here - reach[active, None] * np.linalg.solve(slopes, error[..., None])[..., 0]
        error = forward(trial) - wanted
        better = (left := np.linalg.norm(error, axis=1)) < gaps[active]
        taken = active[better]
        points[taken], errors[taken], gaps[taken] = trial[better], error[better], left[better]
        reach[active] = np.where(better, np.minimum(2 * reach[active], 1), reach[active] / 2)
    return points, gaps
