"""Finding out whether an anatomy is symmetric, so that each subject can also serve with left and right exchanged."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Image, LabelMap, Transform, resample_labels
from atlascore.guidance.drawings import channels, drawn, shades_of
from atlascore.guidance.focus import focus_of
from atlascore.registration.engines import Engine
from atlascore.registration.metrics import similarity
from atlascore.registration.pairs import Pair

_FLIP = np.diag([-1.0, 1, 1, 1])
_LEAST_FIT = 0.4
_LEAST_DICE = 0.4
_LEAST_PAIRED = 0.85


@dataclass(frozen=True)
class Mirror:
    """The symmetry of a template."""

    transform: Transform
    """From each point to its counterpart on the other side. It holds in the focus."""
    partners: dict[int, int]
    """Each label's counterpart, which on the midline is itself. A few may have none."""


def find_mirror(
    template: Image, core: LabelMap, labels: LabelMap, config: Config, named: Mapping[int, int] | None = None
) -> Mirror | None:
    """Register the template to its reflection from left to right, if that is like it in intensities and labels."""
    focus, config = focus_of(labels, core), Config(preset=config.preset)
    if not labels.voxels.any():
        return None
    grid = replace(template.grid, origin=_FLIP[:3, :3] @ template.grid.origin, axes=_FLIP[:3, :3] @ template.grid.axes)
    image, other = Image(grid, template.voxels).reordered(), LabelMap(grid, labels.voxels).reordered()
    pair = Pair(template, image, None, core)
    start = Engine(config.updated({"engine": "rigid"}))(replace(pair, quick=True))
    reflected = resample_labels(other, labels.grid, start, linear=False)
    partners = _partners(labels, reflected)
    fit = similarity(template, image, start, mask=focus.voxels > 0)
    if fit < _LEAST_FIT or len(partners) < _LEAST_PAIRED * len(labels.counts()):
        return None
    partners = paired(labels, reflected, named or {})  # Only now: a heart's left and right are no mirror images.
    shades = shades_of(partners)
    exchanged = {partners[value]: shade for value, shade in shades.items()}
    found = Engine(config)(
        replace(
            pair, start=start, fixed_mask=focus, channels=channels(drawn(labels, shades), drawn(other, exchanged), 1)
        )
    )
    return Mirror(found.finished(labels.grid).then(Transform.affine(_FLIP)), partners)


def paired(labels: LabelMap, reflected: LabelMap, named: Mapping[int, int]) -> dict[int, int]:
    """Pair the labels as they are `named`, and the others by their overlap."""
    found = {value: other for value, other in _partners(labels, reflected).items() if not {value, other} & set(named)}
    return dict(sorted((found | dict(named)).items()))


def _partners(labels: LabelMap, reflected: LabelMap) -> dict[int, int]:
    """Pair the labels that overlap each other best, and well."""
    values = np.array([0, *labels.counts()])
    one, other = (np.searchsorted(values, each.voxels.reshape(-1)) for each in (labels, reflected))
    both = np.bincount(one * len(values) + other, minlength=len(values) ** 2).reshape(len(values), -1)
    dice = (2 * both / np.maximum(both.sum(1)[:, None] + both.sum(0), 1))[1:, 1:]
    dice = (dice + dice.T) / 2
    best = dice.argmax(1)
    return {
        int(values[n + 1]): int(values[m + 1]) for n, m in enumerate(best) if best[m] == n and dice[n, m] >= _LEAST_DICE
    }
