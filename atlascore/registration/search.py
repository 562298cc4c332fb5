"""Where one scan may lie in another: every shift at once by FFT (after Padfield 2012), for each of many turns."""

import itertools
from dataclasses import dataclass
from functools import cache

import numpy as np

from atlascore.geometry import Grid, Image, Transform, resample_covered
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.pose import about, rotation
from atlascore.kernels import filters

_SMALLER_VOXELS = {2: 1200, 3: 3000}
"""The smaller scan is sketched in about so many voxels, unless the larger would then have more than the next."""
_LARGER_VOXELS = {2: 60_000, 3: 200_000}
_FAINT = 0.02
"""Local contrast, on the scale from 0 to 1, below which a region counts as flat."""
_OVERHANG = 0.6
"""Share of the smaller scan that may lie beyond the larger along an axis."""
_FAST_SIZES = np.array(sorted(2**a * b for a in range(14) for b in (1, 3, 5, 9, 15)))
_AXES = (-3, -2, -1)


@dataclass(frozen=True)
class Sketch:
    """A scan in few cubic voxels: its detail and the strength of its edges, each scaled by its local contrast.

    Both are zero where the scan is flat or unknown, so a sum of products counts matching detail and nothing else.
    """

    detail: Image
    edges: Image

    @classmethod
    def of(cls, image: Image, known: Image | None, pitch: float) -> "Sketch":
        """Sketch a prepared image at `pitch` millimetres, within the share of each voxel that is `known`."""
        own = image.grid
        nz, ny, nx = np.where(own.spatial, np.maximum(np.round(own.spacing * np.array(own.shape) / pitch * 2), 2), 1)
        grid = Grid((nz, ny, nx), np.where(own.spatial, pitch / 2, 1), np.zeros(3), own.axes)
        grid = Grid(grid.shape, grid.spacing, own.centre - grid.centre, own.axes)
        factors = np.maximum(pitch / 2 / own.spacing + 0.3, 1).astype(int)
        values = resample_covered(image.shrunk(factors), grid)[0].voxels
        weight = np.ones_like(values) if known is None else resample_covered(known, grid)[0].voxels
        slopes = [np.gradient(values, axis=axis) for axis in np.flatnonzero(own.spatial)]
        strength = np.sqrt(sum(slope * slope for slope in slopes))
        return cls(*(_standardised(Image(grid, part), weight) for part in (values, 2 * strength)))


def _standardised(fine: Image, known: np.ndarray) -> Image:
    weight = Image(fine.grid, known).shrunk(2)
    taps = filters.gaussian_taps(1.8 * fine.grid.spatial)

    def around(values: np.ndarray) -> np.ndarray:
        return filters.convolve(values * weight.voxels, taps) / (filters.convolve(weight.voxels, taps) + 1e-6)

    values = Image(fine.grid, fine.voxels * known).shrunk(2).voxels / (weight.voxels + 1e-6)
    detail = values - around(values)
    return Image(weight.grid, weight.voxels * detail / np.sqrt(around(detail * detail) + _FAINT**2))


def pitch_for(smaller: Grid, larger: Grid) -> float:
    """Give the voxel size at which to sketch both scans."""
    ndim = smaller.ndim
    sizes = ((smaller, _SMALLER_VOXELS), (larger, _LARGER_VOXELS))
    return max((grid.size * grid.voxel_volume / voxels[ndim]) ** (1 / ndim) for grid, voxels in sizes)


class Search:
    """Finds the best shifts of the fixed sketch, turned and scaled, within the moving one."""

    def __init__(self, fixed: Sketch, moving: Sketch) -> None:
        self._fixed, self._moving = fixed, moving
        self._spectra: dict[tuple[int, ...], np.ndarray] = {}

    def best(self, linear: np.ndarray, count: int = 1) -> list[tuple[float, np.ndarray]]:
        """Give the scores and 4x4 matrices of the `count` best distinct shifts, for one linear part."""
        lattice, own = self._moving.detail.grid, self._fixed.detail.grid
        matrix = about(linear, own.centre, lattice.centre)
        box = lattice.box_around(apply_matrix(matrix, own.corners()))
        block, back = lattice.cropped(box), Transform.affine(np.linalg.inv(matrix))
        turned = [resample_covered(part, block, back) for part in (self._fixed.detail, self._fixed.edges)]
        values = np.stack([image.voxels * covered for image, covered in turned])
        extents, room = np.array(block.shape), np.array(lattice.shape)
        least = np.maximum(extents, room) + _OVERHANG * np.minimum(extents, room) * lattice.spatial
        shape = tuple(_FAST_SIZES[np.searchsorted(_FAST_SIZES, least.astype(int))].tolist())
        sums = np.fft.irfftn(self._spectrum(shape) * np.fft.rfftn(values, shape, _AXES).conj(), shape, _AXES)
        # Another contrast may reverse the detail, but keeps the edges.
        scores = (np.maximum(sums[0], -0.7 * sums[0]) + sums[1]) / np.sqrt(abs(np.linalg.det(linear)))
        found = []
        for _ in range(count):
            peak = np.array(np.unravel_index(scores.argmax(), shape))
            middle = (room - extents) // 2
            corner = (peak - middle + np.array(shape) // 2) % shape - np.array(shape) // 2 + middle
            shifted = matrix.copy()
            shifted[:3, 3] += apply_matrix(lattice.to_world, corner) - block.origin
            found.append((float(scores[tuple(peak)]), shifted))
            scores[np.ix_(*(np.arange(at - 2, at + 3) % n for at, n in zip(peak, shape, strict=True)))] = -np.inf
        return found

    def _spectrum(self, shape: tuple[int, ...]) -> np.ndarray:
        if shape not in self._spectra:
            values = np.stack([self._moving.detail.voxels, self._moving.edges.voxels])
            self._spectra[shape] = np.fft.rfftn(values, shape, _AXES)
        return self._spectra[shape]


@cache
def turns(ndim: int) -> list[np.ndarray]:
    """Give rotations of an array's axes: by each 30 degrees about each axis, and all others that keep a cube."""
    if ndim == 2:
        return [rotation(np.array([angle, 0, 0])) for angle in np.radians(range(20, 360, 20))]
    found = [rotation(angle * axis) for axis in np.eye(3) for angle in np.radians(range(30, 360, 30))]
    signs = list(itertools.product((1, -1), repeat=3))
    cube = [np.eye(3)[list(order)] * sign for order in itertools.permutations(range(3)) for sign in signs]
    return found + [turn for turn in cube if np.linalg.det(turn) > 0 and turn.diagonal().max() < 1]
