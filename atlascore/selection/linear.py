"""Distances at a cost in proportion to the cohort: between the subjects' fields from a provisional mean.

To first order the deformation between two subjects is the difference of their fields from any third image. One rough
round of averaging is therefore enough. That image is no subject, which would gain by matching itself perfectly.
On real scans the fields misjudge how hard each subject is to reach, which a few direct pairs per subject correct.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.spatial.distance import pdist, squareform

from atlascore.distance.bending import bending_coordinates, measurable
from atlascore.geometry import Grid, LabelMap, Transform
from atlascore.registration.engines import Engine
from atlascore.registration.onwards import field_grid
from atlascore.selection.links import Link, link, shared_region, trusted
from atlascore.selection.pairs import pair_distances
from atlascore.tasks import Runner, Stored
from atlascore.templates.averaging import Average, mean_image, recentre
from atlascore.templates.cohort import Cohort, Subject

PARTNERS = 12
"""Others that each subject is registered to directly."""

Measured = tuple[np.ndarray, Link]
"""Bending coordinates and the registration that they come from."""


@dataclass(frozen=True)
class LinearDistances:
    """The distance matrix, with NaN for a subject that failed, and the registrations behind it."""

    matrix: np.ndarray
    problem: str
    """What the engine said of the first subject that it gave up on."""
    links: dict[int, Stored[Measured]]
    """The trusted ones, by subject."""
    registrations: int

    def onto(self, target: int, cohort: Cohort, runner: Runner) -> list[Stored[Transform]]:
        """Give each subject's transform from the target, by way of the mean. A subject that failed stays affine."""
        to_mean = runner.keep("Inverting the target", partial(_to_mean, cohort.subjects[target], self.links[target]))
        items = [
            (subject, None if index == target else self.links.get(index))
            for index, subject in enumerate(cohort.subjects)
        ]
        transforms = runner.map("Reusing the registrations", partial(_reuse, cohort.grid, to_mean), items)
        runner.discard(self.links.values())
        return transforms


def linear_distances(cohort: Cohort, engine: Engine, runner: Runner, *, share: float) -> LinearDistances:
    """Make a mean in one rough round, register everyone to it, compare the fields, and calibrate by pairs."""
    subjects, grid = cohort.subjects, cohort.grid
    runner.expect("Registering to a provisional mean", 0.25 * share, 6 * len(subjects) + 5)
    blurry = mean_image(runner, "Affine mean of the cohort", grid, subjects)
    region = runner.keep("Marking where to compare fields", partial(shared_region, blurry))
    rough = runner.map("Registering to the affine mean", partial(_roughly, engine, blurry), subjects)
    centred = recentre(runner, "Centring the provisional mean", cohort, rough)
    average = mean_image(runner, "Making a provisional mean", grid, subjects, centred)
    results = runner.map("Registering to the provisional mean", partial(_measure, engine, average, region), subjects)
    runner.discard([blurry, *rough, *centred, average])
    matrix, good, problem = runner.keep("Comparing the fields", partial(_collect, results)).load()
    links = {index: result for index, result in enumerate(results) if good[index]}
    sample = pair_distances(cohort, engine, runner, share=0.75 * share, partners=PARTNERS)
    return LinearDistances(calibrated(matrix, sample.matrix), problem, links, 2 * len(subjects) + sample.registrations)


def calibrated(estimated: np.ndarray, sample: np.ndarray) -> np.ndarray:
    """Complete a sample of measured distances, NaN elsewhere, from estimates of all.

    Squared distances are fitted as a multiple of the squared estimate plus one term for each of the two subjects.
    """
    first, second = np.nonzero(np.triu(np.isfinite(sample) & (estimated > 0), 1))
    if len(first) == 0:
        return estimated
    squares, own = (estimated / np.nanmax(estimated)) ** 2, np.eye(len(estimated))
    design = np.c_[squares[first, second], own[first] + own[second]]
    fit = np.linalg.lstsq(design, sample[first, second] ** 2)[0]
    fitted = np.sqrt(np.maximum(fit[0] * squares + (fit[1:, None] + fit[1:]), 0))
    return np.where(estimated > 0, np.where(np.isfinite(sample), sample, fitted), estimated)


def _roughly(engine: Engine, stored: Stored[Average], subject: Subject) -> Transform:
    average = stored.load()
    found = link(engine, average.image, average.core.voxels > 0, subject, quick=True)
    return found.transform or subject.affine


def _measure(engine: Engine, stored: Stored[Average], region: Stored[LabelMap], subject: Subject) -> Measured:
    average = stored.load()
    found = link(engine, average.image, average.core.voxels > 0, subject)
    if found.transform is None:
        return np.zeros(0, np.float32), found
    shared, config = region.load(), engine.config
    field = measurable(found.transform, shared, config.selection.smoothing)
    return bending_coordinates(field, shared, config.seed), found


def _collect(results: list[Stored[Measured]]) -> tuple[np.ndarray, np.ndarray, str]:
    points, likeness, problem = [], [], ""
    for result in results:
        coordinates, found = result.load()
        points.append(coordinates)
        likeness.append(found.likeness)
        problem = problem or found.problem
    good = trusted(np.array(likeness))
    matrix = np.full((len(results),) * 2, np.nan)
    if good.any():
        matrix[np.ix_(good, good)] = squareform(pdist([points[index] for index in np.flatnonzero(good)]))
    np.fill_diagonal(matrix, 0)
    return matrix, good, problem


def _to_mean(target: Subject, measured: Stored[Measured]) -> Transform:
    transform = measured.load()[1].transform
    assert transform is not None
    return target.affine.then(transform.inverse())


def _reuse(grid: Grid, to_mean: Stored[Transform], item: tuple[Subject, Stored[Measured] | None]) -> Transform:
    subject, measured = item
    if measured is None or (transform := measured.load()[1].transform) is None:
        return subject.affine
    return replace(to_mean.load().then(transform, field_grid(grid)), repaired_folds=transform.repaired_folds)
