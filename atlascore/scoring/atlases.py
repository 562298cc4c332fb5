"""Evaluating an atlas: how well its labels are aligned, and how well it segments its own subjects."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from atlascore.atlas.stored import Atlas, Member
from atlascore.config import Config
from atlascore.errors import Failure, InputError
from atlascore.evaluation.agreement import Agreement
from atlascore.evaluation.overlap import Overlap, overlaps
from atlascore.evaluation.scores import Score, score
from atlascore.evaluation.summary import Assessment
from atlascore.geometry import Grid, LabelMap, resample_labels
from atlascore.geometry.resampling import coverage, kept_by
from atlascore.io.cohorts.finding import Source, cohort_label_names, source_files, source_of
from atlascore.io.cohorts.label_pairs import label_files, match_names
from atlascore.io.cohorts.structure_files import with_structures
from atlascore.io.images.volumes import read_labels
from atlascore.runner.estimates import of_registering
from atlascore.runner.run import Run
from atlascore.scoring.labels import asked_in_vain, label_names, scored
from atlascore.tasks import Runner, Stored, all_sound
from atlascore.templates.probabilities import Votes
from atlascore.wording import some

_Aligned = tuple[LabelMap, np.ndarray]
"""A subject's labels on the template, and the voxels that its scan covers."""

_GUIDED = (
    "These labels guided the atlas's alignment, so their agreement is no measure of accuracy. "
    "For that, add --leave-one-out, or build with align_by_labels=false."
)


class AtlasStudy:
    """An atlas with its own labels, or with other labels of its subjects."""

    def __init__(self, folder: Path, other_labels: Path | None, config: Config) -> None:
        self.atlas, self.config = Atlas.open(folder), config
        self.atlas.require_subjects("there are none to compare. Segment labelled scans with it, and evaluate those")
        self.inputs = {"atlas": [self.atlas.file("atlas.json")]}
        self.attention: list[str] = []
        self.guided = self.atlas.manifest.guided and other_labels is None
        self.tests_nothing = self.guided and not config.evaluate.leave_one_out
        self.title = "Agreement within the atlas" if self.tests_nothing else "Accuracy of the atlas"
        self.subjects: list[tuple[Member, Source | None]]
        if other_labels is None:
            self.subjects = [(subject, None) for subject in self.atlas.labelled]
            self.names = {value: label.name for value, label in self.atlas.label_names.items()}
        elif config.evaluate.leave_one_out:
            raise InputError(f"Leave-one-out scores an atlas against its own labels. Omit {other_labels}.")
        else:
            self._take_labels_from(other_labels)
        if len(self.subjects) < 2:
            raise InputError(
                f"{other_labels or folder} has labels for {len(self.subjects)} of the atlas's subjects "
                f"({some([subject.id for subject in self.atlas.subjects], 3)}), and comparing needs two. "
                "Give a folder of their label maps as TRUTH, each named after its subject."
            )

    def _take_labels_from(self, folder: Path) -> None:
        files = label_files(folder, self.config.input)
        matches = match_names([subject.id for subject in self.atlas.subjects], list(files))
        sources = [Source(own, files[name], files[name]) for own, name in matches.items()]
        names = partial(cohort_label_names, folder, self.config.input)
        sources, self.attention = with_structures(sources, self.config.input, names)
        self.subjects = list(zip([own for own in self.atlas.subjects if own.id in matches], sources, strict=True))
        self.names = label_names(folder, self.config, sources[0].structures if sources else None)
        self.inputs |= {f"labels of {own}": source_files(source_of(files[name])) for own, name in matches.items()}
        if lacking := [subject.id for subject in self.atlas.subjects if subject.id not in matches]:
            self.attention.append(f"Left out, for lack of labels: {some(lacking)}.")

    def assess(self, runner: Run) -> Assessment:
        """Measure the agreement and, if the settings ask for it, the leave-one-out accuracy."""
        grid = self.atlas.coverage().grid
        if not self.config.evaluate.leave_one_out:
            return self._agreement(runner, grid, 1.0)
        from atlascore.segmentation.library import segmenting_config, wanted_labels

        config = segmenting_config(self.atlas, self.config)
        labels = set(wanted_labels(self.atlas, self.config))
        labels &= set(self.config.evaluate.labels or labels)
        runner.plan(of_registering(grid.size, len(self.subjects)))
        agreement = self._agreement(runner, grid, 0.03)
        return self._leave_one_out(runner, sorted(labels), config) + agreement

    def _agreement(self, runner: Runner, grid: Grid, share: float) -> Assessment:
        count = len(self.subjects)
        runner.expect("Reading the labels", 0.08 * share, count)
        all_sound(runner.map("Reading the labels", partial(_problem, self.atlas, self.config), self.subjects))
        runner.expect("Aligning the labels", 0.92 * share, 2 * count + 2)
        aligned = runner.map("Aligning the labels", partial(_align, self.atlas, grid, self.config), self.subjects)
        votes = runner.keep("Counting votes", partial(_count, grid, aligned))
        most_probable = runner.keep("Finding the most probable labels", partial(_most_probable, votes))
        compared = runner.map("Comparing the labels", partial(_compare, most_probable), aligned)
        runner.discard(aligned)
        result = Agreement.of((stored.load() for stored in compared), *votes.load().ranked(count))
        # The scores of leave-one-out bring the same warning.
        absent = [] if self.config.evaluate.leave_one_out else asked_in_vain(result.jaccard_by_label, self.config)
        section = result.section(self.names, "agreement.csv", guided=self.guided)
        return Assessment(result.figures(), [section], self.attention + absent + [_GUIDED] * self.tests_nothing)

    def _leave_one_out(self, runner: Runner, labels: list[int], config: Config) -> Assessment:
        from atlascore.segmentation.leave_one_out import leave_one_out

        found = leave_one_out(self.atlas, runner, config)
        subjects = self.atlas.labelled
        runner.expect("Scoring", 0.02, len(subjects))
        task = partial(_score, self.atlas, labels)
        results = runner.map("Scoring", task, [(subject, found[subject.id]) for subject in subjects])
        scores = {subject.id: stored.load() for subject, stored in zip(subjects, results, strict=True)}
        introduction = (
            f"Each of {len(subjects)} subjects was segmented from the others, by fusion {self.config.fusion}, and "
            "compared with its own labels. Expect about this accuracy on new scans that are like them. Each was placed "
            "by its intensities alone, and corrected only by what was learned without it."
        )
        return scored(scores, self.names, self.config, "Leave-one-out accuracy", introduction)


