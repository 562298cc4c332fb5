"""How alike two images are under a transform, and which way each part should move to make them more so."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Image, Transform
from atlascore.kernels import correlation, filters, information, sampling, whole_pass
from atlascore.kernels.jit import over_slabs, threads_for
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import Level, halving

_RADIUS = 2
"""Of a window, in voxels. Thick slices get less."""
_RADIUS_IN_CELLS = 1.5
_OVERLAP_POWER = 0.35
_SLIVER = 0.4
"""An overlap below this share counts for ever less, since so few windows can match by chance."""
VARIANCE_FLOOR = 3e-5
"""Added to each window's variance, for intensities from 0 to 1, so that flat regions and their noise count little."""


class Metric(ABC):
    """A similarity at one level. Its gradient lies on `cells`: the level's voxels or, with `coarse`, blocks of them."""

    def __init__(self, level: Level, *, coarse: bool) -> None:
        grid = level.fixed.grid
        cz, cy, cx = halving(grid, 2 * grid.finest).tolist() if coarse else (1, 1, 1)
        self.level, self.cell = level, (cz, cy, cx)
        self.grid = grid.cropped(tuple(slice(0, n + -n % side) for n, side in zip(grid.shape, self.cell, strict=True)))
        self.cells = self.grid.coarsened(self.cell)
        self.fixed = _filled(level.fixed.voxels, self.grid.shape)
        self.wanted = np.ones(self.grid.shape, bool)
        if level.fixed_mask is not None:
            self.wanted = _filled(level.fixed_mask.voxels > 0.5, self.grid.shape)
        self.spans = sampling.whole_rows(self.grid.shape)
        self.warped, self.inside = np.zeros(self.grid.shape, np.float32), np.zeros(self.grid.shape, bool)
        self._scales = (grid.finest / grid.spacing * grid.spatial).astype(np.float32)
        self._gradient = np.zeros((3, *self.cells.shape), np.float32)

    def value(self, route: sampling.Route) -> float:
        """Give the similarity along a route from `grid` to the moving image. Higher is better."""
        if self.level.moving_mask is not None:
            sampling.sample_linear(self.level.moving_mask.voxels, route, self.spans, self.warped, self.inside)
            allowed = self.warped > 0.5
        sampling.sample_linear(self.level.moving.voxels, route, self.spans, self.warped, self.inside)
        if self.level.moving_mask is not None:
            self.inside &= allowed
        return self._compare()

    def gradient(self) -> np.ndarray:
        """Give the last value's derivative by a shift of each cell along its axes, in units of the finest spacing.

        The array is reused by the next call.
        """
        terms, factor = self._derivative()
        scales = self._scales * np.float32(factor / 2)
        correlation.pull(self.fixed, self.warped, self.inside, terms, self.spans, self.cell, scales, self._gradient)
        return self._gradient

    def value_and_gradient(self, route: sampling.Route) -> tuple[float, np.ndarray]:
        """Give both at once, which may be faster."""
        return self.value(route), self.gradient()

    def merit(self, value: float, matrix: np.ndarray) -> float:
        """Turn the last value into one that compares placings: the mean where both are known, times the overlap.

        The overlap is that of whichever image is covered more, so a small one gains nothing by being spread out.
        """
        overlap = max(self.overlap(), 1e-6)
        of_moving = overlap * abs(np.linalg.det(matrix[:3, :3])) * self.level.volume_ratio
        shared = min(max(overlap, of_moving), 1)
        return value / overlap * shared**_OVERLAP_POWER * min(shared / _SLIVER, 1)

    @abstractmethod
    def overlap(self) -> float:
        """Give the share of the fixed image that the last value could compare."""

    def route(self, transform: Transform) -> sampling.Route:
        """Give the route of a transform at this level."""
        return transform.route(self.grid, self.level.moving.grid)

    @abstractmethod
    def _compare(self) -> float:
        """Score `warped` against `fixed`."""

    @abstractmethod
    def _derivative(self) -> tuple[np.ndarray, float]:
        """Give the derivative by the warped intensities as `correlation.pull` takes it, and a factor for it."""


