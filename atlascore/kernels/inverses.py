"""The inverse of a displacement field, and how far going there and back misses."""

import numpy as np

from atlascore.kernels import lanes, trilinear
from atlascore.kernels.jit import bare_kernel, inline, over_slabs
from atlascore.kernels.lanes import WIDTH, Lanes
from atlascore.kernels.trilinear import Points

F = np.float32


def invert(shifts: np.ndarray) -> np.ndarray:
    """Solve x + shift(x) = y by Newton's method at every node y, and give the shifts x - y."""
    out = np.empty_like(shifts)
    over_slabs(_invert, out.shape[1], shifts, out, voxels=2 * out.size)
    return out


def round_trips(there: np.ndarray, back: np.ndarray, to_voxels: np.ndarray, box: tuple[slice, ...]) -> np.ndarray:
    """Go through both fields from the voxel centre nearest to each node, and give the squared miss in voxels.

    `to_voxels` is the 4x4 map from the fields' indices to the voxels'. Nodes outside `box` get 0.
    """
    out, ends = np.zeros(there.shape[1:], F), np.array([(part.start, part.stop) for part in box], np.int64)
    matrices = (np.ascontiguousarray(matrix[:3], F) for matrix in (to_voxels, np.linalg.inv(to_voxels)))
    over_slabs(_round_trips, len(out[box]), there, back, *matrices, ends, out, voxels=there.size)
    return out


@inline
def _plus(a: Points, factor: Lanes, b: Points) -> Points:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def _dot(a: Points, b: Points) -> Lanes:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def _cross(a: Points, b: Points) -> Points:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inline
def _chosen(flags: Lanes, a: Points, b: Points) -> Points:
    return lanes.where(flags, a[0], b[0]), lanes.where(flags, a[1], b[1]), lanes.where(flags, a[2], b[2])


@inline
def _column(slopes: Points, position: Lanes, size: int) -> Points:
    """Beyond its edge, a field no longer changes."""
    none = lanes.spread(0)
    return _chosen((position >= 0) & (position <= size - 1), slopes, (none, none, none))


@inline
def _newton_step(shifts: np.ndarray, point: Points, goal: Points) -> tuple[Lanes, Points]:
    """Give the squared miss at `point`, and the move that would cancel it if the field were linear."""
    shape = shifts.shape[1], shifts.shape[2], shifts.shape[3]
    cells = trilinear.cells_at(shape, point)
    sz, of_z = trilinear.value_and_slopes(shifts, 0, shape, cells)
    sy, of_y = trilinear.value_and_slopes(shifts, 1, shape, cells)
    sx, of_x = trilinear.value_and_slopes(shifts, 2, shape, cells)
    miss = goal[0] - point[0] - sz, goal[1] - point[1] - sy, goal[2] - point[2] - sx
    a = _column((of_z[0], of_y[0], of_x[0]), point[0], shape[0])
    b = _column((of_z[1], of_y[1], of_x[1]), point[1], shape[1])
    c = _column((of_z[2], of_y[2], of_x[2]), point[2], shape[2])
    a, b, c = (a[0] + 1, a[1], a[2]), (b[0], b[1] + 1, b[2]), (c[0], c[1], c[2] + 1)
    bc, ca, ab = _cross(b, c), _cross(c, a), _cross(a, b)
    volume = _dot(a, bc)
    share = 1 / max(volume, 0.005)
    move = _dot(miss, bc) * share, _dot(miss, ca) * share, _dot(miss, ab) * share
    return _dot(miss, miss), _chosen(volume < 0.005, miss, move)


@inline
def _solve(shifts: np.ndarray, point: Points, goal: Points) -> tuple[Lanes, Points]:
    """Give the squared miss that is left, which is zero for a solved point, and the best point found."""
    best, least, move, length = point, lanes.spread(1e30), point, lanes.spread(1)
    for _ in range(40):
        squared, proposed = _newton_step(shifts, point, goal)
        better = squared < least
        move = _chosen(better, proposed, move)
        longest = max(max(abs(move[0]), abs(move[1])), abs(move[2]))
        solved = better & (longest < 0.03)  # The error after a Newton step is of the order of its square.
        best = _chosen(solved, _plus(point, 1, move), _chosen(better, point, best))
        least = lanes.where(solved, 0, min(squared, least))
        if not lanes.any_of(least > 0):
            break
        length = lanes.where(better, 2 / max(longest, 2), 0.5 * length)
        point = _plus(best, length, move)
    return least, best


@bare_kernel
def _invert(first: int, last: int, shifts: np.ndarray, out: np.ndarray) -> None:
    _, nz, ny, nx = out.shape
    for z in range(first, last):
        for y in range(ny):
            for block in range(0, nx, WIDTH):
                x = lanes.kept_within(block, nx)
                at = (z * ny + y) * nx + x
                start = goal = lanes.spread(z), lanes.spread(y), lanes.as_floats(min(lanes.counting() + x, nx - 1))
                if y > 1:
                    start = _plus(goal, 2, trilinear.load_points(out, at - nx, nz * ny * nx, nx))
                    start = _plus(start, -1, trilinear.load_points(out, at - 2 * nx, nz * ny * nx, nx))
                found, left = goal, lanes.spread(1e30)
                for _ in range(2):
                    miss, point = _solve(shifts, start, goal)
                    found, left, start = _chosen(miss < left, point, found), min(miss, left), goal
                    if not lanes.any_of(left > 1e-3):
                        break
                trilinear.store_points(out, at, nz * ny * nx, nx, _plus(found, -1, goal))


@inline
def _nearest_whole(positions: Lanes) -> Lanes:
    raised = positions + 0.49
    whole = lanes.as_floats(lanes.truncated(raised))
    return lanes.where(whole > raised, whole - 1, whole)


@bare_kernel
def _round_trips(
    first: int,
    last: int,
    there: np.ndarray,
    back: np.ndarray,
    to: np.ndarray,
    fro: np.ndarray,
    ends: np.ndarray,
    out: np.ndarray,
) -> None:
    (_, ny, nx), n = out.shape, ends[2, 1] - ends[2, 0]
    for z in range(ends[0, 0] + first, ends[0, 0] + last):
        for y in range(ends[1, 0], ends[1, 1]):
            for block in range(0, n, WIDTH):
                x = ends[2, 0] + lanes.kept_within(block, n)
                k, j, i = trilinear.mapped(to, (F(z), F(y), lanes.as_floats(lanes.counting() + x)))
                voxel = _nearest_whole(k), _nearest_whole(j), _nearest_whole(i)
                end = trilinear.moved(back, trilinear.moved(there, trilinear.mapped(fro, voxel)))
                miss = _plus(trilinear.mapped(to, end), -1, voxel)
                lanes.store(out, (z * ny + y) * nx + x, n, _dot(miss, miss))
