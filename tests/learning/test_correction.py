"""The learned correction, on fusions with a known bias."""

from dataclasses import fields, replace

import numpy as np
import pytest

from atlascore import InputError
from atlascore.atlas.correction import read_correction, write_correction
from atlascore.fusion.votes import Fused
from atlascore.geometry import Grid, Image
from atlascore.learning import network
from atlascore.learning.claims import Contest, Evidence, feature_count
from atlascore.learning.correction import Correction, Odds, settle
from atlascore.learning.expectation import Expectation, signs_of
from atlascore.learning.lessons import Lesson, scale_of
from atlascore.learning.network import Examples, Network, train

FLAT, THICK, SOLID = Grid.upright((56, 56)), Grid.upright((5, 56, 56), (8, 1, 1)), Grid.upright((30, 30, 30), 1.8)


def two_labels(share):
    codes = np.stack([1 + (share > 0.5), 2 - (share > 0.5)]).astype(np.uint16)
    return Fused(codes, np.stack([np.maximum(share, 1 - share), np.minimum(share, 1 - share)]).astype(np.float32))


def lesson(seed, grid=FLAT):
    """A bright ball, and a fusion that finds it 2 mm too large and a little aside."""
    random = np.random.default_rng(seed)
    places = (np.indices(grid.shape).T - (np.array(grid.shape) - 1) / 2) * grid.spacing
    radius = random.uniform(13, 18)
    depth, found = (radius - np.linalg.norm(places + random.uniform(-1, 1, 3) * grid.spatial, axis=-1).T for _ in "ab")
    scan = Image(grid, 0.3 + 0.4 * (depth > 0) + random.normal(0, 0.05, grid.shape))
    fused, truth = two_labels((1 + np.tanh((found + 2) / 2)) / 2), 1 + (depth > 0)
    evidence = Evidence(scan, (0.5, 0.2), np.zeros(grid.shape, np.int16), fused, fused, np.eye(3))
    return Lesson(evidence, truth, np.bincount(truth.ravel()))


def learned(grid):
    lessons, random = [lesson(seed, grid) for seed in range(4)], np.random.default_rng(0)
    unit, radii = scale_of([each.miss() for each in lessons], lessons[0].evidence)
    examples = Examples.joined(
        [each.examples(Contest(each.evidence, unit, radii), 2500, None, random) for each in lessons]
    )
    assert examples.features.shape[1] == feature_count(grid.ndim, len(radii))
    expectation = Expectation(np.array([1.0, 0, 0, 0]), {7: 0.01})
    return Correction([7], unit, radii, [train(examples, 3, random)], 0.9, {"a": 0}, expectation)


@pytest.fixture(scope="module")
def correction():
    return learned(FLAT)


@pytest.mark.parametrize("grid", [FLAT, THICK, SOLID])
def test_a_systematic_error_is_removed_from_an_unseen_scan(grid):
    unseen = lesson(20, grid)
    corrected, wrong = learned(grid).apply(unseen.evidence, [7]), unseen.evidence.fused.codes[0] != unseen.truth
    assert np.count_nonzero(corrected.codes[0] != unseen.truth) < 0.25 * np.count_nonzero(wrong)
    assert corrected.shares.sum(0) == pytest.approx(1, abs=1e-3)
    assert (corrected.shares[0] >= corrected.shares[1]).all()


def test_a_label_that_had_no_vote_at_a_voxel_can_win_it(correction):
    evidence = lesson(20).evidence
    sure = two_labels((evidence.fused.codes[0] == 2).astype(float))
    sure.codes[1] = 0
    contest = Contest(replace(evidence, fused=sure, counted=sure), correction.unit, correction.radii)
    odds = [Odds(0 * claims.support, 0 * claims.support + 9 * (claims.code - 1.5)) for claims in contest.claims]
    assert np.count_nonzero((settle(contest, odds, 1).codes[0] == 2) & (sure.codes[0] == 1)) > 100


def test_an_uncertain_structure_keeps_the_volume_that_its_shares_add_up_to():
    share = 0.6 * np.exp(-np.square(np.indices(FLAT.shape)[1:] - 28).sum(0) / 200)
    evidence = replace(lesson(0).evidence, fused=two_labels(share), counted=two_labels(share))
    contest = Contest(evidence, 1.0, np.ones(2))
    odds = [
        np.log(share / (1 - share))[claims.box][*claims.voxels] * (2 * claims.code - 3) for claims in contest.claims
    ]
    found = settle(contest, [Odds(each, each) for each in odds], 1).codes[0] == 2
    assert np.count_nonzero(share > 0.5) < 0.4 * share.sum()
    assert np.count_nonzero(found) == pytest.approx(share.sum(), rel=0.15)


