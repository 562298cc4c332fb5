"""One step of Adam with weight decay, in a single pass over the weights."""

import numpy as np

from atlascore.kernels.jit import bare_kernel

F = np.float32


@bare_kernel
def adam_step(state: np.ndarray, step: int, rate: float, decay: float) -> None:
    """Update the rows of `state`: the weights, by their slopes, and the running means of those and of their squares."""
    weights, slopes, means, squares = state[0], state[1], state[2], state[3]
    length, shrink, unbiased = F(rate), F(decay), F(1 / (1 - 0.99 ** float(step)))
    for i in range(len(weights)):
        mean = means[i] + F(0.1) * (slopes[i] - means[i])
        means[i] = mean if abs(mean) > F(1e-20) else F(0)  # Numbers that fade to almost nothing slow a processor down.
        squares[i] += F(0.01) * (slopes[i] * slopes[i] + F(1e-10) - squares[i])
        weights[i] -= length * (mean / np.sqrt(squares[i] * unbiased) + shrink * weights[i])
