"""Seeded property tests of grids and transforms, with SimpleITK as the judge of files."""

import numpy as np
import pytest
import SimpleITK as sitk

from atlascore import InputError
from atlascore.atlas.members import log_jacobian
from atlascore.geometry import Field, Image, Transform, resample
from atlascore.geometry.itk import from_itk, to_itk
from atlascore.io.transforms.hdf5 import read_transform, write_both_ways
from tests.helpers import moved_by_itk, oblique_grid, small_affine, smooth_field, voxel_centres

every_case = pytest.mark.parametrize(("seed", "ndim"), [(seed, ndim) for seed in range(4) for ndim in (2, 3)])


def random_transform(random, grid, largest=1.5):
    return Transform.deformable(small_affine(random, grid), smooth_field(random, grid, largest).unfolded())


@every_case
def test_reordering_moves_no_voxel(seed, ndim):
    random = np.random.default_rng(seed)
    grid = oblique_grid(random, ndim)
    image = Image(grid, random.random(grid.shape))
    upright = image.reordered()
    assert (np.diag(upright.grid.axes[::-1]) > 0).all()
    back = sitk.Resample(to_itk(upright), to_itk(image), interpolator=sitk.sitkNearestNeighbor)
    np.testing.assert_array_equal(from_itk(back).voxels, image.voxels)


@every_case
def test_simpleitk_reads_both_transforms_and_moves_points_and_images_alike(seed, ndim, tmp_path):
    random = np.random.default_rng(seed)
    grid = oblique_grid(random, ndim)
    transform, image = random_transform(random, grid).finished(), Image(grid, random.random(grid.shape))
    write_both_ways(transform, tmp_path, "fixed", ndim)
    points = random.permutation(voxel_centres(grid.padded(12)))[:300] + 0.3 * np.array([1, 1, ndim == 3])
    for name, ours in (("to_fixed.h5", transform), ("from_fixed.h5", transform.inverse())):
        np.testing.assert_allclose(moved_by_itk(tmp_path / name, points), ours.points(points), atol=1e-4)
        np.testing.assert_allclose(read_transform(tmp_path / name).points(points), ours.points(points), atol=1e-4)
    theirs = sitk.Resample(to_itk(image), sitk.ReadTransform(tmp_path / "to_fixed.h5"), defaultPixelValue=-1)
    np.testing.assert_allclose(resample(image, grid, transform, outside=-1).voxels, from_itk(theirs).voxels, atol=1e-4)


@every_case
def test_even_a_tangled_field_is_saved_without_folds_and_with_a_true_inverse(seed, ndim):
    random = np.random.default_rng(seed)
    grid = oblique_grid(random, ndim)
    tangled = smooth_field(random, grid, 6, sigma=1.2)
    assert tangled.folds() > 0
    transform = Transform.deformable(small_affine(random, grid), tangled).finished(grid)
    assert transform.field.jacobian().min() > 0
    assert transform.backward.folds() == 0
    points = voxel_centres(grid)
    misses = (transform.inverse().points(transform.points(points)) - points) @ grid.to_index[:3, :3].T
    assert np.percentile(np.linalg.norm(misses, axis=1), 99) < 0.5


@every_case
def test_a_composition_moves_points_as_its_parts_do_in_turn(seed, ndim):
    random = np.random.default_rng(seed)
    grid = oblique_grid(random, ndim)
    first, second = random_transform(random, grid), random_transform(random, grid.coarsened(2), 0.7).inverse()
    points = voxel_centres(grid)
    for a, b in ((first, second), (second, first), (Transform.affine(first.matrix), second)):
        np.testing.assert_allclose(a.then(b, grid).points(points), b.points(a.points(points)), atol=1e-3)


@every_case
def test_the_log_jacobian_of_a_known_stretch_is_the_log_of_its_volume_ratio(seed, ndim):
    random = np.random.default_rng(seed)
    grid = oblique_grid(random, ndim)
    in_field, in_matrix = small_affine(random, grid, 0.2), np.diag([1.3, 1, 1, 1])
    transform = Transform.deformable(in_matrix, Transform.affine(in_field).field_on(grid, np.eye(4)))
    np.testing.assert_allclose(log_jacobian(transform, grid).voxels, np.log(1.3 * np.linalg.det(in_field)), atol=1e-4)


def test_a_truncated_transform_file_is_named(tmp_path):
    grid = oblique_grid(np.random.default_rng(0), 3)
    write_both_ways(Transform.deformable(np.eye(4), Field.zero(grid)), tmp_path, "fixed", 3)
    path = tmp_path / "to_fixed.h5"
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(InputError, match=r"to_fixed\.h5 is damaged"):
        read_transform(path)
