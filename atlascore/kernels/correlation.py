"""Squared local correlation and its exact gradient, on cells of one or two voxels a side.

A window is a weighted group of whole cells, so every box filter runs on the cell grid. With cells of two voxels that
is an eighth of the work, while each voxel still enters the sums on its own. Spans hold whole cells. Only the voxels
that both images know enter a window, so the edge of a field of view or of a mask is no feature.
"""

import numpy as np

from atlascore.kernels import lanes
from atlascore.kernels.jit import bare_kernel, inline, over_slabs
from atlascore.kernels.lanes import WIDTH, Lanes

F = np.float32
U = np.uint64
Cell = tuple[int, int, int]
LEAST_SHARE = 0.2
"""A window counts from this share of known voxels on. Fewer correlate by chance."""


def cell_means(
    fixed: np.ndarray,
    warped: np.ndarray,
    inside: np.ndarray,
    wanted: np.ndarray,
    spans: np.ndarray,
    cell: Cell,
    out: np.ndarray,
) -> None:
    """Narrow `inside` to `wanted`, and put into `out` each cell's mean of it times 1, f, f², w, w² and f w."""
    over_slabs(_cell_means, out.shape[1], fixed, warped, inside, wanted, spans, *cell, out, voxels=fixed.size)


def window_terms(means: np.ndarray, weights: np.ndarray, floor: float, signed: bool, out: np.ndarray) -> float:
    """Give the weighted sum of the windows' r |r|, or r², and put into `out` the terms a, b, c of its derivative.

    A window adds a * fixed + b * warped + c to the derivative by each of its warped voxels. `means` are the window
    means of `cell_means`.
    """
    sums = np.empty((out.shape[1], WIDTH), F)
    over_slabs(_window_terms, len(sums), means, weights, F(floor), signed, out, sums, voxels=out.size)
    return float(sums.sum(dtype=np.float64))


def pull(
    fixed: np.ndarray,
    warped: np.ndarray,
    inside: np.ndarray,
    terms: np.ndarray,
    spans: np.ndarray,
    cell: Cell,
    scales: np.ndarray,
    out: np.ndarray,
) -> None:
    """Sum, per cell, the metric's derivative times the warped image's gradient, times `scales` per axis.

    `terms` holds a, b and c per cell or, for any other metric, a single volume with the derivative per voxel.
    """
    arguments = fixed, warped, inside, terms, spans, *cell, scales, out
    over_slabs(_pull, out.shape[1], *arguments, voxels=fixed.size)


@inline
def _store_cells(
    out: np.ndarray, first: int, z: int, y: int, x: int, n: int, cx: int, channels: tuple[Lanes, ...]
) -> None:
    """Add up eight voxels from column `x` on by cell, in three channels from `first` on."""
    _, nz, ny, nx = out.shape
    for channel in range(3):
        row = (((first + channel) * nz + z) * ny + y) * nx
        if cx == 1:
            lanes.store(out, row + x, n, channels[channel])
        else:
            lanes.store_sums(out, row + (x >> 1), n >> 1, channels[channel])


@inline
def _load_cells(terms: np.ndarray, channel: int, z: int, y: int, x: int, n: int, cx: int) -> Lanes:
    """Give eight voxels from column `x` on the value of their cell."""
    _, nz, ny, nx = terms.shape
    row = ((channel * nz + z) * ny + y) * nx
    return lanes.load(terms, row + x, n) if cx == 1 else lanes.load_twice(terms, row + (x >> 1), n >> 1)


@bare_kernel
def _cell_means(
    first: int,
    last: int,
    fixed: np.ndarray,
    warped: np.ndarray,
    inside: np.ndarray,
    wanted: np.ndarray,
    spans: np.ndarray,
    cz: int,
    cy: int,
    cx: int,
    out: np.ndarray,
) -> None:
    (_, ny, nx), share = fixed.shape, F(1 / (cz * cy * cx))
    for z in range(first, last):
        for y in range(out.shape[2]):
            start = np.int64(spans[z * cz, y * cy, 0])
            n = spans[z * cz, y * cy, 1] - start
            for block in range(0, n, WIDTH):
                x = start + lanes.kept_within(block, n)
                count = own = own_squared = plain = squared = crossed = lanes.spread(0)
                for row in range(cz * cy):
                    k, j = _row_of_cell(z, y, cz, cy, row)
                    at = (k * ny + j) * nx + x
                    known = lanes.load(inside, at, n) * lanes.load(wanted, at, n)
                    lanes.store(inside, at, n, known > 0)
                    f, w = known * lanes.load(fixed, at, n), known * lanes.load(warped, at, n)
                    count += known
                    own += f
                    own_squared += f * f
                    plain += w
                    squared += w * w
                    crossed += f * w
                _store_cells(out, 0, z, y, x, n, cx, (share * count, share * own, share * own_squared))
                _store_cells(out, 3, z, y, x, n, cx, (share * plain, share * squared, share * crossed))


