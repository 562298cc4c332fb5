"""Bringing scans of any unit and offset to one range, and finding what is not background."""

from dataclasses import dataclass

import numpy as np

from atlascore.geometry.grid import Box
from atlascore.geometry.image import Image, Layer, bounding_box

_AIR, _BELOW_AIR = -1024, -1400  # Hounsfield units.


@dataclass(frozen=True)
class Window:
    """The intensities that become 0 and 1."""

    low: float
    high: float

    @classmethod
    def of(cls, image: Image) -> "Window":
        """Span the image from its darkest to its brightest, without the few extreme voxels at either end."""
        flat = image.voxels.reshape(-1)
        darkest = flat.min()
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


def without_padding(image: Image) -> Image:
    """Turn into air the value, such as -3024, that a CT has outside its circle. Any other image is given back."""
    lowest = image.voxels.min()
    if lowest > _BELOW_AIR:
        return image
    content = image.voxels[image.voxels > lowest]
    if content.size == 0 or abs(np.percentile(content, 5) - _AIR) > 130:
        return image
    return Image(image.grid, np.maximum(image.voxels, _AIR))


def normalised(image: Image) -> Image:
    """Scale an image to its own window, so that no later step sees its unit or offset."""
    return Window.of(image).apply(image)


def content_box(image: Image, margin: int = 4) -> Box:
    """Give the block outside which the image has nothing but its lowest value, with `margin` voxels to spare."""
    return bounding_box(image.voxels > image.voxels.min(), margin)


def prepared(image: Image) -> Image:
    """Give the scan as engines and methods see it: cropped to its content, in LPS order, from 0 to about 1."""
    return normalised(image.cropped(content_box(image)).reordered())
