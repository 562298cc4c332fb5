"""Each fast kernel against a slow, obvious version."""

import itertools

import numpy as np
import pytest
from scipy import ndimage

from atlascore.geometry import Grid, Image, Transform
from atlascore.kernels import fields, filters, information, sampling, steps
from atlascore.kernels.jit import using_cores
from atlascore.registration.metrics import VARIANCE_FLOOR, LocalCorrelation, MutualInformation
from atlascore.registration.pyramid import Level
from tests.helpers import smooth_field

SHAPES = [(1, 23, 37), (9, 14, 19), (2, 3, 4)]


def blobs(random, shape):
    values = ndimage.gaussian_filter(random.normal(size=shape), 2.5)
    return ((values - values.min()) / np.ptp(values)).astype(np.float32)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("sigmas", [(0, 0.5, 1), (1.3, 2, 0), (3, 0.8, 1.2)])
def test_convolution_equals_scipy_with_repeated_edges(shape, sigmas):
    values, taps = np.random.default_rng(0).random((2, *shape), np.float32), filters.gaussian_taps(sigmas)
    expected = values
    for axis, side in enumerate(taps):
        expected = ndimage.correlate1d(expected, np.r_[side[:0:-1], side], axis + 1, mode="nearest")
    np.testing.assert_allclose(filters.convolve(values, taps), expected, atol=1e-6)


def test_shrinking_takes_block_means_and_repeats_the_edge():
    values = np.random.default_rng(0).random((5, 7, 10), np.float32)
    expected = np.pad(values, [(0, 1), (0, 0), (0, 2)], "edge").reshape(3, 2, 7, 1, 4, 3).mean((1, 3, 5))
    np.testing.assert_allclose(filters.shrink(values, (2, 1, 3)), expected, atol=1e-6)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(("step", "shear"), [(1, 0), (0.5, 0), (-0.7, 0), (0.9, 0.1)])
@pytest.mark.parametrize("offset", [-1.25, 0.3])
def test_sampling_through_a_field_equals_scipy_on_every_fast_path(shape, step, shear, offset):
    random = np.random.default_rng(1)
    source = random.random(shape, np.float32)
    shifts = random.normal(size=(3, shape[0], shape[1] + 1, shape[2] + 2)).astype(np.float32)
    entry = np.array([[1, 0, 0, 0], [0, 0.8, shear, 0.4], [0, 0.1, step, offset]], np.float32)
    leave = (np.eye(4)[:3] + random.normal(0, 0.03, (3, 4))).astype(np.float32)
    at = entry[:, :3] @ np.indices(shape).reshape(3, -1) + entry[:, 3:]
    at = at + [ndimage.map_coordinates(part, at, order=1, mode="nearest") for part in shifts]
    at = leave[:, :3] @ at + leave[:, 3:]
    out, inside = np.empty(shape, np.float32), np.empty(shape, bool)
    sampling.sample_linear(source, sampling.Route(entry, shifts, leave), sampling.whole_rows(shape), out, inside)
    np.testing.assert_allclose(out.ravel(), ndimage.map_coordinates(source, at, order=1, mode="nearest"), atol=1e-4)
    assert (inside.ravel() == ((at.T >= -0.5) & (np.array(shape) - 0.5 > at.T)).all(1)).all()


def test_a_label_is_the_one_with_the_largest_interpolated_share():
    random, values = np.random.default_rng(2), np.array([0, 3, 70_000], np.uint32)
    source = values[random.integers(0, 3, (6, 7, 8))]
    entry = np.c_[0.77 * np.eye(3), [0.13, 0.21, 0.37]].astype(np.float32)
    route = sampling.Route(entry, sampling.NO_SHIFTS, entry)
    at = sampling.locate(route, source.shape)
    shares = [ndimage.map_coordinates((source == value) * 1.0, at, order=1) for value in values]
    assert (sampling.sample_labels(source, route, source.shape, linear=True) == values[np.argmax(shares, 0)]).all()


def test_the_worst_corner_is_the_lowest_one_sided_determinant():
    shifts = np.random.default_rng(3).normal(0, 0.3, (3, 3, 4, 5)).astype(np.float32)
    points = shifts + np.indices(shifts.shape[1:])
    for cell, found in np.ndenumerate(fields.worst_corners(shifts)):
        cube = points[(slice(None), *(slice(n, n + 2) for n in cell))]
        edges = [
            [
                cube[:, 1, j, i] - cube[:, 0, j, i],
                cube[:, k, 1, i] - cube[:, k, 0, i],
                cube[:, k, j, 1] - cube[:, k, j, 0],
            ]
            for k, j, i in itertools.product((0, 1), repeat=3)
        ]
        assert found == pytest.approx(np.linalg.det(edges).min(), abs=1e-5)


