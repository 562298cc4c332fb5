import numpy as np
import pytest
from scipy import ndimage

from atlascore.evaluation import checks
from atlascore.geometry import Field, Grid, Image, LabelMap, Transform


def texture(shape, seed=0):
    voxels = ndimage.gaussian_filter(np.random.default_rng(seed).random(shape), 1)
    return Image(Grid.upright(shape), (voxels - voxels.min()) / np.ptp(voxels))


def galleries(section):
    return {part.title: part.pictures for part in section.parts}


def test_overlap_and_misclassified_are_shares_of_the_true_volume():
    truth, found = np.zeros((2, 10, 10), int)
    truth[:4, :5], truth[8:] = 70000, 3
    found[1:7, :5], found[9, 9] = 70000, 5
    grid = Grid.upright((10, 10))
    scores = checks.overlap_percentages(LabelMap(grid, found), LabelMap(grid, truth))
    assert scores == {3: checks.Percentages(0, 0), 70000: checks.Percentages(75, 75)}
    assert scores[70000].consistency == 0
    assert checks.overlap_table(LabelMap(grid, truth), LabelMap(grid, truth)).rows[0] == [3, 100, 0, 100]


def test_local_correlation_is_pearsons_in_the_window():
    a, b = texture((12, 14, 16)), texture((12, 14, 16), 1)
    window = np.s_[2:9, 3:10, 4:11]
    expected = np.corrcoef(a.voxels[window].ravel(), b.voxels[window].ravel())[0, 1]
    assert checks.local_correlation(a, b).voxels[5, 6, 7] == pytest.approx(expected, abs=1e-3)


def test_a_flat_image_correlates_with_nothing():
    image = texture((20, 20))
    assert np.abs(checks.local_correlation(image, Image(image.grid, np.ones((20, 20)))).voxels).max() < 0.01


def test_the_mosaic_has_squares_even_where_pixels_are_oblong():
    board = checks.mosaic(np.zeros((16, 32)), np.ones((16, 32)), aspect=2)
    assert np.array_equal(board, np.kron(np.indices((8, 8)).sum(0) % 2, np.ones((2, 4))))


def test_movement_leaves_out_the_affine_part():
    grid, matrix = Grid.upright((8, 8, 8)), np.diag([2.0, 1, 0.5, 1])
    matrix[:3, 3] = 300
    field = Field.from_millimetres(grid, np.broadcast_to([1.0, -2, 0.5], (8, 8, 8, 3)))
    moves = checks.movement(Transform.deformable(matrix, field), grid.corners())
    assert np.allclose(moves, [1, -2, 0.5], atol=1e-4)


@pytest.mark.parametrize("shape", [(30, 40), (2, 30, 40), (20, 30, 40)])
def test_a_perfect_match_in_other_units_shows_no_seam_and_full_correlation(shape):
    fixed = texture(shape)
    shown = galleries(
        checks.registration_checks(fixed, Image(fixed.grid, fixed.voxels * 900 - 1000), Transform.identity())
    )
    alone = galleries(checks.registration_checks(fixed, fixed))
    assert list(alone) == ["Mosaic", "Local correlation"]
    assert len(shown["Movement"]) == (1 if len(shape) == 2 else 3)
    assert np.allclose(shown["Mosaic"][0].pixels, alone["Mosaic"][0].pixels, atol=1e-3)
    assert all(picture.pixels.min() > 0.99 for picture in shown["Local correlation"])


def test_the_pictures_are_radiological_however_the_scan_is_stored():
    voxels = np.full((21, 21, 21), 0.2) + 0.01 * texture((21, 21, 21)).voxels
    voxels[8:, :13, 8:] = 1  # Superior, anterior and left.
    image = Image(Grid.upright(voxels.shape), voxels)
    stored = image.reordered(Grid(voxels.shape, np.ones(3), np.zeros(3), -np.eye(3)))
    axial, coronal, sagittal = (p.pixels for p in galleries(checks.registration_checks(stored, stored))["Mosaic"])
    assert min(axial[0, -1], coronal[0, -1], sagittal[0, 0]) > 0.9
    assert max(axial[-1, -1], axial[0, 0], coronal[-1, -1], coronal[0, 0], sagittal[0, -1], sagittal[-1, 0]) < 0.1


def test_arrows_run_along_the_movement():
    fixed = texture((40, 40))
    field = Field.from_millimetres(fixed.grid, np.broadcast_to([1.0, 0, 0], (1, 40, 40, 3)))
    transform = Transform.deformable(np.diag([1.1, 1, 1, 1]), field)
    pixels = galleries(checks.registration_checks(fixed, fixed, transform))["Movement"][0].pixels
    drawn = pixels[..., 0] > pixels[..., 2] + 0.3
    assert drawn.mean(1).max() > 0.8
    assert drawn.mean(0).max() < 0.4
