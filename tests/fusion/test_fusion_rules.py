"""The fusions against slow and obvious versions of themselves, and against known truth."""

import itertools

import numpy as np
import pytest
import SimpleITK as sitk

from atlascore.config import Config
from atlascore.fusion import patches
from atlascore.fusion.methods import fuse
from atlascore.fusion.patches import RIDGE, Reach, fuse_patches
from atlascore.fusion.texture import texture_like, texture_of
from atlascore.fusion.votes import ABSENT, BACKGROUND, Vote, decode, encode
from atlascore.fusion.voting import majority, staple
from atlascore.geometry import Grid, Image, LabelMap
from atlascore.geometry.intensity import in_contrast_of
from atlascore.kernels.jit import using_cores

FUSIONS = ["joint", "weighted", "vote", "staple"]


def random_votes(shape, count, seed=0):
    random = np.random.default_rng(seed)
    texture = random.normal(0, 1000, shape).astype(np.int16)
    votes = [
        Vote(
            (texture + random.normal(0, 600 + 200 * n, shape)).astype(np.int16),
            random.choice(4, shape, p=[0.1, 0.6, 0.2, 0.1]).astype(np.uint16),
        )
        for n in range(count)
    ]
    return texture, votes


def slow_tally(texture, votes, reach, voxel, joint):
    """Wang's equations, one voxel and one patch at a time."""

    def at(values, places):
        return values[tuple(np.clip(places, 0, np.array(texture.shape) - 1).T)]

    patch = np.array(list(itertools.product(*(range(-r, r + 1) for r in reach.patch))))
    tally = np.zeros(4)
    for centre in voxel + patch:
        present = [vote for vote in votes if at(vote.codes, centre) != ABSENT]
        if len({at(vote.codes, centre) for vote in present}) < 2:
            continue
        wanted = at(texture, centre + patch).astype(float)
        tried = [[np.abs(at(vote.texture, centre + patch + s) - wanted) for s in reach.shifts] for vote in present]
        best = np.square(tried).sum(2).argmin(1)
        errors = np.array([options[index] for options, index in zip(tried, best, strict=True)])
        products = errors @ errors.T
        matrix = np.square(products / products.diagonal().min())
        matrix += np.diag(RIDGE + 1e-3 * matrix.diagonal())
        weights = np.linalg.solve(matrix, np.ones(len(present))) if joint else products.diagonal() ** -2.0
        for vote, index, weight in zip(present, best, weights / weights.sum(), strict=True):
            tally[at(vote.codes, voxel + reach.shifts[index])] += weight
    tally[ABSENT] = 0
    return tally.clip(0) / tally.clip(0).sum()


@pytest.mark.parametrize("joint", [True, False])
@pytest.mark.parametrize(
    ("shape", "spacing", "radius"), [((6, 7, 8), 1, 1), ((5, 8, 9), (2, 1, 1), 2), ((1, 13, 14), 1, 3)]
)
def test_patch_fusions_agree_with_a_slow_version(shape, spacing, radius, joint):
    texture, votes = random_votes(shape, 5)
    reach = Reach.on(Grid.upright(shape, spacing), radius, 1.5)
    fused = fuse_patches(texture, votes, 4, reach, joint=joint)
    codes = np.stack([vote.codes for vote in votes])
    inner = [v for v in np.argwhere((codes == 1).any(0) & (codes > 1).any(0)) if (v >= reach.patch).all()]
    inner = [v for v in inner if (v + reach.patch < shape).all()][::5][:6]
    assert len(inner) >= 4
    for voxel in inner:
        tally = slow_tally(texture, votes, reach, voxel, joint)
        at = (slice(None), *voxel)
        assert fused.shares[at] == pytest.approx(np.sort(tally)[:-3:-1], abs=0.005)
        assert tally[fused.codes[at]] == pytest.approx(fused.shares[at], abs=0.005)