def test_a_label_that_came_after_the_learning_does_not_confuse_the_known_ones(correction):
    evidence = lesson(20).evidence
    shifted = Fused(evidence.fused.codes + (evidence.fused.codes == 2), evidence.fused.shares)
    found = correction.apply(replace(evidence, fused=shifted, counted=shifted), [5, 7])
    assert np.array_equal(found.codes[0] == 3, correction.apply(evidence, [7]).codes[0] == 2)


def test_no_example_concerns_a_structure_that_was_not_drawn(correction):
    own = replace(lesson(0), undrawn=(2,))
    assert (
        own.examples(Contest(own.evidence, correction.unit, correction.radii), 999, None, np.random.default_rng(0))
        is None
    )


def test_a_subject_is_corrected_only_by_the_network_that_has_not_seen_it(correction):
    three = replace(correction, networks=["first", "second", "third"], folds={"a": 1})
    assert (three.without("a").networks, three.without("newcomer").networks) == (["second"], three.networks)


def test_the_gradient_is_that_of_finite_differences():
    random = np.random.default_rng(0)
    shapes = (5, 4), (4, 4), (3, 4), (4, 3), (3,), (4, 4)
    net, slope = (Network(*(random.normal(size=shape) for shape in shapes)) for _ in range(2))
    rows, codes, right = random.normal(size=(9, 5)), random.integers(3, size=(2, 9)), random.random(9) < 0.5

    def loss():
        wide = np.maximum(rows @ net.first + net.claimant[codes[0]] + net.claimant[-1] + net.rival[codes[1]], 0)
        narrow = np.c_[np.maximum(wide @ net.second + net.biases, 0), np.ones(9)]
        return np.logaddexp(0, (narrow * (net.last[codes[0]] + net.last[-1])).sum(1) * (1 - 2 * right)).sum()

    network._gradient(net, rows, np.zeros(9), codes, right, slope)
    for part in fields(Network):
        change, before = 1e-6 * random.normal(size=getattr(net, part.name).shape), loss()
        getattr(net, part.name)[...] += change
        assert loss() - before == pytest.approx((change * getattr(slope, part.name)).sum(), rel=1e-2)


def test_the_first_sign_is_the_dice_against_labels_drawn_from_the_shares():
    share = np.clip(np.linspace(-0.5, 1.5, 40_000), 0, 1).reshape(1, 200, 200)
    truth, found = np.random.default_rng(0).random(share.shape) < share, share > 0.5
    dice = 2 * (truth & found).sum() / (truth.sum() + found.sum())
    assert signs_of(two_labels(share), two_labels(share), 3)[2] == pytest.approx([dice, dice, 1], abs=0.005)


def test_the_expectation_learns_a_slope_and_each_labels_offset_despite_a_disaster():
    random = np.random.default_rng(0)
    labels, signs = np.tile([4, 9], 30), random.uniform(0.7, 1, (60, 3))
    dice = 1.5 * signs[:, 0] - 0.55 - 0.1 * (labels == 9)
    expectation = Expectation.fitted(labels, signs, np.r_[0, dice[1:]])
    assert [expectation.dice(*row) for row in zip(labels, signs, strict=True)] == pytest.approx(dice, abs=0.02)
    assert expectation.dice(4, np.zeros(3)) == 0


def test_the_file_is_plain_arrays_and_gives_the_same_answers(correction, tmp_path):
    write_correction(correction, tmp_path / "correction.npz")
    with np.load(tmp_path / "correction.npz", allow_pickle=False) as arrays:
        assert {arrays[name].dtype.kind for name in arrays} <= set("ifU")
    again, evidence = read_correction(tmp_path / "correction.npz", 2), lesson(21).evidence
    assert np.array_equal(again.apply(evidence, [7]).shares, correction.apply(evidence, [7]).shares)
    assert (again.folds, again.expectation.offsets) == ({"a": 0}, {7: 0.01})


@pytest.mark.parametrize("damage", ["cut", "objects", "other dimension"])
def test_a_damaged_file_is_refused_with_a_remedy(correction, tmp_path, damage):
    path = tmp_path / "correction.npz"
    write_correction(correction, path)
    if damage == "cut":
        path.write_bytes(path.read_bytes()[:500])
    elif damage == "objects":
        np.savez(path, version=np.array([{}], object))
    with pytest.raises(InputError, match=r"correction\.npz is damaged.*segment\.correction=false"):
        read_correction(path, 3 if damage == "other dimension" else 2)
