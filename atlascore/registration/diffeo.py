"""Engine diffeo: small smooth steps up the metric's gradient, composed from coarse to fine."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from atlascore.config import Config
from atlascore.config.core import DiffeoSettings
from atlascore.geometry import Field, Grid, Transform
from atlascore.kernels import filters, steps
from atlascore.kernels.jit import side_by_side
from atlascore.registration.channels import shared_channels
from atlascore.registration.leaps import leap, searched_levels
from atlascore.registration.metrics import Metric, metrics_for
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import channel_pyramid, pyramid

_ITERATIONS = {"fast": [8, 8, 4], "default": [18, 18, 10], "best": [28, 28, 20]}
FINE_CELLS = 200_000
"""On a level of more voxels the field has a node for every second one, which costs an eighth and fits as well."""
_HUGE, _THICK = 1_500_000, 4
"""A finest level of more voxels is left out when quick, and at first where slices are that many pixels thick."""
_MEMORY = 0.95
"""Share of the running mean of squared gradients that a step keeps."""
_MOMENTUM = 0.5
"""Share of a step that the next repeats. Half as many steps then go as far, and each is followed by more smoothing."""
_DETAILED, _CUBIC = 1_000_000, 1.25
_SUPPLE_IF_DETAILED, _SUPPLE_IF_SMALL = [(0.6, 1.3), (0.8, 1.5), (0.8, 1.5)], [(0.8, 1.1)]
"""Factors on the field's and the gradient's sigma, from the finest level up, where voxels are nearly cubes. Scans of
many voxels show folds worth following, and small ones have a node at every voxel. Thick slices fit worse for it."""
_DISAGREEMENT = 2
"""Leaps that end within this many voxels of the small steps have found nothing new, and are less regular."""
_NEARLY_AS_GOOD = 0.95
"""Small steps are better at raising the metric, even in the wrong place, so leaps need only come near their score."""
_LAST_STEP = 0.3
"""Steps shrink to this share of their length. Any shorter, and the smoothing would undo more than they add."""

Term = tuple[float, Metric]
"""A metric and its weight."""


def register(pair: Pair, config: Config) -> Transform:
    """Deform the fixed space on top of the pair's start."""
    may_leap = not pair.channels  # Leaps see the main images alone, and would undo what labels have drawn together.
    pair = replace(pair, channels=pair.channels + shared_channels(pair, config))
    transform, levels = pair.start or Transform.identity(), pyramid(pair)
    counts = config.diffeo.iterations or _ITERATIONS[config.preset]
    counts = ([counts[0]] * len(levels) + counts)[-len(levels) :]
    channels = [(channel.weight, channel_pyramid(pair, channel)) for channel in pair.channels]
    if pair.quick:
        counts = [(count + 1) // 2 for count in counts]
    grid, afresh = (
        levels[-1].fixed.grid,
        transform.field is None and config.preset != "best" and not config.diffeo.iterations,
    )
    if grid.size > _HUGE and len(levels) > 1 and (pair.quick or (afresh and grid.spacing.max() > _THICK * grid.finest)):
        levels = levels[:-1]

    @cache
    def terms(number: int) -> list[Term]:
        images = [(1.0, levels[number]), *((weight, own[number]) for weight, own in channels)]
        coarse, kinds = (
            pair.quick or pair.coarse or levels[number].fixed.grid.size > FINE_CELLS,
            metrics_for(pair, config),
        )
        return [(weight, kind(level, coarse=coarse)) for weight, level in images for kind in kinds]

    def climbed(transform: Transform, numbers: range) -> Transform:
        for number in numbers:
            if counts[number] > 0:
                settings = _suited(config.diffeo, levels[-1].fixed.grid, len(levels) - 1 - number)
                transform = _ascended(terms(number), transform, counts[number], settings)
        return transform

    if transform.field is not None:
        return climbed(transform, range(max(len(levels) - 2, 0), len(levels)))
    last = searched_levels(levels)[-1]

    def leapt(start: Transform) -> Transform:
        return climbed(leap(levels, start), range(last, last + 1))

    def score(candidate: Transform) -> float:
        return sum(weight * metric.value(metric.route(candidate)) for weight, metric in terms(last))

    def disagree(one: Transform, other: Transform) -> bool:
        return _apart(one, other) > _DISAGREEMENT * levels[last].fixed.grid.finest

    if not (may_leap and counts[last] > 0):
        return climbed(transform, range(len(levels)))
    found, other = side_by_side([partial(climbed, transform, range(last + 1)), partial(leap, levels, transform)])
    if disagree(found, other) and disagree(found, other := climbed(other, range(last, last + 1))):
        other = other if pair.quick else leapt(_midway(other, leapt(found)))
        found = other if score(other) > _NEARLY_AS_GOOD * score(found) else found
    return climbed(found, range(last + 1, len(levels)))


def _suited(settings: DiffeoSettings, finest: Grid, halvings: int) -> DiffeoSettings:
    """Give the settings for the level that lies so many halvings above the finest. The user's own stay as they are."""
    if settings != DiffeoSettings() or finest.spacing[finest.spatial].max() >= _CUBIC * finest.finest:
        return settings
    factors = _SUPPLE_IF_DETAILED if finest.size > _DETAILED else _SUPPLE_IF_SMALL if finest.size <= FINE_CELLS else []
    field, gradient = factors[halvings] if halvings < len(factors) else (1, 1)
    return DiffeoSettings(field_sigma=field * settings.field_sigma, gradient_sigma=gradient * settings.gradient_sigma)


def _apart(one: Transform, other: Transform) -> float:
    """Give the root mean square distance between two deformations with one matrix, in millimetres."""
    assert one.field is not None
    gaps = Field(one.field.grid, one.field.shifts - other.field_on(one.field.grid).shifts)
    return float(np.sqrt(np.square(gaps.millimetres()).sum(-1).mean()))


def _midway(one: Transform, other: Transform) -> Transform:
    """Average two deformations on one grid. Where two searches disagree, the next can then go either way."""
    assert one.field is not None
    assert other.field is not None
    return Transform.deformable(
        one.matrix, Field(one.field.grid, (one.field.shifts + other.field.shifts) / 2).unfolded()
    )


def _ascended(terms: list[Term], start: Transform, count: int, settings: DiffeoSettings) -> Transform:
    """Take `count` steps up the weighted sum of the metrics.

    Each node's step is divided by the root of its recent squared gradients plus their mean over all nodes, so that
    faint edges move nearly as fast as strong ones and flat regions rest.
    """
    metric = terms[0][1]
    cells, field = metric.cells, start.field_on(metric.cells)
    voxel = metric.grid.finest / cells.spacing * cells.spatial  # One voxel of the level, in cells along each axis.
    from_summing = (np.array(metric.cell) - 1) / 16  # The variance by which a cell's sum has smoothed the gradient.
    gradient_taps = filters.gaussian_taps(np.sqrt(np.maximum((settings.gradient_sigma * voxel) ** 2 - from_summing, 0)))
    routes = [each.route(Transform.deformable(start.matrix, field)) for _, each in terms]
    squares, (work, velocity) = np.zeros(cells.shape, np.float32), np.zeros((2, *field.shifts.shape), np.float32)
    for done in range(1, count + 1):
        gradient = metric.value_and_gradient(routes[0])[1]
        for (weight, other), route in zip(terms[1:], routes[1:], strict=True):
            gradient += np.float32(weight) * other.value_and_gradient(route)[1]
        filters.convolve(gradient, gradient_taps, work)
        # The constant keeps rounding errors from being blown up to whole steps between images that match already.
        floor = steps.update_history(work, squares, _MEMORY, velocity, _MOMENTUM) + (1e-4 / cells.size) ** 2
        length = settings.step * np.sqrt(1 - _MEMORY**done) * (1 - (1 - _LAST_STEP) * done / count)
        steps.compose_step(field.shifts, work, squares, floor, length * voxel)
        sigma = settings.field_sigma * np.sqrt((1 - _MOMENTUM**done) / (1 - _MOMENTUM))
        filters.convolve(work, filters.gaussian_taps(sigma * voxel), field.shifts)
    return Transform.deformable(start.matrix, field.unfolded())
