"""From aligned subjects to the files of an atlas, for `build` and `add`."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from atlascore.atlas import channels, members, shared_files
from atlascore.atlas.counting import once_each
from atlascore.atlas.stored import Manifest, Member
from atlascore.config import Config
from atlascore.config.schema import MACHINE_SETTINGS
from atlascore.evaluation.agreement import Agreement
from atlascore.evaluation.overlap import Overlap, overlaps
from atlascore.findings import Section
from atlascore.geometry import Grid, Image, LabelMap, resample
from atlascore.geometry.intensity import Window
from atlascore.intake import Entry, Trimmed
from atlascore.io.images.volumes import write_image
from atlascore.io.label_names import LabelName, named
from atlascore.registration.engines import Engine
from atlascore.runner.run import Run
from atlascore.tasks import Deferred, Stored
from atlascore.templates.cohort import STAND_IN, Alignment, Cohort
from atlascore.templates.probabilities import Votes
from atlascore.templates.symmetric import recentred

_POOR_AGREEMENT = 0.33
_SAME_UNITS_WITHIN = 0.4
"""Scans whose windows agree to this share of their width are taken to be in one calibrated unit."""


def guided(alignment: Alignment, entries: list[Entry], cohort: Cohort, run: Run, config: Config) -> Alignment:
    """Go on by the labels, where there are some and the space is free to change. Say which it was."""
    if not any(entry.labelled for entry in entries):
        return alignment
    if not (may_guide(entries, config) and alignment.recentre and not alignment.maps):
        return replace(alignment, description=f"{alignment.description} The alignment was blind to the labels.")
    from atlascore.guidance.aligning import ROUNDS, guide

    run.expect("Aligning by labels", 0.3, (ROUNDS * 3 + 2) * len(entries) + 2 * ROUNDS)
    transforms = guide(cohort, [labels_of(entry) for entry in entries], alignment.transforms, run, config)
    description = f"{alignment.description} In {ROUNDS} further rounds, the labels guided the alignment too."
    return replace(alignment, transforms=transforms, description=description, guided=True)


def may_guide(entries: list[Entry], config: Config) -> bool:
    """Tell whether labels are to guide the alignment. That takes two subjects' and engine diffeo."""
    return config.align_by_labels and config.engine == "diffeo" and sum(entry.labelled for entry in entries) > 1


def labels_of(entry: Entry) -> Stored[LabelMap] | None:
    """Give a handle to a subject's labels, if it has any."""
    return Deferred(partial(_labels, entry.scan)) if entry.labelled else None


def _labels(scan: Stored[Trimmed]) -> LabelMap:
    labels = scan.load().labels
    assert labels is not None
    return labels


def finished(alignment: Alignment, cohort: Cohort, run: Run, config: Config) -> Alignment:
    """Make the last shape update, and add the statistical model where it is wanted."""
    if alignment.recentre:
        run.expect("Last shape update", 0.01, 2 * len(cohort.subjects) + 1)
        moved = recentred(run, "Last shape update", cohort, alignment.transforms, symmetric=config.template.symmetric)
        run.discard(alignment.transforms)
        alignment = replace(alignment, transforms=moved)
    if config.shape_model.modes > 0 or config.method == "composition":
        from atlascore.templates.shape_model import describe

        sections, maps = describe(cohort, alignment.transforms, run, config)
        alignment = replace(alignment, sections=alignment.sections + sections, maps=alignment.maps | maps)
    return alignment


def assemble(
    folder: Path,
    entries: list[Entry],
    digests: Mapping[str, str],
    grid: Grid,
    alignment: Alignment,
    names: dict[int, LabelName],
    run: Run,
    config: Config,
) -> tuple[Manifest, list[Section]]:
    """Write the subjects, their averages and the method's maps. Gives what `write_index` still has to write."""
    entries = [
        replace(e, stand_in=alignment.maps.get(f"subjects/{e.subject.id}/{STAND_IN}", e.stand_in)) for e in entries
    ]
    units, rescaled = _cohort_units([entry.window for entry in entries if entry.stand_in is None])
    further = {
        name: _cohort_units([entry.channels[name] for entry in entries if name in entry.channels])
        for name in sorted({name for entry in entries for name in entry.channels})
    }
    windows = {name: window for name, (window, _) in further.items()}
    calibrated = {name: window for name, (window, scaled) in further.items() if not scaled}
    save = partial(members.save_member, folder, grid, units, config, rescale=rescaled, calibrated=calibrated)
    warped = run.map("Saving the subjects", save, list(zip(entries, alignment.transforms, strict=True)))
    people = once_each(entries, warped, symmetric=config.template.symmetric)
    sums = run.sum("Averaging", partial(members.moments, units), people)
    template = run.keep(
        "Saving the template", partial(shared_files.write_template, folder, grid, units, len(people), sums)
    )
    shown = channels.write_templates(folder, grid, windows, people, run)
    alignment = replace(alignment, sections=alignment.sections + shown)
    views = {entry.subject.id: entry.view for entry in entries}
    run.map("Saving the method's maps", partial(_save_map, folder, views), list(alignment.maps.items()))

    assess = partial(members.assess, folder, template, units, config)
    qualities = run.map("Checking the fits", assess, list(zip(entries, warped, strict=True)))
    subjects = records(entries, qualities, digests, alignment.flags, [], run)
    names = label_names(entries, subjects, names)
    drawn = [n for n, entry in enumerate(entries) if entry.labelled]
    labelled = once_each([entries[n] for n in drawn], [warped[n] for n in drawn], symmetric=False)
    manifest = Manifest(
        settings=config.model_dump(
            mode="json",
            exclude=dict.fromkeys(MACHINE_SETTINGS, True) | {"input": {"label_names", "series", "structures"}},
        ),
        description=alignment.description,
        references=alignment.references,
        method_flags=alignment.flags,
        mean_shape=alignment.recentre and not alignment.maps,
        window=units,
        rescaled=rescaled,
        channels=windows,
        label_names=names,
        subjects=subjects,
        guided=alignment.guided,
    )
    agreement = _fuse_labels(folder, grid, labelled, manifest, run) if labelled else []
    run.discard([*warped, sums, template])
    return manifest, alignment.sections + agreement


