"""Going on from a start, for engines that cannot take it as their first guess."""

from dataclasses import replace

import numpy as np

from atlascore.geometry import Field, Grid, LabelMap, Transform, resample_covered
from atlascore.geometry.resampling import kept_by
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import halving

_MOST_NODES = 400_000


def start_applied(pair: Pair) -> Pair:
    """Give the pair with its moving image and mask brought onto the fixed grid by the start, which is then spent."""
    moving, covered = resample_covered(pair.moving, pair.fixed.grid, pair.start)
    covered &= kept_by(pair.moving_mask, moving.grid, pair.start)
    return replace(pair, moving=moving, moving_mask=LabelMap(moving.grid, covered), start=None)


def continued(start: Transform | None, field: Field, grid: Grid) -> Transform:
    """Give `start(field(x))` without folds. If the start has a field too, both merge on the nodes for `grid`."""
    if start is None or start.field is None:
        return Transform.deformable(np.eye(4) if start is None else start.matrix, field)
    joined = Transform.of(field).then(start, field_grid(grid))
    assert joined.field is not None
    return replace(joined, field=joined.field.unfolded())


def field_grid(grid: Grid) -> Grid:
    """Give the nodes on which to keep a field for an image: its voxels or, for a large one, about every other."""
    return grid if grid.size <= _MOST_NODES else grid.coarsened(halving(grid, 2 * grid.finest))
