"""The kernels of the search among displacements, against numpy."""

import itertools

import numpy as np
import pytest

from atlascore.kernels import descriptors


def test_bits_differ_by_the_difference_of_the_quantised_similarities():
    distances = np.random.default_rng(0).random((12, 2, 3, 7), np.float32)
    known = np.arange(42).reshape(2, 3, 7) != 5
    bits = descriptors.packed(distances, known, 0)
    above = distances - distances.min(0)
    levels = np.minimum(np.floor(6 * np.exp(-above / above.mean(0))), 5)
    assert bits[0, 0, 5] == 0
    assert np.array_equal(
        np.bitwise_count(bits ^ bits[0, 0, 0])[known], np.abs(levels - levels[:, :1, :1, :1]).sum(0)[known]
    )


@pytest.mark.parametrize("cell", [(1, 1, 1), (1, 3, 3), (2, 3, 1)])
def test_cell_costs_equal_a_slow_count(cell):
    random, offsets = np.random.default_rng(1), np.array(list(itertools.product(range(2), range(3), range(3))))
    fixed, moving = (random.integers(0, 9, shape).astype(np.uint64) for shape in ((2, 6, 9), (3, 8, 11)))
    partners = np.stack([moving[z : z + 2, y : y + 6, x : x + 9] for z, y, x in offsets])
    known = (partners > 0) & (fixed > 0)
    if cell[0] > 1 and cell[1] > 1:
        known &= np.indices(fixed.shape)[:2].sum(0) % 2 == 0
    blocks = -1, 2 // cell[0], cell[0], 6 // cell[1], cell[1], 9 // cell[2], cell[2]
    bits, pairs = (part.reshape(blocks).sum((2, 4, 6)) for part in (np.bitwise_count(partners ^ fixed) * known, known))
    expected = bits - pairs * bits.sum(0) / np.maximum(pairs.sum(0), 1)
    np.testing.assert_allclose(descriptors.cell_costs(fixed, moving, cell, offsets), expected, atol=1e-4)


def test_the_cheapest_move_is_the_minimum_of_cost_and_coupling():
    random = np.random.default_rng(2)
    costs, moves, wanted = (random.random(shape, np.float32) for shape in ((20, 3, 30, 17), (20, 3), (3, 3, 30, 17)))
    total = costs + 2 * np.square(moves[:, :, None, None, None] - wanted).sum(1)
    assert np.array_equal(descriptors.cheapest(costs, moves, wanted, 2), total.argmin(0))
