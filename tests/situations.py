"""Generated scans as they come from a clinic: cut, stripped, turned or of another contrast."""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage

from atlascore import Config
from atlascore.geometry import Image, LabelMap, resample_labels
from atlascore.geometry.content import prepared
from atlascore.io.images.volumes import write_image
from atlascore.phantom import phantom
from atlascore.registration.engines import Engine
from atlascore.registration.pairs import Pair


@dataclass(frozen=True)
class Scan:
    image: Image
    labels: LabelMap

    def cut(self, box):
        return Scan(self.image.cropped(box), self.labels.cropped(box))

    def slab(self, axis, centre, thickness=14):
        used = np.nonzero(self.labels.voxels)[axis]
        first = max(int(used.min() + centre * np.ptp(used)) - thickness // 2, 0)
        shape = self.image.grid.shape
        return self.cut(
            tuple(slice(first, min(first + thickness, n)) if a == axis else slice(0, n) for a, n in enumerate(shape))
        )

    def showing(self, voxels):
        return Scan(Image(self.image.grid, voxels), self.labels)

    def stripped(self):
        return self.showing(
            self.image.voxels * ndimage.binary_fill_holes(ndimage.binary_closing(self.labels.voxels > 0, iterations=1))
        )

    def as_t2(self):
        """Fluid is brightest and white matter darkest, and the air stays dark."""
        voxels = self.image.voxels
        return self.showing(
            np.interp(voxels / voxels.max(), [0, 0.15, 0.5, 0.85], [900, 1000, 550, 300]) * (voxels > 0)
        )

    def with_header(self, **grid):
        new = replace(self.image.grid, **grid)
        return Scan(Image(new, self.image.voxels), LabelMap(new, self.labels.voxels))

    def saved(self, path):
        write_image(self.image, path)
        return path


@cache
def head(seed, size=56, ndim=3):
    return Scan(*phantom(seed, size=size, ndim=ndim))


def registered(fixed, moving, **settings):
    engine, pair = Engine(Config().updated(settings)), Pair(prepared(fixed.image), prepared(moving.image))
    placement = engine.place(pair)
    return engine(placement.on(pair)), placement


def agreement(fixed, moving, transform, within=True):
    """The share of the fixed scan's labelled voxels that get their own label."""
    found, truth = resample_labels(moving.labels, fixed.labels.grid, transform).voxels, fixed.labels.voxels
    return (found == truth)[(truth > 0) & within].mean()