def test_neither_the_blocks_nor_the_cores_change_the_result(monkeypatch):
    texture, votes = random_votes((20, 30, 31), 5)
    reach = Reach.on(Grid.upright(texture.shape), 1, 1.5)
    with using_cores(1):
        whole = fuse_patches(texture, votes, 4, reach, joint=True)
    monkeypatch.setattr(patches, "_BLOCK_SIDE", {3: 9})
    with using_cores(2):
        parts = fuse_patches(texture, votes, 4, reach, joint=True)
    assert np.array_equal(whole.codes, parts.codes)
    assert whole.shares == pytest.approx(parts.shares, abs=1e-5)


def test_the_majority_is_that_of_the_subjects_that_cover_a_voxel():
    _, votes = random_votes((4, 9, 10), 6)
    counts = np.stack([sum(vote.codes == code for vote in votes) for code in (1, 2, 3)])
    fused = majority(votes, 4)
    assert np.array_equal(np.take_along_axis(counts, fused.codes[:1].astype(int) - 1, 0)[0], counts.max(0))
    assert fused.shares[0] == pytest.approx(counts.max(0) / counts.sum(0), abs=0.002)


def test_staple_trusts_the_careful_raters_as_itk_does():
    random = np.random.default_rng(1)
    truth = random.integers(1, 4, (1, 80, 80))
    said = [
        np.where(random.random(truth.shape) < care, truth, random.integers(1, 4, truth.shape)).astype(np.uint16)
        for care in (0.95, 0.9, 0.3, 0.3, 0.2, 0.2, 0.2)
    ]
    votes = [Vote(np.zeros(truth.shape, np.int16), codes) for codes in said]
    found = staple(votes, 4).codes[0]
    reference = sitk.GetArrayFromImage(sitk.MultiLabelSTAPLE([sitk.GetImageFromArray(codes) for codes in said]))
    assert np.mean(found == reference) > 0.97
    assert np.mean(found != truth) < np.mean(majority(votes, 4).codes[0] != truth) / 2


def disc(x, seed):
    """A bright disc of code 2 on a textured ground, `x` pixels off the middle."""
    rows, columns = np.mgrid[-24:24, -24:24]
    inside = (np.hypot(rows, columns - x) < 12)[None]
    voxels = 0.3 + 0.5 * inside + np.random.default_rng(seed).normal(0, 0.02, inside.shape)
    return Image(Grid.upright((48, 48)), voxels), (BACKGROUND + inside).astype(np.uint16)


def vote_on(scan, image, codes):
    return Vote(texture_like(image, texture_of(scan), codes != ABSENT), codes)


def errors_of(fusion, scan, truth, votes):
    return np.count_nonzero(fuse(scan.grid, texture_of(scan), votes, Config(fusion=fusion)).codes[0] != truth)


def test_the_patch_search_mends_a_misalignment_that_all_subjects_share():
    scan, truth = disc(0, 0)
    votes = [vote_on(scan, *disc(x, seed)) for seed, x in enumerate([0, 2, 2, 2, 3], 1)]
    assert errors_of("vote", scan, truth, votes) > 80
    assert errors_of("joint", scan, truth, votes) < 10


def test_joint_fusion_counts_copies_of_one_subject_for_less_than_weighted_voting_does():
    random = np.random.default_rng(2)
    texture = np.zeros((1, 20, 20), np.int16)
    noise = [(1000 * (random.random(texture.shape) < 0.3)).astype(np.int16) for _ in range(4)]
    votes = [Vote(noise[0], np.full(texture.shape, 2, np.uint16))] * 6
    votes += [Vote(own, np.full(texture.shape, 1, np.uint16)) for own in noise[1:]]
    reach = Reach.on(Grid.upright((20, 20)), 4, 0)
    shares = {}
    for joint in (True, False):
        fused = fuse_patches(texture, votes, 3, reach, joint=joint)
        shares[joint] = (fused.shares * (fused.codes == 2)).sum(0).mean()
    assert shares[True] < shares[False] - 0.1


