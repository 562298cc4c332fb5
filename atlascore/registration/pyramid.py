"""A pair of images at ever coarser resolution."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from atlascore.geometry import Grid, Image, LabelMap, resample_covered, resample_labels
from atlascore.geometry.content import open_faces
from atlascore.geometry.image import bounding_box
from atlascore.geometry.outline import body_of
from atlascore.geometry.resampling import kept_by
from atlascore.kernels import filters
from atlascore.registration.pairs import Channel, Pair

_ROOM = 3
"""Voxels of background around a shrunk moving image, so that windows on its outline are whole."""
_FEWEST_ACROSS = 9
"""A level has at least this many voxels along a typical axis."""


@dataclass(frozen=True)
class Level:
    """Both images at one resolution. A mask is the share of each voxel that counts."""

    fixed: Image
    moving: Image
    fixed_mask: Image | None
    moving_mask: Image | None

    @classmethod
    def of(cls, pair: Pair) -> "Level":
        """Take a pair as it is."""
        masks = _mask_on(pair.fixed_mask, pair.fixed.grid), _mask_on(pair.moving_mask, pair.moving.grid)
        return cls(pair.fixed, pair.moving, *masks)

    @cached_property
    def volume_ratio(self) -> float:
        """The volume of what the fixed image shows over that of what the moving image shows."""
        fixed, moving = (
            max(float((body_of(image) * (1 if mask is None else mask.voxels)).sum()), 1) * image.grid.voxel_volume
            for image, mask in ((self.fixed, self.fixed_mask), (self.moving, self.moving_mask))
        )
        return fixed / moving


def pyramid(pair: Pair) -> list[Level]:
    """Give the levels from the coarsest to the fixed image's own. Thick slices shrink only once the rest catch up."""
    fixed, fixed_mask = pair.fixed, _mask_on(pair.fixed_mask, pair.fixed.grid)
    if fixed_mask is not None:
        box = bounding_box(fixed_mask.voxels > 0, 2)
        fixed, fixed_mask = fixed.cropped(box), fixed_mask.cropped(box)
    moving, moving_mask = pair.moving, _mask_on(pair.moving_mask, pair.moving.grid)
    magnification = abs(np.linalg.det(pair.matrix)) ** (1 / fixed.grid.ndim)
    levels, spacing, empty = [], fixed.grid.finest, open_faces(moving)
    while True:
        fixed, fixed_mask = _towards(fixed, spacing), fixed_mask and _towards(fixed_mask, spacing)
        moving = _towards(moving, spacing * magnification)
        moving_mask = moving_mask and _towards(moving_mask, spacing * magnification)
        room = _ROOM * empty if moving is not pair.moving else 0 * empty
        levels.append(
            Level(
                fixed, _padded(moving, room, "constant"), fixed_mask, moving_mask and _padded(moving_mask, room, "edge")
            )
        )
        spacing *= 2
        halved = halving(fixed.grid, spacing)
        if (halved == 1).all() or fixed.grid.size / halved.prod() < _FEWEST_ACROSS**fixed.grid.ndim * (
            4 - fixed.grid.ndim
        ):
            return levels[::-1]


def channel_pyramid(pair: Pair, channel: Channel) -> list[Level]:
    """Give a channel's levels, whose fixed images lie on the grids of the pair's own."""
    fixed, covered = resample_covered(channel.fixed, pair.fixed.grid)
    covered &= kept_by(channel.fixed_mask, fixed.grid)
    mask = channel.moving_mask or pair.moving_mask
    if channel.moving_mask and (main := _mask_on(pair.moving_mask, channel.moving_mask.grid)):
        mask = LabelMap(main.grid, channel.moving_mask.voxels * (main.voxels > 0))
    levels = pyramid(replace(pair, fixed=fixed, moving=channel.moving, moving_mask=mask))
    if covered.all():
        return levels
    seen = Image(fixed.grid, covered)
    for number, level in enumerate(levels):
        share = resample_covered(seen, level.fixed.grid)[0].voxels
        share = share if level.fixed_mask is None else share * level.fixed_mask.voxels
        levels[number] = replace(level, fixed_mask=Image(level.fixed.grid, share))
    return levels


def halving(grid: Grid, spacing: float) -> np.ndarray:
    """Give 2 for each axis that is nearer to `spacing` when halved, and long enough for that; else 1."""
    return np.where((grid.spacing * 1.45 < spacing) & (np.array(grid.shape) >= 8), 2, 1)


def _towards(image: Image, spacing: float) -> Image:
    while (factors := halving(image.grid, spacing)).max() > 1:
        image = image.shrunk(factors)
        # A block mean alone leaves aliasing, which makes the metric rough.
        image = Image(image.grid, filters.convolve(image.voxels, filters.gaussian_taps(0.4 * (factors - 1))))
    return image


def _padded(image: Image, widths: np.ndarray, mode: Literal["constant", "edge"]) -> Image:
    if not widths.any():
        return image
    box = tuple(slice(-before, n + after) for (before, after), n in zip(widths, image.grid.shape, strict=True))
    return Image(image.grid.cropped(box), np.pad(image.voxels, widths, mode))


def _mask_on(mask: LabelMap | None, grid: Grid) -> Image | None:
    if mask is None:
        return None
    return Image(grid, (mask if mask.grid.same_as(grid) else resample_labels(mask, grid, linear=False)).voxels > 0)


def shrunk_to(image: Image, voxels: int) -> Image:
    """Give the finest level of an image's pyramid that has at most `voxels` voxels."""
    spacing = image.grid.finest
    while image.grid.size > voxels and max(image.grid.shape) >= 8:
        spacing *= 2
        image = _towards(image, spacing)
    return image
