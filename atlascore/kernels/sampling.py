"""Resampling through an affine map, a displacement field and a second affine map, in one pass.

A *route* leads from an output voxel to a source voxel: `entry` (3x4) takes the output's index to the field's, the
field adds its shift there, and `leave` (3x4) takes the sum to the source's index. Beyond its edge a field repeats.
"""

from typing import NamedTuple

import numpy as np

from atlascore.kernels import lanes, trilinear
from atlascore.kernels.jit import bare_kernel, inline, over_slabs
from atlascore.kernels.lanes import WIDTH, Lanes
from atlascore.kernels.trilinear import Points, Shape

F = np.float32
U = np.uint64
NO_SHIFTS = np.zeros((3, 0, 0, 0), F)


class Route(NamedTuple):
    """Contiguous float32 arrays. `shifts` is (3, slices, rows, columns), or `NO_SHIFTS`."""

    entry: np.ndarray
    shifts: np.ndarray
    leave: np.ndarray


def whole_rows(shape: tuple[int, ...]) -> np.ndarray:
    """Give spans that leave out nothing. A span is the first and one past the last column wanted of a row."""
    spans = np.zeros((shape[0], shape[1], 2), np.int32)
    spans[..., 1] = shape[2]
    return spans


def locate(route: Route, shape: tuple[int, ...]) -> np.ndarray:
    """Give the source index of every output voxel, as (3, *shape)."""
    out = np.empty((3, *shape), F)
    over_slabs(_locate, shape[0], *route, out, voxels=out[0].size, scratch=room_for(shape))
    return out


def sample_linear(source: np.ndarray, route: Route, spans: np.ndarray, out: np.ndarray, inside: np.ndarray) -> None:
    """Fill the spans of `out` by linear interpolation, with edges repeated; `inside` marks what the source covers."""
    arguments = flat(source), source.shape, *route, spans, out, inside
    over_slabs(_sample_linear, len(out), *arguments, voxels=out.size, scratch=room_for(out.shape))


def sample_labels(source: np.ndarray, route: Route, shape: tuple[int, ...], *, linear: bool) -> np.ndarray:
    """Give the nearest label or, with `linear`, the one with the largest interpolated share. Outside is 0."""
    out = np.zeros(shape, source.dtype)
    over_slabs(_sample_labels, shape[0], source, *route, linear, out, voxels=out.size, scratch=room_for(shape))
    return out


