"""Registrations between subjects as they are at present, and the move that follows (Jia et al. 2010, section 2.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from atlascore.distance.bending import bending_distance
from atlascore.geometry import Field, Grid, Image, LabelMap, Transform
from atlascore.geometry.image import bounding_box
from atlascore.registration.engines import Engine
from atlascore.registration.onwards import continued, field_grid
from atlascore.registration.pairs import Pair
from atlascore.tasks import Stored
from atlascore.templates.cohort import Aligned

_MARGIN = 8


def registered(
    engine: Engine, grid: Grid, fixed: Aligned, others: Sequence[Aligned], *, quick: bool = True
) -> Iterator[Transform]:
    """Yield the map from one warped subject to each of the others, within the common space."""
    image, mask = _warped(grid, fixed)
    for other in others:
        moving, moving_mask = _warped(grid, other)
        yield engine(Pair(image, moving, Transform.identity(), mask, moving_mask, quick))


def _warped(grid: Grid, aligned: Aligned) -> tuple[Image, LabelMap]:
    image, covered = aligned[0].on(grid, aligned[1].load())
    box = bounding_box(covered & (image.voxels > 0), _MARGIN)
    return image.cropped(box), LabelMap(grid, covered).cropped(box)


def bending_between(engine: Engine, grid: Grid, pair: tuple[Aligned, Aligned]) -> float:
    """Give the bending distance between two warped subjects."""
    transform = next(registered(engine, grid, pair[0], pair[1:]))
    return bending_distance(transform, _warped(grid, pair[0])[1], engine.config.selection.smoothing)


def gaussian_weights(distances: np.ndarray) -> np.ndarray:
    """Weigh neighbours by a Gaussian as wide as their median distance. The weights add up to 1."""
    sigma = np.median(distances)
    weights = np.exp(-0.5 * (distances / sigma) ** 2) if sigma > 0 else (distances == 0).astype(float)
    return weights / weights.sum()


@dataclass(frozen=True)
class Step:
    """A deformation within the common space, and the folds that were repaired in the registrations behind it."""

    field: Field
    repaired_folds: int


def step_towards(engine: Engine, grid: Grid, item: tuple[Aligned, list[Aligned], np.ndarray]) -> Step:
    """Give the step that warps a subject to the weighted mean of its neighbours (equation 3).

    With the subject as the fixed image, the engine gives the paper's inverse fields directly, all in one space.
    """
    subject, neighbours, weights = item
    mean, repaired = Field.zero(field_grid(grid)), 0
    for weight, transform in zip(weights.tolist(), registered(engine, grid, subject, neighbours), strict=True):
        np.add(mean.shifts, weight * transform.field_on(mean.grid, np.eye(4)).shifts, out=mean.shifts)
        repaired += transform.repaired_folds
    return Step(mean.unfolded().inverted(), repaired)


def stepped(grid: Grid, item: tuple[Stored[Transform], Stored[Step]]) -> Transform:
    """Compose a subject's transform with one more step, into a single field without folds."""
    transform, step = item[0].load(), item[1].load()
    moved = continued(transform, step.field, grid)
    return replace(moved, repaired_folds=transform.repaired_folds + step.repaired_folds)
