"""`add`: bring new subjects into a finished atlas."""

from pathlib import Path

from atlascore.atlas.channels import remarks_on_use
from atlascore.atlas.growth import grow, unknown
from atlascore.atlas.stored import Atlas
from atlascore.atlas.updates import settle
from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.intake import inputs_of
from atlascore.io.cohorts.finding import cohort_label_names, find_cohort
from atlascore.io.files import PathLike
from atlascore.io.in_memory import ChannelsLike, CohortLike, FolderLike, taking_images
from atlascore.runner.run import open_run
from atlascore.tasks import OnProgress


@taking_images
def add(
    cohort: CohortLike,
    atlas: PathLike,
    *,
    labels: FolderLike | None = None,
    masks: FolderLike | None = None,
    channels: ChannelsLike | None = None,
    update_template: bool = False,
    config: Config | None = None,
    progress: OnProgress | None = None,
) -> Path:
    """Register a cohort's new subjects to the template of the folder `atlas`, make them part of it, and give it.

    Subjects that it has already are passed over. With `update_template`, the template becomes the mean of old and new.
    The atlas's own settings hold, but for those that `config` names.
    """
    old, notes = Atlas.open(atlas), list[str]()
    old.require_subjects("none can be added. Add to the atlas that it came from, or build a new one")
    config = old.config(config)
    if config.template.symmetric != old.symmetric:
        raise InputError(f"Setting template.symmetric cannot change for {atlas}. Leave it out, or build a new atlas.")
    sources = find_cohort(
        cohort,
        labels=labels,
        masks=masks,
        settings=config.input,
        on_note=notes.append,
        atlas_names=old.label_names,
        channels=channels,
        atlas_channels=old.manifest.channels,
    )
    notes += remarks_on_use(sources, config, old.manifest.channels)
    names = cohort_label_names(cohort, config.input, labels)
    command = "add --update-template" if update_template else "add"
    inputs = inputs_of(sources) | {"(the atlas)": [old.file("atlas.json")]}
    with open_run(atlas, command, inputs, config, progress, extends=True) as run:
        settle(old.folder, run.note)
        old = Atlas.open(atlas)  # Again, now that no other run can change it.
        for note in notes:
            run.note(note)
        sources = unknown(sources, old, run)
        if sources or (update_template and not all(subject.in_template for subject in old.subjects)):
            grow(old, sources, names, update_template, run, config)
    return Path(atlas)
