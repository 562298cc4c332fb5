"""Large scans are worked on at a size that follows their anatomy."""

import numpy as np
import pytest

from atlascore.geometry import Grid, Image, LabelMap, working
from atlascore.geometry.image import Layer
from tests.helpers import oblique_grid


@pytest.mark.parametrize(
    ("shape", "spacing", "expected"),
    [
        ((176, 256, 256), 1, (1, 1, 1)),
        ((31, 256, 256), (7.7, 1.25, 1.25), (7.7, 1.25, 1.25)),
        ((15, 512, 512), (10, 0.7, 0.7), (10, 1.4, 1.4)),
        ((200, 400, 400), 1, (2, 2, 2)),
        ((100, 400, 400), (3, 0.8, 0.8), (3, 1.6, 1.6)),
        ((2000, 1800), 0.1, (1, 0.3, 0.3)),
    ],
)
def test_the_working_spacing_of_usual_scans(shape, spacing, expected):
    grid = Grid.upright(shape, spacing)
    assert working.reduced_grid(grid, working.working_spacing(grid)).spacing == pytest.approx(expected)


@pytest.mark.parametrize("seed", range(6))
def test_reducing_moves_nothing_and_lowers_the_noise(seed):
    random = np.random.default_rng(seed)
    grid = oblique_grid(random, 2 + seed % 2).coarsened(1 / 3)
    slope, spacing = random.normal(size=3), grid.finest * random.uniform(1.7, 3.5)
    ramp, noise = (grid.centres() @ slope).reshape(grid.shape), random.normal(size=grid.shape)
    small = working.reduced(Image(grid, ramp, {"noise": Layer(noise, np.ones(grid.shape, bool))}), spacing)
    inner = tuple(slice(2, -3) if real else slice(None) for real in grid.spatial)
    assert small.grid.finest == pytest.approx(spacing)
    expected = (small.grid.centres() @ slope).reshape(small.grid.shape)
    np.testing.assert_allclose(small.voxels[inner], expected[inner], atol=1e-3)
    assert small.channels["noise"].voxels[inner].std() < 0.55


def test_noisy_air_is_cropped_from_a_large_scan_and_faint_anatomy_is_not():
    voxels = np.random.default_rng(0).normal(-1000, 20, (1, 1500, 1500))
    voxels[0, 500:900, 600:1000] += 1000
    voxels[0, 1200:1230, 700:730] += 100
    image, whole = Image(Grid.upright((1500, 1500)), voxels), np.s_[0:1, 0:1500, 0:1500]
    small = np.s_[0:1, 300:1300, 300:1300]
    assert working.without_air(image, small) == (small, None)
    voxels = image.smoothed(1).voxels  # As a scanner's noise is.
    (_, rows, columns), air = working.without_air(Image(image.grid, voxels), whole)
    assert air == pytest.approx(-1000, abs=2)
    assert [rows.start, rows.stop, columns.start, columns.stop] == pytest.approx([495, 1235, 595, 1005], abs=5)


def test_the_thinnest_structure_sets_the_spacing_for_labels():
    voxels = np.zeros((40, 40, 40), np.uint16)
    voxels[2:32, 2:20, 2:32], voxels[2:32, 24:27, 2:32] = 1, 7
    labels = LabelMap(Grid.upright(voxels.shape, 2), voxels)
    assert [working.spacing_to_label(labels, values) for values in ([1], [1, 7])] == pytest.approx([12, 2])
    assert working.spacing_to_label(labels, [1, 9]) < 0.5
