"""Signed squared local correlation and its exact gradient, on cells of one or two voxels a side.

A window is a weighted group of whole cells, so every box filter runs on the cell grid. With cells of two voxels that
is an eighth of the work, while each voxel still enters the sums on its own. Spans hold whole cells.
"""

import numpy as np

from atlascore.kernels import lanes
from atlascore.kernels.jit import bare_kernel, inline, over_slabs
from atlascore.kernels.lanes import WIDTH, Lanes

F = np.float32
U = np.uint64
Cell = tuple[int, int, int]


def cell_means(fixed: np.ndarray, warped: np.ndarray, spans: np.ndarray, cell: Cell, out: np.ndarray) -> None:
    """Put each cell's mean of warped, warped² and fixed * warped into `out`, within the spans."""
    over_slabs(_cell_means, out.shape[1], fixed, warped, spans, *cell, out, voxels=fixed.size)


def fixed_terms(means: np.ndarray, floor: float) -> np.ndarray:
    """Turn the fixed image's window means, in place, into its mean, inverse variance, and a weight of 0 where flat."""
    over_slabs(_fixed_terms, means.shape[1], means.reshape(3, means.shape[1], -1), F(floor), voxels=means.size // 4)
    return means


def window_terms(
    means: np.ndarray, of_fixed: np.ndarray, inside: np.ndarray, cell: Cell, floor: float, out: np.ndarray
) -> float:
    """Give the weighted sum of the windows' correlations, and put into `out` the terms a, b, c of its derivative.

    A window adds a * fixed + b * warped + c to the derivative by each of its warped voxels. `means` are the window
    means of `cell_means`; `of_fixed` comes from `fixed_terms`.
    """
    sums = np.empty(out.shape[1])
    arguments = means, of_fixed, inside, *cell, F(floor), out, sums
    over_slabs(_window_terms, len(sums), *arguments, voxels=means.size, scratch=(out[0, 0].size,))
    return float(sums.sum())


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
def _store_cells(out: np.ndarray, z: int, y: int, x: int, n: int, cx: int, channels: tuple[Lanes, ...]) -> None:
    """Add up eight voxels from column `x` on by cell, in each channel."""
    _, nz, ny, nx = out.shape
    for channel in range(3):
        row = ((channel * nz + z) * ny + y) * nx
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
                plain = squared = crossed = lanes.spread(0)
                for row in range(cz * cy):
                    k, j = _row_of_cell(z, y, cz, cy, row)
                    at = (k * ny + j) * nx + x
                    value = lanes.load(warped, at, n)
                    plain += value
                    squared += value * value
                    crossed += value * lanes.load(fixed, at, n)
                _store_cells(out, z, y, x, n, cx, (share * plain, share * squared, share * crossed))


@inline
def _row_of_cell(z: int, y: int, cz: int, cy: int, row: int) -> tuple[int, int]:
    return z * cz + (row >> (cy - 1)), y * cy + (row & (cy - 1))


@bare_kernel
def _fixed_terms(first: int, last: int, means: np.ndarray, floor: float) -> None:
    for z in range(first, last):
        plain, squared, weight = means[0, z], means[1, z], means[2, z]
        for i in range(len(plain)):
            variance = max(squared[i] - plain[i] * plain[i], F(0))
            squared[i], weight[i] = F(1) / (variance + floor), F(variance > F(0.01) * floor)


@bare_kernel
def _window_terms(
    first: int,
    last: int,
    means: np.ndarray,
    of_fixed: np.ndarray,
    inside: np.ndarray,
    cz: int,
    cy: int,
    cx: int,
    floor: float,
    out: np.ndarray,
    sums: np.ndarray,
    covered: np.ndarray,
) -> None:
    _, _, ny, nx = out.shape
    for z in range(first, last):
        for y in range(ny):
            row, one, other = covered[y * nx :], inside[z * cz, y * cy], inside[z * cz + cz - 1, y * cy + cy - 1]
            for x in range(nx):
                row[x] = F(0.5) * F(one[U(x * cx)] + other[U(x * cx + cx - 1)])
        # Each view is one row long, but the rest of its plane follows in memory.
        plain, squared, crossed = means[0, z, 0], means[1, z, 0], means[2, z, 0]
        fixed_mean, fixed_inverse, weight = of_fixed[0, z, 0], of_fixed[1, z, 0], of_fixed[2, z, 0]
        a, b, c = out[0, z, 0], out[1, z, 0], out[2, z, 0]
        total = F(0)
        for i in range(ny * nx):
            covered[i] *= fixed_inverse[i] * weight[i]
        for i in range(ny * nx):
            mean = plain[i]
            covariance = crossed[i] - mean * fixed_mean[i]
            inverse = F(1) / (max(squared[i] - mean * mean, F(0)) + floor)
            gain = abs(covariance) * inverse * covered[i]
            total += gain * covariance
            a[i], b[i] = gain, -gain * covariance * inverse
        for i in range(ny * nx):
            c[i] = -a[i] * fixed_mean[i] - b[i] * plain[i]
        sums[z] = total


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
                _store_cells(out, z, y, x, n, cx, (scales[0] * along_z, scales[1] * along_y, scales[2] * along_x))


@inline
def _across(volume: np.ndarray, at: int, n: int, stride: int, index: int, size: int) -> Lanes:
    """Give the next row or slice less the one before, with edges repeated."""
    return lanes.load(volume, at + stride * (index < size - 1), n) - lanes.load(volume, at - stride * (index > 0), n)
