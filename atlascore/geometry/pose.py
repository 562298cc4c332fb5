"""Position and rotation, as distinct from size and shape."""

import numpy as np

from atlascore.geometry.grid import apply_matrix


def rotation(vector: np.ndarray) -> np.ndarray:
    """Give the 3x3 rotation about `vector` by its length in radians."""
    x, y, z = vector
    angle, cross = np.linalg.norm(vector), np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + np.sinc(angle / np.pi) * cross + np.sinc(angle / (2 * np.pi)) ** 2 / 2 * cross @ cross


def angle_of(linear: np.ndarray) -> float:
    """Give the angle in degrees by which a 3x3 matrix turns."""
    return float(np.degrees(np.arccos(np.clip((np.trace(nearest_rotation(linear)) - 1) / 2, -1, 1))))


def nearest_rotation(linear: np.ndarray) -> np.ndarray:
    """Give the orthogonal factor of a 3x3 matrix's polar decomposition."""
    left, _, right = np.linalg.svd(linear)
    return left @ right


def typical_rotation(rotations: np.ndarray) -> np.ndarray:
    """Give the geometric median of rotations (n, 3, 3), which a few scans in another pose do not move."""
    median = rotations.mean(0)
    for _ in range(30):
        gaps = np.linalg.norm(rotations - median, axis=(1, 2))
        median = np.average(rotations, 0, 1 / np.maximum(gaps, 1e-6))
    return nearest_rotation(median) if np.linalg.det(median) * np.linalg.det(rotations[0]) > 0.01 else rotations[0]


def about(linear: np.ndarray, here: np.ndarray, there: np.ndarray) -> np.ndarray:
    """Give the 4x4 matrix with this linear part that takes the point `here` to `there`."""
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = linear, there - linear @ here
    return matrix


def rigid_part(matrix: np.ndarray, centre: np.ndarray) -> np.ndarray:
    """Give the rigid map nearest to an affine one that agrees with it at `centre`."""
    return about(nearest_rotation(matrix[:3, :3]), centre, apply_matrix(matrix, centre))


def fitted_to_points(here: np.ndarray, there: np.ndarray, ndim: int, *, scaling: bool) -> np.ndarray:
    """Give the 4x4 turn, shift and perhaps scaling that best takes points (n, 3) to others.

    Points too few or too nearly in line to fix a turn give a shift alone.
    """
    ours, theirs = ((points - points.mean(0))[:, :ndim] for points in (here, there))
    left, spreads, right = np.linalg.svd(theirs.T @ ours)
    linear = np.eye(3)
    if spreads[ndim - 2] > 1e-3 * spreads[0]:
        signs = np.r_[np.ones(ndim - 1), np.sign(np.linalg.det(left @ right))]
        linear[:ndim, :ndim] = left * signs @ right * (spreads @ signs / np.square(ours).sum() if scaling else 1)
    return about(linear, here.mean(0), there.mean(0))
