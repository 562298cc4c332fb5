"""Ordinary situations that break registration, each held against the same scans in tidy form."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from atlascore import Config
from atlascore.geometry import Field, Grid, Image, Transform, resample
from atlascore.geometry.content import prepared
from atlascore.geometry.pose import about
from atlascore.geometry.resampling import coverage
from atlascore.registration import diffeo
from atlascore.registration.engines import Engine
from atlascore.registration.leaps import leap
from atlascore.registration.metrics import similarity
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import pyramid
from atlascore.registration.search import Search, Sketch
from tests.helpers import voxel_centres
from tests.situations import Scan, agreement, head, registered

FIXED, MOVING = head(0), head(1)


@pytest.fixture(scope="module")
def tidy():
    transform, placement = registered(FIXED, MOVING)
    assert (placement.stripped, placement.unlike) == (None, False)
    return transform


def slab_of(scan, seed):
    return scan.slab(seed % 3, np.random.default_rng(seed).uniform(0.25, 0.8))


@pytest.mark.parametrize("seed", range(6))
def test_a_slab_stays_where_it_is_on_its_source(seed):
    slab = slab_of(FIXED, seed)
    points = voxel_centres(slab.labels.grid, slab.labels.voxels)
    moved = registered(FIXED, slab)[0].points(points) - points
    assert np.linalg.norm(moved, axis=1).mean() < 0.25 * slab.image.grid.finest


@pytest.mark.parametrize("seed", range(6))
def test_a_slab_is_found_in_another_subject_on_either_side(tidy, seed):
    slab = slab_of(FIXED, seed)
    assert agreement(slab, MOVING, registered(slab, MOVING)[0]) > agreement(slab, MOVING, tidy) - 0.04
    slab = slab_of(MOVING, seed)
    within = coverage(slab.image.grid, FIXED.image.grid, tidy)
    assert agreement(FIXED, slab, registered(FIXED, slab)[0], within) > agreement(FIXED, slab, tidy, within) - 0.07


@pytest.mark.parametrize("seed", range(4))
def test_a_block_with_a_wrong_origin_is_found_in_its_source(seed):
    random = np.random.default_rng(seed)
    block = FIXED.cut(tuple(slice(first, first + 16) for first in random.integers(10, 24, 3).tolist()))
    shift = random.uniform(-200, 200, 3)
    far = block.with_header(origin=block.image.grid.origin + shift)
    found = registered(far, FIXED, engine="rigid")[0].points(far.image.grid.centre[None])[0]
    assert np.linalg.norm(found - block.image.grid.centre) < 0.2 * block.image.grid.finest


@pytest.mark.parametrize("seed", range(6))
def test_a_head_in_any_pose_is_found_and_the_turn_is_told(tidy, seed):
    turn = Rotation.random(random_state=seed)
    turned = MOVING.with_header(axes=turn.as_matrix() @ MOVING.image.grid.axes)
    transform, placement = registered(FIXED, turned)
    assert agreement(FIXED, turned, transform) > agreement(FIXED, MOVING, tidy) - 0.02
    assert placement.turn == pytest.approx(np.degrees(turn.magnitude()), abs=60)


@pytest.mark.parametrize("quarters", [1, 2, 3])
def test_a_thick_stack_turned_in_its_plane_is_found(quarters):
    def stack(scan, turns):
        image, labels = (np.rot90(part.voxels[14:38:3], turns, (1, 2)) for part in (scan.image, scan.labels))
        grid = Grid.upright(image.shape, scan.image.grid.spacing * [3, 1, 1])
        return Scan(Image(grid, image), type(scan.labels)(grid, labels))

    fixed, scores = stack(FIXED, 0), []
    for moving in (stack(MOVING, 0), stack(MOVING, quarters)):
        scores.append(agreement(fixed, moving, registered(fixed, moving)[0]))
    assert scores[1] > scores[0] - 0.03


@pytest.mark.parametrize("engine", ["diffeo", "demons", "affine"])
@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_a_stripped_brain_meets_the_brain_of_a_head_and_not_its_scalp(side, engine):
    fixed, moving = (FIXED.stripped(), MOVING) if side == "fixed" else (FIXED, MOVING.stripped())
    transform, placement = registered(fixed, moving, engine=engine)
    assert placement.stripped == side
    assert (
        agreement(fixed, moving, transform)
        > agreement(FIXED, MOVING, registered(FIXED, MOVING, engine=engine)[0]) - 0.05
    )


def test_two_stripped_brains_keep_their_outlines():
    assert registered(FIXED.stripped(), MOVING.stripped())[1].stripped is None


@pytest.mark.parametrize(("engine", "slack"), [("affine", 0.03), ("diffeo", 0.06), ("demons", 0.06), ("facet", 0.15)])
def test_another_contrast_is_noticed_and_aligned(engine, slack):
    fixed, moving = FIXED.stripped(), MOVING.stripped()
    transform, placement = registered(fixed, moving.as_t2(), engine=engine)
    assert placement.unlike
    assert (
        agreement(fixed, moving, transform)
        > agreement(fixed, moving, registered(fixed, moving, engine=engine)[0]) - slack
    )


def test_the_search_finds_the_shift_that_a_direct_sum_finds():
    image = prepared(head(0, 96, 2).image)
    block = image.cropped((slice(0, 1), slice(20, 60), slice(30, 62)))
    far = Image(Grid.upright(block.grid.shape, block.grid.spacing), block.voxels)
    pitch = 2 * image.grid.finest
    matrix = Search(Sketch.of(far, None, pitch), Sketch.of(image, None, pitch)).best(np.eye(3))[0][1]
    assert np.abs(matrix[:3, 3] - block.grid.origin).max() <= 0.75 * pitch


def test_the_edge_of_what_is_known_is_no_feature():
    image = prepared(head(0, 96, 2).image)
    known = np.indices(image.grid.shape)[2] < 40
    other = Image(image.grid, np.where(known, image.voxels, np.random.default_rng(0).random(known.shape)))
    assert similarity(image, other, mask=known) == pytest.approx(similarity(image, image, mask=known), rel=1e-5)


@pytest.fixture(scope="module")
def far_apart():
    """A texture whose middle has moved by several times its grain, and the points there."""
    grid = Grid.upright((128, 128))
    moving = Image(grid, np.random.default_rng(0).random(grid.shape)).smoothed(1.5)
    moving = prepared(Image(grid, moving.voxels - moving.smoothed(3).voxels))
    bump = np.exp(-np.square(np.indices(grid.shape)[1:] - 64.0).sum(0) / (2 * 34**2))
    truth = Transform.deformable(np.eye(4), Field(grid, np.stack([0 * bump, 13 * bump, -9 * bump])))
    return resample(moving, grid, truth), moving, truth, voxel_centres(grid, bump > 0.7)


@pytest.mark.parametrize("contrast", [lambda v: v, lambda v: 1.25 - v], ids=["alike", "reversed"])
def test_leaps_reach_a_far_match_in_any_contrast(far_apart, contrast):
    fixed, moving, truth, points = far_apart
    found = leap(pyramid(Pair(fixed, Image(moving.grid, contrast(moving.voxels)))), Transform.identity())
    assert np.linalg.norm(found.points(points) - truth.points(points), axis=1).mean() < 1.5


def test_diffeo_takes_a_leap_where_small_steps_fall_short(far_apart, monkeypatch):
    fixed, moving, truth, points = far_apart
    start = Transform.affine(about(np.eye(3), np.zeros(3), np.zeros(3)))

    def error():
        found = Engine(Config())(Pair(fixed, moving, start))
        return np.linalg.norm(found.points(points) - truth.points(points), axis=1).mean()

    assert error() < 0.5
    monkeypatch.setattr(diffeo, "leap", lambda levels, start: start)
    assert error() > 2