def _labels(atlas: Atlas, config: Config, subject: Member, other: Source | None) -> LabelMap:
    if other is None or other.labels is None:
        return atlas.labels_of(subject)
    return read_labels(other.labels, Grid.placed(*subject.view), config.input, other.structures)


def _problem(atlas: Atlas, config: Config, item: tuple[Member, Source | None]) -> Failure | None:
    try:
        _labels(atlas, config, *item)
    except InputError as error:
        return Failure(f"{item[0].id}: {error}")
    return None


def _align(atlas: Atlas, grid: Grid, config: Config, item: tuple[Member, Source | None]) -> _Aligned:
    subject = item[0]
    transform, mask = atlas.to_template(subject), atlas.mask_of(subject)
    labels = resample_labels(_labels(atlas, config, *item), grid, transform)
    if config.evaluate.labels:
        labels = LabelMap(grid, labels.voxels * np.isin(labels.voxels, config.evaluate.labels))
    covered = coverage(Grid.placed(*subject.view), grid, transform)
    covered &= kept_by(mask, grid, transform)
    return labels, covered


def _count(grid: Grid, aligned: Sequence[Stored[_Aligned]]) -> Votes:
    return Votes.none(grid).plus(stored.load() for stored in aligned)


def _most_probable(votes: Stored[Votes]) -> LabelMap:
    return votes.load().most_probable()[0]


def _compare(most_probable: Stored[LabelMap], aligned: Stored[_Aligned]) -> dict[int, Overlap]:
    return overlaps(aligned.load()[0], most_probable.load())


def _score(atlas: Atlas, labels: list[int], item: tuple[Member, Stored[LabelMap]]) -> list[Score]:
    return score(item[1].load(), atlas.labels_of(item[0]), [n for n in labels if n not in item[0].undrawn])
