"""Stacks of slices, with a slider for each plane and a choice of what to show."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from atlascore.geometry import Image, LabelMap
from atlascore.geometry.grid import apply_matrix
from atlascore.io.label_names import LabelName
from atlascore.report import pixels
from atlascore.report.planes import Frame, axes_of, cut, planes_of, windowed

_LONGEST = {2: 720, 3: 320}
_DIRECTIONS = ("IS", "AP", "RL")  # Of the negative and the positive end of z, y and x.


@dataclass(frozen=True)
class Layer:
    """One thing to show. The first layer lies beneath all others."""

    name: str
    text: str
    slices: list[list[str]]
    """Data URIs by plane, then by position."""
    scale: tuple[float, float] | None = None
    """The values at the two ends of the colour bar."""


class Viewer:
    """Collects layers on the grid of `image`, at no more than about `count` slices a plane."""

    def __init__(self, image: Image, count: int) -> None:
        self._frame = Frame.around_content(image)
        framed = self._frame.crop(image)
        self._grid = framed.grid
        self._indices = [
            _spread(framed.grid.shape[axis], self._frame.cuts[axis], count) for axis in axes_of(image.grid)
        ]
        self.planes = planes_of(framed)
        self.first = [indices.index(first) for indices, first in zip(self._indices, self._frame.cuts, strict=False)]
        self.layers: list[Layer] = []

    def add_image(self, name: str, text: str, image: Image) -> None:
        """Add a scan, in grey."""
        self.layers.append(Layer(name, text, self._encode(windowed(self._frame.crop(image)), pixels.grey)))

    def add_map(self, name: str, text: str, image: Image, top: float | None = None) -> None:
        """Add values from 0 to `top`, in colour. Without `top`, the scale ends near the highest value."""
        framed = self._frame.crop(image)
        if top is None:
            sample = framed.voxels[::2, ::2, ::2]
            top = float(np.percentile(sample[sample > 0], 99.5)) if (sample > 0).any() else 1.0
        slices = self._encode(Image(framed.grid, framed.voxels / np.float32(top)), pixels.heat)
        self.layers.append(Layer(name, text, slices, (0, top)))

    def add_probability(self, probability: Image, labels: LabelMap) -> None:
        """Add that of the most probable label, wherever that is not the background."""
        shown = Image(probability.grid, probability.voxels * (labels.voxels > 0))
        self.add_map("Probability", "The share of subjects that have the most probable label.", shown, 1.0)

    def add_labels(self, name: str, text: str, labels: LabelMap, names: Mapping[int, LabelName]) -> None:
        """Add outlines over the first layer."""
        slices = self._encode(self._frame.crop(labels), lambda part, longest: pixels.outlines(part, names, longest))
        self.layers.append(Layer(name, text, slices))

    def data(self) -> dict[str, Any]:
        """Give what the page's script needs."""
        return {"layers": [layer.slices for layer in self.layers], "places": self.places()}

    def places(self) -> list[list[str]]:
        """Say where the middle of each slice lies, as in "L 12.0 mm"."""
        places = []
        for axis, indices in enumerate(self._indices):
            middles = np.tile((np.array(self._grid.shape) - 1) / 2, (len(indices), 1))
            middles[:, axis] = indices
            digits = 1 if self._grid.spacing[axis] >= 0.5 else 3
            along = apply_matrix(self._grid.to_world, middles)[:, 2 - axis].tolist()
            places.append([f"{_DIRECTIONS[axis][at >= 0]} {abs(at):.{digits}f} mm" for at in along])
        return places

    def _encode(self, framed: Image | LabelMap, encode: Callable[[np.ndarray, int], str]) -> list[list[str]]:
        longest = _LONGEST[framed.grid.ndim]
        return [
            [encode(cut(framed, axis, at), longest) for at in indices] for axis, indices in enumerate(self._indices)
        ]


def _spread(size: int, through: int, count: int) -> list[int]:
    step = -(-size // count)
    return list(range(through % step, size, step))
