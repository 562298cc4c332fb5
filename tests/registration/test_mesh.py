from dataclasses import replace

import numpy as np
import pytest

from atlascore.config import Config
from atlascore.geometry import Field, Grid, Image, LabelMap, Transform, resample
from atlascore.geometry.grid import apply_matrix
from atlascore.registration.engines import Engine
from atlascore.registration.mesh import SMALLEST_ELEMENT, Differences, _moved
from atlascore.registration.mesh_lattice import Mesh
from atlascore.registration.pairs import Pair

GRIDS = {"2D": Grid.upright((60, 72), (1.2, 1.0), (5, -3, 0)), "3D": Grid.upright((18, 28, 26), (1.5, 1.0, 1.1))}
ENGINE = Engine(Config(engine="mesh"))


@pytest.fixture(params=GRIDS)
def grid(request):
    return GRIDS[request.param]


def texture(grid, seed=0):
    voxels = Image(grid, np.random.default_rng(seed).normal(size=grid.shape)).smoothed(2).voxels
    return Image(grid, np.clip(0.5 + 0.25 * voxels / voxels.std(), 0, 1))


def waves(grid, height):
    z, y, x = np.indices(grid.shape) / np.reshape(grid.shape, (3, 1, 1, 1)) * np.pi
    shifts = height * np.sin([y + x, 2 * x, 2 * y + z]) * grid.spatial[:, None, None, None]
    return Transform.deformable(np.eye(4), Field(grid, shifts))


def inner_points(grid):
    inner = tuple(slice(4, -4) if real else slice(None) for real in grid.spatial)
    return apply_matrix(grid.to_world, np.moveaxis(np.indices(grid.shape), 0, -1)[inner].reshape(-1, 3))


def jiggled(mesh):
    return (
        np.random.default_rng(0).uniform(-0.6, 0.6, mesh.vertices.shape)
        * mesh.free[:, None]
        * mesh.lattice.grid.spatial
    )


def test_triangles_are_equilateral_with_six_at_each_vertex():
    mesh = Mesh.over(GRIDS["2D"], 7.0)
    corners = apply_matrix(GRIDS["2D"].to_world, mesh.vertices)[mesh.elements]
    assert np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2) == pytest.approx(7.0)
    assert set(np.bincount(mesh.elements.ravel())[mesh.free]) == {6}


def test_the_elements_reproduce_an_affine_map_on_every_voxel(grid):
    mesh, linear = Mesh.over(grid, 6.0), np.random.default_rng(0).normal(0, 0.1, (3, 3))
    field = mesh.field(mesh.vertices @ linear)
    voxels = np.argwhere(np.ones(grid.shape))
    assert np.allclose(field.shifts[(slice(None), *(voxels + mesh.padding).T)].T, voxels @ linear, atol=1e-4)


def test_the_inverse_field_undoes_the_piecewise_affine_map_exactly(grid):
    mesh = Mesh.over(grid, 6.0)
    shifts, voxels = jiggled(mesh), np.argwhere(np.ones(grid.shape))
    sources = voxels + mesh.inverse_field(shifts).shifts[(slice(None), *(voxels + mesh.padding).T)].T
    corners, weights = mesh.locate(sources)
    assert np.abs(sources - voxels).max() > 0.3
    assert np.allclose(sources + np.einsum("nk,nka->na", weights, shifts[corners]), voxels, atol=1e-4)


def test_jacobians_are_the_determinant_of_a_linear_map_and_negative_for_a_mirror(grid):
    mesh = Mesh.over(grid, 6.0)
    assert mesh.jacobians(mesh.vertices * [0, 0.5, -0.2]) == pytest.approx(1.5 * 0.8)
    assert mesh.jacobians(mesh.vertices * [0, 0, -2]) == pytest.approx(-1)


def test_the_gradient_of_the_differences_agrees_with_finite_differences(grid):
    mesh = Mesh.over(grid, 6.0)
    inside = np.zeros(grid.shape, bool)
    inside[tuple(slice(3, -3) if real else slice(None) for real in grid.spatial)] = True
    differences = Differences.of(mesh, Pair(texture(grid), texture(grid, 1), fixed_mask=LabelMap(grid, inside)), 1.0)
    shifts = jiggled(mesh)
    gradient = differences(shifts)[1]
    step = 0.01 * gradient / np.abs(gradient).max()
    rise = differences(shifts + step)[0] - differences(shifts - step)[0]
    assert rise == pytest.approx(2 * (gradient * step).sum(), rel=0.02)