def test_a_first_order_step_is_close_to_true_composition():
    random, grid = np.random.default_rng(4), Grid.upright((16, 17, 18))
    shifts, step = smooth_field(random, grid, 2).shifts, smooth_field(random, grid, 0.4).shifts
    exact = step + [
        ndimage.map_coordinates(part, np.indices(grid.shape) + step, order=3, mode="nearest") for part in shifts
    ]
    found = 2 * step
    steps.compose_step(shifts, found, np.full(grid.shape, 3, np.float32), 1.0, np.ones(3))
    inner = np.s_[:, 1:-1, 1:-1, 1:-1]
    assert np.abs(found - exact)[inner].mean() < 0.2 * np.abs(shifts + step - exact)[inner].mean()


def test_the_joint_histogram_keeps_the_count_and_the_means():
    random = np.random.default_rng(5)
    a, b = random.random((2, 4, 9, 11), np.float32)
    counted = random.random(a.shape) < 0.7
    counts, centres = information.joint_histogram(a, b, counted), np.linspace(0, 1.25, information.BINS)
    assert counts.sum() == pytest.approx(counted.sum())
    assert centres @ counts @ centres == pytest.approx((a * b)[counted].sum(), rel=1e-5)


def test_local_correlation_equals_its_definition():
    random, grid = np.random.default_rng(6), Grid.upright((10, 12, 14))
    a, b = random.random((2, *grid.shape))

    def mean(values):
        return ndimage.uniform_filter(values, 5, mode="nearest")

    covariance = mean(a * b) - mean(a) * mean(b)
    variances = (mean(a * a) - mean(a) ** 2 + VARIANCE_FLOOR) * (mean(b * b) - mean(b) ** 2 + VARIANCE_FLOOR)
    metric = LocalCorrelation(Level(Image(grid, a), Image(grid, b), None, None), coarse=False)
    expected = (covariance * np.abs(covariance) / variances).mean()
    assert metric.value(metric.route(Transform.identity())) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("kind", [LocalCorrelation, MutualInformation])
@pytest.mark.parametrize("coarse", [False, True])
@pytest.mark.parametrize("shape", [(60, 64), (24, 26, 28)])
def test_the_gradient_of_a_metric_matches_finite_differences(kind, coarse, shape):
    random, grid = np.random.default_rng(7), Grid.upright(shape)
    fixed = blobs(random, grid.shape)
    level = Level(Image(grid, fixed), Image(grid, np.roll(fixed, (1, 1), (1, 2))), None, None)
    metric = kind(level, coarse=coarse)
    field = smooth_field(random, metric.cells, 0)
    metric.value(metric.route(Transform.deformable(np.eye(4), field)))
    gradient = metric.gradient().copy()
    direction = np.zeros_like(gradient)
    inner = np.s_[:, 3:-3, 3:-3, 3:-3] if grid.ndim == 3 else np.s_[:, :, 3:-3, 3:-3]
    direction[inner] = ndimage.gaussian_filter(gradient, (0, 2, 2, 2))[inner]
    direction *= 0.1 / np.abs(direction).max()
    values = []
    for sign in (1, -1):
        field.shifts[:] = sign * direction / metric.cell[2]
        values.append(metric.value(metric.route(Transform.deformable(np.eye(4), field))))
    assert (gradient * direction).sum() == pytest.approx((values[0] - values[1]) / 2, rel=0.15)


def test_kernels_give_the_same_bits_on_any_number_of_cores():
    random, grid = np.random.default_rng(8), Grid.upright((61, 60, 59))
    level = Level(Image(grid, blobs(random, grid.shape)), Image(grid, blobs(random, grid.shape)), None, None)
    transform, results = Transform.deformable(np.eye(4), smooth_field(random, grid, 2)), []
    for count in (1, 3):
        with using_cores(count):
            metric = LocalCorrelation(level, coarse=False)
            value = metric.value(metric.route(transform))
            results.append((value, metric.gradient().tobytes(), transform.field.inverted().shifts.tobytes()))
    assert results[0] == results[1]
