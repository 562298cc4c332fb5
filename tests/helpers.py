"""Random geometry, and our results as SimpleITK and Python's csv read them."""

import csv
from dataclasses import replace

import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

from atlascore.geometry import Field, Grid
from atlascore.geometry.grid import apply_matrix


def turn(degrees, ndim=3):
    axis = np.array([0, 0, 1.0]) if ndim == 2 else np.array([2, -1, 2]) / 3
    return Rotation.from_rotvec(np.radians(degrees) * axis).as_matrix()


def oblique_grid(random, ndim):
    grid = Grid.upright(random.integers(12, 20, ndim), random.uniform(0.7, 2, ndim))
    origin = random.uniform(-50, 50, 3) * [1, 1, ndim == 3]
    return replace(grid, origin=origin, axes=turn(random.uniform(-180, 180), ndim) @ grid.axes)


def small_affine(random, grid, size=0.06):
    n, matrix = grid.ndim, np.eye(4)
    matrix[:n, :n] += random.uniform(-size, size, (n, n))
    matrix[:3, 3] = grid.centre - matrix[:3, :3] @ grid.centre
    matrix[:n, 3] += random.uniform(-1, 1, n) * grid.finest
    return matrix


def smooth_field(random, grid, largest, sigma=3.0):
    shifts = np.stack([ndimage.gaussian_filter(random.normal(size=grid.shape), sigma) for _ in range(3)])
    shifts[0] *= grid.ndim == 3
    return Field(grid, shifts * largest / np.abs(shifts).max())


def voxel_centres(grid, inside=None):
    return apply_matrix(grid.to_world, np.argwhere(np.ones(grid.shape) if inside is None else inside))


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def rows_of(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def moved_by_itk(path, points):
    transform = sitk.ReadTransform(path)
    n = transform.GetDimension()
    return np.pad([transform.TransformPoint(point[:n].tolist()) for point in points], [(0, 0), (0, 3 - n)])