@inline
def _row_of_cell(z: int, y: int, cz: int, cy: int, row: int) -> tuple[int, int]:
    return z * cz + (row >> (cy - 1)), y * cy + (row & (cy - 1))


@bare_kernel
def _window_terms(
    first: int,
    last: int,
    means: np.ndarray,
    weights: np.ndarray,
    floor: float,
    signed: bool,
    out: np.ndarray,
    sums: np.ndarray,
) -> None:
    volume, plane = weights.size, weights.shape[1] * weights.shape[2]
    least, flip = F(LEAST_SHARE), F(-1) if signed else F(1)
    for z in range(first, last):
        total = lanes.spread(0)
        for i in range(0, plane, WIDTH):
            at, n = z * plane + i, plane - i
            share = lanes.load(means, at, n)
            each = lanes.spread(1) / max(share, least)
            f, ff = each * lanes.load(means, volume + at, n), each * lanes.load(means, 2 * volume + at, n)
            w, ww = each * lanes.load(means, 3 * volume + at, n), each * lanes.load(means, 4 * volume + at, n)
            covariance = each * lanes.load(means, 5 * volume + at, n) - f * w
            inverse = lanes.spread(1) / (max(ww - w * w, 0) + floor)
            weight = lanes.load(weights, at, n) * max(share - least, 0) * F(1 / (1 - LEAST_SHARE))
            gain = lanes.where(covariance < 0, flip * covariance, covariance) * inverse * weight
            gain = gain / (max(ff - f * f, 0) + floor)
            total += gain * covariance
            a = gain * each
            b = F(-1) * a * covariance * inverse
            lanes.store(out, at, n, a)
            lanes.store(out, volume + at, n, b)
            lanes.store(out, 2 * volume + at, n, F(-1) * a * f - b * w)
        lanes.store(sums, z * WIDTH, WIDTH, total)


@bare_kernel
def _pull(
    first: int,
    last: int,
    fixed: np.ndarray,
    warped: np.ndarray,
    inside: np.ndarray,
    terms: np.ndarray,
    spans: np.ndarray,
    cz: int,
    cy: int,
    cx: int,
    scales: np.ndarray,
    out: np.ndarray,
) -> None:
    (nz, ny, nx), lane, by_cell = fixed.shape, lanes.counting(), len(terms) == 3
    for z in range(first, last):
        for y in range(out.shape[2]):
            start = np.int64(spans[z * cz, y * cy, 0])
            n = spans[z * cz, y * cy, 1] - start
            for block in range(0, n, WIDTH):
                x = start + lanes.kept_within(block, n)
                before, after = max(x - 1, start), min(x + WIDTH, start + n - 1)
                a = b = c = along_z = along_y = along_x = lanes.spread(0)
                if by_cell:
                    a, b = _load_cells(terms, 0, z, y, x, n, cx), _load_cells(terms, 1, z, y, x, n, cx)
                    c = _load_cells(terms, 2, z, y, x, n, cx)
                for row in range(cz * cy):
                    k, j = _row_of_cell(z, y, cz, cy, row)
                    at = (k * ny + j) * nx + x
                    w = lanes.load(warped, at, n)
                    force = a * lanes.load(fixed, at, n) + b * w + c if by_cell else lanes.load(terms, at, n)
                    force *= lanes.load(inside, at, n)
                    along_z += force * _across(warped, at, n, ny * nx, k, nz)
                    along_y += force * _across(warped, at, n, nx, j, ny)
                    left = lanes.where(lane > 0, lanes.permuted(w, lane - 1), warped[U(k), U(j), U(before)])
                    right = lanes.where(lane < after - x - 1, lanes.permuted(w, lane + 1), warped[U(k), U(j), U(after)])
                    along_x += force * (right - left)
                _store_cells(out, 0, z, y, x, n, cx, (scales[0] * along_z, scales[1] * along_y, scales[2] * along_x))


@inline
def _across(volume: np.ndarray, at: int, n: int, stride: int, index: int, size: int) -> Lanes:
    """Give the next row or slice less the one before, with edges repeated."""
    return lanes.load(volume, at + stride * (index < size - 1), n) - lanes.load(volume, at - stride * (index > 0), n)
