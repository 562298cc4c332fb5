from dataclasses import astuple

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

from atlascore.evaluation.overlap import label_boxes, mean_dice
from atlascore.evaluation.scores import score
from atlascore.geometry import Grid, LabelMap
from atlascore.geometry.itk import to_itk

GRIDS = [Grid.upright((14, 18, 20), (3.0, 1.2, 0.7)), Grid.upright((40, 30), (0.5, 2.0))]


def blobs(grid, seed):
    noise = np.random.default_rng(seed).normal(size=(3, *grid.shape))
    return LabelMap(grid, ndimage.gaussian_filter(noise, (0, 2, 2, 2)).argmax(0))


@pytest.mark.parametrize("grid", GRIDS, ids=["3d", "2d"])
def test_overlaps_and_volume_error_are_those_of_simpleitk(grid):
    found, truth = blobs(grid, 0), blobs(grid, 1)
    measures, shapes = sitk.LabelOverlapMeasuresImageFilter(), sitk.LabelShapeStatisticsImageFilter()
    measures.Execute(to_itk(found), to_itk(truth))
    shapes.Execute(to_itk(truth))
    scores = score(found, truth)
    assert [own.label for own in scores] == [1, 2]
    for own in scores:
        assert own.dice == pytest.approx(measures.GetDiceCoefficient(own.label))
        assert own.jaccard == pytest.approx(measures.GetJaccardCoefficient(own.label))
        assert own.true_volume == pytest.approx(shapes.GetPhysicalSize(own.label))
        similarity = measures.GetVolumeSimilarity(own.label)
        assert own.volume_error_percent == pytest.approx(100 * similarity / (1 - similarity / 2))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("grid", GRIDS, ids=["3d", "2d"])
def test_surface_distances_are_those_of_a_distance_transform(grid, seed):
    found, truth = blobs(grid, seed), blobs(grid, seed + 10)
    for own in score(found, truth):
        masks = [np.squeeze(labels.voxels == own.label) for labels in (found, truth)]
        surfaces = [mask & ~ndimage.binary_erosion(mask) for mask in masks]
        ways = [
            ndimage.distance_transform_edt(~other, grid.spacing[grid.spatial])[surface]
            for surface, other in (surfaces, surfaces[::-1])
        ]
        assert own.hausdorff_95_mm == pytest.approx(max(np.percentile(way, 95) for way in ways))
        assert own.mean_surface_distance_mm == pytest.approx(np.concatenate(ways).mean())


def test_a_cube_moved_by_two_thick_slices_scores_as_worked_out_by_hand():
    found, truth = np.zeros((2, *GRIDS[0].shape), int)
    found[4:10, 2:8, 2:8], truth[2:8, 2:8, 2:8] = 5, 5
    (own,) = score(LabelMap(GRIDS[0], found), LabelMap(GRIDS[0], truth))
    assert (own.dice, own.jaccard, own.box_overlap) == pytest.approx((2 / 3, 1 / 2, 1 / 2))
    assert (own.hausdorff_95_mm, own.volume_error_percent) == pytest.approx((6, 0))
    assert (own.overlap_percent, own.misclassified_percent) == pytest.approx((200 / 3, 100 / 3))


def test_a_label_that_one_map_lacks_scores_zero_and_has_no_distance():
    truth = blobs(GRIDS[1], 2)
    same, missed, invented = score(LabelMap(truth.grid, np.where(truth.voxels == 2, 9, truth.voxels)), truth)
    assert (same.dice, same.hausdorff_95_mm, same.box_overlap) == (1, 0, 1)
    assert (missed.dice, missed.box_overlap, missed.hausdorff_95_mm, missed.volume_error_percent) == (0, 0, None, -100)
    assert (invented.dice, invented.mean_surface_distance_mm, invented.volume_error_percent) == (0, None, None)


def test_scores_do_not_depend_on_the_order_of_the_array_or_the_size_of_label_values():
    found, truth = blobs(GRIDS[0], 3), blobs(GRIDS[0], 4)
    turned = Grid((2, 2, 2), np.ones(3), np.zeros(3), np.array([[-1, 0, 0], [0, 0, 1], [0, -1, 0]]))
    large = (
        LabelMap(own.grid, own.voxels.astype(np.uint32) * 2_000_000_000).reordered(turned) for own in (found, truth)
    )
    for plain, other in zip(score(found, truth), score(*large), strict=True):
        assert astuple(other) == pytest.approx((plain.label * 2_000_000_000, *astuple(plain)[1:]))


def test_mean_dice_keeps_to_the_labels_asked_for():
    truth = blobs(GRIDS[1], 5)
    found = LabelMap(truth.grid, truth.voxels * (truth.voxels == 1))
    assert (mean_dice(found, truth), mean_dice(found, truth, [1, 8])) == (0.5, 1)


def test_an_empty_map_has_no_boxes():
    assert label_boxes(LabelMap(GRIDS[0], np.zeros(GRIDS[0].shape, int))) == {}
