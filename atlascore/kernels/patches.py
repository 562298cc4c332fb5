"""Comparing patches and voting with them, on one block of a scan.

A block is flat, and padded so that no patch or shift leaves it. A place or a shift is then one integer. `strides` are
the steps from one slice, row and column to the next. Label 0 means that a subject has nothing to say at that voxel.
"""

import numpy as np

from atlascore.kernels.jit import bare_kernel

F = np.float32
U = np.uint64
_MOST_SHIFTS = 4096


@bare_kernel
def _squares(
    out: np.ndarray, target: np.ndarray, image: np.ndarray, at: int, shift: int, stride: int, radius: int
) -> None:
    """Add up squared differences along one axis, for the run of voxels that starts at `at`."""
    t, a = target[at:], image[at + shift :]
    if radius == 0:
        for i in range(len(out)):
            out[i] = (t[i] - a[i]) ** 2
    for k in range(1, radius + 1):
        t0, a0 = target[at - k * stride :], image[at + shift - k * stride :]
        t1, a1 = target[at + k * stride :], image[at + shift + k * stride :]
        if k == 1:
            for i in range(len(out)):
                out[i] = (t[i] - a[i]) ** 2 + (t0[i] - a0[i]) ** 2 + (t1[i] - a1[i]) ** 2
        else:
            for i in range(len(out)):
                out[i] += (t0[i] - a0[i]) ** 2 + (t1[i] - a1[i]) ** 2


@bare_kernel
def _add_along(out: np.ndarray, values: np.ndarray, stride: int, radius: int) -> None:
    """Add up `2 * radius + 1` values, `stride` apart, from each place on."""
    if radius == 0:
        for i in range(len(out)):
            out[i] = values[i]
        return
    b, c = values[stride:], values[2 * stride :]
    if radius == 1:
        for i in range(len(out)):
            out[i] = values[i] + b[i] + c[i]
        return
    d, e = values[3 * stride :], values[4 * stride :]
    for i in range(len(out)):
        out[i] = values[i] + b[i] + c[i] + d[i] + e[i]
    for k in range(5, 2 * radius, 2):
        d, e = values[k * stride :], values[(k + 1) * stride :]
        for i in range(len(out)):
            out[i] += d[i] + e[i]


