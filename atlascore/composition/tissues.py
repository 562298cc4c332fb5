"""One subject's tissues: its intensity model, and which of the cohort's tissues each class is."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from atlascore.composition.histogram import Histogram
from atlascore.composition.intensity import Absorption, Mixture, fit_mixture, has_spare_tissue
from atlascore.config.composition import CompositionSettings
from atlascore.errors import InputError
from atlascore.geometry import Grid, Image, Transform, resample
from atlascore.geometry.resampling import kept_by
from atlascore.kernels import sampling
from atlascore.templates.cohort import Subject

_BACKGROUND_SHARE = 0.02  # A scan with more zeros than this has been masked or padded.
_LOYALTY = 0.95  # The present order of the tissues stands while it scores this share of the best.
_ORDERS_TRIED = 3
_PLAUSIBLE_SURPLUS = 0.2  # Of a subject's share of a tissue over the cohort's.


@dataclass(frozen=True)
class TissueMap:
    """Tissue fractions (tissues, *grid.shape) on a grid of the common space. What they lack of 1 is background."""

    fractions: np.ndarray
    covered: np.ndarray
    """Where they are known. Elsewhere they continue the nearest edge."""


@dataclass(frozen=True)
class Tissues:
    """How a subject's intensities stand for the cohort's tissues."""

    model: Mixture | Absorption
    histogram: Histogram
    classes: np.ndarray
    """For each of the cohort's tissues, its class in `model`, where classes run from dark to bright."""
    masked: bool
    """Whether zero is a background, and no tissue."""
    too_few: bool = False
    """Whether the histogram shows fewer tissues than were asked for."""

    @classmethod
    def of(cls, subject: Subject, settings: CompositionSettings) -> "Tissues":
        """Fit the model to a scan in its own space. The tissues are in order of brightness."""
        image = subject.image.load()
        masked = settings.model == "gaussian" and bool(np.mean(image.voxels == 0) > _BACKGROUND_SHARE)
        values = image.voxels[kept_by(subject.load_mask(), image.grid)]
        histogram = Histogram.of(values[values > 0] if masked else values)
        count = 2 if settings.model == "absorption" else settings.tissues
        if histogram.levels < count:
            raise InputError(_too_few_levels(subject.id, histogram.levels, count, masked))
        if settings.model == "absorption":
            return cls(Absorption.of(histogram), histogram, np.arange(count), masked)
        model = fit_mixture(histogram, count)
        return cls(model, histogram, np.arange(count), masked, has_spare_tissue(model, histogram))

    @property
    def means(self) -> np.ndarray:
        """The intensity of each of the cohort's tissues in this subject."""
        return self.model.means[self.classes]

    def refitted(self, subject: Subject, transform: Transform, grid: Grid, shares: np.ndarray | None) -> "Tissues":
        """Fit again to the voxels that `grid` lands on, where the cohort's tissues have these `shares`."""
        image = subject.image.load()
        # The nearest voxel, since interpolating would pass for partial volume.
        indices = np.rint(transform.indices(grid, image.grid)).astype(np.int32)
        inside = [(along >= 0) & (along < size) for along, size in zip(indices, image.grid.shape, strict=True)]
        places = tuple(indices[:, np.all(inside, axis=0)])
        values = image.voxels[places][kept_by(subject.load_mask(), image.grid)[places]]
        histogram = Histogram.of(values[values > 0] if self.masked else values)
        if histogram.levels < len(self.classes):
            return self
        if isinstance(self.model, Absorption):
            return replace(self, model=Absorption.of(histogram), histogram=histogram)
        own_shares = None if shares is None else shares[np.argsort(self.classes)]
        model = fit_mixture(histogram, len(self.classes), self.model, own_shares)
        return replace(self, model=model, histogram=histogram)

    def fractions(self, image: Image) -> np.ndarray:
        """Give the most likely fractions (tissues, *shape) of the subject's own voxels."""
        fractions = self.model.fractions(image.voxels)[self.classes]
        if self.masked:
            fractions *= image.voxels > 0
        return fractions

    def placed(self, subject: Subject, transform: Transform, grid: Grid) -> TissueMap:
        """Bring the fractions onto a grid of the common space."""
        image = subject.image.load()
        fractions = sampling.sample_at(self.fractions(image), transform.indices(grid, image.grid))
        return TissueMap(fractions, subject.on(grid, transform)[1])

    def matched(self, subject: Subject, transform: Transform, grid: Grid, others: TissueMap) -> "Tissues":
        """Renumber the tissues so that each lies where the others have theirs, and if that changes any, fit again."""
        image, covered = subject.on(grid, transform)
        both = covered & others.covered & (others.fractions.sum(0) > 0.9)
        if self.masked:
            scan = subject.image.load()
            both &= resample(Image(scan.grid, scan.voxels > 0), grid, transform).voxels > 0.9
        if not both.any():
            return self
        fractions = others.fractions[:, both]
        overlaps = _overlaps(image.voxels[both], fractions)
        shares = fractions.sum(1, dtype=float) / fractions.sum(dtype=float)
        for order in sorted(overlaps, key=lambda order: -overlaps[order])[:_ORDERS_TRIED]:
            if _LOYALTY * overlaps[order] <= max(overlaps[tuple(self.classes.argsort())], 0) + 1e-6:
                break
            other = replace(self, classes=np.argsort(order)).refitted(subject, transform, grid, shares)
            # Clear peaks of the wrong sizes speak against an order, however well it overlaps.
            if other._surplus(shares) <= max(self._surplus(shares), _PLAUSIBLE_SURPLUS):
                return other
        return self

    def _surplus(self, shares: np.ndarray) -> float:
        return float((self.model.shares[self.classes] - shares).max()) if isinstance(self.model, Mixture) else 0.0


