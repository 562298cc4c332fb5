"""Scans beyond the working size, here in 2D and with that size lowered, so that they stay quick."""

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore.evaluation.overlap import mean_dice
from atlascore.geometry import Grid, Image, LabelMap, Transform, resample, resample_labels, working
from atlascore.io.images.volumes import read_image, read_labels, write_image
from atlascore.io.transforms.hdf5 import read_transform, write_transform
from atlascore.runner.memory import MemoryRunner
from atlascore.tasks import Held
from atlascore.templates import common_space
from atlascore.templates.cohort import Subject
from tests.helpers import moved_by_itk, oblique_grid, rows_of, smooth_field, turn, voxel_centres, voxels


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    for name, limit in (("_WITH_AIR", 30_000), ("_MOST", 30_000), ("_REDUCED", 8000)):
        monkeypatch.setitem(getattr(working, name), 2, limit)
    monkeypatch.setattr(working, "_SKETCH_VOXELS", 3000)


def enlarged(cohort, folder, wire=False):
    """Four times as fine, in twice the field of view, and noisy. A `wire` is a structure two pixels wide."""
    random = np.random.default_rng(0)
    for path in sorted((cohort / "images").iterdir()):
        image = read_image(path)
        grid = image.grid.padded(40).coarsened(1 / 4)
        labels, values = resample_labels(read_labels(cohort / "labels" / path.name), grid), resample(image, grid).voxels
        if wire:
            row, column = np.argwhere(labels.voxels[0]).mean(0).astype(int)
            labels.voxels[0, row - 30 : row + 30, column : column + 2] = 99
            values[labels.voxels == 99] = 1.5 * values.max()
        noise = random.normal(0, 0.02 * values.max(), grid.shape)
        write_image(Image(grid, np.rint(values + noise)), folder / "images" / path.name)
        write_image(labels, folder / "labels" / path.name)
    return folder


def dice_of_a_pair(cohort, out, scored):
    fixed, moving = sorted((cohort / "images").iterdir())[:2]
    atlascore.register(fixed, moving, out)
    truth, other = (sitk.ReadImage(scored / "labels" / path.name) for path in (fixed, moving))
    found = sitk.Resample(other, truth, sitk.ReadTransform(out / "to_fixed.h5"), sitk.sitkNearestNeighbor)
    grid = Grid.upright(truth.GetSize()[::-1])
    return mean_dice(*(LabelMap(grid, sitk.GetArrayFromImage(each)) for each in (found, truth)))


def test_an_enlarged_pair_aligns_as_well_on_few_nodes_and_is_written_whole(cohort_2d, tmp_path):
    large = enlarged(cohort_2d, tmp_path / "large")
    assert (
        dice_of_a_pair(large, tmp_path / "fine", large) > dice_of_a_pair(cohort_2d, tmp_path / "coarse", large) - 0.02
    )
    assert read_transform(tmp_path / "fine/to_fixed.h5").field.grid.size < 20_000
    fixed, moving = (sitk.ReadImage(path) for path in sorted((large / "images").iterdir())[:2])
    expected = sitk.GetArrayFromImage(sitk.Resample(moving, fixed, sitk.ReadTransform(tmp_path / "fine/to_fixed.h5")))
    difference = voxels(tmp_path / "fine/warped.nii.gz") - expected
    assert abs(difference.mean()) < 0.002 * expected.max()
    assert difference.std() < 0.02 * expected.max()


@pytest.mark.parametrize("wire", [False, True])
def test_large_scans_give_a_small_template_and_labels_on_their_own_grid(cohort_2d, unseen_2d, tmp_path, wire):
    large, new = enlarged(cohort_2d, tmp_path / "large", wire), enlarged(unseen_2d, tmp_path / "new", wire)
    config = atlascore.Config().updated({"segment.correction": False})
    atlas = atlascore.build(large / "images", tmp_path / "atlas", labels=large / "labels", config=config)
    assert voxels(atlas / "template.nii.gz").size < 20_000
    assert read_labels(atlas / "subjects/phantom00/labels.nii.gz").counts() == (
        read_labels(large / "labels/phantom00.nii.gz").counts()
    )
    assert sitk.ReadImage(atlas / "subjects/phantom00/image.nii.gz").GetPixelID() == sitk.sitkInt16

    atlascore.segment(new / "images/phantom10.nii.gz", atlas, tmp_path / "found")
    found, truth = read_labels(tmp_path / "found/phantom10/labels.nii.gz"), read_labels(new / "labels/phantom10.nii.gz")
    assert mean_dice(found, truth, [99]) > 0.6 if wire else mean_dice(found, truth) > 0.88
    for row in rows_of(tmp_path / "found/volumes.csv"):
        (volume,) = (float(value) for name, value in row.items() if name.startswith(("volume", "area")))
        assert volume == pytest.approx(found.counts().get(int(row["label"]), 0) * found.grid.voxel_volume, 1e-3)


def test_the_corners_of_a_few_tilted_stacks_do_not_deepen_the_template():
    grid = Grid.upright((10, 100, 100), (8, 3, 3), (-148.5, -148.5, -36))
    subjects = []
    for degrees in (0, 0, 0, 0, 0, 0, 0, 25, -25):
        matrix = np.eye(4)
        matrix[:3, :3] = turn(degrees)
        subjects.append(Subject("", Held(Image(grid, np.ones(grid.shape))), None, matrix))
    assert 10 <= common_space._grid_around(subjects, np.zeros(3), MemoryRunner()).shape[0] <= 15


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_compact_transform_is_small_and_simpleitk_reads_it(tmp_path, ndim, monkeypatch):
    monkeypatch.setattr("atlascore.io.transforms.hdf5._CHUNK", 10_007)
    random = np.random.default_rng(ndim)
    grid = oblique_grid(random, ndim).coarsened(1 / (8 if ndim == 2 else 2))
    transform = Transform.of(smooth_field(random, grid, 2, sigma=5)).finished()
    for name in ("plain", "compact"):
        write_transform(transform, tmp_path / f"{name}.h5", ndim, voxel=grid.finest if name == "compact" else None)
    path, points = tmp_path / "compact.h5", voxel_centres(grid)[::37]
    assert path.stat().st_size < 0.35 * (tmp_path / "plain.h5").stat().st_size
    np.testing.assert_allclose(moved_by_itk(path, points), transform.points(points), atol=grid.finest / 30)
    np.testing.assert_allclose(read_transform(path).points(points), moved_by_itk(path, points), atol=1e-4)
    content = bytearray(path.read_bytes())
    content[-3000] ^= 1
    path.write_bytes(content)
    with pytest.raises(atlascore.InputError, match="is damaged"):
        read_transform(path)