def test_a_known_deformation_is_recovered_and_saved_with_its_own_inverse(grid):
    moving, truth, points = texture(grid), waves(grid, 1.5), inner_points(grid)
    found = ENGINE(Pair(resample(moving, grid, truth), moving, Transform.identity()))
    saved = found.finished()
    assert np.linalg.norm(saved.points(points) - truth.points(points), axis=1).mean() < 0.35
    assert saved.backward is found.backward
    assert np.abs(saved.inverse().points(saved.points(points)) - points).max() < 0.2


def test_a_start_with_a_field_is_carried_on_from(grid):
    flat, start, points = Image(grid, np.zeros(grid.shape)), waves(grid, 1.5), inner_points(grid)
    matrix = np.diag([1.1, 0.9, 1, 1])
    found = ENGINE(Pair(flat, flat, start.then(Transform.affine(matrix)), None, LabelMap(grid, flat.voxels)))
    held = Engine(Config().updated({"engine": "mesh", "mesh.stiffness": 0}))(Pair(flat, flat, start))
    assert np.allclose(found.matrix, matrix)
    assert np.abs(held.points(points) - start.points(points)).mean() < 0.1


def test_a_step_is_held_back_only_where_it_would_crush_an_element(grid):
    mesh = Mesh.over(grid, 6.0)
    move = 4 * jiggled(mesh)
    assert mesh.jacobians(move).min() < 0
    shifts = _moved(mesh, np.zeros_like(move), move.copy())
    assert mesh.jacobians(shifts).min() >= SMALLEST_ELEMENT
    assert (shifts == move).all(1)[mesh.free].any()


def test_no_element_flips_between_unrelated_images_from_a_folded_start_without_stiffness(grid):
    start = waves(grid, 0.4 * grid.shape[1])
    assert start.field.folds() > 0
    engine = Engine(Config().updated({"engine": "mesh", "mesh.stiffness": 0, "preset": "fast"}))
    found, points = engine(Pair(texture(grid), texture(grid, 1), start)), inner_points(grid)
    assert found.field.folds() == 0
    assert found.finished().backward is found.backward
    misses = np.linalg.norm((found.inverse().points(found.points(points)) - points) @ grid.to_index[:3, :3].T, axis=1)
    assert misses.max() < 0.5


@pytest.mark.parametrize("side", ["fixed_mask", "moving_mask"])
def test_what_a_mask_hides_does_not_pull(side):
    grid = GRIDS["2D"]
    moving, points = texture(grid), inner_points(grid)
    fixed, mask = resample(moving, grid, Transform.affine(np.eye(4) + 2 * np.eye(4, k=3))), np.zeros(grid.shape, bool)
    fixed.voxels[..., :40], mask[..., :32] = moving.voxels[..., :40], True
    pair = Pair(fixed, moving, Transform.identity())
    assert np.abs(ENGINE(pair).points(points) - points).max() > 1.5
    assert np.abs(ENGINE(replace(pair, **{side: LabelMap(grid, mask)})).points(points) - points).max() < 0.5


def test_the_cost_is_the_sum_of_absolute_differences():
    grid = Grid.upright((20, 20))
    fixed, moving = (Image(grid, np.full(grid.shape, level)) for level in (0.2, 0.7))
    mesh, middle = Mesh.over(grid, 6.0), LabelMap(grid, np.pad(np.ones((10, 10), bool), 5))
    cost, _ = Differences.of(mesh, Pair(fixed, moving, fixed_mask=middle), 1.0)(np.zeros_like(mesh.vertices))
    assert cost == pytest.approx(100 * 0.5, rel=0.01)


@pytest.mark.parametrize(("height", "period"), [(8, 192), (1, 16)], ids=["far", "fine"])
def test_groups_of_vertices_reach_far_and_single_vertices_follow_detail(height, period):
    grid = Grid.upright((96, 96))
    shifts = height * np.sin(2 * np.pi * np.indices(grid.shape)[[0, 2, 1]] / period)
    moving, truth, points = texture(grid), Transform.deformable(np.eye(4), Field(grid, shifts)), inner_points(grid)
    found = ENGINE(Pair(resample(moving, grid, truth), moving, Transform.identity()))
    assert np.median(np.linalg.norm(found.points(points) - truth.points(points), axis=1)) < 0.3
