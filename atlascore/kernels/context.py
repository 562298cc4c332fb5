"""What surrounds a fused voxel: as rows of numbers for a classifier, and as a say in its vote."""

import numpy as np

from atlascore.kernels.jit import bare_kernel, over_slabs

F = np.float32
U = np.uint64


@bare_kernel
def surroundings(
    values: np.ndarray,
    codes: np.ndarray,
    shares: np.ndarray,
    voxels: np.ndarray,
    pairs: np.ndarray,
    offsets: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each of the `voxels` (n, 3) and `offsets` (k, 3), put two numbers into `out` (n, k, 2).

    The first is from `values`. The second is how far the second label of the voxel's pair leads the first one there,
    given the two leading `codes` of every voxel and their `shares`, both (2, *shape). Edges repeat.
    """
    nz, ny, nx = values.shape
    for n in range(len(voxels)):
        first, second = pairs[n, 0], pairs[n, 1]
        for k in range(len(offsets)):
            z = U(min(max(voxels[n, 0] + offsets[k, 0], 0), nz - 1))
            y = U(min(max(voxels[n, 1] + offsets[k, 1], 0), ny - 1))
            x = U(min(max(voxels[n, 2] + offsets[k, 2], 0), nx - 1))
            winner, rival = codes[0, z, y, x], codes[1, z, y, x]
            out[n, k, 0] = values[z, y, x]
            out[n, k, 1] = shares[0, z, y, x] * (F(winner == second) - F(winner == first)) + shares[1, z, y, x] * (
                F(rival == second) - F(rival == first)
            )


def reweighed(codes: np.ndarray, shares: np.ndarray, say: float, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Divide the share of each voxel's two leading `codes` anew, and put the larger first.

    Each code gets `say` times its shares in the voxels across the faces, and is multiplied by its entry in `weights`
    unless one of the two has a weight of zero.
    """
    results = codes.copy(), shares.copy()
    over_slabs(_reweigh, codes.shape[1], codes, shares, F(say), weights, *results, voxels=codes.size)
    return results


@bare_kernel
def _reweigh(
    first: int,
    last: int,
    codes: np.ndarray,
    shares: np.ndarray,
    say: float,
    weights: np.ndarray,
    new_codes: np.ndarray,
    new_shares: np.ndarray,
) -> None:
    _, nz, ny, nx = codes.shape
    for z in range(first, last):
        for y in range(ny):
            for x in range(nx):
                if shares[1, z, y, x] <= 0:
                    continue
                winner, rival, lead, other = (
                    codes[0, z, y, x],
                    codes[1, z, y, x],
                    shares[0, z, y, x],
                    shares[1, z, y, x],
                )
                both = lead + other
                for k, j, i in (z - 1, y, x), (z + 1, y, x), (z, y - 1, x), (z, y + 1, x), (z, y, x - 1), (z, y, x + 1):
                    if 0 <= k < nz and 0 <= j < ny and 0 <= i < nx:
                        for rank in range(2):
                            code, share = codes[rank, k, j, i], say * shares[rank, k, j, i]
                            lead += share * F(code == winner)
                            other += share * F(code == rival)
                if weights[winner] > 0 and weights[rival] > 0:
                    lead, other = lead * weights[winner], other * weights[rival]
                if other > lead:
                    new_codes[0, z, y, x], new_codes[1, z, y, x], lead, other = rival, winner, other, lead
                scale = both / (lead + other)
                new_shares[0, z, y, x], new_shares[1, z, y, x] = scale * lead, scale * other
