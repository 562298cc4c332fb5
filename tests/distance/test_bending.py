import itertools

import numpy as np
import pytest
from scipy.interpolate import RBFInterpolator

from atlascore.distance.bending import at_scale, bending_coordinates, bending_distance, bending_energy
from atlascore.geometry import Field, Grid, LabelMap, Transform
from atlascore.geometry.grid import apply_matrix
from atlascore.registration.spline import SplineBasis, SplineField


def places(grid):
    return apply_matrix(grid.to_world, np.moveaxis(np.indices(grid.shape), 0, -1))


def as_transform(field):
    return Transform.deformable(np.eye(4), field)


def random_spline(ndim, seed=0):
    random = np.random.default_rng(seed)
    points = 10.0 * np.array(list(itertools.product((-1, 0, 1), repeat=ndim)))
    return points + random.uniform(-1, 1, points.shape), random.normal(0, 0.5, points.shape)


def scipy_spline(points, moves):
    return RBFInterpolator(points, moves, kernel="thin_plate_spline" if points.shape[1] == 2 else "linear", degree=1)


def bump(grid, sigma, direction=(1.0, 0.0, 0.0), offset=0.0):
    squared = ((places(grid) - grid.centre - [offset, 0, 0]) ** 2).sum(-1)
    return Field.from_millimetres(grid, np.exp(-squared / (2 * sigma**2))[..., None] * direction)


@pytest.mark.parametrize("ndim", [2, 3])
def test_the_spline_is_the_one_that_scipy_interpolates(ndim):
    points, moves = random_spline(ndim)
    asked = np.random.default_rng(1).uniform(-20, 20, (50, ndim))
    np.testing.assert_allclose(SplineBasis(points).at(asked, moves), scipy_spline(points, moves)(asked), atol=1e-5)


@pytest.mark.parametrize("ndim", [2, 3])
def test_closed_form_energy_agrees_with_numerical_integration(ndim):
    points, moves = random_spline(ndim)
    spline, random, count, step = scipy_spline(points, moves), np.random.default_rng(2), 40_000, 1e-3
    # Sampling densely around each control point, with a long tail, copes with the singularities and all of space.
    directions = random.normal(size=(count, ndim))
    shares = random.random((count, 1))
    asked = points[random.integers(len(points), size=count)]
    asked += 4 * shares / (1 - shares) * directions / np.linalg.norm(directions, axis=1, keepdims=True)
    radii = np.linalg.norm(asked[:, None] - points, axis=2)
    density = (4 / (4 + radii) ** 2 / (2 * np.pi * (ndim - 1) * radii ** (ndim - 1))).mean(1)
    useful = (radii.min(1) < 300) & (radii.min(1) > 10 * step)
    asked, squares = asked[useful], 0
    for a, b in itertools.combinations_with_replacement(step * np.eye(ndim), 2):
        second = spline(asked + a + b) - spline(asked + a - b) - spline(asked - a + b) + spline(asked - a - b)
        squares += (1 if a @ b else 2) * ((second / (4 * step**2)) ** 2).sum(1)
    field = SplineField.sampled(Grid.upright((4,) * ndim), points, moves)
    assert bending_energy(as_transform(field)) == pytest.approx((squares / density[useful]).sum() / count, rel=0.02)


def test_a_spline_bends_alike_in_closed_form_and_as_a_plain_field():
    spline = SplineField.sampled(Grid.upright((321, 321), 0.5, (-80, -80, 0)), *random_spline(2))
    plain = Field(spline.grid, spline.shifts)
    assert bending_energy(as_transform(plain)) == pytest.approx(bending_energy(as_transform(spline)), rel=0.03)


@pytest.mark.parametrize(("shape", "spacing"), [((90, 60), (0.6, 0.9)), ((40, 60, 50), (1.2, 0.8, 1.0))])
def test_energy_of_a_gaussian_bump_is_the_analytic_one(shape, spacing):
    ndim, sigma = len(shape), 6.0
    exact = ndim * (ndim + 2) / 4 * np.pi ** (ndim / 2) * sigma ** (ndim - 4)
    field = bump(Grid.upright(shape, spacing), sigma, (0.6, 0.8, 0))
    assert bending_energy(as_transform(field)) == pytest.approx(exact, rel=0.03)


@pytest.mark.parametrize("ndim", [2, 3])
def test_bending_energy_of_an_affine_map_is_zero(ndim):
    grid, shear, (points, _) = Grid.upright((12,) * ndim), np.zeros((3, 3)), random_spline(ndim)
    shear[:ndim, :ndim] = np.random.default_rng(0).normal(0, 0.1, (ndim, ndim))
    assert bending_energy(Transform.affine(np.diag([2.0, 1, 1, 1]))) == 0
    assert bending_energy(as_transform(Field.from_millimetres(grid, places(grid) @ shear))) < 1e-8
    assert bending_energy(as_transform(SplineField.sampled(grid, points, points @ shear[:ndim, :ndim] + 3))) < 1e-8


def test_smoothing_removes_ripples_but_keeps_shape_and_bends_no_affine_field():
    grid = Grid.upright((100, 100))
    shape, shear = bump(grid, 12.0), Field.from_millimetres(grid, 0.2 * places(grid)[..., [1, 0, 2]])
    rippled = Field(grid, shape.shifts + shear.shifts + np.random.default_rng(0).normal(0, 0.003, shape.shifts.shape))
    assert bending_energy(as_transform(rippled)) > 10 * bending_energy(as_transform(shape))
    assert bending_energy(as_transform(at_scale(rippled, 2.0))) == pytest.approx(
        bending_energy(as_transform(shape)), rel=0.15
    )
    assert bending_energy(as_transform(at_scale(shear, 5.0))) < 1e-8


def test_only_the_region_counts():
    grid = Grid.upright((60, 60))
    field, half = as_transform(bump(grid, 5.0)), LabelMap(grid, places(grid)[..., 0] < grid.centre[0])
    assert bending_energy(field, half) == pytest.approx(bending_energy(field) / 2, rel=0.05)


@pytest.mark.parametrize("shape", [(50, 50), (40, 40, 40)])
def test_coordinates_are_as_far_apart_as_the_fields(shape):
    first, second = (bump(Grid.upright(shape), 4.0, offset=offset) for offset in (0.0, 3.0))
    apart = bending_energy(as_transform(Field(first.grid, first.shifts - second.shifts)))
    assert ((bending_coordinates(first) - bending_coordinates(second)) ** 2).sum() == pytest.approx(apart, rel=0.04)
    assert len(bending_coordinates(first)) <= 2**15


def test_coordinates_of_a_spline_hold_its_energy():
    field = SplineField.sampled(Grid.upright((4, 4, 4)), *random_spline(3))
    assert (bending_coordinates(field) ** 2).sum() == pytest.approx(field.bending_energy(), rel=1e-4)


def test_the_distance_is_the_square_root_of_the_energy():
    grid, sigma = Grid.upright((60, 60)), 6.0
    everywhere = LabelMap(grid, np.ones(grid.shape, bool))
    distances = [bending_distance(as_transform(bump(grid, sigma, (height, 0, 0))), everywhere, 0) for height in (1, 3)]
    assert distances == pytest.approx(np.array([1, 3]) * np.sqrt(2 * np.pi) / sigma, rel=0.02)
