"""The last steps of a build: the atlas segments its own subjects, and learns from how that goes."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from atlascore.atlas.correction import NAME, write_correction
from atlascore.atlas.stored import Atlas, Manifest, people_of
from atlascore.config import Config
from atlascore.config.segment import SegmentSettings
from atlascore.findings import Cell, Section, Table
from atlascore.fusion.effort import MANNERS, Manner
from atlascore.learning.claims import Contest
from atlascore.learning.correction import Correction
from atlascore.learning.expectation import Expectation, signs_of
from atlascore.learning.lessons import Lesson, scale_of
from atlascore.learning.network import Examples, Network, train
from atlascore.registration.diffeo import FINE_CELLS
from atlascore.segmentation.deciding import corrected, evidence_of
from atlascore.segmentation.leave_one_out import Voted, each_from_the_others, own_library, place_as_new
from atlascore.segmentation.library import Library
from atlascore.segmentation.placing import Placed
from atlascore.tasks import Runner, Stored

_FOLDS = 3
_FEWEST_EXAMPLES = 5000
_FEWEST_FOR_NETWORKS = 6
_TRUST = 0.85
_TRIAL_VOXELS, _TRIAL_SUBJECTS, _TRIAL_VOTERS = 2_000_000, (1, 6), 6
_MOST_VOTERS = 9
"""On a subject that is learned from. More would cost more, and teach the same."""
_CROWDED_VOXELS, _CROWDED_SHARE = 600_000, 0.15
_CLEAR_GAIN = 0.003  # Of Dice.


@dataclass(frozen=True)
class _Marks:
    """How a subject's structures come out, by code: by the fixed rule, and by a network that has not seen it."""

    dice: np.ndarray
    signs: np.ndarray


