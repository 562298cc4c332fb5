"""Bending energy: the squared second derivatives of a deformation, integrated (Park et al. 2005, equation 1).

The energy has no unit in 2D and is in millimetres in 3D. Its square root is the distance between two images.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from atlascore.geometry import Field, LabelMap, Transform
from atlascore.geometry.resampling import kept_by
from atlascore.kernels import filters
from atlascore.registration.spline import SplineBasis, SplineField

_MOST_COORDINATES = 2**15


def bending_energy(transform: Transform, region: LabelMap | None = None) -> float:
    """Give the energy of a transform's field; its matrices bend nothing and are left out.

    A thin-plate spline has a closed form, over all space. Any other field is summed over its grid, or over `region`.
    """
    if transform.field is None:
        return 0.0
    if isinstance(transform.field, SplineField):
        return transform.field.bending_energy()
    return sum(float(np.square(terms).sum(dtype=np.float64)) for terms in _second_derivatives(transform.field, region))


def bending_coordinates(field: Field, region: LabelMap | None = None, seed: int = 0) -> np.ndarray:
    """Give a short vector, linear in the field, whose squared length is the field's bending energy.

    For fields on one grid, or splines on the same control points, the distance between two vectors is therefore that
    between the fields. A long vector is folded with random signs, which changes distances by about 0.4%.
    """
    if isinstance(field, SplineField):
        strengths, warps = np.linalg.eigh(SplineBasis(field.control_points).bending)
        return ((warps * np.sqrt(np.maximum(strengths, 0))).T @ field.moves).astype(np.float32).ravel()
    random, folded, used = np.random.default_rng(seed), np.zeros(_MOST_COORDINATES), 0
    for terms in _second_derivatives(field, region):
        signed = terms.ravel() * (2 * random.integers(2, size=terms.size, dtype=np.int8) - 1)
        folded += np.bincount(np.arange(used, used + terms.size) % len(folded), signed, len(folded))
        used += terms.size
    return folded[:used].astype(np.float32)


def at_scale(field: Field, sigma: float) -> Field:
    """Give what bends in a field on scales above `sigma` millimetres. A spline is smooth already and stays as it is.

    Second derivatives weigh fine ripples most, and those of a dense field follow noise rather than shape.
    """
    if isinstance(field, SplineField) or sigma == 0:
        return field
    grid, shifts = field.grid, field.shifts.copy()
    # The filter repeats the edges, which would bend a linear trend.
    for along in (index - index.mean() for index in np.indices(grid.shape, np.float32, sparse=True) if index.size > 1):
        shifts -= along * ((shifts * along).mean((1, 2, 3), keepdims=True) / (along**2).mean())
    return Field(grid, filters.convolve(shifts, filters.gaussian_taps(sigma / grid.spacing * grid.spatial)))


def measurable(transform: Transform, region: LabelMap, smoothing: float) -> Field:
    """Give the field that a distance is measured on: `at_scale`, for a share `smoothing` of the region's width."""
    width = (np.count_nonzero(region.voxels) * region.grid.voxel_volume) ** (1 / region.grid.ndim)
    return at_scale(transform.field or Field.zero(region.grid), smoothing * width)


def bending_distance(transform: Transform, region: LabelMap, smoothing: float) -> float:
    """Give the distance between the two images that a transform aligns."""
    return bending_energy(Transform.of(measurable(transform, region, smoothing)), region) ** 0.5


def _second_derivatives(field: Field, region: LabelMap | None) -> Iterator[np.ndarray]:
    """Yield each second derivative (components, nodes) by central differences, scaled so that squares sum to energy."""
    grid = field.grid
    axes = np.flatnonzero(grid.spatial)
    millimetres = field.shifts[axes] * grid.spacing[axes, None, None, None].astype(np.float32)
    inside = kept_by(region, grid)
    for first, second in itertools.combinations_with_replacement(axes, 2):
        differences = np.diff(np.diff(millimetres, axis=first + 1), axis=second + 1)
        where = tuple(
            slice((n - m) // 2, (n - m) // 2 + m) for n, m in zip(grid.shape, differences.shape[1:], strict=True)
        )
        times = 1 if first == second else 2
        scale = np.sqrt(times * grid.voxel_volume) / (grid.spacing[first] * grid.spacing[second])
        yield differences[:, inside[where]] * np.float32(scale)
