"""`build`: from a cohort to an atlas."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from atlascore.atlas.assembly import assemble, finished, guided, may_guide
from atlascore.atlas.channels import remarks_on_use, weighed
from atlascore.atlas.published import build_from_template, is_template
from atlascore.atlas.shared_files import write_index
from atlascore.atlas.stored import Atlas
from atlascore.atlas.survey import survey
from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.fusion.effort import examples_to_draw, subjects_to_learn_from
from atlascore.intake import aligned_cohort, inputs_of, take_in
from atlascore.io.cohorts.finding import cohort_label_names, find_cohort
from atlascore.io.files import PathLike
from atlascore.io.in_memory import ChannelsLike, CohortLike, FolderLike, taking_images
from atlascore.runner.estimates import of_a_build, of_registering
from atlascore.runner.run import open_run
from atlascore.tasks import OnProgress
from atlascore.templates.methods import align_cohort, check_method
from atlascore.templates.person import by_person
from atlascore.templates.symmetric import made_symmetric
from atlascore.visits import People

_LEARNING_SHARE = 0.8  # Of what follows the reading.


@taking_images
def build(
    cohort: CohortLike,
    out: PathLike,
    *,
    labels: FolderLike | None = None,
    masks: FolderLike | None = None,
    channels: ChannelsLike | None = None,
    config: Config | None = None,
    progress: OnProgress | None = None,
) -> Path:
    """Build an atlas in the folder `out`, or resume building it, and give that folder.

    `cohort` is a folder of images, a folder of one DICOM folder per subject, or a CSV table. `labels` and `masks` are
    folders with files named like the images. Or `cohort` is one template, and `labels` the file of its labels.
    `channels` gives, by name, further folders of scans, or None for those of that name in a BIDS or nnU-Net folder.
    """
    config, folder, notes = config or Config(), Path(out).absolute(), list[str]()
    if is_template(Path(cohort), labels):
        if channels or config.template.symmetric:
            raise InputError(f"{cohort} is one template. Channels and template.symmetric need a cohort.")
        build_from_template(Path(cohort), labels, masks, folder, config, progress)
        return Path(out)
    sources = find_cohort(
        cohort, labels=labels, masks=masks, settings=config.input, on_note=notes.append, channels=channels
    )
    notes += remarks_on_use(sources, config, building=True)
    if len(sources) < 2:
        raise InputError(
            f"{cohort} holds only one scan, {sources[0].id}. An atlas needs at least two. "
            "For an atlas of one labelled template, give its file and that of its labels."
        )
    groups = [[sources[n] for n in group] for group in by_person([source.person for source in sources])]
    # The scans of a single person are themselves the cohort.
    groups = groups if (join := len(groups) > 1) else [[source] for source in sources]
    check_method([str(own[0].person) if own[1:] else own[0].id for own in groups], config)
    names = cohort_label_names(cohort, config.input, labels)
    with open_run(out, "build", inputs_of(sources), config, progress) as run:
        if run.finished:
            return Path(out)
        for note in notes:
            run.note(note)
        entries = take_in(sources, run, config)
        config = weighed(entries, run, config)
        sizes = {
            entry.person or n: (entry.size.working, entry.size.block)
            for n, entry in enumerate(entries)
            if entry.labelled
        }
        teachers = subjects_to_learn_from(list(sizes.values()), config)
        learning = _LEARNING_SHARE if teachers else 0
        run.reserve(1 - (1 - learning) * (0.7 if may_guide(entries, config) else 1))
        run.staff(of_registering(max(entry.grid.size for entry in entries), len(entries)))
        people = People.of(entries, run, join=join)
        group = aligned_cohort(people.entries, run, config)
        examples = examples_to_draw(list(sizes.values()), max(entry.size.labels for entry in entries)) * bool(teachers)
        run.plan(of_a_build([entry.size for entry in entries], group.grid, teachers, examples))
        people = people.as_placed([replace(e, subject=s) for e, s in zip(people.entries, group.subjects, strict=True)])
        entries = people.scans
        alignment = align_cohort(group, run, config)
        if config.template.symmetric:
            group, alignment = made_symmetric(group, alignment, run, config)
        run.reserve(learning)
        alignment = people.alignment(
            finished(guided(alignment, people.entries, group, run, config), group, run, config)
        )
        run.expect("Saving the atlas", 0.11, 3 * len(entries) + len(alignment.maps) + 3)
        manifest, sections = assemble(folder, entries, run.digests, group.grid, alignment, names, run, config)
        run.discard(alignment.transforms)
        manifest, gaps = survey(Atlas(folder, manifest), folder, run)
        sections += gaps
        if teachers and manifest.label_names:
            from atlascore.segmentation.teaching import teach

            run.reserve(0)
            manifest, accuracy = teach(
                Atlas(folder, manifest), folder, teachers, examples, run, config, 0.97 * _LEARNING_SHARE
            )
            sections = accuracy + sections
        run.keep("Writing the report", partial(write_index, folder, Atlas(folder, manifest), sections))
    return Path(out)
