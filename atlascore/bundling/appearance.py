"""What the subjects look like at present, in a few thousand numbers each, whatever the size of the scans."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from atlascore.geometry import Grid
from atlascore.tasks import Runner, Stored
from atlascore.templates.averaging import Average, mean_image
from atlascore.templates.cohort import Aligned, Cohort

_MOST_PROBES = 8192
_BACKGROUND = 0.02
_ROUNDING = 1e-10


@dataclass(frozen=True)
class Probes:
    """Fixed voxels of the cohort's grid, as flat indices, at which all subjects are compared."""

    grid: Grid
    voxels: np.ndarray


def choose_probes(cohort: Cohort, runner: Runner, seed: int) -> Stored[Probes]:
    """Draw voxels at random from where the affinely aligned cohort has any anatomy."""
    average = mean_image(runner, "Finding the anatomy", cohort.grid, cohort.subjects)
    probes = runner.keep("Choosing voxels to compare", partial(_draw, average, seed))
    runner.discard([average])
    return probes


def _draw(stored: Stored[Average], seed: int) -> Probes:
    average = stored.load()
    core = average.core.voxels > 0
    voxels = np.flatnonzero(core & (average.image.voxels >= _BACKGROUND * average.image.voxels[core].max()))
    chosen = np.random.default_rng(seed).choice(voxels, min(len(voxels), _MOST_PROBES), replace=False)
    return Probes(average.image.grid, np.sort(chosen))


def appearance(stored: Stored[Probes], aligned: Aligned) -> np.ndarray:
    """Give the warped scan's standardised intensities at the probes, and NaN where it does not reach."""
    probes = stored.load()
    image, covered = aligned[0].on(probes.grid, aligned[1].load())
    values, seen = image.smoothed(0.6 * probes.grid.finest).voxels.flat[probes.voxels], covered.flat[probes.voxels]
    if seen.any():
        values = (values - values[seen].mean()) / max(values[seen].std(), np.float32(1e-6))
    return np.where(seen, values, np.float32(np.nan))


def intensity_distances(appearances: list[Stored[np.ndarray]]) -> np.ndarray:
    """Give the root mean squared difference of each pair, over the probes that both reach."""
    values = np.array([stored.load() for stored in appearances], np.float64)
    seen, values = np.isfinite(values).astype(np.float64), np.nan_to_num(values)
    own, shared = values**2 @ seen.T, seen @ seen.T
    # Scans that do not overlap are as far apart as standardised values can be.
    squared = np.where(shared > 0, (own + own.T - 2 * values @ values.T) / np.maximum(shared, 1), 4)
    np.fill_diagonal(squared, 0)
    return np.sqrt(np.where(squared > _ROUNDING, squared, 0))


@dataclass(frozen=True)
class Projection:
    """The first two principal components of the subjects as they start. It stays fixed, so that paths can be drawn."""

    mean: np.ndarray
    axes: np.ndarray

    @classmethod
    def of(cls, appearances: list[Stored[np.ndarray]]) -> "Projection":
        """Find the components."""
        values = np.array([stored.load() for stored in appearances], np.float64)
        mean = np.nansum(values, 0) / np.maximum(np.isfinite(values).sum(0), 1)
        centred = np.nan_to_num(values - mean)
        axes = np.linalg.eigh(centred @ centred.T)[1][:, :-3:-1].T @ centred
        return cls(mean, axes / np.maximum(np.linalg.norm(axes, axis=1, keepdims=True), 1e-6) / np.sqrt(len(mean)))

    def points(self, appearances: list[Stored[np.ndarray]]) -> np.ndarray:
        """Give each subject's place (n, 2), in the unit of `intensity_distances`."""
        return np.array([self.axes @ np.nan_to_num(stored.load() - self.mean) for stored in appearances])
