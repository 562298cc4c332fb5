"""Settling close votes."""

import numpy as np
import pytest
from scipy import ndimage

from atlascore.fusion.balance import balanced
from atlascore.fusion.votes import BACKGROUND, Fused


def contest(first, second, share):
    codes = np.array([first, second], np.uint16).reshape(2, 1, 1, 1)
    return Fused(codes, np.array([share, 1 - share], np.float32).reshape(2, 1, 1, 1))


@pytest.mark.parametrize(
    ("first", "second", "share", "winner"),
    [(2, 3, 0.55, 3), (2, 3, 0.8, 2), (3, 2, 0.51, 3), (BACKGROUND, 3, 0.51, BACKGROUND), (2, BACKGROUND, 0.51, 2)],
)
def test_only_a_close_vote_between_structures_goes_to_the_smaller(first, second, share, winner):
    assert balanced(contest(first, second, share), np.array([100_000, 100])).codes[0].item() == winner


@pytest.mark.parametrize("shape", [(1, 9, 10), (5, 6, 7)])
def test_it_equals_smoothing_and_weighing_a_map_per_label(shape):
    random, sizes = np.random.default_rng(0), np.array([50, 700, 9000])
    codes = (2 + np.argsort(random.random((3, *shape)), 0)[:2]).astype(np.uint16)
    shares = -np.sort(-random.random((2, *shape), np.float32) / 2, 0)
    faces = 0.15 * ndimage.generate_binary_structure(3, 1)
    faces[1, 1, 1] = 1
    maps = [ndimage.correlate((shares * (codes == 2 + n)).sum(0), faces, mode="constant") for n in range(3)]
    scores = np.take_along_axis(np.array(maps) * (sizes[:, None, None, None] + 10) ** -0.12, codes - 2, 0)
    order, found = np.argsort(-scores, 0), balanced(Fused(codes, shares), sizes)
    assert (found.codes == np.take_along_axis(codes, order, 0)).all()
    np.testing.assert_allclose(found.shares, np.take_along_axis(scores, order, 0) * shares.sum(0) / scores.sum(0), 1e-5)
