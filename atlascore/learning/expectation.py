"""The Dice to expect of a structure, from signs that need no true labels."""

from dataclasses import dataclass

import numpy as np

from atlascore.fusion.votes import Fused

SIGNS = 3

_CERTAINTY = 3.0  # How many structures' worth of belief there is that the first sign is the Dice, and no label differs.
_USUAL_MISS = 0.03


def signs_of(final: Fused, counted: Fused, kinds: int) -> np.ndarray:
    """Give (kinds, SIGNS): each code's Dice if the final shares were true, if the plain vote's were, and if it won."""
    found, sure = final.codes[0].reshape(-1), Fused(counted.codes[:1], np.ones_like(counted.shares[:1]))
    sizes, columns = np.bincount(found, minlength=kinds), []
    for fused in (final, counted, sure):
        codes, shares = (part.reshape(len(part), -1) for part in (fused.codes, fused.shares))
        both = np.bincount(found, (shares * (codes == found)).sum(0), kinds)
        columns.append(2 * both / np.maximum(sizes + np.bincount(codes.reshape(-1), shares.reshape(-1), kinds), 1))
    return np.column_stack(columns)


@dataclass(frozen=True)
class Expectation:
    """A linear function of a structure's signs, with an offset for each label."""

    weights: np.ndarray
    """Of the signs, and a constant."""
    offsets: dict[int, float]

    @classmethod
    def fitted(cls, labels: np.ndarray, signs: np.ndarray, dice: np.ndarray) -> "Expectation":
        """Minimise the absolute error over structures whose Dice is known, a row each, by reweighted least squares."""
        found = signs[:, 0] > 0
        labels, signs, dice = labels[found], signs[found], dice[found]
        values = np.unique(labels)
        design = np.c_[signs, np.ones(len(dice)), labels[:, None] == values]
        belief = _CERTAINTY * np.r_[np.full(SIGNS, _USUAL_MISS**2), 1e-3, np.ones(len(values))]
        shortfall, weights = dice - signs[:, 0], np.ones(len(dice))
        for _ in range(20):
            solution = np.linalg.solve(design.T * weights @ design + np.diag(belief), design.T @ (weights * shortfall))
            weights = _USUAL_MISS / np.maximum(np.abs(design @ solution - shortfall), _USUAL_MISS / 2)
        solution[0] += 1
        return cls(solution[: SIGNS + 1], dict(zip(values.tolist(), solution[SIGNS + 1 :].tolist(), strict=True)))

    def dice(self, label: int, signs: np.ndarray) -> float:
        """Give the Dice to expect. A structure that was not found has none."""
        estimate = signs @ self.weights[:-1] + self.weights[-1] + self.offsets.get(label, 0)
        return float(np.clip(estimate, 0, 1)) if signs[0] > 0 else 0.0
