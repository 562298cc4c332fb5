"""Linear registration by global correlation, one group of transforms after another (Prada and Grupp, section 3.2).

Every group is searched in its Lie algebra: a step is the matrix exponential of a weighted sum of the group's
generators. So a rigid step is exactly rigid, and no step can mirror the image.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm, expm_frechet
from scipy.optimize import minimize

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.geometry import Image, Transform
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.resampling import kept_by
from atlascore.kernels.global_correlation import correlation_sums
from atlascore.registration.moments import Moments, softened
from atlascore.registration.pairs import Pair

STAGES = ("translation", "rigid", "scale", "linear", "affine")

_LEVEL_VOXELS = {2: (2_000, 16_000), 3: (20_000, 70_000)}  # On a 1 mm brain, the paper's factors of 6 and 4.
_FLAT = 1e-10  # Variance below which an image shows nothing.


def register(pair: Pair, config: Config) -> Transform:
    """Run every stage on a coarse copy, then the last again on a finer one. Engine rigid stops after stage rigid."""
    if config.metric != "correlation":
        raise InputError(
            f"affine.optimiser=staged works by global correlation and cannot use metric={config.metric}. "
            "Leave one of the two settings at its default."
        )
    stages = STAGES[:2] if config.engine == "rigid" else STAGES
    coarse, fine = _LEVEL_VOXELS[pair.fixed.grid.ndim]
    fixed, moving = softened(pair.fixed, coarse), softened(pair.moving, coarse)
    content = Moments.of(fixed, pair.fixed_mask)
    fits = _centred(fixed, moving, pair) if pair.start is None else [pair.matrix]
    for stage in stages:
        fits = [_improved(GlobalCorrelation.of(fixed, moving, pair, fit), fit, stage, content) for fit in fits]
    matrix = best_fit(fits, fixed, moving, pair)
    if not pair.quick:
        fixed, moving = softened(pair.fixed, fine), softened(pair.moving, fine)
        matrix = _improved(GlobalCorrelation.of(fixed, moving, pair, matrix), matrix, stages[-1], content)
    return Transform.affine(matrix)


@dataclass(frozen=True)
class GlobalCorrelation:
    """Pearson's correlation of the fixed voxels with the moving image, as a function of the map between them."""

    samples: np.ndarray
    """Rows of x, y, z, 1 and the fixed value less its mean."""
    moving: Image

    @classmethod
    def of(cls, fixed: Image, moving: Image, pair: Pair, matrix: np.ndarray) -> "GlobalCorrelation":
        """Take the voxels that lie in both of the pair's masks under `matrix`. A held set keeps it smooth."""
        inside = kept_by(pair.fixed_mask, fixed.grid) & kept_by(pair.moving_mask, fixed.grid, matrix)
        points, values = apply_matrix(fixed.grid.to_world, np.argwhere(inside)), fixed.voxels[inside].astype(float)
        return cls(np.column_stack([points, np.ones_like(values), values - values.sum() / max(len(values), 1)]), moving)

    def __call__(self, matrix: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the correlation and its gradient with respect to the 4x4 matrix. Both are 0 where an image is flat."""
        to_index, count = self.moving.grid.to_index, max(len(self.samples), 1)
        sums, derivatives = correlation_sums(self.samples, self.moving.voxels, (to_index @ matrix)[:3].copy())
        (mean, square, covariance), (of_mean, of_square, of_covariance) = sums / count, derivatives / count
        fixed_variance, variance = np.square(self.samples[:, 4]).sum() / count, square - mean**2
        if min(fixed_variance, variance) < _FLAT:
            return 0.0, np.zeros((4, 4))
        spread = np.sqrt(fixed_variance * variance)
        gradient = (of_covariance - covariance * (of_square - 2 * mean * of_mean) / (2 * variance)) / spread
        return float(covariance / spread), to_index[:3].T @ gradient


def generators(stage: str, ndim: int) -> np.ndarray:
    """Give a basis (parameters, 4, 4) of the Lie algebra of a stage's group."""
    unit, axes = np.eye(16).reshape(4, 4, 4, 4), range(ndim)
    shifts = [unit[row, 3] for row in axes]
    turns = [unit[row, column] - unit[column, row] for row, column in itertools.combinations(axes, 2)]
    scales = [unit[row, row] for row in axes]
    linear = [unit[row, column] for row in axes for column in axes]
    return np.array(dict(zip(STAGES, (shifts, turns + shifts, scales, linear, linear + shifts), strict=True))[stage])


def best_fit(fits: Iterable[np.ndarray], fixed: Image, moving: Image, pair: Pair) -> np.ndarray:
    """Give the matrix under which two small copies of the pair's images correlate best."""
    return max(fits, key=lambda fit: GlobalCorrelation.of(fixed, moving, pair, fit)(fit)[0])


def _centred(fixed: Image, moving: Image, pair: Pair) -> list[np.ndarray]:
    """Match the centres of mass, both with and without any masks: two masks need not outline the same part."""
    shifts = []
    for fixed_mask, moving_mask in dict.fromkeys([(pair.fixed_mask, pair.moving_mask), (None, None)]):
        shifts.append(np.eye(4))
        shifts[-1][:3, 3] = Moments.of(moving, moving_mask).centre - Moments.of(fixed, fixed_mask).centre
    return shifts


def _improved(correlation: GlobalCorrelation, matrix: np.ndarray, stage: str, content: Moments) -> np.ndarray:
    """Maximise the correlation by BFGS over the steps of one group, taken about the fixed image's centre of mass."""
    frame = np.diag([content.radius] * 3 + [1.0])
    frame[:3, 3] = content.centre
    # One unit of any parameter moves the content by about a tenth of its radius, which is BFGS's first trial.
    basis = 0.1 * frame @ generators(stage, correlation.moving.grid.ndim) @ np.linalg.inv(frame)

    def cost(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        step = np.tensordot(parameters, basis, 1)
        value, gradient = correlation(matrix @ expm(step))
        through_exponential = expm_frechet(step.T, matrix.T @ gradient, compute_expm=False)
        return -value, -np.tensordot(basis, through_exponential, 2)

    options = {"gtol": 1e-4, "xrtol": 1e-3, "maxiter": 60}
    best = minimize(cost, np.zeros(len(basis)), jac=True, method="BFGS", options=options)
    result = matrix @ expm(np.tensordot(best.x, basis, 1))
    result[3] = 0, 0, 0, 1
    return result
