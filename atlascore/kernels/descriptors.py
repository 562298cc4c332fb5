"""Bit strings that describe voxels, their distances for every displacement of a list, and the choice among those."""

import numpy as np

from atlascore.kernels import lanes
from atlascore.kernels.jit import bare_kernel, over_slabs

F = np.float32
U = np.uint64
LIMITS = tuple(F(-np.log(level / 6)) for level in range(1, 6))
"""A distance below each of these sets one more bit, so that two strings differ by the difference of exp(-distance)."""


def packed(distances: np.ndarray, known: np.ndarray, floor: float) -> np.ndarray:
    """Give each voxel's twelve distances, less their least and over their mean, as five bits each. Unknown is 0."""
    out = np.empty(known.shape, U)
    planes = distances.reshape(len(distances), len(out), -1), known.reshape(len(out), -1)
    room = (2, out[0].size)
    over_slabs(_packed, len(out), *planes, F(floor), out.reshape(len(out), -1), voxels=distances.size, scratch=room)
    return out


def cell_costs(fixed: np.ndarray, moving: np.ndarray, cell: tuple[int, ...], offsets: np.ndarray) -> np.ndarray:
    """Give (offsets, *cells): the bits in which a cell's voxels differ from their partners, less its usual count.

    A voxel's partner is the one of `moving` at its own index plus the offset, which must exist. A pair with an unknown
    voxel counts as usual. The shape of `fixed` is a multiple of `cell`.
    """
    out = np.zeros((len(offsets), *(n // side for n, side in zip(fixed.shape, cell, strict=True))), F)
    room, work = (2 + len(offsets), fixed.shape[2]), fixed.size * len(offsets) // 8
    over_slabs(_cell_costs, out.shape[1] * out.shape[2], fixed, moving, *cell, offsets, out, voxels=work, scratch=room)
    return out


def compared(cell: np.ndarray) -> float:
    """Give how many voxels of a cell enter its cost. In a block every other row does, since neighbours say the same."""
    return float(cell.prod() / (2 if cell[0] > 1 and cell[1] > 1 else 1))


def cheapest(costs: np.ndarray, moves: np.ndarray, wanted: np.ndarray, coupling: float) -> np.ndarray:
    """Give each cell the index of the move that minimises its cost plus `coupling` times |move - wanted|²."""
    out = np.zeros(costs[0].size, np.int32)
    flat = costs.reshape(len(costs), -1), moves, wanted.reshape(3, -1), F(coupling), out
    over_slabs(_cheapest, -(-len(out) // _BLOCK), *flat, voxels=costs.size // 8, scratch=(_BLOCK,))
    return out.reshape(costs.shape[1:])


_BLOCK = 1024


@bare_kernel
def _packed(
    first: int, last: int, distances: np.ndarray, known: np.ndarray, floor: float, out: np.ndarray, lines: np.ndarray
) -> None:
    least, mean = lines[0], lines[1]
    for z in range(first, last):
        bits = out[z]
        for i in range(len(bits)):
            least[i], mean[i], bits[i] = distances[0, z, i], 0, 1
        for channel in range(len(distances)):
            own = distances[channel, z]
            for i in range(len(bits)):
                least[i] = min(least[i], own[i])
                mean[i] += own[i] / F(len(distances))
        for channel in range(len(distances)):
            own = distances[channel, z]
            for limit in LIMITS:
                for i in range(len(bits)):
                    bits[i] = bits[i] << U(1) | U(own[i] - least[i] < limit * (mean[i] - least[i] + floor))
        for i in range(len(bits)):
            bits[i] *= U(known[z, i])


@bare_kernel
def _cell_costs(
    first: int,
    last: int,
    fixed: np.ndarray,
    moving: np.ndarray,
    cz: int,
    cy: int,
    cx: int,
    offsets: np.ndarray,
    out: np.ndarray,
    lines: np.ndarray,
) -> None:
    bits, pairs, counts = lines[0], lines[1], lines[2:]
    for row in range(first, last):
        z, y = divmod(row, out.shape[2])
        for n in range(len(offsets)):
            for x in range(len(bits)):
                bits[x] = pairs[x] = 0
            for k in range(z * cz, (z + 1) * cz):
                for j in range(y * cy, (y + 1) * cy):
                    if cz > 1 and cy > 1 and (k + j) & 1:
                        continue
                    own, other = fixed[k, j], moving[k + offsets[n, 0], j + offsets[n, 1], offsets[n, 2] :]
                    for x in range(len(bits)):
                        known = F((own[x] != 0) & (other[x] != 0))
                        bits[x] += known * F(np.int32(lanes.bits_set(own[x] ^ other[x])))
                        pairs[x] += known
            for x in range(out.shape[3]):
                total = count = F(0)
                for i in range(cx):
                    total += bits[U(x * cx + i)]
                    count += pairs[U(x * cx + i)]
                out[n, z, y, x], counts[n, x] = total, count
        for x in range(out.shape[3]):
            bits[x] = pairs[x] = 0
        for n in range(len(offsets)):
            for x in range(out.shape[3]):
                bits[x] += out[n, z, y, x]
                pairs[x] += counts[n, x]
        for n in range(len(offsets)):
            for x in range(out.shape[3]):
                out[n, z, y, x] -= counts[n, x] * bits[x] / max(pairs[x], F(1))


@bare_kernel
def _cheapest(
    first: int,
    last: int,
    costs: np.ndarray,
    moves: np.ndarray,
    wanted: np.ndarray,
    coupling: float,
    out: np.ndarray,
    least: np.ndarray,
) -> None:
    for start in range(first * _BLOCK, last * _BLOCK, _BLOCK):
        best, wz, wy, wx = out[start : start + _BLOCK], wanted[0, start:], wanted[1, start:], wanted[2, start:]
        for i in range(len(best)):
            least[i] = 1e30
        for n in range(len(moves)):
            own, z, y, x, index = costs[n, start:], moves[n, 0], moves[n, 1], moves[n, 2], np.int32(n)
            for i in range(len(best)):
                dz, dy, dx = z - wz[i], y - wy[i], x - wx[i]
                cost = own[i] + coupling * (dz * dz + dy * dy + dx * dx)
                best[i] = index if cost < least[i] else best[i]
                least[i] = min(cost, least[i])
