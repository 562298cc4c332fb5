import numpy as np

from atlascore.fusion.islands import in_one_piece, without_islands
from atlascore.fusion.votes import Fused
from atlascore.geometry import Grid, LabelMap

GRID = Grid.upright((30, 30))


def test_a_speck_does_not_break_a_structure_but_a_second_part_does():
    labels = np.zeros(GRID.shape, np.uint16)
    labels[0, :10, :10], labels[0, 12, 12], labels[0, 20:, :5], labels[0, 20:, 10:13] = 4, 4, 9, 9
    assert in_one_piece(LabelMap(GRID, labels)) == [4]


def test_only_small_islands_of_whole_structures_go_to_their_runner_up():
    codes, shares = np.zeros((2, *GRID.shape), np.uint16), np.zeros((2, *GRID.shape), np.float32)
    winners, codes[0], shares[0] = codes[0, 0], 1, 1
    winners[:10, :10], winners[:10, 12:18], winners[20:, :10], winners[25, 25] = 2, 2, 3, 3
    expected = winners.copy()
    winners[15, 15], winners[15, 20], codes[1, 0, 15, 20], expected[15, 20] = 2, 2, 3, 3
    assert np.array_equal(without_islands(Fused(codes, shares), GRID, [2]).codes[0, 0], expected)