def _filled(voxels: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Repeat the last slice, row and column where `shape` has one more."""
    if voxels.shape == shape:
        return voxels
    (nz, ny, nx), out = voxels.shape, np.empty(shape, voxels.dtype)
    over_slabs(lambda first, last: np.copyto(out[first:last, :ny, :nx], voxels[first:last]), nz, voxels=out.size // 8)
    out[:nz, :ny, nx:] = out[:nz, :ny, nx - 1 : nx]
    out[:nz, ny:] = out[:nz, ny - 1 : ny]
    out[nz:] = out[nz - 1]
    return out


class LocalCorrelation(Metric):
    """The mean over windows of r * |r|. Windows where the fixed image is flat are skipped, which changes nothing."""

    signed = True

    def __init__(self, level: Level, *, coarse: bool) -> None:
        super().__init__(level, coarse=coarse)
        reach = np.minimum(_RADIUS, 1.25 * _RADIUS * self.grid.finest / self.grid.spacing)
        self._taps = filters.box_taps(np.where(np.array(self.cell) == 2, _RADIUS_IN_CELLS, reach) * self.grid.spatial)
        self._means, self._windows = (np.zeros((6, *self.cells.shape), np.float32) for _ in range(2))
        self._terms, self._forces = np.zeros_like(self._gradient), self._windows[3:]
        correlation.cell_means(
            self.fixed, self.fixed, self.wanted.copy(), self.wanted, self.spans, self.cell, self._means
        )
        share, plain, squared = filters.convolve(self._means[:3], self._taps, self._windows[:3])
        self._weights = self._means[0] * (squared * share - plain * plain > 0.01 * VARIANCE_FLOOR * share * share)
        self._total = max(self._overlap(), 1)
        self.spans = self._spans_around(self._weights)
        self._factor = 2 / (self._total * math.prod(self.cell))

    def overlap(self) -> float:
        """Count windows, not voxels."""
        return self._overlap() / self._total

    def _overlap(self) -> float:
        shares = np.maximum(self._windows[0] - np.float32(correlation.LEAST_SHARE), 0)
        return float((self._weights * shares).sum()) / (1 - correlation.LEAST_SHARE)

    def value_and_gradient(self, route: sampling.Route) -> tuple[float, np.ndarray]:
        """Give both at once. The bits are the same as from one after the other."""
        if self.level.moving_mask is not None or threads_for(self.fixed.size) > 1:
            return super().value_and_gradient(route)
        return self._whole_pass(route) / self._total, self._gradient

    @cached_property
    def _whole_pass(self) -> Callable[[sampling.Route], float]:
        images = self.fixed, self.level.moving.voxels, self.warped, self.inside, self.wanted
        arrays = self._weights, self._means, self._windows, self._terms, self._forces, self._gradient
        scales = self._scales * np.float32(self._factor / 2)
        return whole_pass.prepared(
            images, self.spans, self.cell, self._taps, arrays, VARIANCE_FLOOR, self.signed, scales
        )

    def _spans_around(self, weight: np.ndarray) -> np.ndarray:
        needed = filters.convolve(weight, filters.box_taps([len(taps) for taps in self._taps])) > 0
        ends = np.stack([needed.argmax(2), needed.shape[2] - needed[..., ::-1].argmax(2)], -1)
        ends[~needed.any(2)] = 0
        return (ends * self.cell[2]).astype(np.int32).repeat(self.cell[0], 0).repeat(self.cell[1], 1)

    def _compare(self) -> float:
        correlation.cell_means(self.fixed, self.warped, self.inside, self.wanted, self.spans, self.cell, self._means)
        filters.convolve(self._means, self._taps, self._windows)
        total = correlation.window_terms(self._windows, self._weights, VARIANCE_FLOOR, self.signed, self._terms)
        return total / self._total

    def _derivative(self) -> tuple[np.ndarray, float]:
        return filters.convolve(self._terms, self._taps, self._forces), self._factor


class UnsignedCorrelation(LocalCorrelation):
    """The mean over windows of r², to which it is all one which side of an edge is the brighter."""

    signed = False


class MutualInformation(Metric):
    """Mutual information of a smoothed joint histogram, in nats, times the share of the fixed image that is covered."""

    _SMOOTHING = filters.gaussian_taps([0, 1, 1])

    def __init__(self, level: Level, *, coarse: bool) -> None:
        super().__init__(level, coarse=coarse)
        self._total = max(int(np.count_nonzero(self.wanted)), 1)
        self._forces = np.zeros((1, *self.grid.shape), np.float32)

    def overlap(self) -> float:
        """Count voxels."""
        return np.count_nonzero(self.inside) / self._total

    def _compare(self) -> float:
        self.inside &= self.wanted
        counts = information.joint_histogram(self.fixed, self.warped, self.inside)
        joint = filters.convolve(counts[None], self._SMOOTHING)[0].astype(np.float64) + 1e-2
        self._pointwise = np.log(joint * joint.sum() / np.outer(joint.sum(1), joint.sum(0)))
        return float((joint * self._pointwise).sum()) / self._total

    def _derivative(self) -> tuple[np.ndarray, float]:
        slopes = np.gradient(filters.convolve(self._pointwise[None], self._SMOOTHING)[0], axis=1)
        information.look_up(slopes, self.fixed, self.warped, self.inside, self._forces[0])
        return self._forces, (information.BINS - 1) / 1.25 / self._total


METRICS: dict[str, type[Metric]] = {
    "correlation": LocalCorrelation,
    "mutual_information": MutualInformation,
}


def metrics_for(pair: Pair, config: Config) -> list[type[Metric]]:
    """Give the configured metric or, in place of correlation for unlike contrasts, two.

    The first follows edges whatever the drift, and serves the search. The last knows which side of an edge is which,
    and serves the affine fit. A deformation takes both.
    """
    if pair.unlike and config.metric == "correlation":
        return [UnsignedCorrelation, MutualInformation]
    return [METRICS[config.metric]]


def similarity(
    fixed: Image,
    moving: Image,
    transform: Transform | None = None,
    metric: str = "correlation",
    mask: np.ndarray | None = None,
    *,
    unlike: bool = False,
) -> float:
    """Score two prepared images under a transform, over the fixed voxels that `mask` marks.

    Local correlation gives 1 for a perfect match and 0 for none. What the moving image does not cover counts as none.
    """
    measure = (UnsignedCorrelation if unlike and metric == "correlation" else METRICS[metric])(
        Level(fixed, moving, None if mask is None else Image(fixed.grid, mask), None), coarse=True
    )
    return measure.value(measure.route(transform or Transform.identity()))


def fit_of(
    fixed: Image, warped: Image, wanted: np.ndarray | bool, covered: np.ndarray, metric: str, *, unlike: bool = False
) -> tuple[float, float]:
    """Give the similarity of two images on one grid where `warped` is covered, and the share of the content that is."""
    content = wanted & (fixed.voxels > 0.05)
    share = int(np.count_nonzero(content & covered)) / max(int(np.count_nonzero(content)), 1)
    return similarity(fixed, warped, None, metric, wanted & covered, unlike=unlike), share
