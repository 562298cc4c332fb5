"""Labels as images that an engine can align: a few *drawings*, in each of which every label has a shade."""

from collections.abc import Collection, Mapping

import numpy as np

from atlascore.geometry import Image, LabelMap
from atlascore.registration.pairs import Channel
from atlascore.templates.probabilities import Votes

_MOST_DRAWINGS = 3
_BLUR = 0.7  # Voxels of the finest axis.

Shades = Mapping[int, np.ndarray]
"""By label value, its shade in each drawing. Any other label is as dark as the background."""


def shades_of(values: Collection[int]) -> Shades:
    """Give a few labels a drawing each. More share the drawings, where any two differ in at least one."""
    count = len(values)
    if count <= _MOST_DRAWINGS:
        return dict(zip(sorted(values), np.eye(count), strict=True))
    # Multiples of these spread evenly over a cube, however many there are.
    return dict(zip(sorted(values), 0.15 + 0.85 * (np.outer(np.arange(count), [0.819, 0.671, 0.55]) % 1), strict=True))


def drawn(labels: LabelMap, shades: Shades) -> list[Image]:
    """Draw one subject's labels."""
    voxels = np.flatnonzero(labels.voxels)
    own = Votes(
        labels.grid, voxels, labels.voxels.reshape(-1)[voxels], np.ones(len(voxels)), np.ones(labels.grid.shape)
    )
    return mean_drawn(own, shades)


def mean_drawn(votes: Votes, shades: Shades) -> list[Image]:
    """Give the mean of the voters' drawings."""
    grid, values = votes.grid, np.array(sorted(shades))
    places = np.minimum(np.searchsorted(values, votes.label), len(values) - 1)
    shares = (values[places] == votes.label) * votes.count / votes.voters.reshape(-1)[votes.voxel]
    table = np.array([shades[value] for value in values.tolist()])
    sums = (np.bincount(votes.voxel, column[places] * shares, grid.size) for column in table.T)
    return [Image(grid, each.reshape(grid.shape)).smoothed(_BLUR * grid.finest) for each in sums]


def channels(fixed: list[Image], moving: list[Image], weight: float) -> tuple[Channel, ...]:
    """Pair up drawings, which together have `weight`."""
    return tuple(Channel(one, other, weight / len(fixed)) for one, other in zip(fixed, moving, strict=True))
