"""Evaluating label maps against the truth."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.scores import Score, score
from atlascore.evaluation.summary import Assessment, assess_scores
from atlascore.io.cohorts.finding import Source, cohort_label_names, source_files
from atlascore.io.cohorts.label_pairs import LabelPair, find_pairs, read_pair, segmented_names, with_choices
from atlascore.tasks import Runner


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
        checked = [
            result.load() for result in runner.map("Reading the labels", partial(_check, self.config), self.pairs)
        ]
        if problems := [problem for problem, _, _ in checked if problem]:
            raise InputError("\n".join(problems))
        names = {value: name for _, own, _ in checked for value, name in own}
        for subject, (_, _, notes) in zip(ids, checked, strict=True):
            for note in notes:
                runner.note(f"{subject}: {note}")
        runner.expect("Scoring", 0.92, len(ids))
        results = runner.map("Scoring", partial(_score, self.config), self.pairs)
        scores = {subject: result.load() for subject, result in zip(ids, results, strict=True)}
        return Assessment(attention=self.left_over + self.decided) + scored(
            scores, names | self.names, self.config, "Scores"
        )


def label_names(beside: Path, config: Config) -> dict[int, str]:
    """Give the names from the table that the settings point to, or from one in or beside a folder of labels."""
    return {value: label.name for value, label in cohort_label_names(beside, config.input).items()}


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


def _check(config: Config, pair: LabelPair) -> tuple[str, list[tuple[int, str]], list[str]]:
    """Give what is wrong with a pair, if anything, the label names in its files, and notes."""
    try:
        _, _, names, notes = read_pair(pair, config.input)
    except InputError as error:
        return f"{pair.id}: {error}", [], []
    return "", [(value, label.name) for value, label in names.items()], notes


def _score(config: Config, pair: LabelPair) -> list[Score]:
    found, truth, *_ = read_pair(pair, config.input)
    return score(found, truth, config.evaluate.labels)
