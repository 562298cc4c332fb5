import numpy as np
import pytest

from atlascore.fusion.boxes import consolidate_boxes, majority_mask, squared_difference
from atlascore.geometry import Grid, Image, LabelMap
from atlascore.geometry.content import prepared
from atlascore.phantom import phantom

GRID = Grid.upright((3, 4, 30))


def bar(start, stop, label=1):
    voxels = np.zeros(GRID.shape, int)
    voxels[1, 1:3, start:stop] = label
    return LabelMap(GRID, voxels)


@pytest.mark.parametrize(
    ("rule", "start", "stop"), [("lowest_ssd", 4, 13), ("cumulative", 2, 28), ("median", 4, 13), ("majority", 4, 10)]
)
def test_each_rule_gives_the_box_worked_out_by_hand(rule, start, stop):
    boxes = consolidate_boxes(rule, [bar(2, 10), bar(4, 13), bar(20, 28)], [0.5, 0.1, 0.9])
    assert boxes == {1: np.s_[1:2, 1:3, start:stop]}


def test_the_median_of_an_even_number_is_the_same_box_when_the_array_is_flipped():
    assert consolidate_boxes("median", [bar(2, 10), bar(5, 13)])[1][2] == slice(3, 12)
    assert consolidate_boxes("median", [bar(20, 28), bar(17, 25)])[1][2] == slice(30 - 12, 30 - 3)


def test_a_subject_without_a_label_has_no_say_in_its_box():
    carried = [bar(0, 3, label=2), bar(5, 9), bar(7, 12)]
    assert consolidate_boxes("lowest_ssd", carried, [0, 2, 1])[1][2] == slice(7, 12)
    assert consolidate_boxes("median", carried)[1][2] == slice(6, 11)
    assert list(consolidate_boxes("majority", carried)) == [1]


@pytest.mark.parametrize("subjects", [1, 2, 5, 8])
def test_the_majority_mask_is_the_label_with_more_than_half_of_the_votes(subjects):
    stack = np.random.default_rng(subjects).integers(0, 3, (subjects, *GRID.shape))
    expected = sum(label * (2 * (stack == label).sum(0) > subjects) for label in (1, 2))
    np.testing.assert_array_equal(majority_mask([LabelMap(GRID, voxels) for voxels in stack]).voxels, expected)


def test_the_squared_difference_sees_misalignment_and_not_brightness():
    scan = prepared(phantom(0, size=64, ndim=2)[0])
    brighter, shifted = Image(scan.grid, 7 * scan.voxels**0.6), Image(scan.grid, np.roll(scan.voxels, 1, 2))
    assert squared_difference(scan, brighter) < 0.01 * squared_difference(scan, shifted)
