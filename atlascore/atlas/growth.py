"""Adding subjects to a finished atlas."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from atlascore.atlas import assembly, members, shared_files
from atlascore.atlas.stored import FORMAT, Atlas, Manifest
from atlascore.atlas.survey import GAPS, survey
from atlascore.atlas.template_update import with_new_template
from atlascore.atlas.updates import publish
from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.findings import Section
from atlascore.geometry import Grid, Transform
from atlascore.guidance.aligning import Goal, Labelled, align_newcomer
from atlascore.intake import Entry, take_in
from atlascore.io.cohorts.finding import Source
from atlascore.io.files import folded
from atlascore.io.findings import read_sections
from atlascore.io.label_names import LabelName
from atlascore.runner.estimates import of_registering
from atlascore.runner.run import Run
from atlascore.tasks import Deferred, Held, Stored
from atlascore.templates.averaging import Average
from atlascore.templates.newcomers import Newcomer, Template, join
from atlascore.templates.probabilities import Votes
from atlascore.visits import People

_EARLIER = "This dates from before the latest subjects were added. "


def grow(
    old: Atlas, sources: list[Source], names: dict[int, LabelName], update_template: bool, run: Run, config: Config
) -> None:
    """Draft every file that new subjects change, and then put all of those in place at once."""
    manifest, sections = _drafted(old, sources, names | old.label_names, update_template, run, config)
    manifest = manifest.model_copy(update={"format": FORMAT})
    manifest, gaps = survey(Atlas(old.folder, manifest, run.draft), run.draft, run)
    new, sections = Atlas(old.folder, manifest, run.draft), [s for s in sections if s.title != GAPS] + gaps
    run.keep("Writing the report", partial(shared_files.write_index, run.draft, new, sections))
    publish(run.draft, old.folder, run.note)


def unknown(sources: list[Source], atlas: Atlas, run: Run) -> list[Source]:
    """Give the subjects that the atlas lacks. Refuse a known id on other files."""
    by_id = {folded(subject.id): subject for subject in atlas.subjects}
    by_digest = {subject.sha256: subject for subject in atlas.subjects}
    new, problems = [], []
    for source in sources:
        digest = run.digests[source.id]
        if (known := by_id.get(folded(source.id))) is None:
            new.append(source)
            if digest in by_digest:
                run.note(f"{source.id} has the same files as {by_digest[digest].id}.", warning=True)
        elif known.sha256 != digest:
            problems.append(
                f"{source.id}: the atlas has a subject of this id, with another image, labels, mask or channel."
            )
    if problems:
        raise InputError("\n".join([*problems, "Rename a new subject, or leave a known one out."]))
    if len(new) < len(sources):
        run.note(f"Already in the atlas, and passed over: {len(sources) - len(new)} of {len(sources)} subjects.")
    return new


def _drafted(
    old: Atlas, sources: list[Source], names: dict[int, LabelName], update_template: bool, run: Run, config: Config
) -> tuple[Manifest, list[Section]]:
    """Write every file that changes, but for the index, into the run's draft."""
    earlier = read_sections(old.file("findings.json"))
    template = run.keep("Reading the template", lambda: (old.template(), old.core()))
    grid = template.load()[0].grid
    entries = take_in(sources, run, config, [subject.notes for subject in old.subjects])
    if sources and entries[0].view.ndim != grid.ndim:
        raise InputError(
            f"{sources[0].image} is {entries[0].view.ndim}D, and the atlas is {grid.ndim}D. Keep them apart."
        )
    # Saving a subject takes about a fifth as long as registering one.
    saved = len(entries) + update_template * len(old.subjects)
    share = 0.9 * len(entries) / (len(entries) + 0.2 * saved)
    run.plan(of_registering(grid.size, saved))

    people = People.of(entries, run)
    run.expect("Registering", share, (1 + old.manifest.guided) * len(people.entries))
    judging = old.judging(config)
    joined = run.map("Registering", partial(join, template, config), [entry.subject for entry in people.entries])
    transforms: list[Stored[Transform]] = [Deferred(partial(_transform_of, stored)) for stored in joined]
    people = people.as_placed([_as_joined(*each, run) for each in zip(people.entries, joined, strict=True)])
    entries = people.scans
    if old.manifest.guided and config.align_by_labels and config.engine == "diffeo":
        goal = run.keep("Reading the labels", partial(_goal, old, template))
        items = [Labelled(e.subject, assembly.labels_of(e), t) for e, t in zip(people.entries, transforms, strict=True)]
        transforms = run.map("Aligning by labels", partial(align_newcomer, goal, config), items)
    transforms = people.transforms(transforms)

    run.expect("Saving the atlas", 0.95 - share, (7 if update_template else 2) * saved + 3)
    if update_template:
        manifest, fresh = with_new_template(old, template, entries, transforms, names, run, judging)
    else:
        manifest, fresh = _with_old_template(old, template, entries, transforms, names, run, judging), []
    kept = [section for section in earlier if section.title not in {other.title for other in fresh}]
    return manifest, [replace(s, text=_EARLIER + s.text.removeprefix(_EARLIER)) for s in kept] + fresh


def _as_joined(entry: Entry, joined: Stored[Newcomer], run: Run) -> Entry:
    own = joined.load()
    for note in own.notes:
        run.note(f"{entry.subject.id}: {note}")
    return replace(entry, subject=own.seen(entry.subject), flags=own.flags)


def _transform_of(joined: Stored[Newcomer]) -> Transform:
    return joined.load().transform


def _with_old_template(
    old: Atlas,
    template: Template,
    entries: list[Entry],
    transforms: list[Stored[Transform]],
    names: dict[int, LabelName],
    run: Run,
    config: Config,
) -> Manifest:
    """Save the new subjects and count their labels in, without reading any old subject."""
    grid, units = template.load()[0].grid, old.manifest.window
    save = partial(members.save_member, run.draft, grid, units, config)
    warped = run.map("Saving the subjects", save, list(zip(entries, transforms, strict=True)))
    assess = partial(members.assess, run.draft, template, units, config)
    qualities = run.map("Checking the fits", assess, list(zip(entries, warped, strict=True)))
    if any(entry.labelled for entry in entries):
        run.keep("Counting label votes", partial(_count_votes, run.draft, old, grid, warped))
    added = assembly.records(entries, qualities, run.digests, {}, old.subjects, run)
    subjects = old.subjects + [subject.model_copy(update={"added": True, "in_template": False}) for subject in added]
    names = assembly.label_names(entries, subjects, names)
    return old.manifest.model_copy(update={"subjects": subjects, "label_names": names})


def _count_votes(folder: Path, old: Atlas, grid: Grid, warped: list[Stored[members.Warped]]) -> None:
    shared_files.write_labels(folder, old.votes(grid) if old.labelled else Votes.none(grid), warped)


def _goal(old: Atlas, template: Template) -> Goal:
    image, core = template.load()
    return Goal.of(Held(Average(image, core.voxels)), old.votes(image.grid))
