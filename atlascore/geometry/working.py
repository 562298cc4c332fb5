"""The size at which a scan is worked on, so that the cost follows the anatomy and not the scanner's matrix."""

import math
from collections.abc import Collection

import numpy as np

from atlascore.geometry.grid import Box, Grid
from atlascore.geometry.image import Image, LabelMap, Layer, bounding_box
from atlascore.geometry.outline import rim_of
from atlascore.geometry.resampling import resample
from atlascore.kernels import filters

_WITH_AIR = {2: 1_200_000, 3: 6_000_000}
"""A scan of more voxels loses the air around it."""
_MOST = {2: 1_200_000, 3: 12_000_000}
"""So many are worked on as they are: a whole head at 1 mm."""
_REDUCED = {2: 400_000, 3: 4_000_000}
"""A larger scan gets so many, as a brain at 1 mm has. The engines' stiffness suits that size."""
_MOST_IF_THICK, _THICK = 3_000_000, 4
"""A stack of more voxels, whose slices are so many pixels thick, is halved in its plane."""
_ACROSS = 3  # Voxels.
_SKETCH_VOXELS = 500_000
_ABOVE_AIR = 0.03  # Of the range.
_AIR_MARGIN = 2  # Voxels of the sketch.


def working_spacing(grid: Grid) -> float:
    """Give the finest spacing at which to align a scan on this grid. An axis that is coarser stays as it is."""
    if grid.size > _MOST[grid.ndim]:
        return spacing_for(grid, _REDUCED[grid.ndim])
    thick = grid.size > _MOST_IF_THICK and grid.spacing.max() >= _THICK * np.median(grid.spacing)
    return 2 * grid.finest if thick else grid.finest


def spacing_for(grid: Grid, voxels: float) -> float:
    """Give the finest spacing that leaves at most about so many voxels."""
    spacings = np.sort(grid.spacing[grid.spatial])
    roots = (spacings.cumprod() * grid.size / voxels) ** (1 / np.arange(1, grid.ndim + 1))
    return float(max(roots.min(), grid.finest))


def spacing_to_label(labels: LabelMap, values: Collection[int]) -> float:
    """Give the coarsest spacing at which the thinnest of some structures is still a few voxels across.

    A structure's width is the mean length of the rows and columns through it. One that `labels` lack has none. Where
    the block of all would then be larger than a whole head, it gets no more voxels than that.
    """
    block = labels.cropped(bounding_box(labels.voxels > 0))
    counts, widths = block.counts(), []
    for axis in np.flatnonzero(labels.grid.spatial):
        rows = np.moveaxis(block.voxels, axis, 0)
        starts = np.concatenate([rows[0].ravel(), rows[1:][rows[1:] != rows[:-1]]])
        runs = dict(zip(*np.unique(starts, return_counts=True), strict=True))
        widths += [
            counts[value] / runs[value] * labels.grid.spacing[axis] if value in counts else 0 for value in values
        ]
    volume, ndim = block.grid.size * block.grid.voxel_volume, block.grid.ndim
    return float(max(min(widths) / _ACROSS, (volume / _MOST[ndim]) ** (1 / ndim)))


def reduced_grid(grid: Grid, spacing: float) -> Grid:
    """Give the grid itself, or one that covers it with no axis finer than `spacing`."""
    factors = np.where(grid.spatial, np.maximum(spacing / grid.spacing, 1), 1)
    return grid if factors.max() < 1.001 else grid.coarsened(factors)


def reduced(image: Image, spacing: float) -> Image:
    """Bring an image, with its channels, onto its `reduced_grid`. What that cannot show is smoothed away first."""
    if (grid := reduced_grid(image.grid, spacing)) is image.grid:
        return image

    def smaller(voxels: np.ndarray) -> np.ndarray:
        blocks = Image(image.grid, voxels).shrunk((grid.spacing / image.grid.spacing + 1e-3).astype(int))
        sigmas = 0.35 * np.sqrt(np.maximum((grid.spacing / blocks.grid.spacing) ** 2 - 1, 0))
        return resample(Image(blocks.grid, filters.convolve(blocks.voxels, filters.gaussian_taps(sigmas))), grid).voxels

    channels = {name: Layer(smaller(own.voxels), smaller(own.known) > 0.5) for name, own in image.channels.items()}
    return Image(grid, smaller(image.voxels), channels)


def at_working_size(image: Image, detail: float = math.inf) -> Image:
    """Reduce a large image to its working spacing, but not beyond a spacing of `detail`. Any other is given back."""
    return reduced(image, min(working_spacing(image.grid), detail))


def without_air(image: Image, box: Box) -> tuple[Box, float | None]:
    """Narrow the block of a large scan to what differs from the noise around it. Also gives the level of that."""
    grid = image.grid.cropped(box)
    if grid.size <= _WITH_AIR[grid.ndim]:
        return box, None
    factors = np.maximum(spacing_for(grid, _SKETCH_VOXELS) / grid.spacing, 1).astype(int) * grid.spatial + ~grid.spatial
    sketch = filters.shrink(image.voxels[box], factors.tolist())
    air, span = float(np.median(rim_of(sketch))), np.ptp(np.percentile(sketch, [0.1, 99.9]))
    found = bounding_box(np.abs(sketch - air) > _ABOVE_AIR * span, _AIR_MARGIN)
    inner = tuple(
        slice(whole.start + part.start * factor, min(whole.start + part.stop * factor, whole.stop))
        for whole, part, factor in zip(box, found, factors.tolist(), strict=True)
    )
    return inner, None if inner == box else air