def _overlaps(brightness: np.ndarray, fractions: np.ndarray) -> dict[tuple[int, ...], float]:
    """Score every order of the tissues from dark to bright, by the overlap beyond chance with `fractions`.

    The voxels are dealt out by brightness, each tissue taking its share, so a poorly fitted model cannot mislead.
    """
    levels = (255 * (brightness - brightness.min()) / max(np.ptp(brightness), 1e-9)).astype(int)
    below = np.cumsum([np.r_[0, np.bincount(levels, row)] for row in fractions], axis=1) / fractions.sum(dtype=float)
    darker, shares, overlaps = below.sum(0), below[:, -1], {}
    for order in itertools.permutations(range(len(shares))):
        cuts = np.cumsum([0, *shares[list(order)]])
        found = [np.ptp(np.interp(cuts[n : n + 2], darker, below[tissue])) for n, tissue in enumerate(order)]
        # Over the shares, so that a small tissue has its say.
        overlaps[order] = float((found / np.maximum(shares[list(order)], 0.01) - shares[list(order)]).sum())
    return overlaps


def likeness(own: TissueMap, others: TissueMap) -> float:
    """Correlate two sets of fractions over all that the others cover, so that a small overlap cannot score well."""
    both = own.covered[others.covered]
    if not both.any():
        return 0.0
    theirs = _centred(others.fractions[:, others.covered])
    mine = _centred(own.fractions[:, own.covered & others.covered])
    return float((theirs[:, both] * mine).sum() / max(np.linalg.norm(theirs) * np.linalg.norm(mine), 1e-9))


def _centred(rows: np.ndarray) -> np.ndarray:
    return rows - rows.mean(1, keepdims=True, dtype=np.float64)


def _too_few_levels(subject: str, levels: int, tissues: int, masked: bool) -> str:
    found = f"{levels} distinct {'intensity' if levels == 1 else 'intensities'}{' besides its background' * masked}"
    remedy = f"Set composition.tissues to {levels}, or use" if levels > 1 else "Check that it is a scan, or use"
    return f"{subject}: the image has {found}, too few for {tissues} tissues. {remedy} another method."
