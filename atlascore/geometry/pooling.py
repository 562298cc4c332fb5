"""Letting the channels of a scan average each other's noise away.

Within a few voxels, two contrasts of one anatomy mostly rise and fall together, or against each other. What departs
from that line is noise, as far as it is no larger than the noise. Comparing channel by channel cannot make use of this:
two noisy copies would then be worth far less than their mean.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from atlascore.geometry.grid import Grid
from atlascore.geometry.image import Image, Layer

_WINDOW = 2.5  # Voxels.


def pooled(image: Image, names: Iterable[str]) -> Image:
    """Take out of an image, and of each named channel in turn, the noise that the other one exposes."""
    main, channels, lowest = image.voxels, dict(image.channels), image.voxels.min()
    for name in names:
        layer = channels[name]
        main, further = _pooled_pair(image.grid, main, layer.voxels, layer.known & (main > lowest))
        main, channels[name] = np.maximum(main, lowest), Layer(further, layer.known)
    return replace(image, voxels=main, channels=channels)


def _pooled_pair(grid: Grid, one: np.ndarray, other: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    def mean(values: np.ndarray) -> np.ndarray:
        return Image(grid, values).smoothed(_WINDOW * grid.finest).voxels

    noises = [_noise(grid, values, counted) for values in (one, other)]
    if not all(noises):
        return one, other
    a, b = ((values - mean(values)) / noise for values, noise in zip((one, other), noises, strict=True))
    aa, ab, bb = mean(a * a), mean(a * b), mean(b * b)
    angle, across = np.arctan2(2 * ab, aa - bb) / 2, (aa + bb - np.hypot(aa - bb, 2 * ab)) / 2
    # Where one shows far more than noise that the other lacks, nothing is taken.
    off = counted * (b * np.cos(angle) - a * np.sin(angle)) / np.maximum(across, 1) ** 2
    return one + noises[0] * off * np.sin(angle), other - noises[1] * off * np.cos(angle)


def _noise(grid: Grid, values: np.ndarray, counted: np.ndarray) -> np.float32:
    """Estimate the noise's standard deviation from the finest checkerboard, of which anatomy has next to none."""
    for axis in np.argsort(np.where(grid.spatial, grid.spacing, np.inf))[:2].tolist():
        values = np.diff(values, 2, axis) / np.float32(np.sqrt(6))
        counted = np.delete(counted, [0, -1], axis)
    return np.float32(1.48 * np.median(np.abs(values[counted])) if counted.any() else 0)
