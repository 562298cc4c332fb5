"""Learning the correction from subjects that were each segmented from the others."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from atlascore.fusion.correction import Contests, Correction

FOLDS = 4

_HIDDEN = 64
_DECAY = 0.1
_BATCH = 512
_BATCHES_PER_ROUND = 50
_AVERAGING = 0.25
_STOPS = (8, 16, 24)
"""The rounds after which training may end."""
_TRUSTS = (0.3, 0.4, 0.5, 0.7, 1.0)
"""The networks' possible shares in the answer. The vote keeps the rest."""
_LEAST_GAIN = 0.01
_FEWEST_EXAMPLES = 2000


@dataclass(frozen=True)
class Examples:
    """Contested voxels at which one of the two labels is right."""

    features: np.ndarray
    second: np.ndarray
    """Whether that is the second of the pair."""

    @classmethod
    def of(cls, contests: Contests, truth: np.ndarray, most: int, random: np.random.Generator) -> "Examples":
        """Draw up to `most`, favouring short borders, since a small structure's Dice counts like a large one's."""
        right = contests.pairs == truth[tuple(contests.voxels.T)][:, None]
        rows = np.flatnonzero(right.any(1))
        if len(rows) > most:
            _, border, lengths = np.unique(
                contests.pairs[rows].view(np.uint32), return_inverse=True, return_counts=True
            )
            chances = 1 / np.sqrt(lengths[border.reshape(-1)])
            rows = np.sort(random.choice(rows, most, replace=False, p=chances / chances.sum()))
        return cls(contests.features(rows).astype(np.float16), right[rows, 1])

    @classmethod
    def joined(cls, parts: Sequence["Examples"]) -> "Examples":
        """Put several subjects' together."""
        return cls(np.concatenate([part.features for part in parts]), np.concatenate([part.second for part in parts]))


@dataclass(frozen=True)
class Trial:
    """A network that has learned without one fold of the subjects, and how it does on that fold."""

    networks: list[Correction]
    """The network at each stop."""
    errors: int
    """Those of the vote."""
    left: np.ndarray
    """The errors that are left, by stop and trust."""


def trial(subjects: Sequence[Examples], labels: Sequence[int], spacing: float, seed: int, fold: int) -> Trial | None:
    """Learn from the subjects of the other folds, if they hold enough examples, and try the result on this one."""
    rest = [part for index, part in enumerate(subjects) if index % FOLDS != fold]
    if sum(len(part.second) for part in rest) < _FEWEST_EXAMPLES:
        return None
    rounds = list(islice(_training(Examples.joined(rest), labels, spacing, seed + fold), _STOPS[-1]))
    networks, errors, left = [rounds[stop - 1] for stop in _STOPS], 0, np.zeros((len(_STOPS), len(_TRUSTS)), int)
    for part in subjects[fold::FOLDS]:
        features = part.features.astype(np.float32)
        voted = features[:, 0]
        errors += int(np.count_nonzero((voted > 0) != part.second))
        for network, row in zip(networks, left, strict=True):
            change = network.log_odds(features) - voted
            row += [np.count_nonzero((voted + trust * change > 0) != part.second) for trust in _TRUSTS]
    return Trial(networks, errors, left)


def conclude(folds: Sequence[Trial | None]) -> tuple[Correction | None, float]:
    """Give the correction, or None if it is of no use, and the share of errors that it removed in held-out subjects.

    It is the mean of the folds' networks. So every subject has a say in how long to train and how far to trust them.
    """
    trials = [fold for fold in folds if fold is not None]
    errors = sum(fold.errors for fold in trials)
    if len(trials) < len(folds) or errors == 0:
        return None, 0.0
    left = np.sum([fold.left for fold in trials], axis=0)
    stop, trust = divmod(int(left.argmin()), len(_TRUSTS))
    gain = float(1 - left.min() / errors)
    return _blended([fold.networks[stop] for fold in trials], _TRUSTS[trust]) if gain >= _LEAST_GAIN else None, gain


def _training(examples: Examples, labels: Sequence[int], spacing: float, seed: int) -> Iterator[Correction]:
    """Give the network after each round. Its weights are a running mean, which takes the noise of the steps out."""
    from sklearn.neural_network import MLPClassifier

    random = np.random.default_rng(seed)
    state = np.random.RandomState(random.integers(2**32))  # scikit-learn takes no Generator
    model = MLPClassifier(
        (_HIDDEN,), alpha=_DECAY, batch_size=_BATCH, learning_rate_init=2e-3, shuffle=False, random_state=state
    )
    count, means = min(_BATCH * _BATCHES_PER_ROUND, len(examples.second)), list[np.ndarray]()
    while True:
        rows = random.choice(len(examples.second), count, replace=False)
        model.partial_fit(examples.features[rows].astype(np.float32), examples.second[rows], classes=[False, True])
        now = [*model.coefs_, *model.intercepts_]
        means = [mean + np.float32(_AVERAGING) * (new - mean) for mean, new in zip(means or now, now, strict=True)]
        yield Correction(np.array(labels), spacing, means[0], means[2], means[1][:, 0], float(means[3][0]))


def _blended(networks: Sequence[Correction], trust: float) -> Correction:
    """Make one wide network of them. Two more units, one for each sign, pass on the vote's own log-odds."""
    first, share, signs = networks[0], np.float32(trust / len(networks)), np.array([1, -1], np.float32)
    passing = np.zeros((len(first.hidden_weights), 2), np.float32)
    passing[0] = signs
    return Correction(
        first.labels,
        first.spacing,
        np.hstack([*(network.hidden_weights for network in networks), passing]),
        np.hstack([*(network.hidden_biases for network in networks), 0 * signs]),
        np.hstack([*(share * network.weights for network in networks), (1 - trust) * signs]),
        float(share * sum(network.bias for network in networks)),
    )
