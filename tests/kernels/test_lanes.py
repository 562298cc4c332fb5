"""The kernels that work on eight voxels at once: every width of row, every path, and the ends of their arrays."""

import numpy as np
import pytest
from scipy import ndimage

from atlascore.geometry import Grid, Image, Transform
from atlascore.kernels import correlation, filters, inverses, sampling
from atlascore.registration.metrics import LocalCorrelation
from atlascore.registration.pyramid import Level
from tests.helpers import smooth_field

WIDTHS = [1, 2, 3, 7, 8, 9, 15, 16, 17, 26]


def fenced(values):
    """Copy into the middle of a buffer of NaN, which spoils whatever reads it, and shows whatever writes to it."""
    buffer = np.full(values.size + 64, np.nan, np.float32)
    buffer[32:-32] = values.ravel()
    return buffer[32:-32].reshape(values.shape)


def assert_fence_whole(values):
    assert np.isnan(values.base[:32]).all()
    assert np.isnan(values.base[-32:]).all()


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("sigma", [0.5, 0.9, 1.2, 4.5])
def test_filters_equal_scipy(width, sigma):
    values, taps = fenced(np.random.default_rng(width).random((2, 3, 5, width))), filters.gaussian_taps([sigma] * 3)
    expected = values
    for axis, side in enumerate(taps):
        expected = ndimage.correlate1d(expected, np.r_[side[:0:-1], side], axis + 1, mode="nearest")
    out = filters.convolve(values, taps, fenced(values))
    np.testing.assert_allclose(out, expected, atol=1e-6)
    assert_fence_whole(out)


@pytest.mark.parametrize("width", WIDTHS)
@pytest.mark.parametrize("step", [1, 0.5, 0.8])
@pytest.mark.parametrize("offset", [-40, -2.75, 0, 0.6, 5.25, 40])
def test_sampling_fills_exactly_its_spans_wherever_the_field_lies(width, step, offset):
    random, shape = np.random.default_rng(width), (3, 4, width)
    source, shifts = fenced(random.random(shape)), fenced(random.normal(size=(3, 3, 4, 11)))
    entry = np.array([[1, 0, 0, 0.3], [0, 1, 0, 0.7], [0, 0, step, offset]], np.float32)
    leave = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, -offset]], np.float32)
    at = entry[:, :3] @ np.indices(shape).reshape(3, -1) + entry[:, 3:]
    at = at + [ndimage.map_coordinates(part, at, order=1, mode="nearest") for part in shifts] + leave[:, 3:]
    spans = np.sort(random.integers(0, width + 1, (3, 4, 2), np.int32))
    spans[-1, -1] = 0, width
    out = fenced(np.full(shape, -1))
    sampling.sample_linear(source, sampling.Route(entry, shifts, leave), spans, out, np.empty(shape, bool))
    wanted = (spans[..., :1] <= np.arange(width)) & (np.arange(width) < spans[..., 1:])
    expected = ndimage.map_coordinates(source, at, order=1, mode="nearest").reshape(shape)
    np.testing.assert_allclose(out, np.where(wanted, expected, -1), atol=1e-4)
    assert_fence_whole(out)


def test_points_that_are_no_numbers_do_not_disturb_the_others():
    points = np.array([[np.nan, np.inf, -np.inf, 1e30, 1]] * 3, np.float32)
    assert sampling.sample_at(np.arange(27).reshape(1, 3, 3, 3), points)[0, -1] == 13


@pytest.mark.parametrize("width", [2, 6, 8, 10, 18])
@pytest.mark.parametrize("cell", [(1, 1, 1), (2, 2, 2), (1, 2, 2), (2, 1, 2), (2, 2, 1)])
def test_sums_by_cell_equal_numpy(width, cell):
    random, shape = np.random.default_rng(width), (4, 6, width)
    cells = [n // side for n, side in zip(shape, cell, strict=True)]
    fixed, warped, terms = (
        fenced(random.random(shape)),
        fenced(random.random(shape)),
        fenced(random.random((3, *cells))),
    )
    inside, spans, out = random.random(shape) < 0.8, sampling.whole_rows(shape), fenced(terms)

    def sums(values):
        return values.reshape(np.column_stack([cells, cell]).ravel()).sum((1, 3, 5))

    wanted, means = random.random(shape) < 0.8, fenced(np.zeros((6, *cells)))
    known = inside & wanted
    correlation.cell_means(fixed, warped, inside, wanted, spans, cell, means)
    products = 1, fixed, fixed * fixed, warped, warped * warped, fixed * warped
    np.testing.assert_allclose(means * np.prod(cell), [sums(known * product) for product in products], atol=1e-5)
    np.testing.assert_array_equal(inside, known)
    assert_fence_whole(means)
    correlation.pull(fixed, warped, inside, terms, spans, cell, np.array([1, 2, 3], np.float32), out)
    a, b, c = np.kron(terms, np.ones((1, *cell)))
    slopes = [ndimage.correlate1d(warped, [-1, 0, 1], axis, mode="nearest") * (axis + 1) for axis in range(3)]
    np.testing.assert_allclose(out, [sums((a * fixed + b * warped + c) * inside * s) for s in slopes], atol=1e-4)
    assert_fence_whole(out)


@pytest.mark.parametrize("shape", [(30, 5), (20, 21), (9, 10, 3), (12, 13, 19)])
def test_the_inverse_leads_back_to_every_node(shape):
    grid = Grid.upright(shape)
    shifts = fenced(smooth_field(np.random.default_rng(0), grid, 2).unfolded().shifts)
    back = inverses.invert(shifts)
    there = [ndimage.map_coordinates(part, np.indices(grid.shape) + back, order=1, mode="nearest") for part in shifts]
    assert np.abs(shifts).max() > 0.5
    assert np.abs(back + there).max() < 0.02


def test_round_trips_start_from_the_nearest_voxel_and_count_in_voxels():
    there, back = np.random.default_rng(1).normal(0, 0.5, (2, 3, 5, 6, 11)).astype(np.float32)
    to_voxels = np.diag([2.0, 2, 2, 1])
    to_voxels[:3, 3] = -4.3
    start = points = (np.rint(2 * np.indices(there.shape[1:]) - 4.3) + 4.3) / 2
    for field in (there, back):
        points = points + [ndimage.map_coordinates(part, points, order=1, mode="nearest") for part in field]
    for box in (np.s_[0:5, 0:6, 0:11], np.s_[1:4, 2:5, 1:10], np.s_[2:3, 0:6, 4:7]):
        expected = np.zeros(there.shape[1:])
        expected[box] = 4 * ((points - start) ** 2).sum(0)[box]
        np.testing.assert_allclose(inverses.round_trips(there, back, to_voxels, box), expected, atol=1e-4)


@pytest.mark.parametrize("shape", [(31, 37), (9, 14, 19)])
@pytest.mark.parametrize("coarse", [False, True])
def test_the_single_call_gives_the_bits_of_its_parts(shape, coarse):
    random, grid = np.random.default_rng(2), Grid.upright(shape)
    level = Level(Image(grid, random.random(grid.shape)), Image(grid, random.random(grid.shape)), None, None)
    whole, parts = (LocalCorrelation(level, coarse=coarse) for _ in range(2))
    route = whole.route(Transform.deformable(np.eye(4), smooth_field(random, whole.cells, 1)))
    value, gradient = whole.value_and_gradient(route)
    assert value == parts.value(route)
    assert gradient.any()
    assert gradient.tobytes() == parts.gradient().tobytes()
