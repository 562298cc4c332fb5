"""Finding the plane in which a scan is most nearly its own mirror image (Prada and Grupp, section 3.1.1)."""

from dataclasses import dataclass

import numpy as np

from atlascore.geometry import Image, LabelMap, Transform, resample_covered
from atlascore.geometry.resampling import kept_by
from atlascore.registration.grid_search import grid_search
from atlascore.registration.moments import FOREGROUND, Moments, softened

ANGLE_STEP = np.radians(12)
"""The paper's first grid of rotations."""

_COARSE_VOXELS, _FINE_VOXELS = 10_000, 70_000
_LEAST_MIRRORED = 0.4  # Share of the content that must have a mirror image in view. A sliver matches anything.


@dataclass(frozen=True)
class Plane:
    """A point and a unit normal, in LPS millimetres."""

    point: np.ndarray
    normal: np.ndarray

    def basis(self) -> np.ndarray:
        """Give a rotation whose columns are two directions within the plane and then the normal."""
        first = np.cross(np.eye(3)[np.argmin(np.abs(self.normal))], self.normal)
        first /= np.linalg.norm(first)
        return np.column_stack([first, np.cross(self.normal, first), self.normal])

    def reflection(self) -> np.ndarray:
        """Give the 4x4 matrix that mirrors points in the plane."""
        matrix = np.eye(4)
        matrix[:3] -= 2 * np.outer(self.normal, [*self.normal, -self.normal @ self.point])
        return matrix

    def nudged(self, amounts: np.ndarray, radius: float) -> "Plane":
        """Tilt by two small angles, and shift along the normal by a third amount of `radius`."""
        normal = self.basis() @ [amounts[0], amounts[1], 1]
        return Plane(self.point + amounts[2] * radius * self.normal, normal / np.linalg.norm(normal))


def symmetry_plane(image: Image, mask: LabelMap | None = None) -> Plane:
    """Turn a plane about each principal axis of a `prepared` volume, refine the best of each, and keep the best.

    The paper turns it about the longest axis only, which lies outside the plane when a scan is cropped.
    """
    coarse, fine = _Asymmetry(image, mask, _COARSE_VOXELS), _Asymmetry(image, mask, _FINE_VOXELS)
    content = Moments.of(fine.image, mask)
    axes, candidates = content.axes, []
    for axis in range(3):
        angles = np.arange(0, np.pi - 1e-6, ANGLE_STEP)
        normals = np.outer(np.cos(angles), axes[axis - 1]) + np.outer(np.sin(angles), axes[axis - 2])
        # A scan that is cropped on one side has its centre of mass beside the plane.
        shifts = content.radius * np.array([0, -0.15, 0.15, -0.3, 0.3])
        planes = (Plane(content.centre + shift * normal, normal) for normal in normals for shift in shifts)
        candidates.append(coarse.refined(min(planes, key=coarse), content.radius, ANGLE_STEP / 2, halvings=2))
    best = fine.refined(min(candidates, key=fine), content.radius, ANGLE_STEP / 8, halvings=3)
    return Plane(content.centre + (best.point - content.centre) @ best.normal * best.normal, best.normal)


class _Asymmetry:
    """One less the correlation of a small copy of the scan with its mirror image, where either has content."""

    def __init__(self, image: Image, mask: LabelMap | None, voxels: int) -> None:
        self.image, self.mask = softened(image, voxels), mask
        self.inside = kept_by(mask, self.image.grid)
        self.content = self.inside & (self.image.voxels > FOREGROUND)

    def __call__(self, plane: Plane) -> float:
        grid, reflection = self.image.grid, plane.reflection()
        mirrored, seen = resample_covered(self.image, grid, Transform.affine(reflection))
        seen &= self.inside & kept_by(self.mask, grid, reflection)
        if np.count_nonzero(seen & self.content) <= _LEAST_MIRRORED * np.count_nonzero(self.content):
            return 2.0
        seen &= self.content | (mirrored.voxels > FOREGROUND)
        own, other = (values - values.mean() for values in (self.image.voxels[seen], mirrored.voxels[seen]))
        return float(1 - (own * other).sum() / np.sqrt(max((own * own).sum() * (other * other).sum(), 1e-12)))

    def refined(self, plane: Plane, radius: float, step: float, halvings: int) -> Plane:
        amounts, _ = grid_search(
            lambda at: self(plane.nudged(at, radius)), np.zeros(3), step, reach=1, halvings=halvings
        )
        return plane.nudged(amounts, radius)
