import numpy as np
import pytest

from atlascore.fusion.votes import Vote
from atlascore.segmentation.carrying import trusted


@pytest.mark.parametrize(
    ("fits", "failed"),
    [
        ([0.7, 0.72, 0.69, 0.45, 0.71], [3]),
        ([0.7, 0.1], [1]),
        ([0.1, 0.7, 0.12], [0, 2]),
        ([0.6, 0.7], []),
        ([-0.1], []),
    ],
)
def test_failed_registrations_are_told_by_their_fit(fits, failed):
    kept = trusted(Vote(np.zeros(1), np.ones(1), fit) for fit in fits)
    assert [place for place in range(len(fits)) if place not in kept] == failed


def test_a_subject_that_covers_a_sliver_does_not_set_the_standard():
    whole, sliver = np.ones(100, np.uint16), (np.arange(100) < 3).astype(np.uint16)
    votes = [Vote(whole, sliver, 0.95), None, *(Vote(whole, whole, fit) for fit in (0.4, 0.42, 0.1))]
    assert list(trusted(votes)) == [0, 2, 3]
