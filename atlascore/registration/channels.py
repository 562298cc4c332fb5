"""A subject's further scans: laying each on its main scan, and letting them drive an engine."""

from dataclasses import dataclass, replace

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Grid, Image, LabelMap, Transform
from atlascore.geometry.image import Layer
from atlascore.registration.engines import Engine
from atlascore.registration.metrics import similarity
from atlascore.registration.pairs import Channel, Pair
from atlascore.registration.pyramid import shrunk_to

_WORKING_VOXELS = 1_500_000
_STILL_VOXELS = 0.3
"""A smaller move is within the fit's own error, and the headers are believed."""
_CLEARLY_BETTER = 1.05
_LEAST_INFORMATION = 0.03  # Nats.

UNRELATED = "It has next to nothing in common with the main scan, and was left out. Check that it is the right file."


@dataclass(frozen=True)
class Overlay:
    """Where a further scan lies on the main one."""

    transform: Transform
    """Rigid, from points of the main scan to points of the further one."""
    fits: bool
    """Whether it shows the main scan's anatomy at all."""
    notes: list[str]


def overlay(main: Image, mask: LabelMap | None, further: Image, further_mask: LabelMap | None) -> Overlay:
    """Align two prepared scans of any contrasts rigidly: from their headers or, if that fits clearly better, anew."""
    # Interpolation averages noise away, so unblurred scans would seem to fit best half a voxel apart.
    voxel = max(main.grid.finest, further.grid.finest)
    fixed, moving = (shrunk_to(image.smoothed(0.7 * voxel), _WORKING_VOXELS) for image in (main, further))
    engine = Engine(Config(engine="rigid", metric="mutual_information"))
    pair = Pair(fixed, moving, Transform.identity(), mask, further_mask)
    near, anew = engine(pair), engine(replace(pair, start=None))
    scores = [similarity(fixed, moving, each, "mutual_information") for each in (near, anew)]
    found, score = (anew, scores[1]) if scores[1] > _CLEARLY_BETTER * scores[0] else (near, scores[0])
    points = fixed.grid.origin + np.argwhere(fixed.voxels >= fixed.voxels.mean())[::7] @ fixed.grid.to_world[:3, :3].T
    moved = float(np.sqrt(np.square(found.points(points) - points).sum(1).mean()))
    if score < _LEAST_INFORMATION:
        return Overlay(found, False, [UNRELATED])
    # What is left of that effect, a blur like an interpolation's gives the headers' place too.
    unmoved = similarity(fixed, moving.smoothed(0.5 * moving.grid.finest), None, "mutual_information")
    if moved < voxel * (1 if unmoved >= score else _STILL_VOXELS):
        return Overlay(Transform.identity(), True, [])
    return Overlay(found, True, [f"It was moved by {moved:.1f} mm to lie on the main scan."])


def shared_channels(pair: Pair, config: Config) -> tuple[Channel, ...]:
    """Give those channels that both images of a pair have, with their weights."""
    fixed, moving = pair.fixed, pair.moving
    return tuple(
        Channel(
            Image(fixed.grid, own.voxels),
            Image(moving.grid, other.voxels),
            weight,
            _mask(fixed.grid, own),
            _mask(moving.grid, other),
        )
        for name, own in fixed.channels.items()
        if (other := moving.channels.get(name)) and (weight := config.channels.weight(name))
    )


def _mask(grid: Grid, layer: Layer) -> LabelMap | None:
    return None if layer.known.all() else LabelMap(grid, layer.known)
