"""Any transform file that ITK reads, ours included, and displacement fields stored as images."""

from pathlib import Path

import numpy as np
import SimpleITK as sitk

from atlascore.errors import InputError
from atlascore.geometry import Field, Grid, Transform
from atlascore.io.files import reading
from atlascore.io.images.volumes import extension


def read_any_transform(path: Path, grid: Grid) -> Transform:
    """Give a transform that agrees with the file's on the voxels of `grid`."""
    with reading(path):
        path.open("rb").close()
    try:
        if extension(path):
            theirs = sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))
        else:
            theirs = sitk.ReadTransform(path)
    except RuntimeError:
        raise InputError(
            f"{path} is damaged or holds no transform. Give an ITK file (.h5, .tfm, .mat) or a displacement field."
        ) from None
    if theirs.GetDimension() != grid.ndim:
        raise InputError(f"{path} is a {theirs.GetDimension()}D transform, and the images are {grid.ndim}D.")
    # An origin far away is a large constant shift, which a matrix holds more exactly than float32 does.
    centre, matrix = grid.centre[: grid.ndim], np.eye(4)
    matrix[: grid.ndim, 3] = theirs.TransformPoint(centre.tolist()) - centre
    rest = sitk.CompositeTransform([sitk.TranslationTransform(grid.ndim, (-matrix[: grid.ndim, 3]).tolist()), theirs])
    vectors = np.zeros((*grid.shape, 3), np.float32)
    sampled = sitk.TransformToDisplacementField(rest, sitk.sitkVectorFloat32, *grid.placement())
    vectors[..., : grid.ndim] = sitk.GetArrayViewFromImage(sampled)
    if not np.isfinite(vectors).all():
        raise InputError(f"{path} holds values that are not numbers. Make the transform again.")
    return Transform.deformable(matrix, Field.from_millimetres(grid, vectors))
