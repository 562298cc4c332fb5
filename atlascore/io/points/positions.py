"""What all files of positions have in common."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

TO_LPS = {"LPS": np.array([1.0, 1, 1]), "RAS": np.array([-1.0, -1, 1])}
"""Factors from each coordinate system to LPS, and back."""


@dataclass(frozen=True)
class PointFile:
    """The positions in a file, and the means to write that file again with others."""

    positions: np.ndarray
    """(n, 3) in LPS millimetres."""
    names: list[str]
    """Of each point, perhaps empty. A mesh has none."""
    rewrite: Callable[[np.ndarray, Path], None]
    """Writes everything that the file holds to a path, with new positions, in the file's own coordinate system."""
    ndim: int = 3
    """2 if the file gives no third coordinate."""
    notes: list[str] = field(default_factory=list)
