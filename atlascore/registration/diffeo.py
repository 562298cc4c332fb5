"""Engine diffeo: small smooth steps up the metric's gradient, composed from coarse to fine."""

from dataclasses import replace

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Field, Transform
from atlascore.kernels import filters, steps
from atlascore.registration.channels import shared_channels
from atlascore.registration.engines import Pair
from atlascore.registration.metrics import METRICS, Metric
from atlascore.registration.pyramid import channel_pyramid, pyramid

_ITERATIONS = {"fast": [15, 12, 6], "default": [25, 30, 18], "best": [40, 40, 40]}
_LARGE = 200_000
"""On a level of more voxels the field has a node for every second one, which costs an eighth and fits as well."""
_MEMORY = 0.95
"""Share of the running mean of squared gradients that a step keeps."""
_LAST_STEP = 0.25
"""Steps shrink to this share of their length. Any shorter, and the smoothing would undo more than they add."""


def register(pair: Pair, config: Config) -> Transform:
    """Deform the fixed space on top of the pair's start."""
    pair = replace(pair, channels=pair.channels + shared_channels(pair, config))
    transform = pair.start or Transform.identity()
    weights = [1.0, *(channel.weight for channel in pair.channels)]
    levels = list(zip(pyramid(pair), *(channel_pyramid(pair, channel) for channel in pair.channels), strict=True))
    counts = config.diffeo.iterations or _ITERATIONS[config.preset]
    counts = ([counts[0]] * len(levels) + counts)[-len(levels) :]
    if pair.quick:
        counts = [(count + 1) // 2 for count in counts]
        if levels[-1][0].fixed.grid.size > _LARGE and len(levels) > 1:
            levels, counts = levels[:-1], counts[:-1]
    if transform.field is not None:
        levels, counts = levels[-2:], counts[-2:]
    for level, count in zip(levels, counts, strict=True):
        if count > 0:
            coarse = pair.quick or level[0].fixed.grid.size > _LARGE
            metrics = [METRICS[config.metric](images, coarse=coarse) for images in level]
            field = _ascend(metrics, weights, transform.matrix, transform.field_on(metrics[0].cells), count, config)
            transform = Transform.deformable(transform.matrix, field.unfolded())
    return transform


def _ascend(
    metrics: list[Metric], weights: list[float], matrix: np.ndarray, field: Field, count: int, config: Config
) -> Field:
    """Take `count` steps, changing `field` in place.

    Each node's step is divided by the root of its recent squared gradients plus their mean over all nodes, so that
    faint edges move nearly as fast as strong ones and flat regions rest.
    """
    settings, metric, cells = config.diffeo, metrics[0], field.grid
    voxel = metric.grid.finest / cells.spacing * cells.spatial  # One voxel of the level, in cells along each axis.
    from_summing = (np.array(metric.cell) - 1) / 16  # The variance by which a cell's sum has smoothed the gradient.
    gradient_taps = filters.gaussian_taps(np.sqrt(np.maximum((settings.gradient_sigma * voxel) ** 2 - from_summing, 0)))
    field_taps = filters.gaussian_taps(settings.field_sigma * voxel)
    routes = [each.route(Transform.deformable(matrix, field)) for each in metrics]
    squares, work = np.zeros(cells.shape, np.float32), np.empty_like(field.shifts)
    for done in range(1, count + 1):
        gradient = metric.value_and_gradient(routes[0])[1]
        for other, route, weight in zip(metrics[1:], routes[1:], weights[1:], strict=True):
            gradient += np.float32(weight) * other.value_and_gradient(route)[1]
        filters.convolve(gradient, gradient_taps, work)
        # The constant keeps rounding errors from being blown up to whole steps between images that match already.
        floor = steps.update_squares(work, squares, _MEMORY) + (1e-4 / cells.size) ** 2
        length = settings.step * np.sqrt(1 - _MEMORY**done) * (1 - (1 - _LAST_STEP) * done / count)
        steps.compose_step(field.shifts, work, squares, floor, length * voxel)
        filters.convolve(work, field_taps, field.shifts)
    return field
