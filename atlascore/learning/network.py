"""A small neural network that judges claims, and its training."""

from dataclasses import dataclass

import numpy as np

from atlascore.kernels.adam import adam_step
from atlascore.learning.claims import VOTED

_WIDTHS = 96, 48
_VOTE = 0.7  # The share of the fusion's log-odds that a network starts from.
_PASSES, _FEWEST_STEPS, _MOST_STEPS = 2.5, 200, 6000
_BATCH = 256
_RATES = 8e-3, 4e-3
"""For a training of up to a sixth of the most steps, and for one of two thirds or more."""
_DECAY, _NOISE = 0.3, 0.25
_PLENTY = 300_000  # Distinct claims. With fewer, decay and noise grow.
_DAMPING = 0.1


@dataclass(frozen=True)
class Examples:
    """Claims, and whether each was right."""

    features: np.ndarray
    """Float16, a row each."""
    codes: np.ndarray
    """(2, n): whose claim it is, and its rival."""
    right: np.ndarray
    distinct: int
    """How many claims they were drawn from."""

    @classmethod
    def joined(cls, parts: list["Examples"]) -> "Examples":
        """Put several together."""
        features, right = np.concatenate([p.features for p in parts]), np.concatenate([p.right for p in parts])
        return cls(
            features, np.concatenate([part.codes for part in parts], axis=1), right, sum(p.distinct for p in parts)
        )


@dataclass(frozen=True)
class Network:
    """Two hidden layers that all labels share. Each code has a bias in the first, and its own weights after them."""

    first: np.ndarray
    claimant: np.ndarray
    rival: np.ndarray
    second: np.ndarray
    biases: np.ndarray
    last: np.ndarray

    def log_odds(self, features: np.ndarray, code: int, rivals: np.ndarray) -> np.ndarray:
        """Judge claims of one code, with a row of `features` each."""
        hidden = features @ self.first
        hidden += (self.rival + self.claimant[code])[rivals]
        hidden = np.maximum(hidden, 0, out=hidden) @ self.second
        hidden += self.biases
        return (
            np.maximum(hidden, 0, out=hidden) @ self.last[code, :-1] + self.last[code, -1] + _VOTE * features[:, VOTED]
        )


def train(examples: Examples, kinds: int, random: np.random.Generator) -> Network:
    """Minimise the logistic loss by Adam with weight decay, on features that are whitened for the while."""
    steps = int(min(_MOST_STEPS, max(_PASSES * len(examples.right) / _BATCH, _FEWEST_STEPS)))
    sample = examples.features[random.choice(len(examples.right), 20_000)].astype(np.float32)
    mean, spread = sample.mean(0), sample.std(0) + np.float32(1e-2)
    sample = (sample - mean) / spread
    variances, axes = np.linalg.eigh(sample.T @ sample / len(sample))
    whitening = ((axes / np.sqrt(np.maximum(variances, 0) + _DAMPING)) @ axes.T / spread[:, None]).astype(np.float32)
    rows = np.empty(examples.features.shape, np.float32)
    for start in range(0, len(rows), 8192):
        rows[start : start + 8192] = (examples.features[start : start + 8192] - mean) @ whitening

    # The last row of `claimant` and `last` is what all codes share.
    (wide, narrow), count = _WIDTHS, len(mean)
    shapes = (count, wide), (kinds + 1, wide), (kinds, wide), (wide, narrow), (narrow,), (kinds + 1, narrow + 1)
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    state = np.zeros((4, ends[-1]), np.float32)
    net, slope = (
        Network(*(part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), shapes, strict=True)))
        for flat in state[:2]
    )
    for layer in (net.first, net.second, net.last[-1]):
        layer[:] = random.standard_normal(layer.shape) / np.sqrt(len(layer))
    voted = _VOTE * examples.features[:, VOTED].astype(np.float32)
    scarcity = float(np.clip(_PLENTY / examples.distinct, 1, 10))
    noise = _NOISE * scarcity**0.3 * random.standard_normal((2 * _BATCH, count), np.float32)
    rate = float(np.interp(steps / _MOST_STEPS, (1 / 6, 2 / 3), _RATES))
    draws = random.integers(len(rows), size=(steps, _BATCH)), random.integers(len(noise) - _BATCH, size=steps)
    for step, (chosen, at) in enumerate(zip(*draws, strict=True), 1):
        batch = rows.take(chosen, 0)
        batch += noise[at : at + _BATCH]
        _gradient(net, batch, voted[chosen], examples.codes[:, chosen], examples.right[chosen], slope)
        adam_step(state, step, rate * min(20 * step / steps, 1 - (step - 1) / steps), _DECAY * scarcity)
    first = whitening @ net.first
    return Network(
        first,
        net.claimant[:-1] + net.claimant[-1] - mean @ first,
        net.rival,
        net.second,
        net.biases,
        net.last[:-1] + net.last[-1],
    )


def _gradient(
    net: Network, rows: np.ndarray, voted: np.ndarray, codes: np.ndarray, right: np.ndarray, slope: Network
) -> None:
    """Write the summed loss's derivative by each weight into `slope`."""
    own, rival = np.zeros((len(rows), len(net.claimant)), np.float32), np.zeros((len(rows), len(net.rival)), np.float32)
    own[np.arange(len(rows)), codes[0]] = own[:, -1] = rival[np.arange(len(rows)), codes[1]] = 1
    wide = np.maximum(rows @ net.first + own @ net.claimant + net.rival[codes[1]], 0)
    narrow, last = np.maximum(wide @ net.second + net.biases, 0), own @ net.last
    odds = np.einsum("ij,ij->i", narrow, last[:, :-1]) + last[:, -1] + voted
    error = ((1 + np.tanh(odds / 2)) / 2 - right)[:, None]
    slope.last[:, :-1], slope.last[:, -1:] = own.T @ (error * narrow), own.T @ error
    back = error * last[:, :-1] * (narrow > 0)
    slope.second[:], slope.biases[:] = wide.T @ back, back.sum(0)
    back = back @ net.second.T * (wide > 0)
    slope.first[:], slope.claimant[:], slope.rival[:] = rows.T @ back, own.T @ back, rival.T @ back
