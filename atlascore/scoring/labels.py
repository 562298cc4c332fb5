"""Evaluating label maps against the truth."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from atlascore.config import Config
from atlascore.errors import Failure, InputError
from atlascore.evaluation.scores import Score, score
from atlascore.evaluation.summary import Assessment, assess_scores
from atlascore.io.cohorts.finding import Source, cohort_label_names, source_files
from atlascore.io.cohorts.label_pairs import LabelPair, find_pairs, read_pair, segmented_names, with_choices
from atlascore.io.labels.structures import Choice
from atlascore.tasks import Runner, all_sound


class LabelComparison:
    """Two label maps, or two folders of them."""

    title = "Accuracy of the labels"

    def __init__(self, found: Path, truth: Path, config: Config) -> None:
        self.config = config
        self.pairs, self.left_over = find_pairs(found, truth, config.input)
        tables = cohort_label_names(found, config.input) | cohort_label_names(truth, config.input)
        self.pairs, self.decided = with_choices(self.pairs, config.input, tables)
        self.names = segmented_names(found) | {value: label.name for value, label in tables.items()}
        self.inputs = {pair.id: source_files(Source(pair.id, pair.found, pair.truth)) for pair in self.pairs}

    def assess(self, runner: Runner) -> Assessment:
        """Read every pair, so that all problems are listed at once, and then score them."""
        ids = [pair.id for pair in self.pairs]
        runner.expect("Reading the labels", 0.08, len(ids))
        checked = runner.map("Reading the labels", partial(_check, self.config), self.pairs)
        names: dict[int, str] = {}
        for subject, read in zip(ids, all_sound(checked), strict=True):
            names |= read.names
            for note in read.notes:
                runner.note(f"{subject}: {note}")
        runner.expect("Scoring", 0.92, len(ids))
        results = runner.map("Scoring", partial(_score, self.config), self.pairs)
        scores = {subject: result.load() for subject, result in zip(ids, results, strict=True)}
        remarks = Assessment(attention=self.left_over + self.decided)
        return remarks + scored(scores, names | self.names, self.config, "Scores")


def label_names(beside: Path, config: Config, choice: Choice | None) -> dict[int, str]:
    """Give the names of the chosen structures, and over those the table's: the settings' or the one beside labels."""
    chosen = {wanted.value: wanted.label for wanted in choice.wanted} if choice else {}
    return {value: label.name for value, label in (chosen | cohort_label_names(beside, config.input)).items()}


def scored(
    scores: Mapping[str, Sequence[Score]], names: Mapping[int, str], config: Config, title: str, introduction: str = ""
) -> Assessment:
    """Sum up the scores, and point out the labels that the settings ask for in vain."""
    present = {own.label for subject in scores.values() for own in subject}
    return assess_scores(scores, names, title, introduction) + Assessment(attention=asked_in_vain(present, config))


def asked_in_vain(present: Collection[int], config: Config) -> list[str]:
    """Give a warning if the settings ask for labels that are not `present`."""
    absent = ", ".join(str(label) for label in config.evaluate.labels or [] if label not in present)
    return [f"No label map has these labels of evaluate.labels: {absent}."] if absent else []


@dataclass(frozen=True)
class _Read:
    """What a pair's files say besides their voxels."""

    names: dict[int, str]
    notes: list[str]


def _check(config: Config, pair: LabelPair) -> _Read | Failure:
    try:
        _, _, names, notes = read_pair(pair, config.input)
    except InputError as error:
        return Failure(f"{pair.id}: {error}")
    return _Read({value: label.name for value, label in names.items()}, notes)


def _score(config: Config, pair: LabelPair) -> list[Score]:
    found, truth, *_ = read_pair(pair, config.input)
    return score(found, truth, config.evaluate.labels)
