import itertools

import numpy as np
import pytest
from scipy import ndimage, stats

from atlascore import Config
from atlascore.facet.board import Board
from atlascore.facet.features import features
from atlascore.facet.model import Facets, link_strength
from atlascore.geometry import Field, Grid, Image
from atlascore.kernels import facets
from atlascore.registration.pyramid import Level

GRIDS = [Grid.upright((15, 18), (1, 1.4)), Grid.upright((6, 9, 8), (2.5, 1, 1)), Grid.upright((2, 4, 3))]


def texture(grid, seed):
    return Image(grid, ndimage.gaussian_filter(np.random.default_rng(seed).random(grid.shape), 1))


def model_of(grid, absolute=False):
    level = Level(texture(grid, 0), texture(grid, 1), None, None)
    model = Facets(level, Config().updated({"facet.absolute": absolute}))
    parents = np.stack([texture(grid, seed).voxels - 0.5 for seed in (2, 3, 4)]) * grid.spatial.reshape(3, 1, 1, 1)
    return model, model.posterior(np.eye(4), Field(grid, parents))


def log_posterior(model, terms, chequered):
    """Equations 2.12 and 2.13, written out over plain arrays."""
    grid = model.grid
    shape, steps = grid.shape[3 - grid.ndim :], grid.spacing[grid.spatial] / grid.finest
    own, other, parents, shifts, (weights,) = (
        model.board.plain(values).reshape(-1, *shape).astype(float)
        for values in (terms.own, terms.other, terms.parents, chequered, terms.weights[None])
    )

    def beside(values, node):
        places = [np.clip(np.arange(n) + step, 0, n - 1) for n, step in zip(shape, node, strict=True)]
        return values[(slice(None), *np.ix_(*places))]

    moves, total = shifts - parents, 0
    for node in itertools.product((-1, 0, 1), repeat=grid.ndim):
        share = np.prod([t * (t + k) / 2 if k else 1 - t * t for k, t in zip(node, moves, strict=True)], axis=0)
        for cosines in ((own * beside(other, node)).sum(0), (other * beside(own, -np.array(node))).sum(0)):
            total += (weights * share * (np.abs(cosines) if terms.absolute else cosines)).sum() / 2
    lengths = steps.reshape(-1, *[1] * grid.ndim)
    from_parent = ((moves * lengths) ** 2).sum(0)
    for axis, step in enumerate(steps):
        ends = np.delete(from_parent, 0, axis).sum() + np.delete(from_parent, -1, axis).sum()
        total -= link_strength(step, grid.ndim) / 2 * (((np.diff(shifts, axis=axis + 1) * lengths) ** 2).sum() + ends)
    return total


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_facet_among_still_siblings_moves_half_their_distance_one_time_in_twenty(ndim):
    deviation = (2 * ndim * link_strength(3.0, ndim)) ** -0.5
    assert stats.chi(ndim, scale=deviation).sf(1.5) == pytest.approx(0.05, rel=1e-4)
    assert link_strength(2.0, ndim) == pytest.approx({2: -np.log(0.05) / 2, 3: 1.302}[ndim], abs=1e-3)


@pytest.mark.parametrize("grid", GRIDS[:2])
def test_a_feature_is_the_gradients_direction_times_a_power_of_its_quantile(grid):
    image, board = texture(grid, 0), Board(grid)
    padded = np.pad(image.voxels, 1, "edge")
    gradient = np.array(np.gradient(padded, *grid.spacing))[3 - grid.ndim :, 1:-1, 1:-1, 1:-1]
    magnitude = np.linalg.norm(gradient, axis=0)
    quantile = (stats.rankdata(magnitude).reshape(grid.shape) - 1) / grid.size
    found = board.plain(features(image, np.ones(grid.shape), board, 1.5))
    assert np.allclose(found, gradient / magnitude * quantile**1.5, atol=0.02)


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("grid", GRIDS)
def test_no_sweep_at_temperature_one_lowers_the_posterior(grid, absolute):
    model, terms = model_of(grid, absolute)
    shifts = terms.parents.copy()
    facets.sweep(terms, shifts, 10, np.full((1, grid.ndim), 0.6, np.float32))
    values = [log_posterior(model, terms, shifts)]
    for pitch in (0.9, 0.3, 0.1, 0.1, 0.5, 0.03, 0.01, 0.01):
        facets.sweep(terms, shifts, 1, np.full((1, grid.ndim), pitch, np.float32))
        values.append(log_posterior(model, terms, shifts))
    assert np.diff(values).min() > -1e-3
    assert values[-1] > max(values[0], log_posterior(model, terms, terms.parents)) + 1


@pytest.mark.parametrize("grid", GRIDS[:2])
def test_sweeps_end_at_a_mode_of_the_posterior(grid):
    model, terms = model_of(grid)
    shifts = terms.parents.copy()
    for _ in range(20):
        facets.sweep(terms, shifts, 1, np.outer([0.2, 0.05, 0.01, 0.002], np.ones(grid.ndim)).astype(np.float32))
    assert np.abs(shifts - terms.parents).max() < 1.001
    mode, random = log_posterior(model, terms, shifts), np.random.default_rng(0)
    free = (terms.present > 0) & (np.abs(shifts - terms.parents).max(0) < 0.8)  # A round allows one step at most.
    for facet in random.permutation(np.argwhere(free))[:10]:
        nudge = np.zeros_like(shifts)
        nudge[:, facet[0], facet[1]] = random.normal(0, 0.03, grid.ndim)
        assert max(log_posterior(model, terms, shifts + sign * nudge) for sign in (-1, 1)) < mode + 1e-3


def test_without_features_the_parent_gives_half_of_a_facets_shift_and_its_siblings_the_rest():
    grid = Grid.upright((9, 9))
    blank = Image(grid, np.zeros(grid.shape))
    model, parents = Facets(Level(blank, blank, None, None), Config()), Field.zero(grid)
    parents.shifts[2, 0, 4, 4] = 0.8
    terms = model.posterior(np.eye(4), parents)
    shifts = terms.parents.copy()
    for _ in range(20):
        facets.sweep(terms, shifts, 1, np.zeros((0, 2), np.float32))
    found = model.board.plain(shifts)[1, 0]
    assert found[4, 4] == pytest.approx(0.8 / 2 + found[[3, 5, 4, 4], [4, 4, 3, 5]].mean() / 2, abs=1e-5)


def test_the_prior_does_not_mind_a_shift_of_all_facets():
    grid = Grid.upright((9, 9))
    blank, parents = Image(grid, np.zeros(grid.shape)), Field.zero(grid)
    model = Facets(Level(blank, blank, None, None), Config())
    parents.shifts[1:] = 0.7
    assert np.abs(model.moves(model.posterior(np.eye(4), parents)).shifts).max() < 1e-6


def test_a_round_cools_the_prior_down_to_temperature_one(monkeypatch):
    (model, terms), temperatures, sweep = model_of(GRIDS[0]), [], facets.sweep
    monkeypatch.setattr(facets, "sweep", lambda *arguments: (temperatures.append(arguments[2]), sweep(*arguments)))
    model.moves(terms)
    assert temperatures[0] > temperatures[-1] == 1


def test_a_warmer_prior_lets_the_facets_move_farther():
    model, reach = model_of(GRIDS[0])[0], []
    terms = model.posterior(np.eye(4), Field.zero(model.grid))
    for temperature in (1, 10):
        shifts = terms.parents.copy()
        facets.sweep(terms, shifts, temperature, np.full((1, 2), 0.9, np.float32))
        reach.append(np.abs(shifts).mean())
    assert reach[1] > 1.1 * reach[0]
