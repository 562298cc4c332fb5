"""One registration made to measure a distance, and whether it can be trusted."""

from dataclasses import dataclass

import numpy as np

from atlascore.errors import InputError
from atlascore.geometry import Image, LabelMap, Transform
from atlascore.registration.engines import Engine
from atlascore.tasks import Stored
from atlascore.templates.averaging import Average
from atlascore.templates.cohort import Subject

_SHARED_BY = 0.75
_BINS = 16
_LEAST_LIKENESS = 0.1


@dataclass(frozen=True)
class Link:
    """A subject's registration onto an image in the common space."""

    transform: Transform | None
    """From the common space to the subject's scan. None if the engine failed."""
    likeness: float
    """The share of the fixed image's variance that the warped scan explains."""
    problem: str = ""


def link(engine: Engine, fixed: Image, covered: np.ndarray, subject: Subject, *, quick: bool = False) -> Link:
    """Register a subject from its affine start. One pair's failure must not end the run, so it is only recorded."""
    try:
        transform = engine(subject.paired(fixed, covered, subject.affine, quick=quick))
    except (InputError, ArithmeticError, np.linalg.LinAlgError) as error:
        return Link(None, 0.0, str(error))
    if transform.field is not None and not np.isfinite(transform.field.shifts).all():
        return Link(None, 0.0, "The deformation is not finite.")
    warped, reached = subject.on(fixed.grid, transform)
    return Link(transform, _explained(fixed.voxels[covered & reached], warped.voxels[covered & reached]))


def _explained(fixed: np.ndarray, warped: np.ndarray) -> float:
    """Give the correlation ratio, which asks only that one intensity predicts the other, whatever the contrast."""
    if fixed.size < 4 * _BINS or fixed.min() == fixed.max():
        return 0.0
    bins = (warped * (_BINS / 1.25)).astype(np.intp)
    between = np.bincount(bins, fixed - fixed.mean()) ** 2 / np.maximum(np.bincount(bins), 1)
    return float(between.sum() / (fixed.size * fixed.var()))


def trusted(likeness: np.ndarray) -> np.ndarray:
    """Mark the registrations, one row per subject, that fit at least half as well as a typical subject's best.

    A scan that nothing can be matched to is hardly bent, and would otherwise seem close to every other.
    """
    return likeness >= max(np.median(likeness.reshape(len(likeness), -1).max(1)) / 2, _LEAST_LIKENESS)


def shared_region(average: Stored[Average]) -> LabelMap:
    """Mark what most scans cover. Measuring there alone keeps a wide field of view from counting as distance."""
    mean = average.load()
    return LabelMap(mean.image.grid, mean.coverage >= _SHARED_BY * mean.coverage.max())


def typicality(average: Stored[Average], subject: Subject) -> float:
    """Give the share of the mean image's variance that a scan explains after affine alignment."""
    mean = average.load()
    image, covered = subject.on(mean.image.grid)
    covered &= mean.core.voxels > 0
    return _explained(mean.image.voxels[covered], image.voxels[covered])
