"""Signs, none of which needs labels, that a registration has gone wrong. `benchmarks/doubts.py` measures them."""

from dataclasses import dataclass, replace

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Image, Transform, resample_covered
from atlascore.geometry.outline import body_of
from atlascore.registration.leaps import described
from atlascore.registration.metrics import LocalCorrelation
from atlascore.registration.pairs import Pair
from atlascore.registration.placing import Placement
from atlascore.registration.pyramid import pyramid

Names = tuple[str, str]
"""What to call the fixed and the moving scan in a sentence."""

_VOXELS = {2: 12_000, 3: 100_000}
"""Scans are judged at about this size, where noise matters little and the limits hold for any resolution."""
_TURN = 60
_MIRRORED = 1.2
_RIVAL = 0.8
_SMALL_MASK = 0.1
_LIKENESS, _ROUGH_LIKENESS = 0.35, 0.08
_BEND = 0.25
_OVERLAP = 0.7
_STRETCH, _SIZE = 1.55, 1.9
_CHECK = "Check that both show the same anatomy, and that their voxel spacing is right."


@dataclass(frozen=True)
class Signs:
    """What is measured of a finished registration."""

    placement: Placement
    likeness: float
    """How alike the voxels' descriptors are, in any contrast: 1 for the same, and 0 for no more than by chance."""
    bend: float
    """Root mean square of the deformation beyond the affine map, as a share of the radius of what is compared."""
    overlap: float
    """The share of the smaller scan that lies in the larger."""
    scales: np.ndarray
    """By how much the affine map stretches along its principal axes."""

    @classmethod
    def of(cls, pair: Pair, placement: Placement, transform: Transform) -> "Signs":
        """Measure a pair, as it was placed, within the fixed scan's outline."""
        levels, ndim = pyramid(pair), pair.fixed.grid.ndim
        level = levels[max(sum(each.fixed.grid.size <= _VOXELS[ndim] for each in levels) - 1, 0)]
        grid, body = level.fixed.grid, body_of(level.fixed)
        within = Image(grid, body if level.fixed_mask is None else body * level.fixed_mask.voxels)
        metric = LocalCorrelation(replace(level, fixed_mask=within), coarse=False)
        metric.value(metric.route(transform))
        scales = np.linalg.svd(transform.matrix[:ndim, :ndim], compute_uv=False)
        overlap, shared = metric.overlap() * max(1, scales.prod() * level.volume_ratio), metric.inside
        if np.count_nonzero(shared) < 2:
            return cls(placement, 0, 0, 0, scales)
        warped = resample_covered(level.moving, grid, transform)[0]
        ours, theirs = (described(image, shared)[shared] for image in (level.fixed, warped))
        apart, by_chance = (np.bitwise_count(ours ^ np.roll(theirs, n)).mean() for n in (0, len(ours) // 3))
        radius = np.sqrt((np.argwhere(shared) * grid.spacing).var(0).sum())
        bend = np.sqrt(np.square(transform.field_on(grid).millimetres()[shared]).sum(-1).mean()) / radius
        return cls(placement, float(1 - apart / max(by_chance, 1e-6)), float(bend), float(min(overlap, 1)), scales)


def remarks(placement: Placement, names: Names) -> list[str]:
    """Say how the two scans were understood, where that is not simply as they are."""
    notes = []
    if placement.stripped:
        own, other = names if placement.stripped == "fixed" else names[::-1]
        notes.append(f"The outline of {own} lies within what {other} shows, so they were compared inside it alone.")
    if placement.unlike:
        notes.append(f"The contrasts of {names[0]} and {names[1]} differ, which was allowed for.")
    return notes


def placing_doubts(placement: Placement, names: Names) -> list[str]:
    """Warn of a mask that leaves out nearly everything, and of a pose that contradicts the headers."""
    fixed, moving = names
    if flags := [
        f"The mask of {name} keeps only {share:.1%} of it. A mask marks what counts: if this one marks a lesion or "
        "something else to be left out, invert it."
        for name, share in zip(names, placement.kept, strict=True)
        if share < _SMALL_MASK
    ]:
        return flags
    mend = "Check the orientation of both in a viewer, and mend the header that is wrong."
    if placement.given:
        return []
    if placement.mirrored > _MIRRORED:
        return [f"A mirror image of {moving} fits {fixed} better: an axis, or left and right, may be reversed. {mend}"]
    if placement.turn > _TURN:
        return [
            f"To match {fixed}, {moving} had to be turned by {placement.turn:.0f} degrees from what its header says. "
            f"If instead one of its axes is reversed, left and right are now exchanged. {mend}"
        ]
    return []


def rival_doubts(placement: Placement, names: Names, remedy: str = _CHECK) -> list[str]:
    """Warn of a pose that a search could hardly tell from another."""
    if placement.rival <= _RIVAL or placement.given:
        return []
    return [f"Another place for {names[1]} fits {names[0]} nearly as well, so this one may be wrong. {remedy}"]


def doubts(signs: Signs, names: Names, config: Config, *, startable: bool = True) -> list[str]:
    """Give a warning for each sign of failure, with its likely cause and a remedy.

    `startable` is whether the command takes a start from the user.
    """
    placement, (fixed, moving), flags = signs.placement, names, placing_doubts(signs.placement, names)
    remedy = _CHECK + (" If all is right, give a few paired landmarks with --initial." if startable else "")
    stretch, size = signs.scales.max() / signs.scales.min(), np.exp(np.abs(np.log(signs.scales).mean()))
    if placement.given and placement.rival > 1:
        flags.append("A search finds a pose that fits better than the given start. Leave out --initial, or check it.")
    elif signs.likeness < (
        _LIKENESS if config.engine == "diffeo" and config.diffeo.iterations is None else _ROUGH_LIKENESS
    ):
        flags.append(f"After alignment, {fixed} and {moving} match poorly, or one is very noisy. {remedy}")
    elif signs.bend > _BEND:
        flags.append(f"To match {fixed}, {moving} had to be bent more than anatomy varies. {remedy}")
    elif rivals := rival_doubts(placement, names, remedy):
        flags += rivals
    elif signs.overlap < _OVERLAP:
        flags.append(f"Only {signs.overlap:.0%} of the smaller scan lies in the other once aligned. {remedy}")
    if stretch > _STRETCH or size > _SIZE:
        how = (
            f"stretched {stretch:.1f} times more one way than another"
            if stretch > _STRETCH
            else f"resized {size:.1f}-fold"
        )
        flags.append(
            f"To match {fixed}, {moving} had to be {how}. Check the voxel spacing in both headers, and mend it."
        )
    return flags
