"""Distances from the registration of every pair (Park et al. 2005, section 2.5)."""

import itertools
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlascore.distance.bending import bending_distance
from atlascore.geometry import Grid, LabelMap, Transform
from atlascore.registration.engines import Engine
from atlascore.selection.links import Link, link, shared_region, trusted, typicality
from atlascore.tasks import Runner, Stored
from atlascore.templates.averaging import mean_image
from atlascore.templates.cohort import Cohort, Subject

Measured = tuple[float, Link]
"""A bending distance and the registration that it comes from."""


@dataclass(frozen=True)
class PairDistances:
    """The distance matrix, with NaN for a pair that failed, and the registrations behind it."""

    matrix: np.ndarray
    problem: str
    """What the engine said of the first pair that it gave up on."""
    links: dict[tuple[int, int], Stored[Measured]]
    """The trusted ones, by fixed and moving subject."""
    registrations: int

    def onto(self, target: int, cohort: Cohort, runner: Runner) -> list[Stored[Transform]]:
        """Give each subject's transform from the target, without registering again. A failed pair stays affine."""
        items = [
            (subject, self.links.get((target, index)), self.links.get((index, target)))
            for index, subject in enumerate(cohort.subjects)
        ]
        transforms = runner.map("Reusing the target's registrations", partial(_reuse, cohort.subjects[target]), items)
        runner.discard(self.links.values())
        return transforms


def pair_distances(
    cohort: Cohort,
    engine: Engine,
    runner: Runner,
    *,
    share: float,
    both: bool = False,
    keep_transforms: bool = False,
    partners: int | None = None,
) -> PairDistances:
    """Register the upper half of the matrix and mirror it or, with `both`, average the two directions.

    With an even number of `partners`, each subject meets only that many, at random, and the other entries are NaN.
    """
    count = len(cohort.subjects)
    expected = count * min(partners or count, count - 1) // (2 - both)
    runner.expect("Registering pairs", share, expected + 2 * count + 3)
    average = mean_image(runner, "Finding the shared region", cohort.grid, cohort.subjects)
    region = runner.keep("Marking the shared region", partial(shared_region, average))
    # The two directions of a pair bend differently. With the more typical subject always fixed, that difference is the
    # same for all candidates for the target, and the result does not depend on the order of the files.
    typical = runner.map("Ordering the subjects", partial(typicality, average), cohort.subjects)
    order = sorted(range(count), key=lambda index: -typical[index].load())
    pairs = list((itertools.permutations if both else itertools.combinations)(order, 2))
    if partners is not None:
        seats = dict(zip(order, np.random.default_rng(engine.config.seed).permutation(count), strict=True))
        pairs = [(a, b) for a, b in pairs if (seats[a] - seats[b] + partners // 2) % count <= partners]
    task = partial(_measure, engine, cohort.grid, region, keep_transforms)
    results = runner.map("Registering pairs", task, [(cohort.subjects[a], cohort.subjects[b]) for a, b in pairs])
    measured, likeness, problem = runner.keep("Collecting distances", partial(_collect, count, pairs, results)).load()
    good = trusted(likeness if both else likeness + likeness.T) & (measured >= 0)
    distances = np.where(good, measured, 0)
    with np.errstate(invalid="ignore"):
        matrix = (distances + distances.T) / (good.astype(int) + good.T)
    np.fill_diagonal(matrix, 0)
    links = {pair: result for pair, result in zip(pairs, results, strict=True) if good[pair]}
    return PairDistances(matrix, problem, links, len(pairs))


def _measure(
    engine: Engine, grid: Grid, region: Stored[LabelMap], keep_transform: bool, pair: tuple[Subject, Subject]
) -> Measured:
    found = link(engine, *pair[0].on(grid), pair[1])
    smoothing = engine.config.selection.smoothing
    distance = 0.0 if found.transform is None else bending_distance(found.transform, region.load(), smoothing)
    return distance, found if keep_transform else replace(found, transform=None)


def _collect(
    count: int, pairs: list[tuple[int, int]], results: list[Stored[Measured]]
) -> tuple[np.ndarray, np.ndarray, str]:
    measured, likeness, problem = np.full((count, count), -1.0), np.zeros((count, count)), ""
    for pair, result in zip(pairs, results, strict=True):
        measured[pair], found = result.load()
        likeness[pair], problem = found.likeness, problem or found.problem
    return measured, likeness, problem


def _reuse(target: Subject, item: tuple[Subject, Stored[Measured] | None, Stored[Measured] | None]) -> Transform:
    subject, forward, backward = item
    own = subject.affine
    if forward is not None:
        return forward.load()[1].transform or own
    if backward is not None and (transform := backward.load()[1].transform) is not None:
        turned = target.affine.then(transform.inverse()).then(own)
        return replace(turned, repaired_folds=transform.repaired_folds)
    return own