def teach(
    atlas: Atlas, folder: Path, count: int, most_examples: int, runner: Runner, built: Config, share: float
) -> tuple[Manifest, list[Section]]:
    """Learn from `count` subjects, in `share` of the run, and write the correction into `folder`.

    They are segmented as `segment` does by default. Gives the manifest with the manner of refining that did best.
    """
    config = Config(preset=built.preset, seed=built.seed, segment=SegmentSettings(subjects=built.segment.subjects))
    library = own_library(atlas, runner, config.updated({"channels.weights": built.channels.weights}), 0.03 * share)
    firsts = [atlas.labelled.index(scans[0]) for scans in people_of(atlas.labelled)]
    chosen = np.random.default_rng(config.seed).permutation(firsts)[:count].tolist()
    runner.expect("Learning: placing", 0.2 * share, count)
    library = replace(library, voters=min(library.voters, _MOST_VOTERS))
    scans = dict(
        zip(
            chosen,
            runner.map("Learning: placing", partial(place_as_new, library, searching=False), chosen),
            strict=True,
        )
    )
    voxels = runner.keep("Sizing the trials", partial(_block_size, next(iter(scans.values())))).load()
    library = replace(library, rough=voxels <= FINE_CELLS)
    library = _in_manner(library, _best_manner(library, scans, voxels, runner, 0.12 * share))
    stored = each_from_the_others(
        library, runner, "Learning from errors", 0.35 * share, scans, partial(_lesson, library)
    )
    runner.discard(scans.values())

    runner.expect("Training the correction", 0.3 * share, 3 * count + _FOLDS + 2)
    misses = [miss.load() for miss in runner.map("Measuring the errors", _miss, stored)]
    lessons = {
        library.subject(n).id: own for n, own, miss in zip(chosen, stored, misses, strict=True) if miss is not None
    }
    if not lessons:
        return library.atlas.manifest, []
    first = next(iter(lessons.values()))
    unit, radii = runner.keep("Choosing a scale", partial(_scale, [m for m in misses if m is not None], first)).load()
    people = {scans[0].id: scans for scans in people_of(atlas.labelled)}
    folds = {own.id: n % _FOLDS for n, name in enumerate(lessons) for own in people[name]}
    correction = Correction(library.values, unit, radii, [], _TRUST, folds)
    if (
        len(lessons) >= _FEWEST_FOR_NETWORKS
        and not runner.keep("Counting the borders", partial(_is_crowded, first)).load()
    ):
        drawing = partial(_examples, library, correction, most_examples // len(lessons))
        examples = runner.map("Drawing examples", drawing, list(enumerate(lessons.values())))
        trained = [
            n.load() for n in runner.map("Training the correction", partial(_network, library, examples), range(_FOLDS))
        ]
        runner.discard(examples)
        correction = replace(correction, networks=[network for network in trained if network] if all(trained) else [])
    marks = [
        m.load()
        for m in runner.map("Trying the correction", partial(_marks, library, correction), list(lessons.items()))
    ]
    runner.discard(stored)
    dice = runner.keep("Saving the correction", partial(_save, folder, correction, marks)).load()
    return library.atlas.manifest, _told(library, dice, runner)


def _in_manner(library: Library, manner: Manner) -> Library:
    manifest = library.atlas.manifest.model_copy(update={"refining": manner})
    return replace(library, atlas=replace(library.atlas, manifest=manifest))


def _best_manner(
    library: Library, scans: dict[int, Stored[Placed | None]], voxels: int, runner: Runner, share: float
) -> Manner:
    """Try each manner of refining on a few subjects. The usual one stays unless another is clearly better."""
    if library.config.preset == "fast" or len(scans) < _FEWEST_FOR_NETWORKS:
        return "usual"
    some, means = dict(list(scans.items())[: np.clip(_TRIAL_VOXELS // voxels, *_TRIAL_SUBJECTS)]), {}
    for manner in MANNERS:
        trial = replace(_in_manner(library, manner), voters=min(library.voters, _TRIAL_VOTERS))
        stage = f"Trying {manner} refining"
        found = each_from_the_others(trial, runner, stage, share / len(MANNERS), some, partial(_fused_dice, trial))
        means[manner] = np.mean([dice.load() for dice in found]) + _CLEAR_GAIN * (manner == "usual")
    return max(means, key=means.__getitem__)


def _block_size(scan: Stored[Placed | None]) -> int:
    return placed.grid.size if (placed := scan.load()) else _TRIAL_VOXELS


def _lesson(library: Library, voted: Voted) -> Lesson | None:
    if not (scan := voted.ballot.scan.load()) or not (votes := list(voted.ballot.counted().values())):
        return None
    own = library.exemplars[voted.index].load()
    sizes = np.bincount(own.codes.voxels.reshape(-1), minlength=len(library.values) + 2)
    lesson = Lesson(evidence_of(library, scan, votes), own.codes.voxels[scan.box], sizes, own.undrawn)
    return lesson if library.subject(voted.index).volumes else None


def _fused_dice(library: Library, voted: Voted) -> float:
    lesson = _lesson(library, voted)
    return float(np.nanmean(lesson.dice(lesson.evidence.fused.codes[0]))) if lesson else 0.0


def _miss(stored: Stored[Lesson | None]) -> float | None:
    return lesson.miss() if (lesson := stored.load()) else None


def _loaded(stored: Stored[Lesson | None]) -> Lesson:
    lesson = stored.load()
    assert lesson is not None
    return lesson


def _scale(misses: list[float], stored: Stored[Lesson | None]) -> tuple[float, np.ndarray]:
    return scale_of(misses, _loaded(stored).evidence)


def _is_crowded(stored: Stored[Lesson | None]) -> bool:
    """Tell a scan that is all borders, as a brain at 1 mm is. Networks add half to its time, and little else."""
    contested = _loaded(stored).evidence.counted.shares[1] > 0
    return bool(contested.sum() > _CROWDED_VOXELS and contested.mean() > _CROWDED_SHARE)


def _examples(
    library: Library, correction: Correction, most: int, item: tuple[int, Stored[Lesson | None]]
) -> Examples | None:
    lesson, random = _loaded(item[1]), np.random.default_rng([library.config.seed, item[0]])
    partners = library.atlas.manifest.partners
    table = np.array([0, 1, *library.codes([partners.get(value, value) for value in library.values])])
    return lesson.examples(
        Contest(lesson.evidence, correction.unit, correction.radii), most, table if partners else None, random
    )


def _network(library: Library, stored: list[Stored[Examples | None]], fold: int) -> Network | None:
    parts = [part for n, handle in enumerate(stored) if n % _FOLDS != fold and (part := handle.load())]
    if sum(len(part.right) for part in parts) < _FEWEST_EXAMPLES:
        return None
    examples, parts = Examples.joined(parts), []
    return train(examples, len(library.values) + 2, np.random.default_rng([library.config.seed, fold]))


def _marks(library: Library, correction: Correction, item: tuple[str, Stored[Lesson | None]]) -> _Marks:
    lesson = _loaded(item[1])
    both = replace(correction, networks=[]), correction.without(item[0])
    results = [corrected(library, each, lesson.evidence) for each in both[: 1 + bool(correction.networks)]]
    signs = [signs_of(fused, lesson.evidence.counted, len(lesson.sizes)) for fused in results]
    return _Marks(np.array([lesson.dice(fused.codes[0]) for fused in results]), np.array(signs))


def _save(folder: Path, correction: Correction, marks: list[_Marks]) -> np.ndarray:
    """Keep the networks if they help, and learn what Dice to expect. Gives the Dice by subject and code."""
    best = int(np.mean([np.nanmean(own.dice, 1) for own in marks], 0).argmax())
    dice, signs = np.array([own.dice[best] for own in marks]), np.array([own.signs[best] for own in marks])
    known, labels = ~np.isnan(dice), np.broadcast_to([0, 0, *correction.labels], dice.shape)
    expectation = Expectation.fitted(labels[known], signs[known], dice[known])
    kept = replace(correction, networks=correction.networks if best else [], expectation=expectation)
    write_correction(kept, folder / NAME)
    return dice


def _told(library: Library, dice: np.ndarray, runner: Runner) -> list[Section]:
    mean, names = float(np.nanmean(dice, 1).mean()), library.atlas.label_names
    runner.note(f"Segmented from the others, {len(dice)} of the subjects reach a mean Dice of {mean:.3f}.")
    rows: list[list[Cell]] = [
        [value, names[value].name, len(own), float(own.mean()), float(own.min())]
        for value, column in zip(library.values, dice.T[2:], strict=True)
        if len(own := column[~np.isnan(column)])
    ]
    text = (
        f"{len(dice)} subjects were each segmented from the others, deformed anew by their intensities alone, and "
        f"corrected without the help of their own labels. Their mean Dice is {mean:.3f}. Expect about that of scans "
        "like them."
    )
    table = Table("Dice of each structure", ["label", "name", "subjects", "mean", "worst"], rows)
    return [Section("Leave-one-out accuracy", text, [table])]
