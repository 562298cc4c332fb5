"""ABSORB's steps, on shifted copies of one blob, where every registration and every move is known exactly."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import ndimage
from scipy.sparse.csgraph import shortest_path
from scipy.spatial.distance import cdist

from atlascore import Config
from atlascore.bundling import absorb
from atlascore.geometry import Field, Grid, Image, Transform
from atlascore.geometry.grid import apply_matrix
from atlascore.registration.engines import Engine
from atlascore.runner.memory import MemoryRunner
from atlascore.tasks import Held
from atlascore.templates.cohort import Cohort, Subject

GRID = Grid.upright((49, 49))
SHARE = 0.7  # With the whole shift, a subject with one qualified neighbour would become its duplicate.
TWO_GROUPS = np.array([[x + step, 0] for x in (-1.5, 1.5) for step in (-0.3, 0, 0.4)])


def blob(place):
    down, across = np.indices((49, 49)) - 24
    return Image(GRID, np.exp(-((across - place[0]) ** 2 + (down - place[1]) ** 2) / (2 * 6**2)))


def place_of(image):
    return apply_matrix(image.grid.to_world, np.array(ndimage.center_of_mass(image.voxels**2)))


@dataclass(frozen=True)
class Shifting(Engine):
    """Finds a share of the shift between two blobs."""

    share: float

    def __call__(self, pair):
        shift, grid = self.share * (place_of(pair.moving) - place_of(pair.fixed)), pair.fixed.grid
        return Transform.deformable(np.eye(4), Field.from_millimetres(grid, np.broadcast_to(shift, (*grid.shape, 3))))


def run(places, share, **settings):
    """Give where each blob ends, and the table of bundles of each level."""
    config = Config().updated({f"absorb.{key}": value for key, value in ({"refinements": 0} | settings).items()})
    subjects = [Subject(f"s{n}", Held(blob(place)), None, np.eye(4)) for n, place in enumerate(places)]
    found = absorb.align(Cohort(subjects, GRID, 0), Shifting(config, share), MemoryRunner(), config)
    moves = np.array([GRID.centre - stored.load().points(GRID.centre[None])[0] for stored in found.transforms])
    return places + moves[:, :2], found.sections[1].parts[:-1]


def by_the_paper(places, iterations, memory):
    """Sections 2.1 and 2.2 with three neighbours, written out for points."""
    edge_weights = 0
    for _ in range(iterations):
        apart = cdist(places, places)
        lengths = shortest_path(apart * (apart.argsort(1).argsort(1) <= 3), directed=False)
        edge_weights = lengths + memory * edge_weights
        centre, moved = edge_weights.sum(1).argmin(), places.copy()
        for own in set(range(len(places))) - {centre}:
            chosen = [other for other in lengths[own].argsort()[1:4] if lengths[centre, other] <= lengths[centre, own]]
            weights = np.exp(-0.5 * (lengths[own, chosen] / np.median(lengths[own, chosen])) ** 2)
            moved[own] += SHARE * (np.average(places[chosen], 0, weights) - places[own])
        places = moved
    return places


@pytest.mark.parametrize("memory", [0, 0.5])
def test_two_iterations_move_every_subject_as_equations_1_to_3_say(memory):
    places = np.random.default_rng(38).uniform(-1, 1, (8, 2))
    assert np.abs(by_the_paper(places, 2, 0) - by_the_paper(places, 2, 0.5)).max() > 0.1
    found, _ = run(places, SHARE, levels=1, iterations=2, memory=memory)
    np.testing.assert_allclose(found, by_the_paper(places, 2, memory), atol=0.02)


def test_the_members_of_a_bundle_move_with_their_representative():
    before, (bundles,) = run(TWO_GROUPS, 0.3, neighbours=2, iterations=1, levels=1)
    after, _ = run(TWO_GROUPS, 0.3, neighbours=2, iterations=1, levels=2)
    assert sorted(row[2] for row in bundles.rows) == ["s0, s1, s2", "s3, s4, s5"]
    moves = (after - before)[:, 0].reshape(2, 3)
    assert np.abs(moves).max() > 0.5
    assert np.ptp(moves, axis=1).max() < 0.01


def test_levels_end_once_one_bundle_is_left():
    _, levels = run(TWO_GROUPS, 0.3, neighbours=2, iterations=1)
    assert [len(level.rows) for level in levels] == [2, 1]


@pytest.mark.parametrize(("repeating", "iterations"), [(True, 1), (False, 2)])
def test_a_level_that_still_gains_a_little_ends_only_if_its_bundles_repeat(monkeypatch, repeating, iterations):
    partitions = iter([[0, 0, 2], [1, 1, 2] if repeating else [0, 2, 2], [0, 2, 2]])
    monkeypatch.setattr(absorb, "representatives", lambda lengths, seed: np.array(next(partitions)))
    _, (level,) = run(np.array([[-1.0, 0], [0, 0], [1, 0]]), 0.035, levels=1, iterations=2)
    assert f"after {iterations} iteration" in level.title
