import numpy as np
import pytest
from scipy import ndimage

from atlascore import Config
from atlascore.geometry import Field, Grid, Image, LabelMap, Transform, resample
from atlascore.geometry.grid import apply_matrix
from atlascore.kernels.jit import using_cores
from atlascore.registration.engines import Engine
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import Level
from atlascore.registration.spline import SplineBasis
from atlascore.registration.tps import SplineCost

ENGINES = ["tps", "demons"]
TURNED = np.array([[0, 0.6, -0.8], [0, 0.8, 0.6], [1, 0, 0]])
GRIDS = {
    "2D": Grid.upright((64, 72)),
    "oblique 3D": Grid((20, 30, 28), np.array([1.5, 1, 1]), np.array([300.0, 0, -40]), TURNED),
}


def texture(grid):
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=grid.shape), 2 * grid.finest / grid.spacing)
    return Image(grid, np.clip(0.55 + 0.2 * noise / noise.std(), 0, 1.2))


def known_pair(grid):
    """Give two images, the true map between them, and points of the middle."""
    index = np.moveaxis(np.indices(grid.shape), 0, -1)
    squared = (((index - np.array(grid.shape) // 2) / grid.shape) ** 2).sum(-1)
    vectors = np.exp(-squared / 0.1)[..., None] * [2.0, -1.5, 0] * grid.finest
    truth, moving = Transform.deformable(np.eye(4), Field.from_millimetres(grid, vectors)), texture(grid)
    return resample(moving, grid, truth), moving, truth, apply_matrix(grid.to_world, index[squared < 0.08])


def run(engine, fixed, moving, start=None, *masks):
    return Engine(Config(engine=engine))(Pair(fixed, moving, start or Transform.identity(), *masks))


def miss(found, truth, points):
    return np.linalg.norm(found.points(points) - truth.points(points), axis=1).mean()


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_a_known_deformation_is_found_with_a_true_inverse(engine, grid):
    fixed, moving, truth, points = known_pair(grid)
    found = run(engine, fixed, moving).finished()
    assert miss(found, truth, points) < 0.25 * miss(Transform.identity(), truth, points)
    assert found.field.folds() == 0
    assert np.abs(found.inverse().points(found.points(points)) - points).max() < 0.5


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("scale", [0.001, 1000])
def test_the_unit_of_length_changes_nothing(engine, scale):
    fixed, moving, _, points = known_pair(GRIDS["2D"])
    grid = Grid.upright((64, 72), scale)
    scaled = run(engine, Image(grid, fixed.voxels), Image(grid, moving.voxels))
    np.testing.assert_allclose(
        scaled.points(points * scale) / scale, run(engine, fixed, moving).points(points), atol=0.1
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_the_result_includes_a_deformable_start(engine):
    fixed, moving, truth, points = known_pair(GRIDS["2D"])
    halfway = Transform.deformable(np.eye(4), Field(truth.field.grid, truth.field.shifts / 2))
    assert miss(run(engine, fixed, moving, halfway), truth, points) < 0.25


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("side", [0, 1])
def test_what_a_mask_hides_pulls_nothing(engine, side):
    grid = GRIDS["2D"]
    images, masks, shown = [texture(grid), texture(grid)], [None, None], np.ones(grid.shape, bool)
    images[side].voxels[:, 16:48, 20:52] = images[side].voxels[:, 16:48, 23:55].copy()
    shown[:, 14:50, 18:54] = False
    masks[side], middle = LabelMap(grid, shown), np.array([[36.0, 32, 0]])
    assert miss(run(engine, *images), Transform.identity(), middle) > 2
    assert miss(run(engine, *images, None, *masks), Transform.identity(), middle) < 0.5


def test_the_spline_aligns_opposite_contrasts():
    fixed, moving, truth, points = known_pair(GRIDS["2D"])
    assert miss(run("tps", fixed, Image(moving.grid, 1.2 - moving.voxels)), truth, points) < 0.3


def test_demons_leaves_a_dimmer_copy_where_it_is():
    image = texture(GRIDS["2D"])
    assert np.abs(run("demons", image, Image(image.grid, 0.7 * image.voxels + 0.1)).field.shifts).max() < 0.01


def test_demons_gives_the_same_on_any_number_of_cores():
    fixed, moving, _, _ = known_pair(Grid.upright((150, 150)))
    fields = []
    for cores in (1, 3):
        with using_cores(cores):
            fields.append(run("demons", fixed, moving).field.shifts)
    np.testing.assert_array_equal(*fields)


@pytest.mark.parametrize("grid", GRIDS.values(), ids=GRIDS)
def test_the_analytic_gradient_matches_finite_differences(grid):
    (fixed, moving, _, _), random = known_pair(grid), np.random.default_rng(0)
    points = (grid.centre + random.uniform(-10, 10, (12, 3)))[:, : grid.ndim]
    moves = random.normal(0, 0.3, points.shape)
    cost = SplineCost(Level(fixed, moving, None, None), np.eye(4), SplineBasis(points), moves, 0.05, random)
    steps = 0.003 * np.eye(moves.size).reshape(-1, *moves.shape)
    numerical = np.array([cost(moves + step)[0] - cost(moves - step)[0] for step in steps]) / 0.006
    np.testing.assert_allclose(cost(moves)[1].ravel(), numerical, atol=0.01 * np.abs(numerical).max())


@pytest.mark.parametrize("engine", ENGINES)
def test_scans_that_do_not_overlap_or_are_blank_are_left_alone(engine):
    image, away = texture(GRIDS["2D"]), np.eye(4)
    away[0, 3] = 500
    blank = Image(image.grid, np.zeros(image.grid.shape))
    for found in (run(engine, image, image, Transform.affine(away)), run(engine, blank, blank)):
        assert np.abs(found.field.shifts).max() < 0.01


@pytest.mark.parametrize("engine", ENGINES)
def test_a_stack_of_three_thick_slices_is_aligned(engine):
    fixed, moving, truth, points = known_pair(Grid.upright((3, 40, 40), (5, 1, 1)))
    in_voxels = np.abs(run(engine, fixed, moving).points(points) - truth.points(points)) / [1, 1, 5]
    assert in_voxels.mean(0).max() < 0.35