def sample_at(channels: np.ndarray, indices: np.ndarray) -> np.ndarray:
    """Interpolate a stack of volumes at indices (3, ...), with edges repeated. Gives (channels, ...)."""
    points = np.ascontiguousarray(indices, F).reshape(3, -1)
    out = np.empty((len(channels), points.shape[1]), F)
    volumes, blocks = flat(np.ascontiguousarray(channels, F)), -(-points.shape[1] // _BLOCK)
    over_slabs(_sample_at, blocks, volumes, channels.shape[1:], points, out, voxels=out.size)
    return out.reshape(len(channels), *indices.shape[1:])


_BLOCK = 512


def flat(volume: np.ndarray) -> np.ndarray:
    """Lay voxels out for the kernels, which read each with its right neighbour, even in a single column."""
    return volume.reshape(-1) if volume.shape[-1] > 1 else np.append(volume, F(0))


def room_for(shape: tuple[int, ...]) -> tuple[int, int]:
    """Give the scratch array three lines for indices, and four for a row of the field or, later, for cells."""
    return 7, (shape[2] // WIDTH + 4) * WIDTH


@inline
def _split(position: float, size: int) -> tuple[np.int32, np.float32]:
    """Give the lower neighbour and the way from it, such that the upper neighbour exists."""
    clamped = min(max(F(position), F(0)), F(size - 1))
    lower = np.int32(min(clamped, F(max(size - 2, 0))))
    return lower, clamped - F(lower)


@inline
def _put(lines: np.ndarray, at: int, points: Points) -> None:
    trilinear.store_points(lines, at, lines.shape[1], WIDTH, points)


@inline
def _get(lines: np.ndarray, at: int) -> Points:
    return trilinear.load_points(lines, at, lines.shape[1], WIDTH)


@inline
def _blend_rows(shifts: np.ndarray, z: float, y: float, first: int, n: int, lines: np.ndarray) -> None:
    """Put `n` columns of the field's row at (z, y) into the last three lines. Some may lie beyond its ends."""
    _, nz, ny, nx = shifts.shape
    (k, fz), (j, fy) = _split(z, nz), _split(y, ny)
    low, high = min(max(first, 0), nx - 1), min(max(first + n, 1), nx)
    down, up, lead = nx if ny > 1 else 0, ny * nx if nz > 1 else 0, min(max(-first, 0), n)
    for axis in range(3):
        row, line = ((axis * nz + k) * ny + j) * nx + low, (3 + axis) * lines.shape[1] + lead
        for i in range(0, high - low, WIDTH):
            at = row + i
            count = shifts.size - (at + up + down)
            a, b = lanes.load(shifts, at, count), lanes.load(shifts, at + down, count)
            c, d = lanes.load(shifts, at + up, count), lanes.load(shifts, at + up + down, count)
            below, above = a + fy * (b - a), c + fy * (d - c)
            lanes.store(lines, line + i, WIDTH, below + fz * (above - below))
        for i in range(lead):
            lines[3 + axis, U(i)] = lines[3 + axis, U(lead)]
        for i in range(lead + high - low, n):
            lines[3 + axis, U(i)] = lines[3 + axis, U(i - 1)]


@inline
def _along_row(lines: np.ndarray, line: int, i: int, halved: bool, weights: tuple[Lanes, Lanes, Lanes]) -> Lanes:
    """Interpolate a line at every column or every half. The pattern repeats, so that takes no lookups."""
    if not halved:
        at = line * lines.shape[1] + i
        return weights[0] * lanes.load(lines, at, WIDTH) + weights[1] * lanes.load(lines, at + 1, WIDTH)
    at = line * lines.shape[1] + (i >> 1)
    near = weights[0] * lanes.load_twice(lines, at, WIDTH) + weights[1] * lanes.load_twice(lines, at + 1, WIDTH)
    return near + weights[2] * lanes.load_twice(lines, at + 2, WIDTH)


@bare_kernel
def _follow(
    entry: np.ndarray, shifts: np.ndarray, leave: np.ndarray, z: int, y: int, x: int, n: int, lines: np.ndarray
) -> None:
    """Put the source indices of `n` output voxels, from (z, y, x) on, into the first three lines."""
    (z0, y0, x0), dz, dy, dx = trilinear.mapped(entry, (F(z), F(y), F(x))), entry[0, 2], entry[1, 2], entry[2, 2]
    lane = lanes.as_floats(lanes.counting())
    if shifts.size == 0:
        for i in range(0, n, WIDTH):
            _put(lines, i, (z0 + dz * (lane + i), y0 + dy * (lane + i), x0 + dx * (lane + i)))
    elif dz == 0 and dy == 0 and (dx == 1 or dx == 0.5):
        first, halved = np.floor(x0), dx == 0.5
        _blend_rows(shifts, z0, y0, int(first), ((n + 1) >> halved) + 2, lines)
        way = x0 - first + (dx * lane - lanes.as_floats(lanes.truncated(dx * lane)))
        weights = max(1 - way, 0), 1 - abs(way - 1), max(way - 1, 0)
        for i in range(0, n, WIDTH):
            pz, py = z0 + _along_row(lines, 3, i, halved, weights), y0 + _along_row(lines, 4, i, halved, weights)
            px = x0 + dx * (lane + i) + _along_row(lines, 5, i, halved, weights)
            _put(lines, i, trilinear.mapped(leave, (pz, py, px)))
    else:
        for i in range(0, n, WIDTH):
            points = z0 + dz * (lane + i), y0 + dy * (lane + i), x0 + dx * (lane + i)
            _put(lines, i, trilinear.mapped(leave, trilinear.moved(shifts, points)))


@inline
def _covers(shape: Shape, z: Lanes, y: Lanes, x: Lanes) -> Lanes:
    half = F(0.5)
    within = (z >= -half) & (y >= -half) & (x >= -half)
    return within & (z < F(shape[0]) - half) & (y < F(shape[1]) - half) & (x < F(shape[2]) - half)


@bare_kernel
def _locate(
    first: int, last: int, entry: np.ndarray, shifts: np.ndarray, leave: np.ndarray, out: np.ndarray, lines: np.ndarray
) -> None:
    for z in range(first, last):
        for y in range(out.shape[2]):
            _follow(entry, shifts, leave, z, y, np.int64(0), out.shape[3], lines)
            for axis in range(3):
                for x in range(out.shape[3]):
                    out[axis, z, y, x] = lines[axis, x]


@bare_kernel
def _sample_linear(
    first: int,
    last: int,
    volume: np.ndarray,
    shape: Shape,
    entry: np.ndarray,
    shifts: np.ndarray,
    leave: np.ndarray,
    spans: np.ndarray,
    out: np.ndarray,
    inside: np.ndarray,
    lines: np.ndarray,
) -> None:
    _, ny, nx = out.shape
    for z in range(first, last):
        for y in range(ny):
            x = np.int64(spans[z, y, 0])
            n = spans[z, y, 1] - x
            if n <= 0:
                continue
            _follow(entry, shifts, leave, z, y, x, n, lines)
            # Two short loops keep more lookups under way than one long one.
            row, width = (z * ny + y) * nx + x, lines.shape[1]
            for block in range(0, n, WIDTH):
                i = lanes.kept_within(block, n)
                pz, py, px = _get(lines, i)
                lanes.store(inside, row + i, n, _covers(shape, pz, py, px))
                offsets, fz, fy, fx = trilinear.cells_at(shape, (pz, py, px))
                _put(lines, 3 * width + block, (fz, fy, fx))
                lanes.store_integers(lines, 6 * width + block, offsets)
            for block in range(0, n, WIDTH):
                fz, fy, fx = _get(lines, 3 * width + block)
                cell = lanes.load_integers(lines, 6 * width + block), fz, fy, fx
                lanes.store(out, row + lanes.kept_within(block, n), n, trilinear.value(volume, 0, shape, cell))


@inline
def _largest_share(source: np.ndarray, pz: float, py: float, px: float) -> int:
    nz, ny, nx = source.shape
    (z, fz), (y, fy), (x, fx) = _split(pz, nz), _split(py, ny), _split(px, nx)
    z0, y0, x0, z1, y1, x1 = U(z), U(y), U(x), U(min(z + 1, nz - 1)), U(min(y + 1, ny - 1)), U(min(x + 1, nx - 1))
    a, b, c, d = source[z0, y0, x0], source[z0, y0, x1], source[z0, y1, x0], source[z0, y1, x1]
    e, f, g, h = source[z1, y0, x0], source[z1, y0, x1], source[z1, y1, x0], source[z1, y1, x1]
    if (a == b) & (a == c) & (a == d) & (a == e) & (a == f) & (a == g) & (a == h):
        return a
    gz, gy, gx = F(1) - fz, F(1) - fy, F(1) - fx
    best, most = a, F(-1)
    for label in (a, b, c, d, e, f, g, h):
        low = gy * (gx * F(a == label) + fx * F(b == label)) + fy * (gx * F(c == label) + fx * F(d == label))
        high = gy * (gx * F(e == label) + fx * F(f == label)) + fy * (gx * F(g == label) + fx * F(h == label))
        share = gz * low + fz * high
        if share > most:
            best, most = label, share
        if most > 0.5:
            break
    return best


@bare_kernel
def _sample_labels(
    first: int,
    last: int,
    source: np.ndarray,
    entry: np.ndarray,
    shifts: np.ndarray,
    leave: np.ndarray,
    linear: bool,
    out: np.ndarray,
    lines: np.ndarray,
) -> None:
    nz, ny, nx = source.shape
    for z in range(first, last):
        for y in range(out.shape[1]):
            _follow(entry, shifts, leave, z, y, np.int64(0), out.shape[2], lines)
            for x in range(out.shape[2]):
                pz, py, px = lines[0, x], lines[1, x], lines[2, x]
                if not _covers(source.shape, pz, py, px):
                    continue
                if linear:
                    out[z, y, x] = _largest_share(source, pz, py, px)
                else:
                    half = F(0.5)
                    k, j, i = min(int(pz + half), nz - 1), min(int(py + half), ny - 1), min(int(px + half), nx - 1)
                    out[z, y, x] = source[k, j, i]


@bare_kernel
def _sample_at(first: int, last: int, volumes: np.ndarray, shape: Shape, points: np.ndarray, out: np.ndarray) -> None:
    channels, n = out.shape
    for i in range(first * _BLOCK, min(last * _BLOCK, n), WIDTH):
        cell = trilinear.cells_at(shape, trilinear.load_points(points, i, n, n - i))
        for channel in range(channels):
            lanes.store(out, channel * n + i, n - i, trilinear.value(volumes, channel, shape, cell))
