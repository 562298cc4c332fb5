"""Bringing images onto another grid. The transform maps points of that grid to points of the image."""

import numpy as np

from atlascore.geometry.grid import Grid
from atlascore.geometry.image import Image, LabelMap, Layer
from atlascore.geometry.transform import Transform
from atlascore.kernels import sampling


def resample_covered(image: Image, grid: Grid, transform: Transform | None = None) -> tuple[Image, np.ndarray]:
    """Interpolate linearly, repeating the image's edge beyond it. Also marks the voxels that the image covers."""
    voxels, inside = np.empty(grid.shape, np.float32), np.empty(grid.shape, bool)
    route = (transform or Transform.identity()).route(grid, image.grid)
    sampling.sample_linear(image.voxels, route, sampling.whole_rows(grid.shape), voxels, inside)
    channels = {name: _layer_on(layer, image.grid, grid, transform) for name, layer in image.channels.items()}
    return Image(grid, voxels, channels), inside


def _layer_on(layer: Layer, own: Grid, grid: Grid, transform: Transform | None) -> Layer:
    voxels = resample(Image(own, layer.voxels), grid, transform).voxels
    if layer.known.all():
        return Layer(voxels, np.ones(grid.shape, bool))
    return Layer(voxels, resample(Image(own, layer.known), grid, transform).voxels > 0.5)


def coverage(view: Grid, grid: Grid, transform: Transform | None = None) -> np.ndarray:
    """Mark the voxels of `grid` that fall within the field of view of `view`."""
    whole = view.coarsened(np.array(view.shape) / 2)
    return resample_covered(Image(whole, np.zeros(whole.shape, np.float32)), grid, transform)[1]


def kept_by(mask: LabelMap | None, grid: Grid, transform: Transform | np.ndarray | None = None) -> np.ndarray:
    """Mark the voxels of `grid` that a transform or a matrix sends into the mask: all of them, without a mask."""
    if mask is None:
        return np.ones(grid.shape, bool)
    transform = Transform.affine(transform) if isinstance(transform, np.ndarray) else transform
    return resample_labels(mask, grid, transform, linear=False).voxels > 0


def resample(image: Image, grid: Grid, transform: Transform | None = None, *, outside: float | None = None) -> Image:
    """Interpolate linearly. Beyond the image the value is `outside` or, without one, that of its nearest edge."""
    result, inside = resample_covered(image, grid, transform)
    if outside is not None:
        result.voxels[~inside] = outside
    return result


def resample_labels(
    labels: LabelMap, grid: Grid, transform: Transform | None = None, *, linear: bool = True
) -> LabelMap:
    """Give each voxel the label with the largest interpolated share or, without `linear`, the nearest. Outside is 0."""
    route = (transform or Transform.identity()).route(grid, labels.grid)
    return LabelMap(grid, sampling.sample_labels(labels.voxels, route, grid.shape, linear=linear))
