"""Turning a gradient into a step of a displacement field."""

import numpy as np

from atlascore.kernels.jit import bare_kernel, over_slabs

F = np.float32


def update_history(
    gradient: np.ndarray, squares: np.ndarray, keep: float, velocity: np.ndarray, momentum: float
) -> float:
    """Update each node's running mean of the gradient's squared length, and give the mean over the nodes.

    Both `gradient` and `velocity` then become the gradient plus `momentum` times the velocity.
    """
    sums = np.empty(len(squares))
    planes = gradient.reshape(3, len(sums), -1), squares.reshape(len(sums), -1), velocity.reshape(3, len(sums), -1)
    over_slabs(_update_history, len(sums), *planes, F(keep), F(momentum), sums, voxels=gradient.size)
    return float(sums.sum()) / squares.size


def compose_step(
    shifts: np.ndarray, gradient: np.ndarray, squares: np.ndarray, floor: float, lengths: np.ndarray
) -> None:
    """Replace `gradient` by the shifts of x -> field(x + step(x)), to first order, which needs no interpolation.

    The step is lengths * gradient / sqrt(squares + floor), with one length per axis.
    """
    _, nz, ny, nx = shifts.shape
    planes = shifts.reshape(3, nz, -1), gradient.reshape(3, nz, -1), squares.reshape(nz, -1)
    over_slabs(_compose_step, nz, *planes, nx, F(floor), lengths.astype(F), voxels=shifts.size, scratch=(4, ny * nx))


@bare_kernel
def _update_history(
    first: int,
    last: int,
    gradient: np.ndarray,
    squares: np.ndarray,
    velocity: np.ndarray,
    keep: float,
    momentum: float,
    sums: np.ndarray,
) -> None:
    for z in range(first, last):
        gz, gy, gx, mean, total = gradient[0, z], gradient[1, z], gradient[2, z], squares[z], F(0)
        for i in range(len(mean)):
            squared = gz[i] * gz[i] + gy[i] * gy[i] + gx[i] * gx[i]
            value = max(squared + keep * (mean[i] - squared), F(1e-30))
            mean[i] = value
            total += value
        sums[z] = total
        for axis in range(3):
            slope, speed = gradient[axis, z], velocity[axis, z]
            for i in range(len(slope)):
                slope[i] = speed[i] = slope[i] + momentum * speed[i]


@bare_kernel
def _compose_step(
    first: int,
    last: int,
    shifts: np.ndarray,
    gradient: np.ndarray,
    squares: np.ndarray,
    nx: int,
    floor: float,
    lengths: np.ndarray,
    scratch: np.ndarray,
) -> None:
    _, nz, plane = shifts.shape
    spare, half = scratch[3], F(0.5)
    for z in range(first, last):
        mean = squares[z]
        for i in range(plane):
            spare[i] = F(1) / np.sqrt(mean[i] + floor)
        for axis in range(3):
            step, slope, length = scratch[axis], gradient[axis, z], lengths[axis]
            for i in range(plane):
                step[i] = length * slope[i] * spare[i]
        # The first and last row and column take their step without the field's slope across the edge.
        for i in range(plane):
            spare[i] = scratch[2, i]
        for i in range(0, plane, nx):
            spare[i] = spare[i + nx - 1] = 0
        step_z, step_y, step_x = scratch[0], scratch[1, nx:], spare[1:]
        for axis in range(3):
            own, step, result = shifts[axis, z], scratch[axis], gradient[axis, z]
            below, above = shifts[axis, max(z - 1, 0)], shifts[axis, min(z + 1, nz - 1)]
            for i in range(plane):
                result[i] = own[i] + step[i] + half * step_z[i] * (above[i] - below[i])
            inner, ahead = result[nx:], own[2 * nx :]
            for i in range(plane - 2 * nx):
                inner[i] += half * step_y[i] * (ahead[i] - own[i])
            inner, ahead = result[1:], own[2:]
            for i in range(plane - 2):
                inner[i] += half * step_x[i] * (ahead[i] - own[i])
