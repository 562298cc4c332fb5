"""Segmenting an atlas's own subjects, each from the others: to measure the atlas, and to learn its usual errors."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from atlascore.atlas import correction
from atlascore.atlas.stored import Atlas
from atlascore.config import Config
from atlascore.config.segment import SegmentSettings
from atlascore.errors import InputError
from atlascore.fusion.correction import Contests
from atlascore.fusion.effort import FEWEST_TO_LEARN_FROM
from atlascore.fusion.learning import FOLDS, Examples, Trial, conclude, trial
from atlascore.fusion.methods import fuse
from atlascore.fusion.votes import decode
from atlascore.geometry import Grid, LabelMap
from atlascore.segmentation.carrying import Ballot
from atlascore.segmentation.deciding import decide
from atlascore.segmentation.library import Library
from atlascore.segmentation.placing import Placed
from atlascore.tasks import Result, Runner, Stored

_EXAMPLES = 500_000


@dataclass(frozen=True)
class _Voted:
    index: int
    """Among the labelled subjects."""
    ballot: Ballot


def leave_one_out(atlas: Atlas, runner: Runner, config: Config) -> dict[str, Stored[LabelMap]]:
    """Give each labelled subject's labels as the others find them, on its stored grid. Takes 95% of the run.

    The learned correction has seen every subject, so it stays out. The template's labels include the subject's too, so
    fusion single becomes the same vote without it.
    """
    subjects, single = atlas.labelled, config.fusion == "single"
    if len(subjects) < 2:
        raise InputError(f"Leave-one-out needs two labelled subjects, and {atlas.folder} has {len(subjects)}.")
    if single:
        everyone = config.segment.model_copy(update={"subjects": len(subjects)})  # It may exceed the setting's limit.
        config = config.model_copy(update={"fusion": "vote", "segment": everyone})
    library = _library(atlas, runner, config, 0.05)
    indices = list(range(len(subjects)))
    found = _each(library, runner, "Leave-one-out", 0.9, indices, partial(_labels, library), refine=not single)
    return {subject.id: labels for subject, labels in zip(subjects, found, strict=True)}


def learn_correction(atlas: Atlas, folder: Path, count: int, runner: Runner, built: Config, share: float) -> None:
    """Write the correction into `folder` if it proves of use, in `share` of the run.

    It is learned from `count` subjects, which are segmented as `segment` does by default.
    """
    config = Config(preset=built.preset, seed=built.seed, segment=SegmentSettings(subjects=built.segment.subjects))
    library = _library(atlas, runner, config.updated({"channels.weights": built.channels.weights}), 0.05 * share)
    chosen = np.random.default_rng(config.seed).permutation(len(atlas.labelled))[:count].tolist()
    spacing = float(np.median([Grid.placed(*subject.view).finest for subject in atlas.labelled]))
    task = partial(_examples, library, spacing, _EXAMPLES // len(chosen))
    examples = _each(library, runner, "Learning from errors", 0.65 * share, chosen, task)
    runner.expect("Training the correction", 0.3 * share, FOLDS + 1)
    trials = runner.map("Training the correction", partial(_trial, library, spacing, examples), range(FOLDS))
    gain = runner.keep("Saving the correction", partial(_save, folder, trials)).load()
    if gain is None:
        runner.note("A learned correction did not improve on the fusion in held-out subjects, so none is kept.")
    else:
        runner.note(f"The learned correction removes {gain:.0%} of the fusion's contested errors in held-out subjects.")


def _library(atlas: Atlas, runner: Runner, config: Config, share: float) -> Library:
    count = len(atlas.labelled)
    runner.expect("Reading the atlas", share, 2 * count + 2)
    library = Library.open(atlas, runner, config, count)
    return replace(library, voters=min(library.voters, count - 1))


def _each(
    library: Library,
    runner: Runner,
    stage: str,
    share: float,
    indices: list[int],
    finish: Callable[[_Voted], Result],
    *,
    refine: bool = True,
) -> list[Stored[Result]]:
    """Carry the others onto each of some labelled subjects, and `finish` it from their votes."""
    results, batches = [], library.batches(indices)
    for number, batch in enumerate(batches, 1):
        name = f"{stage}, part {number} of {len(batches)}: " if len(batches) > 1 else f"{stage}: "
        placed = runner.map(f"{name}placing", partial(_place, library), batch)
        own = share * len(batch) / len(indices)
        ballots = library.vote(runner, f"{name}registering the subjects", 0.7 * own, placed, refine=refine)
        runner.expect(f"{name}fusing the labels", 0.3 * own, len(batch))
        results += runner.map(f"{name}fusing the labels", finish, list(map(_Voted, batch, ballots)))
        runner.discard([*placed, *(vote for ballot in ballots for vote in ballot.votes)])
    return results


def _place(library: Library, index: int) -> Placed | None:
    own = library.exemplars[index].load()
    box = library.region.load().box_on(own.image.grid, own.from_template)
    if not Placed.is_workable(own.image.grid, box):
        return None
    others = [other for other in library.most_like(library.likenesses.load()[index]) if other != index]
    return Placed.of(own.image, own.mask, box, library.atlas.from_template(library.atlas.labelled[index]), others)


def _labels(library: Library, voted: _Voted) -> LabelMap:
    grid = library.exemplars[voted.index].load().codes.grid
    codes = np.zeros(grid.shape, np.uint16)
    if (scan := voted.ballot.scan.load()) and (votes := list(voted.ballot.counted().values())):
        codes[scan.box] = decide(library, None, scan, votes).codes[0]
    return LabelMap(grid, decode(codes, library.values, library.wanted))


def _examples(library: Library, spacing: float, most: int, voted: _Voted) -> Examples | None:
    if not (scan := voted.ballot.scan.load()) or not (votes := list(voted.ballot.counted().values())):
        return None
    fused = fuse(scan.grid, scan.texture, votes, library.config, scan.channels)
    contests = Contests(scan.grid, scan.texture, fused, library.values, spacing)
    truth = library.exemplars[voted.index].load().codes.voxels[scan.box]
    return Examples.of(contests, truth, most, np.random.default_rng([library.config.seed, voted.index]))


def _trial(library: Library, spacing: float, stored: list[Stored[Examples | None]], fold: int) -> Trial | None:
    examples = [part for handle in stored if (part := handle.load())]
    if len(examples) < FEWEST_TO_LEARN_FROM:
        return None
    return trial(examples, library.values, spacing, library.config.seed, fold)


def _save(folder: Path, trials: list[Stored[Trial | None]]) -> float | None:
    learned, gain = conclude([handle.load() for handle in trials])
    if learned is None:
        return None
    correction.write_correction(learned, folder / correction.NAME)
    return gain
