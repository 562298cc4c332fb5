"""Correcting the errors that joint fusion usually makes with an atlas (after Wang and Yushkevich 2013)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from atlascore.fusion.votes import BACKGROUND, Fused, decode
from atlascore.kernels.jit import over_slabs
from atlascore.learning.claims import VOTED, Claims, Contest, Evidence, enter
from atlascore.learning.expectation import Expectation
from atlascore.learning.network import Network

_MOST_TILT = 1.5  # In log-odds.
_TILTING_ROUNDS = 6


@dataclass(frozen=True)
class Odds:
    """The log-odds of one label's claims."""

    voted: np.ndarray
    learned: np.ndarray


@dataclass(frozen=True)
class Correction:
    """All that an atlas has learned from segmenting its own subjects."""

    labels: list[int]
    """The label values behind the networks' codes. The fusion's word stands on any other."""
    unit: float
    radii: np.ndarray
    """See `Contest`."""
    networks: list[Network]
    trust: float
    """The networks' share in the answer. The fusion keeps the rest."""
    folds: dict[str, int]
    """By the id of each subject that was learned from, the one network that has not seen it."""
    expectation: Expectation | None = None

    def without(self, subject: str) -> "Correction":
        """Keep only the networks that have not learned from a subject."""
        fold = self.folds.get(subject)
        return self if fold is None else replace(self, networks=self.networks[fold : fold + 1])

    def apply(self, evidence: Evidence, values: Sequence[int]) -> Fused:
        """Settle every voxel that two labels claim. `values` are the labels behind the evidence's codes."""
        contest = Contest(evidence, self.unit, self.radii)
        return settle(contest, self.odds(contest, values), self.trust)

    def odds(self, contest: Contest, values: Sequence[int]) -> list[Odds]:
        """Judge each label's claims."""
        labels = decode(np.arange(len(values) + 2), values)
        known = np.isin(labels, [0, *self.labels])
        codes = np.where(known, np.searchsorted([0, *self.labels], labels), 0) + BACKGROUND
        found = [Odds(*np.zeros((2, len(claims.support)), np.float32)) for claims in contest.claims]

        def judge(claims: Claims, odds: Odds) -> None:
            networks, start = self.networks if known[claims.code] else [], 0
            for features in contest.described(claims, np.arange(len(claims.support))):
                rows = slice(start, start := start + features.shape[1])
                each = [net.log_odds(features.T, codes[claims.code], codes[claims.rivals[rows]]) for net in networks]
                odds.voted[rows], odds.learned[rows] = features[VOTED], np.mean(each or [features[VOTED]], 0)

        def some(first: int, last: int) -> None:
            for claims, odds in zip(contest.claims[first:last], found[first:last], strict=True):
                if len(claims.support):
                    judge(claims, odds)

        over_slabs(some, len(found), voxels=10 * sum(len(odds.voted) for odds in found))
        return found


def settle(contest: Contest, odds: list[Odds], trust: float) -> Fused:
    """Turn the odds of all claims into shares, and give each structure the volume that its shares add up to."""
    fused, total = contest.evidence.fused, np.zeros(contest.grid.shape, np.float32)
    chances = [(1 + np.tanh((trust * each.learned + (1 - trust) * each.voted) / 2)) / 2 + 1e-6 for each in odds]
    for claims, own in zip(contest.claims, chances, strict=True):
        total[claims.box][*claims.voxels] += own
    result = Fused(fused.codes * ~contest.open, fused.shares * ~contest.open)
    expected = np.zeros(max((claims.code for claims in contest.claims), default=BACKGROUND) + 1)
    for claims, own in zip(contest.claims, chances, strict=True):
        shares = own / total[claims.box][*claims.voxels]
        enter(result.codes[:, *claims.box], result.shares[:, *claims.box], claims.code, claims.voxels, shares)
        expected[claims.code] = shares.sum()

    _keep_volumes(result, np.flatnonzero(contest.open), expected)
    return result


def _keep_volumes(fused: Fused, voxels: np.ndarray, expected: np.ndarray) -> None:
    """Tilt the odds of each structure, in place, until it wins the `expected` number of the `voxels`.

    Taking the likeliest label everywhere would wear away whatever is thin, small or uncertain.
    """
    codes, shares = fused.codes.reshape(2, -1)[:, voxels], fused.shares.reshape(2, -1)[:, voxels]
    lead, tilts, kinds = np.log(shares[0] / shares[1]), np.zeros(len(expected)), len(expected)
    close = lead < 2 * _MOST_TILT
    certain, (first, second), near = np.bincount(codes[0][~close], minlength=kinds), codes[:, close], lead[close]
    # About so many voxels change hands for a tilt of 1.
    yielding = np.bincount(codes[:, lead < 1].reshape(-1), minlength=kinds) / 2 + 2
    for _ in range(_TILTING_ROUNDS):
        won = certain + np.bincount(np.where(near + tilts[first] >= tilts[second], first, second), minlength=kinds)
        tilts = np.clip(tilts + 0.5 * (expected - won) / yielding, -_MOST_TILT, _MOST_TILT)
        tilts[BACKGROUND] = 0
    lead = lead + tilts[codes[0]] - tilts[codes[1]]
    margin = np.tanh(np.abs(lead) / 2)
    fused.fill(
        voxels, np.where(lead < 0, codes[::-1], codes).T, (shares.sum(0) * np.stack([1 + margin, 1 - margin]) / 2).T
    )
