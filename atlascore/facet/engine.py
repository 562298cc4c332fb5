"""Engine facet: a hierarchy of linked facets, each moved to its most probable place (Chen 2002, chapter 2)."""

from dataclasses import replace

import numpy as np

from atlascore.config import Config
from atlascore.facet.model import LOWEST_VOLUME, Facets
from atlascore.facet.slices import slice_by_slice
from atlascore.geometry import Field, Transform
from atlascore.kernels import filters, sampling
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import pyramid

_ROUNDS = {"fast": 4, "default": 10, "best": 24}
_LARGEST_QUICK_LEVEL = 200_000  # Facets.


def register(pair: Pair, config: Config) -> Transform:
    """Deform the fixed space on top of the pair's start. The result counts the folds that were repaired on the way."""
    if config.facet.slice_by_slice and pair.fixed.grid.ndim == 3:
        return slice_by_slice(pair, lambda flat: register(flat, config))
    transform, repaired = pair.start or Transform.identity(), 0
    levels = pyramid(pair)
    for level, rounds in zip(levels, _schedule(pair, config, [level.fixed.grid.size for level in levels]), strict=True):
        if rounds == 0:
            continue
        facets, matrix = Facets(level, config), transform.matrix
        field = transform.field_on(facets.grid)
        for _ in range(rounds):
            field = _followed(facets.moves(facets.posterior(matrix, field)), field, config.facet.field_sigma)
        repaired += field.folds()
        transform = Transform.deformable(matrix, field.unfolded(LOWEST_VOLUME))
    return replace(transform, repaired_folds=repaired)


def _schedule(pair: Pair, config: Config, sizes: list[int]) -> list[int]:
    """Give the number of rounds for levels of these sizes, from the top of the hierarchy down."""
    most = config.facet.rounds or _ROUNDS[config.preset]
    rounds = [most] * (len(sizes) - 1) + [(most + 1) // 2]
    if pair.quick:
        rounds = [(count + 1) // 2 for count in rounds]
        if len(sizes) > 1 and sizes[-1] > _LARGEST_QUICK_LEVEL:
            rounds[-1] = 0
    if pair.start is not None and pair.start.field is not None:
        # The coarse lattices could not hold the start's detail.
        skipped = max(sum(count > 0 for count in rounds) - 2, 0)
        rounds[:skipped] = [0] * skipped
    return rounds


def _followed(moves: Field, field: Field, sigma: float) -> Field:
    """Give the map `field(moves(x))`, smoothed by `sigma` steps of the finest axis."""
    grid = field.grid
    places = moves.shifts.copy()
    for axis, own in enumerate(np.indices(grid.shape, np.float32, sparse=True)):
        places[axis] += own
    shifts = sampling.sample_at(field.shifts, places)
    shifts += moves.shifts
    taps = filters.gaussian_taps(sigma * grid.finest / grid.spacing * grid.spatial)
    return Field(grid, filters.convolve(shifts, taps, places))
