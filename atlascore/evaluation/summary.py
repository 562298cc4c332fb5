"""What an evaluation has to say, and the scores of many subjects as tables and charts."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field, fields
from math import log10
from statistics import fmean, median

from atlascore.evaluation.scores import Score
from atlascore.findings import Cell, Chart, Section, Series, Table
from atlascore.wording import some

MEASURES = {
    "dice": "Dice",
    "jaccard": "Jaccard",
    "hausdorff_95_mm": "95% Hausdorff (mm)",
    "mean_surface_distance_mm": "mean surface distance (mm)",
    "box_overlap": "box overlap",
    "volume_error_percent": "volume error (%)",
    "absolute_volume_error_percent": "absolute volume error (%)",
    "overlap_percent": "overlap (%)",
    "misclassified_percent": "misclassified (%)",
}
"""Each one's heading in a report, by its name in `Score` and in the saved tables."""
_POOR_SHARE = 0.75  # Of the median subject's Dice.
_MOST_NAMED = 8

Means = dict[str, float | None]


@dataclass(frozen=True)
class Assessment:
    """The outcome of one kind of evaluation."""

    figures: Means = field(default_factory=dict)
    """The headline numbers by name. None is undefined."""
    sections: list[Section] = field(default_factory=list)
    attention: list[str] = field(default_factory=list)
    """Sentences on what the user should know before quoting the figures."""
    tables: list[Table] = field(default_factory=list)
    """To be saved, besides those of the sections that name a file."""

    def __add__(self, other: "Assessment") -> "Assessment":
        return Assessment(
            self.figures | other.figures,
            self.sections + other.sections,
            self.attention + other.attention,
            self.tables + other.tables,
        )


def assess_scores(
    scores: Mapping[str, Sequence[Score]], names: Mapping[int, str], title: str, introduction: str = ""
) -> Assessment:
    """Average the scores of each subject, by id, over its labels, and those means over the subjects."""
    by_label = defaultdict(list)
    for own in scores.values():
        for score in own:
            by_label[score.label].append(score)
    by_label = defaultdict(list, sorted(by_label.items()))
    subjects = {subject: _means(map(_measures, own)) for subject, own in scores.items() if own}
    whole = _means(subjects.values())

    each_label: list[list[Cell]] = [
        [label, names.get(label, ""), len(own), *_means(map(_measures, own)).values()]
        for label, own in by_label.items()
    ]
    each_subject: list[list[Cell]] = [
        [subject, len(scores[subject]), *subjects[subject].values()]
        for subject in sorted(subjects, key=lambda subject: subjects[subject]["dice"] or 0)
    ]
    each_score: list[list[Cell]] = [
        [subject, score.label, names.get(score.label, ""), *astuple(score)[1:]]
        for subject, own in scores.items()
        for score in own
    ]
    text = (
        f"{introduction} Overlaps run from 0 to 1, and higher is better. A structure that only one map has scores 0 "
        "and has no distances. The volume error is positive where the found structure is too large."
    )
    parts: list[Chart | Table] = [
        Table("Means", ["measure", "value"], [[MEASURES[name], whole[name]] for name in MEASURES]),
        _by_size(by_label, names) if len(by_label) > _MOST_NAMED else _by_subject(scores, names),
        Table("Each subject, worst first", ["subject", "structures", *MEASURES.values()], each_subject),
        Table("Each structure", ["label", "name", "subjects", *MEASURES.values()], each_label),
    ]
    files = [
        Table(
            "", ["subject", "label", "name", *(column.name for column in fields(Score)[1:])], each_score, "scores.csv"
        ),
        Table("", ["subject", "structures", *MEASURES], each_subject, "subjects.csv"),
        Table("", ["label", "name", "subjects", *MEASURES], each_label, "structures.csv"),
    ]
    return Assessment(whole, [Section(title, text.strip(), [*parts])], _concerns(by_label, subjects, names), files)


def _measures(score: Score) -> Means:
    return {name: getattr(score, name) for name in MEASURES}


def _means(rows: Iterable[Means]) -> Means:
    listed = list(rows)
    defined = {name: [value for row in listed if (value := row[name]) is not None] for name in MEASURES}
    return {name: fmean(values) if values else None for name, values in defined.items()}


def _by_size(by_label: Mapping[int, list[Score]], names: Mapping[int, str]) -> Chart:
    """Small structures score lower for the same error at the border, so Dice is best read against size."""
    sizes = {label: fmean(score.true_volume for score in own) for label, own in by_label.items()}
    labels = [label for label, size in sizes.items() if size]
    points = Series(
        "",
        [log10(sizes[label]) for label in labels],
        [fmean(score.dice for score in by_label[label]) for label in labels],
        "points",
        [names.get(label, f"Label {label}") for label in labels],
    )
    return Chart("Dice by size of structure", "log₁₀ of the true volume", "mean Dice", [points])


def _by_subject(scores: Mapping[str, Sequence[Score]], names: Mapping[int, str]) -> Chart:
    series: dict[int, Series] = {}
    for subject, own in scores.items():
        for score in own:
            points = series.setdefault(
                score.label, Series(names.get(score.label, f"Label {score.label}"), [], [], "points")
            )
            points.x.append(score.true_volume)
            points.y.append(score.dice)
            points.names.append(subject)
    return Chart("Dice of each subject", "true volume", "Dice", [series[label] for label in sorted(series)])


def _concerns(
    by_label: Mapping[int, list[Score]], subjects: Mapping[str, Means], names: Mapping[int, str]
) -> list[str]:
    def listed(labels: list[int]) -> str:
        return some((f"{label} ({names[label]})" if label in names else label for label in labels), _MOST_NAMED)

    concerns, remedy = [], "They score 0 in the means. The setting evaluate.labels chooses what is scored."
    if never := [label for label, own in by_label.items() if not any(score.found_volume for score in own)]:
        concerns.append(f"True labels that were never found: {listed(never)}. {remedy}")
    if extra := [label for label, own in by_label.items() if not any(score.true_volume for score in own)]:
        concerns.append(f"Found labels that no true map has: {listed(extra)}. {remedy}")
    dice = {subject: means["dice"] or 0.0 for subject, means in subjects.items()}
    usual = median(dice.values()) if dice else 0
    return concerns + [
        f"{subject} has a mean Dice of {value:.2f}, where the median subject has {usual:.2f}. Look at its labels."
        for subject, value in dice.items()
        if value < _POOR_SHARE * usual
    ]