@pytest.mark.parametrize("fusion", FUSIONS)
def test_subjects_whose_scans_end_halfway_have_no_say_beyond(fusion):
    scan, truth = disc(0, 0)
    votes = [vote_on(scan, *disc(0, 1))]
    for seed in range(2, 7):
        image, codes = disc(0, seed)
        image.voxels[..., 24:], codes[..., 24:] = 0, ABSENT
        votes.append(vote_on(scan, image, codes))
    assert errors_of(fusion, scan, truth, votes) == 0


@pytest.mark.parametrize("fusion", ["joint", "weighted"])
def test_blank_subjects_gain_no_weight_even_as_a_majority(fusion):
    scan, truth = disc(0, 0)
    blank = vote_on(scan, Image(scan.grid, np.zeros(truth.shape)), np.full_like(truth, BACKGROUND))
    assert errors_of(fusion, scan, truth, [vote_on(scan, *disc(0, 1)), vote_on(scan, *disc(0, 2)), *[blank] * 3]) == 0


@pytest.mark.parametrize("fusion", FUSIONS)
def test_a_voxel_that_no_subject_covers_is_background_without_confidence(fusion):
    texture, votes = random_votes((1, 12, 12), 3)
    for vote in votes:
        vote.codes[0, :2] = ABSENT
    fused = fuse(Grid.upright((12, 12)), texture, votes, Config(fusion=fusion))
    assert not decode(fused.codes[0], [5, 9])[0, :2].any()
    assert not fused.shares[0, 0, :2].any()
    assert ((fused.shares >= 0) & (fused.shares.sum(0) <= 1.0001)).all()


@pytest.mark.parametrize("fusion", FUSIONS)
def test_identical_images_leave_the_weights_finite(fusion):
    texture, votes = random_votes((1, 12, 12), 4)
    votes = [Vote(texture, vote.codes.clip(1)) for vote in votes]
    fused = fuse(Grid.upright((12, 12)), texture, votes, Config(fusion=fusion))
    assert fused.shares[0].min() > 0.33


def test_another_contrast_is_mapped_to_the_scans():
    scan, _ = disc(0, 0)
    mapped = in_contrast_of(scan, Image(scan.grid, 1 - disc(0, 1)[0].voxels), np.ones(scan.grid.shape, bool))
    assert np.abs(mapped.voxels - scan.voxels).mean() < 0.03


@pytest.mark.parametrize("values", [[3, 60, 65535], [7, 70000, 4_000_000_000]])
def test_label_values_survive_their_codes(values):
    voxels = np.array([[0, *values, 5]] * 2, np.uint32)
    codes = encode(LabelMap(Grid.upright(voxels.shape), voxels), values).voxels
    assert codes.max() == 4
    assert decode(codes, values)[0, 0].tolist() == [0, *values, 0]
    assert decode(codes, values, values[2:])[0, 0].tolist() == [0, 0, 0, values[2], 0]


def test_outlines_that_lie_far_apart_are_compared_on_a_coarser_scale():
    rows, columns = np.mgrid[-100:100, -100:100]

    def faint_disc(x, seed):
        inside = (np.hypot(rows, columns - x) < 50)[None]
        noise = np.random.default_rng(seed).normal(0, 0.2, inside.shape)
        return Image(Grid.upright((200, 200)), 0.4 + 0.1 * inside + noise), (BACKGROUND + inside).astype(np.uint16)

    scan, truth = faint_disc(0, 0)
    votes = [vote_on(scan, *faint_disc(x, seed)) for seed, x in enumerate([-2, 14, 5, 20, 1, 10], 1)]
    fine = fuse_patches(texture_of(scan), votes, 3, Reach.on(scan.grid, 3, 3), joint=True)
    assert errors_of("joint", scan, truth, votes) < 0.5 * np.count_nonzero(fine.codes[0] != truth)
