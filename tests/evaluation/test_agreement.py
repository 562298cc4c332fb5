import itertools

import numpy as np
import pytest
from scipy import stats

from atlascore.evaluation.agreement import agreement, entropy, tanimoto
from atlascore.geometry import Grid, LabelMap

GRID = Grid.upright((4, 6, 7))
VALUES = np.array([0, 3, 7, 70000])


def group(seed, subjects=5):
    generator = np.random.default_rng(seed)
    common = generator.choice(VALUES, GRID.shape, p=[0.4, 0.4, 0.15, 0.05])
    noise = generator.choice(VALUES, (subjects, *GRID.shape))
    return np.where(generator.random(noise.shape) < 0.3, noise, common)


def votes(stack):
    counts = np.array([(stack == value).sum(0).ravel() for value in VALUES])
    order = np.argsort(-counts, axis=0, kind="stable")
    return VALUES[order], np.take_along_axis(counts, order, 0).astype(np.uint8)


def measure(stack):
    labels, counts = votes(stack)
    most_probable = LabelMap(GRID, labels[0].reshape(GRID.shape))
    return agreement((LabelMap(GRID, subject) for subject in stack), most_probable, labels, counts)


@pytest.mark.parametrize(("seed", "subjects"), [(0, 2), (1, 5), (2, 40)])
def test_tanimoto_equals_the_sum_over_every_pair(seed, subjects):
    stack = group(seed, subjects)
    pairs = list(itertools.combinations(stack, 2))
    both = np.array([sum(((a == value) & (b == value)).sum() for a, b in pairs) for value in VALUES[1:]])
    either = np.array([sum(((a == value) | (b == value)).sum() for a, b in pairs) for value in VALUES[1:]])
    weights = np.array([subjects / (stack == value).sum() for value in VALUES[1:]])
    for result in (tanimoto(*votes(stack), subjects), measure(stack).tanimoto):
        assert result.plain == pytest.approx(both.sum() / either.sum())
        assert result.weighted == pytest.approx((weights @ both) / (weights @ either))
        assert list(result.by_label.values()) == pytest.approx(both / either)


def test_entropy_is_scipys_averaged_over_the_labelled_voxels():
    stack = group(3)
    labels, counts = votes(stack)
    expected = stats.entropy(counts.astype(float), base=2)[stack.any(0).ravel()].mean()
    assert entropy(labels, counts, len(stack)) == pytest.approx(expected)


def test_a_margin_of_background_does_not_dilute_the_entropy():
    stack = group(4)
    padded = np.pad(stack, [(0, 0), (30, 30), (30, 30), (30, 30)])
    assert entropy(*votes(padded), 5) == pytest.approx(entropy(*votes(stack), 5))


def test_jaccard_compares_each_subject_with_the_most_probable_labels():
    stack = np.zeros((3, *GRID.shape), int)
    stack[:2, 0, 0, :4], stack[2, 0, 0, 2:6] = 3, 3
    result = measure(stack)
    assert result.jaccard_by_label == {3: pytest.approx(7 / 9)}


def test_identical_subjects_agree_perfectly():
    result = measure(np.repeat(group(5)[:1], 4, 0))
    assert (result.jaccard, result.tanimoto.plain, result.tanimoto.weighted, result.entropy) == (1, 1, 1, 0)


def test_a_group_without_labels_has_empty_cells_in_place_of_figures():
    section = measure(np.zeros((3, *GRID.shape), int)).section({})
    assert [value for _, value in section.parts[0].rows] == [None] * 4
