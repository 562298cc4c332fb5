"""Separable symmetric filters and shrinking, with edges repeated."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from atlascore.kernels import lanes
from atlascore.kernels.jit import bare_kernel, inline, over_slabs
from atlascore.kernels.lanes import WIDTH, Lanes

Taps = tuple[np.ndarray, np.ndarray, np.ndarray]
"""Per axis, the weights from the centre outwards."""
Steps = tuple[int, int, int]
"""The distance between neighbours along an axis, and how many of them lie before and after."""
Rows = tuple[int, int]
"""Where the first row starts, and the distance to the next."""


def gaussian_taps(sigmas: Sequence[float] | np.ndarray, reach: float = 2.5) -> Taps:
    """Give Gaussian weights for sigmas in voxels. Narrow ones get three taps of exactly that variance."""
    z, y, x = (_gaussian(float(sigma), reach).copy() for sigma in sigmas)
    return z, y, x


def box_taps(radii: Sequence[float] | np.ndarray) -> Taps:
    """Give the weights of a mean over 2 * radius + 1 voxels. A fractional radius counts the last voxel in part."""
    z, y, x = (_box(float(radius)).copy() for radius in radii)
    return z, y, x


@lru_cache
def _gaussian(sigma: float, reach: float) -> np.ndarray:
    if sigma <= 0:
        return np.ones(1, np.float32)
    if sigma <= 0.66:
        return np.array([1 - sigma**2, sigma**2 / 2], np.float32)
    side = np.exp(-0.5 * (np.arange(max(2, int(reach * sigma + 0.5)) + 1) / sigma) ** 2)
    return (side / (2 * side.sum() - 1)).astype(np.float32)


@lru_cache
def _box(radius: float) -> np.ndarray:
    return (np.clip(radius + 1 - np.arange(int(np.ceil(radius)) + 1), 0, 1) / (2 * radius + 1)).astype(np.float32)


def convolve(values: np.ndarray, taps: Taps, out: np.ndarray | None = None) -> np.ndarray:
    """Filter a float32 volume, or a stack of volumes, along its last three axes. `out` must not be `values`."""
    values = np.ascontiguousarray(values, np.float32)
    out = np.empty_like(values) if out is None else out
    nz, ny, nx = values.shape[-3:]
    room = (room_for((nz, ny, nx), taps),)
    volumes = values.reshape(-1, nz, ny, nx)
    over_slabs(_convolve, nz, volumes, *taps, out.reshape(volumes.shape), voxels=values.size, scratch=room)
    return out


def room_for(shape: tuple[int, ...], taps: Taps) -> int:
    """Give the size of a filter's scratch array: two slices with their margins."""
    return 2 * (shape[1] + len(taps[1])) * (shape[2] + 2 * len(taps[2]) + 5 * WIDTH)


