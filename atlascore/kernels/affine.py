"""One step of an affine fit. It is compiled because numpy's overhead on 4x4 matrices would hold up other threads."""

import numpy as np

from atlascore.kernels.jit import bare_kernel

F = np.float32


@bare_kernel
def _product(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None:
    for i in range(4):
        for j in range(4):
            out[i, j] = a[i, 0] * b[0, j] + a[i, 1] * b[1, j] + a[i, 2] * b[2, j] + a[i, 3] * b[3, j]


@bare_kernel
def _clear(matrix: np.ndarray) -> None:
    for i in range(4):
        for j in range(4):
            matrix[i, j] = 0


@bare_kernel
def _first_moments(gradient: np.ndarray, out: np.ndarray) -> None:
    """Sum each component, weighted by slice, row, column and 1."""
    _clear(out)
    for axis in range(3):
        for z in range(gradient.shape[1]):
            for y in range(gradient.shape[2]):
                total, weighted = F(0), F(0)
                for x in range(gradient.shape[3]):
                    total += gradient[axis, z, y, x]
                    weighted += gradient[axis, z, y, x] * F(np.int32(x))
                out[axis, 0] += total * z
                out[axis, 1] += total * y
                out[axis, 2] += weighted
                out[axis, 3] += total


@bare_kernel
def _penalise_strain(local: np.ndarray, ndim: int, stiffness: float, slope: np.ndarray) -> float:
    """Give the penalty on stretch that is not alike in all directions, and take its slope off `slope`."""
    size = penalty = 0.0
    for i in range(ndim):
        for j in range(ndim):
            size += local[i, j] ** 2 / ndim
    for i in range(ndim):
        for j in range(ndim):
            strain = (local[0, i] * local[0, j] + local[1, i] * local[1, j] + local[2, i] * local[2, j]) / size - (
                i == j
            )
            penalty += stiffness * strain * strain / 4
            slope[i, j] -= stiffness * strain
    return penalty


@bare_kernel
def affine_step(
    gradient: np.ndarray,
    frames: np.ndarray,
    local: np.ndarray,
    moments: np.ndarray,
    done: int,
    length: float,
    stiffness: float,
    rigid: bool,
    entry: np.ndarray,
) -> float:
    """Move `local`, the map from local to moving points, by Adam's step number `done`. Gives the penalty before it.

    `frames[0] @ sums @ frames[1]` turns the gradient's first moments into the slope by the local parameters, and
    `frames[2] @ local @ frames[3]` is the map between voxel indices, which goes into `entry`. `moments` holds five
    4x4 matrices: Adam's two, which start at zero, and three to work in.
    """
    ndim = 2 if gradient.shape[1] == 1 else 3
    slope, spare, step = moments[2], moments[3], moments[4]
    _first_moments(gradient, slope)
    _product(frames[0], slope, spare)
    _product(spare, frames[1], slope)
    penalty = _penalise_strain(local, ndim, stiffness, slope)
    floor = 1e-30
    for i in range(ndim):
        for j in range(4):
            now = (slope[i, j] - slope[j, i]) / 2 if rigid and j < 3 else slope[i, j]
            moments[0, i, j] += 0.4 * (now - moments[0, i, j])
            moments[1, i, j] += 0.1 * (now * now - moments[1, i, j])
            floor += 0.05 * moments[1, i, j] / 12
    _clear(step)
    length = length * np.sqrt(1 - 0.9**done) / (1 - 0.6**done)
    for i in range(ndim):
        for j in range(4):
            step[i, j] = length * moments[0, i, j] / np.sqrt(moments[1, i, j] + floor)
    # The step's exponential, by its series, keeps a rigid map rigid and never mirrors an affine one.
    term = slope
    _product(local, step, term)
    for order in range(2, 14):
        for i in range(3):
            for j in range(4):
                local[i, j] += term[i, j]
                term[i, j] /= order
        _product(term, step, spare)
        term, spare = spare, term
    _product(frames[2], local, spare)
    _product(spare, frames[3], term)
    for i in range(3):
        for j in range(4):
            entry[i, j] = term[i, j]
    return penalty
