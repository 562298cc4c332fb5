"""Repeated scans: a person's visits are joined into one template, which then stands in for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlascore.geometry import Image, LabelMap, Transform, resample, resample_labels
from atlascore.geometry.intensity import Window
from atlascore.intake import Entry, MaskOf, Trimmed
from atlascore.tasks import Deferred, Held, Runner, Stored
from atlascore.templates.averaging import Average
from atlascore.templates.cohort import Alignment, Subject
from atlascore.templates.person import Midway, align_visits, by_person, majority_of, mean_of

_UNLIKE, _DOUBTFUL = 0.2, 0.6  # Of a scan's fit to the person's others.


@dataclass(frozen=True)
class Joined:
    """A person's template, as if it were a scan."""

    scan: Trimmed
    midway: Midway

    @property
    def holds(self) -> bool:
        """Whether the scans are enough alike for their mean to make sense."""
        return min(self.midway.fits) >= _UNLIKE

    def doubts(self, person: str | None) -> list[str]:
        """Say in words if the scans may not be what the cohort says."""
        start = f"The scans of {person} match each other"
        if not self.holds:
            return [f"{start} too poorly to be joined, so each was aligned alone. Give another contrast as a channel."]
        if (fit := min(self.midway.fits)) < _DOUBTFUL:
            return [f"{start} poorly: {fit:.2f}. Check that they show one person, with one contrast."]
        return []


def subject_of(scan: Trimmed, name: str = "") -> Subject:
    """Give a scan as a subject that is held in memory."""
    mask = None if scan.mask is None else Held(scan.mask)
    return Subject(name, Held(scan.prepared()), mask, np.eye(4), scan.view, channels=tuple(scan.channels))


def join_visits(scans: Sequence[Trimmed]) -> Joined:
    """Average a person's scans, with their channels and labels, midway between them."""
    subjects = list(map(subject_of, scans))
    midway = align_visits(subjects)
    grid, transforms = midway.grid, midway.transforms
    seen = [subject.on(grid, transform) for subject, transform in zip(subjects, transforms, strict=True)]
    mean, covered = mean_of(seen)
    drawn = [
        (resample_labels(scan.labels, grid, transform), own)
        for scan, transform, (_, own) in zip(scans, transforms, seen, strict=True)
        if scan.labels
    ]
    image, unit = Average(mean, covered).sharpened(), Window(0, 1)
    labels, mask = majority_of(drawn) if drawn else None, None if covered.all() else LabelMap(grid, covered)
    return Joined(
        Trimmed(image, labels, mask, grid, unit, [], {}, channels=dict.fromkeys(image.channels, unit)), midway
    )


@dataclass(frozen=True)
class People:
    """A cohort's scans, and one entry for each person, to be aligned in their place."""

    scans: list[Entry]
    entries: list[Entry]
    groups: list[list[int]]
    """For each entry, its places among the scans."""
    joined: list[Stored[Joined] | None]

    @classmethod
    def of(cls, scans: list[Entry], runner: Runner, *, join: bool = True) -> "People":
        """Make the template of each person who has several scans, if they are to be joined."""
        groups = by_person([scan.person if join else None for scan in scans])
        several = [group for group in groups if len(group) > 1]
        if several:
            runner.expect("Joining each person's scans", 0.05, len(several))
        items = [[scans[n].scan for n in group] for group in several]
        found = iter(runner.map("Joining each person's scans", _joined, items) if several else [])
        people = cls(scans, [], [], [])
        for group in groups:
            if len(group) > 1:
                person, joined = scans[group[0]].person, (stored := next(found)).load()
                for doubt in joined.doubts(person):
                    runner.note(doubt, warning=True)
                if joined.holds:
                    people._enter(_entry_of(str(person), stored, joined.scan), group, stored)
                    continue
            for place in group:
                people._enter(scans[place], [place], None)
        return people

    def _enter(self, entry: Entry, group: list[int], joined: Stored[Joined] | None) -> None:
        self.entries.append(entry)
        self.groups.append(group)
        self.joined.append(joined)

    def as_placed(self, entries: list[Entry]) -> "People":
        """Take over what placing has found out about the entries. A person's scans get only its flags."""
        scans = list(self.scans)
        for entry, group, joined in zip(entries, self.groups, self.joined, strict=True):
            for place in group:
                scans[place] = replace(scans[place], flags=entry.flags) if joined else entry
        return replace(self, scans=scans, entries=entries)

    def transforms(self, found: Sequence[Stored[Transform]]) -> list[Stored[Transform]]:
        """Carry the maps that lead to the entries on to the scans."""
        each: dict[int, Stored[Transform]] = {}
        for group, joined, stored in zip(self.groups, self.joined, found, strict=True):
            each |= {
                n: Deferred(partial(_onwards, stored, joined, k)) if joined else stored for k, n in enumerate(group)
            }
        return [each[place] for place in range(len(self.scans))]

    def alignment(self, found: Alignment) -> Alignment:
        """Give a method's result for the scans: each gets its person's flag and maps."""
        maps, flags = dict(found.maps), dict(found.flags)
        for entry, group, joined in zip(self.entries, self.groups, self.joined, strict=True):
            if joined is None:
                continue
            ids, home = [self.scans[n].subject.id for n in group], f"subjects/{entry.subject.id}/"
            flags |= dict.fromkeys(ids, flag) if (flag := flags.pop(entry.subject.id, None)) else {}
            for name in [name for name in found.maps if name.startswith(home)]:
                stored = maps.pop(name)
                for k, n in enumerate(group):
                    moved = Deferred(partial(_on_visit, stored, joined, k, self.scans[n]))
                    maps[f"subjects/{ids[k]}/{name.removeprefix(home)}"] = moved
        said = " Each person's scans were first joined into a template midway between them, which counted once."
        description = found.description + said * any(self.joined)
        return replace(
            found, transforms=self.transforms(found.transforms), maps=maps, flags=flags, description=description
        )


def _joined(scans: list[Stored[Trimmed]]) -> Joined:
    return join_visits([scan.load() for scan in scans])


def _entry_of(person: str, joined: Stored[Joined], scan: Trimmed) -> Entry:
    stored = Deferred(partial(_scan, joined))
    mask = None if scan.mask is None else MaskOf(stored)
    subject = replace(subject_of(scan, person), image=Deferred(partial(_prepared, joined)), mask=mask)
    return Entry(subject, stored, scan.view, scan.view, scan.window, scan.labels is not None, person=person)


def _scan(joined: Stored[Joined]) -> Trimmed:
    return joined.load().scan


def _prepared(joined: Stored[Joined]) -> Image:
    return joined.load().scan.prepared()


def _onwards(first: Stored[Transform], joined: Stored[Joined], visit: int) -> Transform:
    to_person, to_scan = first.load(), joined.load().midway.transforms[visit]
    # A linear engine's atlas stays linear.
    return to_person.then(Transform.affine(to_scan.matrix) if to_person.field is None else to_scan)


def _on_visit(image: Stored[Image], joined: Stored[Joined], visit: int, entry: Entry) -> Image:
    return resample(image.load(), entry.grid, joined.load().midway.transforms[visit].inverse())
