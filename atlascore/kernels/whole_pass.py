"""Local correlation and its gradient in a single call, for a job that has one core.

On a small image each part takes microseconds. Workers that came back to Python between the parts would spend their time
handing its lock to and fro.
"""

from collections.abc import Callable

import numpy as np

from atlascore.kernels import correlation, filters, sampling
from atlascore.kernels.jit import aligned, bare_kernel
from atlascore.kernels.lanes import WIDTH

F = np.float32


def prepared(
    images: tuple[np.ndarray, ...],
    spans: np.ndarray,
    cell: correlation.Cell,
    taps: filters.Taps,
    cell_arrays: tuple[np.ndarray, ...],
    floor: float,
    signed: bool,
    scales: np.ndarray,
) -> Callable[[sampling.Route], float]:
    """Give a function that follows a route, fills the arrays, and gives the sum of `correlation.window_terms`.

    `images` are fixed, moving, warped, inside and wanted. `cell_arrays` are weights, means, windows, terms, forces
    and gradient.
    """
    fixed, moving, *others = images
    cells = cell_arrays[0].shape
    lines = sampling.room_for(fixed.shape)
    scratch = aligned(max(filters.room_for(cells, taps), lines[0] * lines[1]))
    sums = np.empty((cells[0], WIDTH), F)
    constant = sampling.flat(moving), moving.shape, fixed, *others, spans, *cell, *taps, *cell_arrays, F(floor)
    arguments = *constant, signed, scales, scratch, scratch[: lines[0] * lines[1]].reshape(lines), sums

    def run(route: sampling.Route) -> float:
        _whole_pass(*route, *arguments)
        return float(sums.sum(dtype=np.float64))

    return run


@bare_kernel
def _whole_pass(
    entry: np.ndarray,
    shifts: np.ndarray,
    leave: np.ndarray,
    moving: np.ndarray,
    shape: tuple[int, int, int],
    fixed: np.ndarray,
    warped: np.ndarray,
    inside: np.ndarray,
    wanted: np.ndarray,
    spans: np.ndarray,
    cz: int,
    cy: int,
    cx: int,
    taps_z: np.ndarray,
    taps_y: np.ndarray,
    taps_x: np.ndarray,
    weights: np.ndarray,
    means: np.ndarray,
    windows: np.ndarray,
    terms: np.ndarray,
    forces: np.ndarray,
    gradient: np.ndarray,
    floor: float,
    signed: bool,
    scales: np.ndarray,
    scratch: np.ndarray,
    lines: np.ndarray,
    sums: np.ndarray,
) -> None:
    first, last = np.int64(0), len(sums)
    sampling._sample_linear(first, len(fixed), moving, shape, entry, shifts, leave, spans, warped, inside, lines)
    correlation._cell_means(first, last, fixed, warped, inside, wanted, spans, cz, cy, cx, means)
    filters._convolve(first, last, means, taps_z, taps_y, taps_x, windows, scratch)
    correlation._window_terms(first, last, windows, weights, floor, signed, terms, sums)
    filters._convolve(first, last, terms, taps_z, taps_y, taps_x, forces, scratch)
    correlation._pull(first, last, fixed, warped, inside, forces, spans, cz, cy, cx, scales, gradient)
