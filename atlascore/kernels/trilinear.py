"""Linear interpolation at eight points at once, with edges repeated. These are parts for the kernels of other files."""

import numpy as np

from atlascore.kernels import lanes
from atlascore.kernels.jit import inline
from atlascore.kernels.lanes import Lanes

Shape = tuple[int, int, int]
Points = tuple[Lanes, Lanes, Lanes]
Cells = tuple[Lanes, Lanes, Lanes, Lanes]
"""The offset of each point's cell, and the way into it along each axis."""


@inline
def _split(positions: Lanes, size: int) -> tuple[Lanes, Lanes]:
    clamped = min(max(positions, 0), size - 1)
    lower = max(min(lanes.truncated(clamped), size - 2), 0)
    return lower, clamped - lanes.as_floats(lower)


@inline
def cells_at(shape: Shape, points: Points) -> Cells:
    """Find the cells around points."""
    (nz, ny, nx), (z, y, x) = shape, points
    (k, fz), (j, fy), (i, fx) = _split(z, nz), _split(y, ny), _split(x, nx)
    return (k * ny + j) * nx + i, fz, fy, fx


@inline
def _within_plane(volumes: np.ndarray, base: int, down: int, cells: Cells) -> Points:
    offsets, _, fy, fx = cells
    (a, b), (c, d) = lanes.gather_pairs(volumes, base, offsets), lanes.gather_pairs(volumes, base + down, offsets)
    front, back = a + fx * (b - a), c + fx * (d - c)
    return front + fy * (back - front), back - front, (b - a) + fy * ((d - c) - (b - a))


@inline
def value_and_slopes(volumes: np.ndarray, channel: int, shape: Shape, cells: Cells) -> tuple[Lanes, Points]:
    """Interpolate one of a stack of volumes, and give its slope along each axis. One float must follow a single column."""
    (nz, ny, nx), fz = shape, cells[1]
    base, down = channel * nz * ny * nx, nx if ny > 1 else 0
    low, low_y, low_x = _within_plane(volumes, base, down, cells)
    if nz == 1:
        return low, (lanes.spread(0), low_y, low_x)
    high, high_y, high_x = _within_plane(volumes, base + ny * nx, down, cells)
    return low + fz * (high - low), (high - low, low_y + fz * (high_y - low_y), low_x + fz * (high_x - low_x))


@inline
def value(volumes: np.ndarray, channel: int, shape: Shape, cells: Cells) -> Lanes:
    """Interpolate one of a stack of volumes. The compiler drops the slopes."""
    return value_and_slopes(volumes, channel, shape, cells)[0]


@inline
def moved(shifts: np.ndarray, points: Points) -> Points:
    """Add a field's shifts to points."""
    shape = shifts.shape[1], shifts.shape[2], shifts.shape[3]
    cells, (z, y, x) = cells_at(shape, points), points
    for axis in range(3):
        z, y, x = y, x, z + value(shifts, axis, shape, cells)
    return z, y, x


@inline
def mapped(matrix: np.ndarray, points: Points) -> Points:
    """Map points, or a single one, by a 3x4 matrix."""
    z, y, x = points
    return (
        matrix[0, 2] * x + (matrix[0, 0] * z + matrix[0, 1] * y + matrix[0, 3]),
        matrix[1, 2] * x + (matrix[1, 0] * z + matrix[1, 1] * y + matrix[1, 3]),
        matrix[2, 2] * x + (matrix[2, 0] * z + matrix[2, 1] * y + matrix[2, 3]),
    )


@inline
def load_points(array: np.ndarray, at: int, stride: int, count: int) -> Points:
    """Read points whose three coordinates lie `stride` apart."""
    return lanes.load(array, at, count), lanes.load(array, at + stride, count), lanes.load(array, at + 2 * stride, count)


@inline
def store_points(array: np.ndarray, at: int, stride: int, count: int, points: Points) -> None:
    """Write points with their three coordinates `stride` apart."""
    lanes.store(array, at, count, points[0])
    lanes.store(array, at + stride, count, points[1])
    lanes.store(array, at + 2 * stride, count, points[2])
