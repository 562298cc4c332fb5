"""Position and rotation, as distinct from size and shape."""

import numpy as np

from atlascore.geometry.grid import apply_matrix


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
