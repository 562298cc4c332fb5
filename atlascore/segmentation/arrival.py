"""From a scan's file to its place in the atlas."""

from dataclasses import dataclass, replace

import numpy as np

from atlascore.atlas.stored import Member
from atlascore.config import Config
from atlascore.errors import Failure, InputError
from atlascore.fusion.channels import textures_of
from atlascore.fusion.texture import texture_of
from atlascore.geometry import Grid, Image, LabelMap, Transform
from atlascore.geometry.intensity import normalised
from atlascore.guidance.focus import refocus
from atlascore.intake import Trimmed, read_channels, read_trimmed, read_whole
from atlascore.io.cohorts.finding import Source
from atlascore.registration.engines import Engine
from atlascore.registration.moments import blanked
from atlascore.runner.estimates import Size
from atlascore.segmentation.library import SCAN_FAULTS, Library
from atlascore.segmentation.placing import Placed
from atlascore.tasks import Held, Stored
from atlascore.templates.cohort import Subject
from atlascore.templates.newcomers import Template, fit_to, join


@dataclass(frozen=True)
class Arrival:
    """A scan that has been registered to the template."""

    image: Image
    """Prepared."""
    mask: LabelMap | None
    from_template: Transform
    view: Grid
    skewed_grid: Grid | None
    fit: float
    notes: list[str]
    flags: list[str]
    """What was doubtful about its placing."""
    unlike: bool
    """Whether its contrast differs from the atlas's."""


def size_of(ndim: int, config: Config, source: Source) -> Size | Failure:
    """Give a scan's size, or say why its files cannot be segmented with an atlas of `ndim` dimensions."""
    try:
        scan = read_trimmed(source, config)
        read_channels(source, found := scan.view.ndim, config)
    except InputError as error:
        return Failure(str(error))
    cause = f"{source.image} is {found}D, and the atlas is {ndim}D. Choose another atlas."
    return scan.size if found == ndim else Failure(cause)


def arrive(library: Library, source: Source, stand_in: Trimmed | None = None) -> Arrival | Failure:
    """Register a scan, or what stands in for it, to the template, or say why that is impossible."""
    config, held = library.config, Held(library.template.load())
    try:
        scan = stand_in or read_whole(source, config)
        image = scan.prepared(library.detail.load())
        view = None if image.grid.size == scan.view.size else scan.view
        subject = Subject(source.id, Held(image), None if scan.mask is None else Held(scan.mask), np.eye(4), view)
        found = locate(library, held, subject, scan.view)
    except InputError as error:
        return Failure(str(error))
    except SCAN_FAULTS as error:
        cause = f"{source.image} could not be aligned to the template ({str(error) or 'out of memory'})."
        return Failure(f"{cause} Check its size, spacing and content.")
    return replace(found, skewed_grid=scan.skewed_grid, notes=scan.notes + found.notes)


def locate(
    library: Library, template: Template, subject: Subject, view: Grid, start: Transform | None = None
) -> Arrival:
    """Find the map from the template to a scan, good where the structures are, and the scan's fit as a whole."""
    config, metric = library.config, library.atlas.judging(library.config).metric
    whole = join(template, config, subject, start)
    subject, transform = whole.seen(subject), whole.transform
    fit, focus = fit_to(template, metric, subject, transform), library.focus.load()
    if focus and Engine(config).deformable:
        transform = refocus(template, focus, config, subject, transform, quick=start is not None)
    # What the atlas was stripped of would set the scan's range of intensities, and mislead a learned correction.
    image = normalised(blanked(subject.image.load(), whole.mask)) if whole.stripped else subject.image.load()
    return Arrival(image, whole.mask, transform, view, None, fit, whole.notes, whole.flags, whole.unlike)


def place(library: Library, stored: Stored[Arrival | Failure], without: Member | None = None) -> Placed | None:
    """Choose the block to segment, and the subjects to do it with."""
    if isinstance(scan := stored.load(), Failure):
        return None
    region = library.region.load()
    box = region.box_on(scan.image.grid, scan.from_template)
    if not Placed.is_workable(scan.image.grid, box):
        return None
    subjects = library.most_like(region.likeness(scan.image, scan.from_template), without)
    block, levels = blanked(scan.image.cropped(box), scan.mask), region.levels(scan.image, scan.from_template)
    to_template = scan.from_template.inverse().within(block.grid, margin=2)  # It is loaded for every vote.
    textures = texture_of(block), levels, textures_of(block)
    return Placed(scan.image, scan.mask, box, to_template, subjects, *textures, scan.unlike)
