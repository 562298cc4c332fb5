"""What one subject teaches, once it has been segmented from the others."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlascore.evaluation.overlap import outline_gap
from atlascore.fusion.votes import ABSENT, BACKGROUND
from atlascore.learning.claims import SIDED, Contest, Evidence, is_flat
from atlascore.learning.network import Examples

_MOST_VIEWS = 4  # Of one claim, each seen a little differently.


@dataclass(frozen=True)
class Lesson:
    """The evidence on a subject, and the truth."""

    evidence: Evidence
    truth: np.ndarray
    """Codes on the evidence's block."""
    sizes: np.ndarray
    """Each code's true number of voxels, beyond the block too."""
    undrawn: tuple[int, ...] = ()

    def dice(self, codes: np.ndarray) -> np.ndarray:
        """Give each code's Dice, and NaN for what is no structure of the subject's."""
        found, both = (
            np.bincount(part.reshape(-1), minlength=len(self.sizes)) for part in (codes, codes[codes == self.truth])
        )
        real = (self.sizes > 0) & (np.arange(len(self.sizes)) > BACKGROUND)
        return np.where(real, 2 * both / np.maximum(found + self.sizes, 1), np.nan)

    def miss(self) -> float:
        """Give the mean distance in mm from the fusion's outlines to the true ones."""
        codes = self.evidence.fused.codes[0]
        wrong = (codes != self.truth) & (codes != ABSENT) & ~np.isin(codes, self.undrawn)
        return outline_gap(wrong, self.truth, self.evidence.scan.grid)

    def examples(
        self, contest: Contest, most: int, partners: np.ndarray | None, random: np.random.Generator
    ) -> Examples | None:
        """Draw up to `most` claims, favouring doubtful ones and small structures, whose Dice counts like a large one's.

        With `partners`, each code's counterpart, half of them are given as if left and right were exchanged.
        """
        chances = [
            (0.15 + 4 * each.support * (1 - each.support).astype(float))
            * ~(np.isin(each.rivals, self.undrawn) | (each.code in self.undrawn))
            for each in contest.claims
        ]
        quotas, parts = np.sqrt([each.sum() for each in chances]), []
        for claims, own, quota in zip(contest.claims, chances, most * quotas / max(quotas.sum(), 1e-9), strict=True):
            if not (count := min(int(quota), _MOST_VIEWS * len(own))):
                continue
            rows = np.sort(random.choice(len(own), count, p=own / own.sum()))
            features = np.concatenate([part.T.astype(np.float16) for part in contest.described(claims, rows, random)])
            codes = np.stack([np.full(count, claims.code), claims.rivals[rows]])
            if partners is not None:
                flipped = random.random(count) < 0.5
                features[flipped, SIDED] *= -1
                codes[:, flipped] = partners[codes[:, flipped]]
            parts.append(
                Examples(features, codes, self.truth[claims.box][*claims.voxels[:, rows]] == claims.code, len(own))
            )
        return Examples.joined(parts) if parts else None


def scale_of(misses: Sequence[float], example: Evidence) -> tuple[float, np.ndarray]:
    """Give the unit and the radii of a `Contest`, which reach from one voxel to far beyond the usual miss."""
    grid = example.scan.grid
    unit, (rings, reach) = max(grid.finest, 1.5 * float(np.median(misses))), (5, 12) if is_flat(grid) else (4, 8)
    return unit, np.geomspace(grid.finest, reach * unit, rings)
