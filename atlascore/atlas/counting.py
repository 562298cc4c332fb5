"""Who counts how much in an atlas's averages: each person once and, in a symmetric atlas, with their mirror image."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from atlascore.atlas.members import Warped
from atlascore.geometry import Grid, LabelMap
from atlascore.intake import Entry
from atlascore.tasks import Deferred, Stored
from atlascore.templates.person import by_person, majority_of, mean_of
from atlascore.templates.probabilities import Votes
from atlascore.templates.symmetric import flipped, mirrored_labels


def once_each(entries: Sequence[Entry], warped: Sequence[Stored[Warped]], *, symmetric: bool) -> list[Stored[Warped]]:
    """Give one image for each person: the mean of their scans and, if `symmetric`, of the mirror images."""
    groups = [[warped[place] for place in group] for group in by_person([entry.person for entry in entries])]
    people = [Deferred(partial(_merged, group)) if len(group) > 1 else group[0] for group in groups]
    return [Deferred(partial(_with_mirror, own)) for own in people] if symmetric else people


def votes_of(grid: Grid, people: Iterable[list[tuple[LabelMap, np.ndarray]]], partners: Mapping[int, int]) -> Votes:
    """Count a vote per person, from their label maps and what those cover. With `partners`, count its mirror too."""
    return Votes.none(grid).plus(_ballots(people, partners))


def _ballots(
    people: Iterable[list[tuple[LabelMap, np.ndarray]]], partners: Mapping[int, int]
) -> Iterator[tuple[LabelMap, np.ndarray]]:
    for drawn in people:
        labels = majority_of(drawn) if len(drawn) > 1 else drawn[0][0]
        covered = np.logical_or.reduce([own for _, own in drawn])
        yield labels, covered
        if partners:
            yield mirrored_labels(labels, partners), np.flip(covered, -1)


def _merged(group: list[Stored[Warped]]) -> Warped:
    scans = [stored.load() for stored in group]
    drawn = [(scan.labels, scan.covered) for scan in scans if scan.labels]
    image, covered = mean_of([(scan.image, scan.covered) for scan in scans])
    return Warped(image, covered, majority_of(drawn) if drawn else None, 0)


def _with_mirror(stored: Stored[Warped]) -> Warped:
    own = stored.load()
    return Warped(*mean_of([(own.image, own.covered), (flipped(own.image), np.flip(own.covered, -1))]), None, 0)
