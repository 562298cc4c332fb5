"""What is usual in an atlas that holds no subjects: figures about a cohort, and none about any one person."""

from collections.abc import Mapping, Sequence
from statistics import NormalDist

import numpy as np
from pydantic import BaseModel, NonNegativeFloat, PositiveFloat, PositiveInt

_DIGITS = 3
_MODEST_FIT = 0.35  # Expected of a scan from another scanner, where no subjects say what is usual.
_LIKELY_SIZES = (1 / 1.3, 1, 1.3)  # Of a lone template's. That of the MNI, for one, is larger than most brains.


class VolumeNorm(BaseModel, frozen=True):
    """One structure's volume, in mm³ or, in 2D, mm²."""

    subjects: PositiveInt
    median: PositiveFloat
    spread: NonNegativeFloat
    """The standard deviation of the volume's natural logarithm: 0.1 is about 10%."""

    @classmethod
    def of(cls, volumes: Sequence[float]) -> "VolumeNorm":
        """Sum up volumes, to so few digits that the median cannot be matched with a subject's."""
        spread = np.log(volumes).std(ddof=1) if len(volumes) > 1 else 0
        return cls(subjects=len(volumes), median=_rounded(np.median(volumes)), spread=_rounded(spread))

    def quantile(self, share: float) -> float:
        """Give the volume that this share of people stay below, if volumes are log-normal."""
        return float(self.median * np.exp(self.spread * NormalDist().inv_cdf(share)))


class Norms(BaseModel, frozen=True):
    """Stands in `atlas.json` in the place of the subjects."""

    size: list[PositiveInt]
    """Of the template, along each of its two or three axes."""
    averaged: PositiveInt = 1
    """How many scans the template is the mean of, as far as atlascore knows."""
    labelled: PositiveInt = 1
    """How many label maps the probabilities come from."""
    fits: tuple[float, float] | None = None
    """The subjects' similarity to the template at the tenth percentile and the median. None if it is unknown."""
    volumes: dict[int, VolumeNorm]

    def typical_volumes(self) -> list[dict[int, float]]:
        """Give the volumes of made-up subjects that are spread as the real ones were, one for each percentile."""
        if self.labelled == 1:
            return [{label: size * norm.median for label, norm in self.volumes.items()} for size in _LIKELY_SIZES]
        shares = np.arange(0.005, 1, 0.01).tolist()
        return [{label: norm.quantile(share) for label, norm in self.volumes.items()} for share in shares]

    def typical_fits(self) -> list[float]:
        """Give made-up fits with the real ones' tenth percentile and median."""
        low, median = self.fits or (_MODEST_FIT, _MODEST_FIT)
        return [low, low, median, median, median]


def volume_norms(cohort: Sequence[Mapping[int, float]]) -> dict[int, VolumeNorm]:
    """Sum up each structure over the subjects that have it."""
    labels = sorted({label for subject in cohort for label in subject})
    return {label: VolumeNorm.of([subject[label] for subject in cohort if label in subject]) for label in labels}


def _rounded(number: float) -> float:
    return float(f"{number:.{_DIGITS}g}")