def records(
    entries: list[Entry],
    measured: list[Stored[members.Quality]],
    digests: Mapping[str, str],
    method_flags: Mapping[str, str],
    others: list[Member],
    run: Run,
) -> list[Member]:
    """Make the subjects' records, and warn of those that stand out among themselves and the `others`."""
    qualities, subjects = [stored.load() for stored in measured], []
    fits = [quality.fit for quality in qualities] + [other.fit for other in others]
    for entry, quality in zip(entries, qualities, strict=True):
        name = entry.subject.id
        flags = (
            members.warnings_on(quality, fits) + entry.flags + ([method_flags[name]] if name in method_flags else [])
        )
        for flag in flags:
            run.note(f"{name}: {flag}", warning=True)
        subjects.append(members.member_of(entry, quality, digests[name], flags))
    if 3 * (flagged := sum(bool(subject.flags) for subject in subjects)) >= max(len(subjects), 6):
        run.note(
            f"{flagged} of {len(subjects)} subjects are in doubt, so the template may be a blur of unlike scans. Look "
            "at it in the report. Mend their headers, or crop the scans to the anatomy that they share.",
            warning=True,
        )
    return subjects


def label_names(entries: list[Entry], subjects: list[Member], known: dict[int, LabelName]) -> dict[int, LabelName]:
    """Name every label of the subjects: as it is known, else as the entries' own files do, else by its value."""
    values = sorted({value for subject in subjects for value in subject.volumes})
    for entry in entries:
        if entry.labelled and any(value not in known for value in values):
            known = entry.scan.load().label_names | known
    return named(values, known)


def _cohort_units(windows: list[Window]) -> tuple[Window, bool]:
    """Give the cohort's usual window, and whether scans must be scaled to it lest the brightest outweigh the rest."""
    ends = np.array([(window.low, window.high) for window in windows])
    rising = ends[:, 1] > ends[:, 0]
    usual = ends[rising == (rising.mean() >= 0.5)]
    low, span = np.median(usual[:, 0]), np.median(usual[:, 1] - usual[:, 0])
    farthest = np.abs(ends - (low, low + span)).max()
    calibrated = farthest <= _SAME_UNITS_WITHIN * abs(span) or all(window.may_be_hounsfield for window in windows)
    return Window(float(low), float(low + span)), not calibrated


def _fuse_labels(
    folder: Path, grid: Grid, warped: list[Stored[members.Warped]], manifest: Manifest, run: Run
) -> list[Section]:
    """Write the label probabilities, and describe how well the aligned labels agree unless they were made to."""
    fused = run.keep("Counting label votes", partial(shared_files.write_labels, folder, Votes.none(grid), warped))
    if len(warped) < 2 or manifest.guided:
        return []
    votes, labels = fused.load()
    most_probable = run.keep("Keeping the most probable labels", lambda: labels)
    compared = run.map("Comparing the labels", partial(_compare, most_probable), warped)
    agreement = Agreement.of((stored.load() for stored in compared), *votes.ranked(len(warped)))
    section = agreement.section({value: label.name for value, label in manifest.label_names.items()})
    if agreement.jaccard < _POOR_AGREEMENT and Engine(Config(engine=manifest.settings["engine"])).deformable:
        warning = (
            f"The aligned labels agree poorly (Jaccard {agreement.jaccard:.2f}), so the structures are not aligned "
            "even if what surrounds them is. Let the labels guide with align_by_labels=true, or crop the scans."
        )
        run.note(warning, warning=True)
        section = replace(section, text=f"{warning} {section.text}")
    return [section]


def _compare(most_probable: Stored[LabelMap], warped: Stored[members.Warped]) -> dict[int, Overlap]:
    labels = warped.load().labels
    assert labels is not None
    return overlaps(labels, most_probable.load())


def _save_map(folder: Path, views: dict[str, Grid], item: tuple[str, Stored[Image]]) -> None:
    """Write an image of the method's. One that belongs to a subject goes back on that scan's own grid."""
    name, image = Path(item[0]), item[1].load()
    view = views.get(name.parent.name) if name.parts[0] == "subjects" else None
    write_image(image if view is None else resample(image, view, outside=0), folder / name)
