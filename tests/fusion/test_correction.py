"""The learned correction, on fusions with a known bias."""

import numpy as np
import pytest

from atlascore import InputError
from atlascore.atlas.correction import read_correction, write_correction
from atlascore.fusion.correction import Contests
from atlascore.fusion.learning import FOLDS, Examples, conclude, trial
from atlascore.fusion.texture import texture_of
from atlascore.fusion.votes import Fused
from atlascore.geometry import Grid, Image

GRID = Grid.upright((64, 64))


def case(seed, bias):
    """A bright disc, and a fusion that finds it `bias` pixels too large."""
    random = np.random.default_rng(seed)
    rows, columns = np.mgrid[-32:32, -32:32] + random.uniform(-3, 3, (2, 1, 1))
    depth = (random.uniform(16, 22) - np.hypot(rows, columns))[None]
    texture = texture_of(Image(GRID, 0.3 + 0.4 * (depth > 0) + random.normal(0, 0.05, depth.shape)))
    lead = np.tanh((depth + bias) / 3)
    codes = np.stack([1 + (lead > 0), 2 - (lead > 0)]).astype(np.uint16)
    shares = np.stack([1 + np.abs(lead), 1 - np.abs(lead)]).astype(np.float32) / 2
    return texture, Fused(codes, shares), 1 + (depth > 0)


def learned(bias):
    cases = [case(seed, bias) for seed in range(6)]
    random = np.random.default_rng(0)
    examples = [Examples.of(Contests(GRID, t, fused, [7], 1.0), truth, 900, random) for t, fused, truth in cases]
    return conclude([trial(examples, [7], 1.0, 0, fold) for fold in range(FOLDS)])


@pytest.fixture(scope="module")
def correction():
    return learned(2)[0]


def test_a_systematic_error_is_removed_from_an_unseen_scan(correction):
    texture, fused, truth = case(20, 2)
    corrected = correction.apply(GRID, texture, fused, [7])
    assert np.count_nonzero(corrected.codes[0] != truth) < 0.25 * np.count_nonzero(fused.codes[0] != truth)
    assert corrected.shares.sum(0) == pytest.approx(1)
    assert (corrected.shares[0] >= corrected.shares[1]).all()


def test_nothing_is_kept_where_there_is_nothing_to_learn():
    assert learned(0)[0] is None


def test_a_label_that_came_after_the_learning_is_left_alone(correction):
    texture, fused, _ = case(20, 2)
    assert np.array_equal(correction.apply(GRID, texture, fused, [8]).codes, fused.codes)


def test_the_file_is_plain_arrays_and_gives_the_same_answers(correction, tmp_path):
    write_correction(correction, tmp_path / "correction.npz")
    with np.load(tmp_path / "correction.npz", allow_pickle=False) as arrays:
        assert {arrays[name].dtype.kind for name in arrays} <= set("if")
    texture, fused, _ = case(21, 2)
    again = read_correction(tmp_path / "correction.npz", 2).apply(GRID, texture, fused, [7])
    assert np.array_equal(again.shares, correction.apply(GRID, texture, fused, [7]).shares)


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
