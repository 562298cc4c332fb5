"""Matching thick slices one by one (Chen 2002, section 3.2)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from atlascore.facet.model import LOWEST_VOLUME
from atlascore.geometry import Field, Grid, Image, LabelMap, Transform
from atlascore.geometry.resampling import kept_by
from atlascore.kernels.jit import over_slabs, using_cores
from atlascore.registration.onwards import start_applied
from atlascore.registration.pairs import Pair


def slice_by_slice(pair: Pair, register: Callable[[Pair], Transform]) -> Transform:
    """Bring the moving image onto the fixed slices by the start, and let `register` deform each slice in its plane."""
    grid, start = pair.fixed.grid, pair.start or Transform.identity()
    across = int(np.argmax(grid.spacing > 0.999 * grid.spacing.max()))
    within = [axis for axis in range(3) if axis != across]
    plane = Grid.upright([grid.shape[axis] for axis in within], grid.spacing[within])

    aligned = start_applied(pair)
    wanted, usable = kept_by(aligned.fixed_mask, grid), kept_by(aligned.moving_mask, grid)
    stacks = [np.moveaxis(values, across, 0) for values in (pair.fixed.voxels, aligned.moving.voxels, wanted, usable)]
    field, repaired = Field.zero(grid), np.zeros(grid.shape[across], int)
    shifts = np.moveaxis(field.shifts, across + 1, 1)

    def match(first: int, last: int) -> None:
        for n in range(first, last):
            fixed, moving, own, other = (stack[n] for stack in stacks)
            if not (own & other).any():
                continue
            flat = Pair(Image(plane, fixed), Image(plane, moving), None, LabelMap(plane, own), LabelMap(plane, other))
            with using_cores(1):
                found = register(replace(flat, quick=pair.quick))
            shifts[within, n], repaired[n] = found.field_on(plane).shifts[1:, 0], found.repaired_folds

    over_slabs(match, len(repaired), voxels=8 * grid.size)
    merged = Transform.of(field).then(start).field_on(grid)
    whole = Transform.deformable(start.matrix, merged.unfolded(LOWEST_VOLUME))
    return replace(whole, repaired_folds=int(repaired.sum()) + merged.folds())
