"""Finding and mending folds in displacement fields (3, slices, rows, columns), in voxels of their own grid."""

import numpy as np

from atlascore.kernels.jit import bare_kernel, inline, over_slabs

F = np.float32
U = np.uint64
Vector = tuple[np.float32, np.float32, np.float32]


def worst_corners(shifts: np.ndarray) -> np.ndarray:
    """Give, for each cell between nodes, the lowest Jacobian determinant among its corners."""
    out = np.empty([max(n - 1, 1) for n in shifts.shape[1:]], F)
    over_slabs(_worst_corners, len(out), shifts, out, voxels=2 * out.size)
    return out


@inline
def _determinant(a: Vector, b: Vector, c: Vector) -> np.float32:
    return a[0] * (b[1] * c[2] - b[2] * c[1]) - a[1] * (b[0] * c[2] - b[2] * c[0]) + a[2] * (b[0] * c[1] - b[1] * c[0])


@inline
def _node(shifts: np.ndarray, z: int, y: int, x: int) -> Vector:
    return shifts[0, U(z), U(y), U(x)], shifts[1, U(z), U(y), U(x)], shifts[2, U(z), U(y), U(x)]


@inline
def _edge(a: Vector, b: Vector, axis: int) -> Vector:
    return b[0] - a[0] + F(axis == 0), b[1] - a[1] + F(axis == 1), b[2] - a[2] + F(axis == 2)


@inline
def _corners(shifts: np.ndarray, z: int, y: int, x: int) -> tuple[Vector, ...]:
    z1, y1, x1 = min(z + 1, shifts.shape[1] - 1), y + 1, x + 1
    a, b, c, d = _node(shifts, z, y, x), _node(shifts, z, y, x1), _node(shifts, z, y1, x), _node(shifts, z, y1, x1)
    e, f, g, h = _node(shifts, z1, y, x), _node(shifts, z1, y, x1), _node(shifts, z1, y1, x), _node(shifts, z1, y1, x1)
    return a, b, c, d, e, f, g, h


@inline
def _worst_corner(shifts: np.ndarray, z: int, y: int, x: int) -> np.float32:
    a, b, c, d, e, f, g, h = _corners(shifts, z, y, x)
    ae, bf, cg, dh = _edge(a, e, 0), _edge(b, f, 0), _edge(c, g, 0), _edge(d, h, 0)
    ac, bd, eg, fh = _edge(a, c, 1), _edge(b, d, 1), _edge(e, g, 1), _edge(f, h, 1)
    ab, cd, ef, gh = _edge(a, b, 2), _edge(c, d, 2), _edge(e, f, 2), _edge(g, h, 2)
    low = min(_determinant(ae, ac, ab), _determinant(bf, bd, ab), _determinant(cg, ac, cd), _determinant(dh, bd, cd))
    high = min(_determinant(ae, eg, ef), _determinant(bf, fh, ef), _determinant(cg, eg, gh), _determinant(dh, fh, gh))
    return min(low, high)


@bare_kernel
def _worst_corners(first: int, last: int, shifts: np.ndarray, out: np.ndarray) -> None:
    for z in range(first, last):
        for y in range(out.shape[1]):
            for x in range(out.shape[2]):
                out[z, y, x] = _worst_corner(shifts, z, y, x)


@bare_kernel
def _relax_node(shifts: np.ndarray, z: int, y: int, x: int) -> None:
    _, nz, ny, nx = shifts.shape
    for axis in range(3):
        u = shifts[axis]
        around = u[max(z - 1, 0), y, x] + u[min(z + 1, nz - 1), y, x] + u[z, max(y - 1, 0), x]
        around += u[z, min(y + 1, ny - 1), x] + u[z, y, max(x - 1, 0)] + u[z, y, min(x + 1, nx - 1)]
        u[z, y, x] += F(0.25) * (around / F(6) - u[z, y, x])


def relax_folds(shifts: np.ndarray, worst: np.ndarray, floor: float, border: int, sweeps: int) -> bool:
    """Smooth, in place, around the cells whose `worst` corner is below `floor`. Tells whether none is left.

    The outer `border` nodes stay as they are. The smoothed patch widens as the sweeps go on.
    """
    cells, lists = np.flatnonzero(worst < floor), np.empty((2, worst.size), np.int32)
    lists[0, : len(cells)] = cells
    marks = np.zeros(shifts.shape[1:], np.uint8), np.zeros(worst.shape, np.uint8)
    return bool(_relax_folds(shifts, *lists, len(cells), *marks, float(floor), border, min(sweeps, 255)))


@bare_kernel
def _relax_folds(
    shifts: np.ndarray,
    bad: np.ndarray,
    following: np.ndarray,
    count: int,
    touched: np.ndarray,
    checked: np.ndarray,
    floor: float,
    border: int,
    sweeps: int,
) -> bool:
    (nz, ny, nx), (cz, cy, cx) = touched.shape, checked.shape
    border_z = border if nz > 1 else 0
    for sweep in range(1, sweeps + 1):
        if count == 0:
            break
        reach, left = min(sweep // 16, 3), 0
        for cell in bad[:count]:
            z, y, x = cell // (cy * cx), cell // cx % cy, cell % cx
            for k in range(max(z - reach, border_z), min(z + 2 + reach, nz - border_z)):
                for j in range(max(y - reach, border), min(y + 2 + reach, ny - border)):
                    for i in range(max(x - reach, border), min(x + 2 + reach, nx - border)):
                        if touched[k, j, i] != sweep:
                            touched[k, j, i] = sweep
                            _relax_node(shifts, k, j, i)
        for cell in bad[:count]:
            z, y, x = cell // (cy * cx), cell // cx % cy, cell % cx
            for k in range(max(z - 1 - reach, 0), min(z + 2 + reach, cz)):
                for j in range(max(y - 1 - reach, 0), min(y + 2 + reach, cy)):
                    for i in range(max(x - 1 - reach, 0), min(x + 2 + reach, cx)):
                        if checked[k, j, i] != sweep:
                            checked[k, j, i] = sweep
                            if _worst_corner(shifts, k, j, i) < floor:
                                following[left] = (k * cy + j) * cx + i
                                left += 1
        bad, following, count = following, bad, left
    return count == 0