def search(
    target: np.ndarray,
    images: np.ndarray,
    strides: np.ndarray,
    radii: np.ndarray,
    places: np.ndarray,
    shifts: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Find, for each of the ascending `places` and each image, the shift whose patch is most like the target's.

    A shift costs the sum of squared differences; ties go to the earlier one. Gives the shifts and
    their costs, both (places, images). Whole slices are summed at once, which is far cheaper than patch by patch.
    """
    found, costs = np.empty((len(places), len(images)), np.int32), np.empty((len(places), len(images)), F)
    _search(target, images, strides, radii, places, shifts, np.empty((4, strides[0]), F), found, costs)
    return found, costs


@bare_kernel
def _search(
    target: np.ndarray,
    images: np.ndarray,
    strides: np.ndarray,
    radii: np.ndarray,
    places: np.ndarray,
    shifts: np.ndarray,
    planes: np.ndarray,
    found: np.ndarray,
    costs: np.ndarray,
) -> None:
    plane, row = strides[0], strides[1]
    deep, tall, cost, least = planes[0], planes[1], planes[2], planes[3]
    # Floats of one sign sort like their bits, so with the shift's index in the lowest bits one minimum finds both.
    cost_bits, least_bits, keep = cost.view(np.int32), least.view(np.int32), np.int32(-_MOST_SHIFTS)
    first = 0
    while first < len(places):
        last = first
        while last < len(places) and places[last] // plane == places[first] // plane:
            last += 1
        start, n = places[first], places[last - 1] - places[first] + 1
        reach = radii[1] * row + radii[2]
        for subject in range(len(images)):
            for i in range(n):
                least[i] = F(1e30)
            for k in range(len(shifts)):
                _squares(deep[: n + 2 * reach], target, images[subject], start - reach, shifts[k], plane, radii[0])
                _add_along(tall[: n + 2 * radii[2]], deep, row, radii[1])
                _add_along(cost[:n], tall, strides[2], radii[2])
                index = np.int32(k)
                for i in range(n):
                    least_bits[i] = min(least_bits[i], np.int32((cost_bits[i] & keep) | index))
            for place in range(first, last):
                found[place, subject] = shifts[least_bits[places[place] - start] & (_MOST_SHIFTS - 1)]
                costs[place, subject] = least[places[place] - start]
        first = last


@bare_kernel
def _products(errors: np.ndarray, n: int, out: np.ndarray) -> None:
    """Fill the lower triangle with the dot products of the first `n` rows. Both arrays have three rows to spare."""
    for i in range(0, n, 2):
        p, q = errors[i], errors[i + 1]
        for j in range(0, i + 2, 4):
            a, b, c, d = errors[j], errors[j + 1], errors[j + 2], errors[j + 3]
            pa = pb = pc = pd = qa = qb = qc = qd = F(0)
            for k in range(len(p)):
                pa, pb, pc, pd = pa + p[k] * a[k], pb + p[k] * b[k], pc + p[k] * c[k], pd + p[k] * d[k]
                qa, qb, qc, qd = qa + q[k] * a[k], qb + q[k] * b[k], qc + q[k] * c[k], qd + q[k] * d[k]
            out[i, j], out[i, j + 1], out[i, j + 2], out[i, j + 3] = pa, pb, pc, pd
            out[i + 1, j], out[i + 1, j + 1], out[i + 1, j + 2], out[i + 1, j + 3] = qa, qb, qc, qd


@bare_kernel
def _solve_for_ones(matrix: np.ndarray, n: int, out: np.ndarray) -> None:
    """Solve `matrix @ out = 1` by Cholesky's method, overwriting the lower triangle. The diagonal holds reciprocals."""
    for j in range(n):
        for i in range(j, n):
            rest = matrix[U(i), U(j)]
            for k in range(j):
                rest -= matrix[U(i), U(k)] * matrix[U(j), U(k)]
            matrix[U(i), U(j)] = F(1) / np.sqrt(rest) if i == j else rest * matrix[U(j), U(j)]
        rest = F(1)
        for k in range(j):
            rest -= matrix[U(j), U(k)] * out[U(k)]
        out[j] = rest * matrix[j, j]
    for j in range(n - 1, -1, -1):
        out[j] *= matrix[j, j]
        for k in range(j):
            out[U(k)] -= matrix[U(j), U(k)] * out[U(j)]


def joint_weights(
    target: np.ndarray,
    images: np.ndarray,
    labels: np.ndarray,
    places: np.ndarray,
    shifts: np.ndarray,
    patch: np.ndarray,
    ridge: float,
) -> np.ndarray:
    """Give the weights (places, images) that minimise the expected error of the vote (Wang et al. 2013).

    `patch` lists the offsets of a patch's voxels. The dependency of two images is the squared dot product of their
    absolute errors, and `ridge` times the smallest is added to the diagonal. The weights of a place add up to 1.
    """
    count, size = len(images), len(patch)
    weights = np.zeros((len(places), count), F)
    # Rows of a multiple of 32 leave the vector loop no remainder.
    errors, matrix = np.zeros((count + 3, -(-size // 32) * 32), F), np.zeros((count + 3, count + 3), F)
    work = errors, matrix, np.empty(size, F), np.empty(count, F), np.empty(count, np.int64)
    _joint_weights(target, images, labels, places, shifts, patch, ridge, *work, weights)
    return weights


@bare_kernel
def _joint_weights(
    target: np.ndarray,
    images: np.ndarray,
    labels: np.ndarray,
    places: np.ndarray,
    shifts: np.ndarray,
    patch: np.ndarray,
    ridge: float,
    errors: np.ndarray,
    matrix: np.ndarray,
    wanted: np.ndarray,
    solution: np.ndarray,
    voters: np.ndarray,
    weights: np.ndarray,
) -> None:
    count, size = len(images), len(patch)
    for place in range(len(places)):
        at, n = places[place], 0
        for k in range(size):
            wanted[k] = target[U(at + patch[k])]
        for subject in range(count):
            if labels[subject, at] != 0:
                there = at + shifts[place, subject]
                for k in range(size):
                    errors[U(n), k] = abs(images[subject, U(there + patch[k])] - wanted[k])
                voters[n] = subject
                n += 1
        _products(errors, n, matrix)
        least, most = F(1e30), F(1e-6)
        for i in range(n):
            least, most = min(least, matrix[i, i]), max(most, matrix[i, i])
        scale = F(1) / max(least, F(1e-4) * most)
        for i in range(n):
            for j in range(i + 1):
                matrix[i, j] = (matrix[i, j] * scale) ** 2
            # The second term keeps the matrix positive in float32 when poor patches are alike.
            matrix[i, i] += F(ridge) + F(1e-3) * matrix[i, i]
        _solve_for_ones(matrix, n, solution)
        total = F(0)
        for i in range(n):
            total += solution[i]
        for i in range(n):
            weights[place, voters[i]] = solution[i] / total


def count_votes(
    labels: np.ndarray,
    places: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    patch: np.ndarray,
    wanted: np.ndarray,
    kinds: int,
) -> tuple[np.ndarray, np.ndarray]:
    """Give the two leading labels at each `wanted` voxel, and their shares of the vote: both (wanted, 2).

    Every one of the `places` within `patch` of the voxel votes there, with its own weights and shifts. Labels are below
    `kinds`; ties go to the lower.
    """
    rows = np.full(labels.shape[1], -1, np.int32)
    rows[places] = np.arange(len(places))
    leaders, shares = np.zeros((len(wanted), 2), np.uint16), np.zeros((len(wanted), 2), F)
    # Four tallies in turn, so that an addition need not wait for the one before.
    _count_votes(labels, rows, shifts, weights, patch, wanted, np.zeros((4, kinds), F), leaders, shares)
    return leaders, shares


@bare_kernel
def _count_votes(
    labels: np.ndarray,
    rows: np.ndarray,
    shifts: np.ndarray,
    weights: np.ndarray,
    patch: np.ndarray,
    wanted: np.ndarray,
    tallies: np.ndarray,
    leaders: np.ndarray,
    shares: np.ndarray,
) -> None:
    kinds = tallies.shape[1]
    for voxel in range(len(wanted)):
        at = wanted[voxel]
        for offset in patch:
            place = rows[U(at + offset)]
            if place >= 0:
                for subject in range(len(labels)):
                    label = labels[subject, U(at + shifts[U(place), subject])]
                    tallies[U(subject & 3), label] += weights[U(place), subject]
        total = most = second = F(0)
        for label in range(kinds):
            tallies[0, label] += tallies[1, label] + tallies[2, label] + tallies[3, label]
        for label in range(1, kinds):
            votes = tallies[0, label]
            if votes > 0:
                total += votes
                if votes > most:
                    leaders[voxel, 0], leaders[voxel, 1], most, second = label, leaders[voxel, 0], votes, most
                elif votes > second:
                    leaders[voxel, 1], second = label, votes
        if total > 0:
            shares[voxel, 0], shares[voxel, 1] = most / total, second / total
        for k in range(4):
            for label in range(kinds):
                tallies[k, label] = 0
