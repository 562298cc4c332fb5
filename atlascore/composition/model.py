"""The composition model: how much of each tissue lies at each place (Petrović et al. 2007, sections 2.3 and 2.4)."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from atlascore.composition.tissues import TissueMap, Tissues
from atlascore.geometry import Grid, Image, Transform
from atlascore.tasks import Runner, Stored
from atlascore.templates.cohort import Subject

_UNCOVERED = np.float32(1e-2)  # Weight of a scan beyond its edge, which carries the model on where no scan reaches.
_QUORUM = 0.25


@dataclass(frozen=True)
class Member:
    """A subject with the present estimates of its transform and its tissues."""

    subject: Subject
    transform: Stored[Transform]
    tissues: Stored[Tissues]

    def placed(self, grid: Grid) -> TissueMap:
        """Give the subject's fractions on a grid of the common space."""
        return self.tissues.load().placed(self.subject, self.transform.load(), grid)


@dataclass(frozen=True)
class Composition:
    """The sum of the members' fractions on a grid, small enough to pass to any task."""

    grid: Grid
    sums: Stored[tuple[np.ndarray, ...]]
    members: int

    @classmethod
    def of(cls, members: list[Member], grid: Grid, runner: Runner, stage: str) -> "Composition":
        """Add up the members."""
        return cls(grid, runner.sum(stage, partial(_contribution, grid), members), len(members))

    def mean(self, without: Member | None = None) -> TissueMap:
        """Give the mean fractions (equation 6), leaving one member out if there are others."""
        (fractions, weights), count = self.sums.load(), self.members
        if without is not None and count > 1:
            own_fractions, own_weights = _contribution(self.grid, without)
            fractions, weights, count = fractions - own_fractions, weights - own_weights, count - 1
        return TissueMap(np.clip(fractions / weights, 0, 1, dtype=np.float32), weights > _QUORUM * count)


def reconstruction(mean: TissueMap, tissues: Tissues, grid: Grid) -> Image:
    """Draw the model in a subject's own intensities (equation 7)."""
    return Image(grid, np.einsum("t,t...->...", tissues.means.astype(np.float32), mean.fractions))


def change(before: TissueMap, after: TissueMap) -> float:
    """Give the share of the tissue that has become another, or background."""
    old, new = (placed.fractions[:, before.covered & after.covered] for placed in (before, after))
    moved = np.abs(new - old).sum(dtype=float) + np.abs((new - old).sum(0)).sum(dtype=float)
    return float(moved / max(2 * new.sum(dtype=float), 1e-9))


def _contribution(grid: Grid, member: Member) -> tuple[np.ndarray, ...]:
    placed = member.placed(grid)
    weights = np.where(placed.covered, np.float32(1), _UNCOVERED)
    return placed.fractions * weights, weights
