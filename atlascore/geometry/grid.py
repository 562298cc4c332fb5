"""Where the voxels of an array lie in the world."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

Box = tuple[slice, ...]
"""A block of voxels: one slice with start and stop per array axis."""

SAME_PLACE_VOXELS = 0.05
"""Two grids whose corners are this close are one grid: headers differ by that much through rounding alone."""

_LPS_AXES = np.eye(3)[::-1]


def apply_matrix(matrix: np.ndarray, points: ArrayLike) -> np.ndarray:
    """Map points (..., 3) by a 4x4 matrix."""
    return np.asarray(points) @ matrix[:3, :3].T + matrix[:3, 3]


@dataclass(frozen=True, eq=False)
class Grid:
    """A lattice in LPS millimetres. `shape`, `spacing` and the columns of `axes` follow the array: slice, row, column.

    A 2D grid is a 3D grid of one slice in the plane z = 0, with a slice spacing of 1 that means nothing.
    """

    shape: tuple[int, int, int]
    spacing: np.ndarray
    origin: np.ndarray
    """World position (x, y, z) of the first voxel's centre."""
    axes: np.ndarray
    """Column n is the unit vector along array axis n."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "shape", tuple(int(n) for n in self.shape))
        for name in ("spacing", "origin", "axes"):
            values = np.array(getattr(self, name), np.float64)
            values.flags.writeable = False
            object.__setattr__(self, name, values)

    @classmethod
    def upright(cls, shape: Sequence[int], spacing: ArrayLike = 1.0, origin: ArrayLike = (0, 0, 0)) -> "Grid":
        """Make a grid whose columns run along x, rows along y and slices along z. A `shape` of two numbers is 2D."""
        missing = 3 - len(shape)
        nz, ny, nx = (1,) * missing + tuple(shape)
        steps = np.r_[np.ones(missing), np.broadcast_to(spacing, len(shape))]
        return cls((nz, ny, nx), np.where([nz > 1, True, True], steps, 1.0), np.asarray(origin), _LPS_AXES)

    @classmethod
    def placed(cls, size: ArrayLike, origin: ArrayLike, spacing: ArrayLike, direction: ArrayLike) -> "Grid":
        """Make a grid from ITK's description of a 2D image, or of a 3D one with more than one slice."""
        n, axes = np.size(size), np.eye(3)
        axes[:n, :n] = np.reshape(direction, (n, n))
        nx, ny, nz = np.r_[size, 1][:3]
        return cls((nz, ny, nx), np.r_[spacing, 1][2::-1], np.r_[origin, 0][:3], axes[:, ::-1])

    def placement(self) -> tuple[list[int], list[float], list[float], list[float]]:
        """Give size, origin, spacing and direction as ITK states them."""
        n = self.ndim
        size, spacing, direction = self.shape[::-1][:n], self.spacing[::-1][:n], self.axes[:, ::-1][:n, :n]
        return list(size), self.origin[:n].tolist(), spacing.tolist(), direction.ravel().tolist()

    @property
    def ndim(self) -> int:
        """2 or 3."""
        return 2 if self.shape[0] == 1 else 3

    @property
    def size(self) -> int:
        """Number of voxels."""
        return self.shape[0] * self.shape[1] * self.shape[2]

    @property
    def spatial(self) -> np.ndarray:
        """Which array axes have an extent: all but the first of a 2D grid."""
        return np.array([self.ndim == 3, True, True])

    @cached_property
    def finest(self) -> float:
        """The smallest spacing."""
        return float(self.spacing[self.spatial].min())

    @property
    def voxel_volume(self) -> float:
        """In mm³, or mm² in 2D."""
        return float(self.spacing[self.spatial].prod())

    @cached_property
    def to_world(self) -> np.ndarray:
        """4x4 matrix from an array index to a world point."""
        matrix = np.eye(4)
        matrix[:3, :3], matrix[:3, 3] = self.axes * self.spacing, self.origin
        return matrix

    @cached_property
    def to_index(self) -> np.ndarray:
        """4x4 matrix from a world point to an array index."""
        return np.linalg.inv(self.to_world)

    @property
    def centre(self) -> np.ndarray:
        """World position of the middle."""
        return apply_matrix(self.to_world, (np.array(self.shape) - 1) / 2)

    def corners(self) -> np.ndarray:
        """Give the world positions (8, 3) of the corner voxels' centres."""
        return apply_matrix(self.to_world, list(itertools.product(*((0, n - 1) for n in self.shape))))

    def centres(self) -> np.ndarray:
        """Give the world positions (size, 3) of all voxels."""
        return apply_matrix(self.to_world, np.indices(self.shape).reshape(3, -1).T)

    def same_as(self, other: "Grid") -> bool:
        """Tell whether both have the same voxels in the same order, up to rounding."""
        if self.shape != other.shape:
            return False
        gaps = (self.corners() - other.corners()) @ self.to_index[:3, :3].T
        return bool(np.abs(gaps).max() <= SAME_PLACE_VOXELS)

    def cropped(self, box: Box) -> "Grid":
        """Give the grid of a block, which may reach beyond this grid."""
        nz, ny, nx = (part.stop - part.start for part in box)
        return replace(self, shape=(nz, ny, nx), origin=apply_matrix(self.to_world, [part.start for part in box]))

    def padded(self, voxels: ArrayLike) -> "Grid":
        """Add voxels on both sides of every spatial axis."""
        widths = np.broadcast_to(voxels, 3) * self.spatial
        return self.cropped(tuple(slice(-int(w), n + int(w)) for w, n in zip(widths, self.shape, strict=True)))

    def coarsened(self, factors: ArrayLike) -> "Grid":
        """Give the grid of blocks of `factors` voxels along the spatial axes, from the first voxel on."""
        steps = np.where(self.spatial, factors, 1)
        nz, ny, nx = np.maximum(np.ceil(np.array(self.shape) / steps), 1 + self.spatial)
        return Grid((nz, ny, nx), self.spacing * steps, apply_matrix(self.to_world, (steps - 1) / 2), self.axes)

    def box_around(self, points: np.ndarray, margin: ArrayLike = 0) -> Box:
        """Give the block that holds world points (n, 3) and `margin` more voxels. It may reach beyond this grid."""
        indices, widths = apply_matrix(self.to_index, points), np.broadcast_to(margin, 3)
        low, high = np.floor(indices.min(0) + 1e-3) - widths, np.ceil(indices.max(0) - 1e-3) + widths + 1
        return tuple(
            slice(int(a), int(b)) if real else slice(0, 1) for a, b, real in zip(low, high, self.spatial, strict=True)
        )

    def clipped(self, box: Box) -> Box:
        """Cut a block down to what lies on this grid."""
        return tuple(
            slice(min(max(s.start, 0), n), max(min(s.stop, n), 0)) for s, n in zip(box, self.shape, strict=True)
        )

    def reordering(self, axes: np.ndarray = _LPS_AXES) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Give the order of array axes, and those to reverse afterwards, that come closest to `axes`."""
        cosines = (axes.T @ self.axes).tolist()
        if min(cosines[n][n] for n in range(3)) > 0.9:
            return (0, 1, 2), ()
        orders = [order for order in itertools.permutations(range(3)) if self.ndim == 3 or order[0] == 0]
        order = max(orders, key=lambda order: round(sum(abs(cosines[n][order[n]]) for n in range(3)), 6))
        return order, tuple(n for n in range(3) if cosines[n][order[n]] < 0)

    def reordered(self, axes: np.ndarray = _LPS_AXES) -> "Grid":
        """Give the same lattice, with its array axes swapped and reversed to lie closest to `axes`."""
        order, flips = self.reordering(axes)
        first, signs = np.zeros(3), np.ones(3)
        for axis in flips:
            first[order[axis]], signs[axis] = self.shape[order[axis]] - 1, -1
        nz, ny, nx = (self.shape[axis] for axis in order)
        origin = apply_matrix(self.to_world, first)
        return Grid((nz, ny, nx), self.spacing[list(order)], origin, self.axes[:, list(order)] * signs)
