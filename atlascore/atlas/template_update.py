"""Making an atlas's template the mean of its old and its new subjects, without registering the old ones again."""

from dataclasses import replace
from functools import partial

import numpy as np

from atlascore.atlas.assembly import assemble
from atlascore.atlas.stored import Atlas, Manifest
from atlascore.config import Config
from atlascore.evaluation.misfits import misfits
from atlascore.findings import Section
from atlascore.geometry import Grid, Image, Transform
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.image import bounding_box
from atlascore.intake import Entry, MaskOf, Trimmed
from atlascore.io.images.volumes import read_image
from atlascore.io.label_names import LabelName
from atlascore.runner.run import Run
from atlascore.tasks import Deferred, Stored
from atlascore.templates.cohort import STAND_IN, Alignment, Cohort, Subject
from atlascore.templates.newcomers import Template, fit_to
from atlascore.templates.person import by_person
from atlascore.templates.symmetric import evened, recentred

_MARGIN = 2  # Voxels.


def with_new_template(
    old: Atlas,
    template: Template,
    new: list[Entry],
    found: list[Stored[Transform]],
    names: dict[int, LabelName],
    run: Run,
    config: Config,
) -> tuple[Manifest, list[Section]]:
    """Move the space to the mean shape of all subjects, where the atlas allows it, and draft all its files anew."""
    before, grid = old.manifest, template.load()[0].grid
    singles = [replace(old, manifest=before.model_copy(update={"subjects": [subject]})) for subject in old.subjects]
    scans = run.map("Reading the atlas's scans", _scan_of, singles)
    entries = [_entry_of(single, scan) for single, scan in zip(singles, scans, strict=True)] + new
    transforms = run.map("Reading the atlas's transforms", partial(_transform_of, grid), singles) + found

    if before.mean_shape:
        measured = run.map("Measuring the fits", partial(_fit, template, config), list(zip(new, found, strict=True)))
        strays = misfits([subject.fit for subject in old.subjects] + [fit.load() for fit in measured], margin=0.6)
        later = [n for group in by_person([entry.person for entry in entries]) for n in group[1:]]
        cohort = Cohort([entry.subject for entry in entries], grid, 0, (*strays, *later))
        moved = recentred(run, "Shape update", cohort, transforms, symmetric=old.symmetric)
        grid = _grown(template, np.linalg.solve(moved[0].load().matrix, transforms[0].load().matrix))
        grid, transforms = evened(grid, cohort.grid) if old.symmetric else grid, moved
    else:
        run.note("This atlas's space is tied to its target or to its method's maps, so the template keeps its shape.")

    alignment = Alignment(
        transforms, before.description, before.references, flags=before.method_flags, guided=before.guided
    )
    digests = run.digests | {subject.id: subject.sha256 for subject in old.subjects}
    after, sections = assemble(run.draft, entries, digests, grid, alignment, names, run, config)
    built = {subject.id for subject in old.subjects if not subject.added}
    subjects = [subject.model_copy(update={"added": subject.id not in built}) for subject in after.subjects]
    kept = {"settings": before.settings, "mean_shape": before.mean_shape}
    return after.model_copy(update={"subjects": subjects, **kept}), sections


def _scan_of(single: Atlas) -> Trimmed:
    (subject,) = single.subjects
    image, view = single.scan_of(subject), Grid.placed(*subject.view)
    labels = single.labels_of(subject) if subject.labelled else None
    return Trimmed(
        image, labels, single.mask_of(subject), view, subject.window, subject.notes, {}, channels=subject.channels
    )


def _transform_of(grid: Grid, single: Atlas) -> Transform:
    """Read a transform without the rim that saving gave its field, which would otherwise grow with every update."""
    transform = single.to_template(single.subjects[0])
    return transform.within(grid, margin=0) if single.manifest.mean_shape else transform


def _prepared(scan: Stored[Trimmed]) -> Image:
    return scan.load().prepared()


def _entry_of(single: Atlas, scan: Stored[Trimmed]) -> Entry:
    (member,) = single.subjects
    view = Grid.placed(*member.view)
    subject = Subject(
        member.id,
        Deferred(partial(_prepared, scan)),
        MaskOf(scan) if member.masked else None,
        np.eye(4),
        view,
        unlike=member.unlike,
    )
    stand_in = Deferred(partial(read_image, path)) if (path := single.file(STAND_IN, member)).is_file() else None
    grid = subject.image.load().grid
    return Entry(subject, scan, grid, view, member.window, member.labelled, stand_in, member.channels, member.person)


def _fit(template: Template, config: Config, item: tuple[Entry, Stored[Transform]]) -> float:
    return fit_to(template, config.metric, item[0].subject, item[1].load())


def _grown(template: Template, change: np.ndarray) -> Grid:
    """Give the template's grid, with more voxels where the affine map `change` carries its content beyond it."""
    image, core = template.load()
    content = image.grid.cropped(bounding_box((image.voxels > 0.05) & (core.voxels > 0), _MARGIN))
    corners = np.r_[image.grid.corners(), apply_matrix(change, content.corners())]
    # A hair's breadth must not change the grid that the user's own maps lie on.
    indices = np.round(apply_matrix(image.grid.to_index, corners))
    return image.grid.cropped(image.grid.box_around(apply_matrix(image.grid.to_world, indices)))