def shrink(values: np.ndarray, factors: Sequence[int]) -> np.ndarray:
    """Average blocks of `factors` voxels. The last block of an axis repeats the edge to fill up."""
    out = np.empty([-(-n // factor) for n, factor in zip(values.shape, factors, strict=True)], np.float32)
    values = np.ascontiguousarray(values, np.float32)
    room = (out.shape[2] * factors[2],)
    over_slabs(_shrink, len(out), values, *map(int, factors), out, voxels=values.size, scratch=room)
    return out


@inline
def _weighted(flat: np.ndarray, at: int, n: int, steps: Steps, taps: np.ndarray, count: int) -> Lanes:
    stride, before, after = steps
    total = taps[0] * lanes.load(flat, at, n)
    for k in range(1, count):
        back, ahead = min(k, before) * stride, min(k, after) * stride
        total += taps[k] * (lanes.load(flat, at - back, n) + lanes.load(flat, at + ahead, n))
    return total


@inline
def _filter_plane(
    values: np.ndarray, start: int, steps: Steps, taps: np.ndarray, count: int, out: np.ndarray, to: int
) -> None:
    plane = steps[0]
    whole = plane - plane % WIDTH
    for i in range(0, whole, WIDTH):
        lanes.store(out, to + i, WIDTH, _weighted(values, start + i, WIDTH, steps, taps, count))
    lanes.store(out, to + whole, WIDTH, _weighted(values, start + whole, plane - whole, steps, taps, count))


@inline
def _filter_rows(
    source: np.ndarray,
    rows: Rows,
    stride: int,
    taps: np.ndarray,
    count: int,
    out: np.ndarray,
    places: Rows,
    size: tuple,
) -> None:
    """Each row's last lanes spill over into the next row, which is written later."""
    (ny, nx), unbounded = size, 1 << 30
    end = places[0] + ny * places[1]
    for y in range(ny):
        at, to = rows[0] + y * rows[1], places[0] + y * places[1]
        for i in range(0, nx, WIDTH):
            total = _weighted(source, at + i, WIDTH, (stride, unbounded, unbounded), taps, count)
            lanes.store(out, to + i, end - to - i, total)


@bare_kernel
def _along_slices(values: np.ndarray, start: int, steps: Steps, taps: np.ndarray, out: np.ndarray, to: int) -> None:
    # A constant count of taps gives each usual width a loop of its own, without branches.
    if len(taps) == 2:
        _filter_plane(values, start, steps, taps, 2, out, to)
    elif len(taps) == 3:
        _filter_plane(values, start, steps, taps, 3, out, to)
    elif len(taps) == 4:
        _filter_plane(values, start, steps, taps, 4, out, to)
    else:
        _filter_plane(values, start, steps, taps, len(taps), out, to)


@bare_kernel
def _within_slice(
    source: np.ndarray, rows: Rows, stride: int, taps: np.ndarray, out: np.ndarray, places: Rows, size: tuple
) -> None:
    if len(taps) == 2:
        _filter_rows(source, rows, stride, taps, 2, out, places, size)
    elif len(taps) == 3:
        _filter_rows(source, rows, stride, taps, 3, out, places, size)
    elif len(taps) == 4:
        _filter_rows(source, rows, stride, taps, 4, out, places, size)
    else:
        _filter_rows(source, rows, stride, taps, len(taps), out, places, size)


@inline
def _copy(scratch: np.ndarray, at: int, to: int, n: int) -> None:
    for i in range(0, n, WIDTH):
        lanes.store(scratch, to + i, n - i, lanes.load(scratch, at + i, WIDTH))


@inline
def _whole_lanes(n: int) -> int:
    return (n + WIDTH - 1) & -WIDTH


@bare_kernel
def _convolve(
    first: int,
    last: int,
    values: np.ndarray,
    taps_z: np.ndarray,
    taps_y: np.ndarray,
    taps_x: np.ndarray,
    out: np.ndarray,
    scratch: np.ndarray,
) -> None:
    channels, nz, ny, nx = values.shape
    plane, ry, rx = ny * nx, len(taps_y) - 1, len(taps_x) - 1
    # The slice goes to `tall`, with rows above and below, and then to `wide`, with columns left and right.
    tall, margin = _whole_lanes(ry * nx), _whole_lanes(rx)
    wide, pitch = _whole_lanes(tall + (ny + ry) * nx) + WIDTH + margin, _whole_lanes(nx) + 2 * margin
    for channel in range(channels):
        for z in range(first, last):
            start = (channel * nz + z) * plane
            _along_slices(values, start, (plane, z, nz - 1 - z), taps_z, scratch, tall)
            for y in range(ry):
                _copy(scratch, tall, tall - (y + 1) * nx, nx)
                _copy(scratch, tall + plane - nx, tall + plane + y * nx, nx)
            _within_slice(scratch, (tall, nx), nx, taps_y, scratch, (wide, pitch), (ny, nx))
            for row in range(wide, wide + ny * pitch, pitch):
                left, right = lanes.spread(scratch[np.uint64(row)]), lanes.spread(scratch[np.uint64(row + nx - 1)])
                for i in range(0, rx, WIDTH):
                    lanes.store(scratch, row - WIDTH - i, WIDTH, left)
                    lanes.store(scratch, row + nx + i, WIDTH, right)
            _within_slice(scratch, (wide, pitch), np.int64(1), taps_x, out, (start, nx), (ny, nx))


@bare_kernel
def _shrink(
    first: int, last: int, values: np.ndarray, fz: int, fy: int, fx: int, out: np.ndarray, line: np.ndarray
) -> None:
    nz, ny, nx = values.shape
    share = np.float32(1 / (fz * fy * fx))
    for z in range(first, last):
        for y in range(out.shape[1]):
            for x in range(nx):
                line[x] = 0
            for k in range(fz):
                for j in range(fy):
                    row = values[min(z * fz + k, nz - 1), min(y * fy + j, ny - 1)]
                    for x in range(nx):
                        line[x] += row[x]
            for x in range(nx, len(line)):
                line[x] = line[nx - 1]
            for x in range(out.shape[2]):
                total = np.float32(0)
                for i in range(fx):
                    total += line[np.uint64(x * fx + i)]
                out[z, y, x] = total * share
