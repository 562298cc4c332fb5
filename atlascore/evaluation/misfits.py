"""Which members of a group fit much worse than the rest."""

from collections.abc import Sequence

import numpy as np

NO_FIT = 0.08
"""A fit below this is poor, however the others do."""


def misfits(fits: Sequence[float], *, spread: float = 3.5, margin: float = 0.25) -> list[int]:
    """Give the indices of fits below the median both by `spread` robust deviations and by a share `margin` of it."""
    values = np.array(fits, np.float64)
    median = np.median(values)
    deviation = 1.4826 * np.median(np.abs(values - median))
    return np.flatnonzero(values < median - max(spread * deviation, margin * abs(median))).tolist()
