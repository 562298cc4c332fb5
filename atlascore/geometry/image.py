"""Voxels together with their grid."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from atlascore.geometry.grid import Box, Grid
from atlascore.kernels import filters


def bounding_box(mask: np.ndarray, margin: ArrayLike = 0) -> Box:
    """Give the block around the true voxels and `margin` more, within the array. With none true, the whole array."""
    plane = np.asarray(mask.any(0))
    found = [np.flatnonzero(line) for line in (mask.any((1, 2)), plane.any(1), plane.any(0))]
    return tuple(
        slice(max(int(at[0] - width), 0), min(int(at[-1] + width) + 1, n)) if len(at) else slice(0, n)
        for at, width, n in zip(found, np.broadcast_to(margin, 3), mask.shape, strict=True)
    )


@dataclass(frozen=True, eq=False)
class _Volume:
    grid: Grid
    voxels: np.ndarray

    def _hold(self, dtype: type) -> None:
        voxels = self.voxels[None] if self.voxels.ndim == 2 else self.voxels
        if voxels.shape != self.grid.shape:
            raise ValueError(f"voxels of shape {voxels.shape} do not fit a grid of shape {self.grid.shape}")
        object.__setattr__(self, "voxels", np.require(voxels, dtype, ["C", "W", "A", "E"]))

    def cropped(self, box: Box) -> Self:
        """Cut out a block that lies on the grid."""
        return self._rearranged(self.grid.cropped(box), lambda values: values[box])

    def reordered(self, like: Grid | None = None) -> Self:
        """Swap and reverse the array's axes to lie closest to those of `like`, or to LPS. No voxel moves."""
        axes = () if like is None else (like.axes,)
        order, flips = self.grid.reordering(*axes)
        if (order, flips) == ((0, 1, 2), ()):
            return self
        return self._rearranged(self.grid.reordered(*axes), lambda values: np.flip(values.transpose(order), flips))

    def _rearranged(self, grid: Grid, move: Callable[[np.ndarray], np.ndarray]) -> Self:
        return type(self)(grid, move(self.voxels))


@dataclass(frozen=True, eq=False)
class Layer:
    """A further scan of the anatomy that an image shows, on that image's grid, scaled to its own window."""

    voxels: np.ndarray
    known: np.ndarray
    """True where that scan reaches."""


@dataclass(frozen=True, eq=False)
class Image(_Volume):
    """Float32 intensities, contiguous, with three axes even in 2D."""

    channels: Mapping[str, Layer] = field(default_factory=dict)
    """By name. They go along when the image is cropped, reordered, windowed or resampled."""

    def __post_init__(self) -> None:
        self._hold(np.float32)

    def _rearranged(self, grid: Grid, move: Callable[[np.ndarray], np.ndarray]) -> Self:
        channels = {name: Layer(move(layer.voxels), move(layer.known)) for name, layer in self.channels.items()}
        return type(self)(grid, move(self.voxels), channels)

    def changed(self, change: Callable[["Image"], np.ndarray]) -> "Image":
        """Give new voxels to the image and to each channel, by one function of each as a plain image."""
        channels = {
            name: Layer(change(Image(self.grid, layer.voxels)), layer.known) for name, layer in self.channels.items()
        }
        return Image(self.grid, change(Image(self.grid, self.voxels)), channels)

    def smoothed(self, sigma: float) -> "Image":
        """Blur by a Gaussian of `sigma` millimetres."""
        taps = filters.gaussian_taps(sigma / self.grid.spacing * self.grid.spatial)
        return Image(self.grid, filters.convolve(self.voxels, taps))

    def shrunk(self, factors: ArrayLike) -> "Image":
        """Average blocks of `factors` voxels along the spatial axes, keeping at least two voxels on each."""
        steps = np.clip(np.broadcast_to(factors, 3), 1, np.maximum(np.array(self.grid.shape) - 1, 1))
        if (steps == 1).all():
            return self
        return Image(self.grid.coarsened(steps), filters.shrink(self.voxels, list(steps)))


@dataclass(frozen=True, eq=False)
class LabelMap(_Volume):
    """Whole numbers from 0, the background, as uint16 or, where they need it, uint32. A mask is its non-zero part."""

    def __post_init__(self) -> None:
        small = self.voxels.dtype.itemsize <= 2 or self.voxels.max(initial=0) < 2**16
        self._hold(np.uint16 if small else np.uint32)

    def counts(self) -> dict[int, int]:
        """Count the voxels of each label but the background, in ascending order of label."""
        labelled = self.voxels[self.voxels > 0]
        if self.voxels.dtype == np.uint16:
            return {value: count for value, count in enumerate(np.bincount(labelled).tolist()) if count}
        values, counts = np.unique(labelled, return_counts=True)
        return dict(zip(values.tolist(), counts.tolist(), strict=True))
