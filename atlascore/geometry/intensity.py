"""Bringing scans of any unit and offset to one range."""

from dataclasses import dataclass

import numpy as np

from atlascore.geometry.image import Image, Layer

_LEVELS = 48
_SAMPLE_VOXELS = 250_000


@dataclass(frozen=True)
class Window:
    """The intensities that become 0 and 1. For a scan that is empty where it is bright, `low` is the higher."""

    low: float
    high: float

    @classmethod
    def of(cls, image: Image) -> "Window":
        """Span the image from its darkest to its brightest, without the few extreme voxels at either end."""
        darkest, step = image.voxels.min(), round((image.grid.size / _SAMPLE_VOXELS) ** (1 / image.grid.ndim))
        flat = image.voxels[(slice(None, None, max(step, 1)),) * 3].reshape(-1)
        if not (flat > darkest).any():
            flat = image.voxels.reshape(-1)
        content = flat[flat > darkest]
        if content.size == 0:
            return cls(float(darkest), float(darkest) + 1)
        low, high = np.percentile(content, [0.2, 99.5])
        # A masked scan's background is a level of its own, and its edge is worth keeping.
        if content.size < 0.98 * flat.size or high <= low:
            low = darkest
        return cls(float(low), float(high))

    @property
    def may_be_hounsfield(self) -> bool:
        """Whether it reaches from fat or air up to soft tissue or bone."""
        return -1200 < self.low < -50 and 50 < self.high < 4000

    def apply(self, image: Image) -> Image:
        """Scale to this window. Voxels above it keep a little room, up to 1.25."""
        scaled = image.voxels - np.float32(self.low)
        scaled *= np.float32(1 / (self.high - self.low))
        channels = {name: Layer(np.clip(own.voxels, 0, 1.25), own.known) for name, own in image.channels.items()}
        return Image(image.grid, np.clip(scaled, 0, 1.25, out=scaled), channels)


def in_contrast_of(scan: Image, aligned: Image, covered: np.ndarray) -> Image:
    """Replace each intensity of `aligned` by the scan's mean where it occurs, for scans of another contrast."""
    levels = np.rint(aligned.voxels[covered] * _LEVELS).astype(np.intp)
    counts = np.bincount(levels)
    seen = np.flatnonzero(counts)
    if len(seen) == 0:
        return aligned
    means = np.bincount(levels, scan.voxels[covered])[seen] / counts[seen]
    return Image(aligned.grid, np.interp(aligned.voxels, seen / _LEVELS, means))


def normalised(image: Image) -> Image:
    """Scale an image to its own window, so that no later step sees its unit or offset."""
    return Window.of(image).apply(image)
