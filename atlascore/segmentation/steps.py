"""One scan's way through `segment`: from its file to its place in the atlas, and from its votes to its outcome."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.overlap import label_boxes
from atlascore.fusion.correction import Correction
from atlascore.fusion.methods import fuse
from atlascore.fusion.votes import Fused, Vote, confidence_in, decode
from atlascore.geometry import Grid, Image, LabelMap, Transform, resample, resample_labels
from atlascore.geometry.grid import Box
from atlascore.intake import corrected, read_trimmed
from atlascore.io.cohorts.finding import Source
from atlascore.io.cohorts.sources import without_paths
from atlascore.io.images.volumes import read_image
from atlascore.io.labels.slicer_outputs import box_in_world
from atlascore.report.previews import labelled_preview
from atlascore.report.segment import ScanRow
from atlascore.segmentation import checks
from atlascore.segmentation.carrying import trusted
from atlascore.segmentation.files import write_segmented
from atlascore.segmentation.library import SCAN_FAULTS, Library, dimensions_of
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


@dataclass(frozen=True)
class Outcome:
    """What became of a scan. The tables are by label."""

    row: ScanRow
    confidences: dict[int, float]
    boxes: dict[int, list[float]]
    """Centre and sides."""

    @classmethod
    def failed(cls, source: Source, cause: str) -> "Outcome":
        """Record that there is no result."""
        return cls(ScanRow(source.id, failure=without_paths(cause, source)), {}, {})


def problem_with(ndim: int, config: Config, source: Source) -> str | None:
    """Say why a scan cannot be segmented with an atlas of `ndim` dimensions, if its file shows that."""
    try:
        found = read_trimmed(source, config).view.ndim
    except InputError as error:
        return str(error)
    return None if found == ndim else f"{source.image} is {found}D, and the atlas is {ndim}D. Choose another atlas."


def arrive(library: Library, template: Template, source: Source) -> Arrival | str:
    """Register a scan to the template, or say why that is impossible."""
    config, held = library.config, Held(template.load())
    try:
        scan = corrected(read_trimmed(source, config), config)
        image = scan.prepared()
        view = None if image.grid.size == scan.view.size else scan.view
        subject = Subject(source.id, Held(image), None if scan.mask is None else Held(scan.mask), np.eye(4), view)
        metric = library.atlas.judging(config).metric
        transform = join(held, float(np.median(_fits(library))), metric, config, subject)
        fit = fit_to(held, metric, subject, transform)
    except InputError as error:
        return str(error)
    except SCAN_FAULTS as error:
        cause = str(error) or "out of memory"
        return f"{source.image} could not be aligned to the template ({cause}). Check its size, spacing and content."
    return Arrival(image, scan.mask, transform, scan.view, scan.skewed_grid, fit, scan.notes)


def place(library: Library, stored: Stored[Arrival | str]) -> Placed | None:
    """Choose the block to segment, and the subjects to do it with."""
    if isinstance(scan := stored.load(), str):
        return None
    region = library.region.load()
    box = region.box_on(scan.image.grid, scan.from_template)
    if not Placed.is_workable(scan.image.grid, box):
        return None
    subjects = library.most_like(region.likeness(scan.image, scan.from_template))
    return Placed.of(scan.image, scan.mask, box, scan.from_template.inverse(), subjects)


def finish(
    library: Library,
    correction: Correction | None,
    out: Path,
    item: tuple[tuple[Source, Stored[Arrival | str]], Stored[Placed | None], list[Stored[Vote | None]]],
) -> Outcome:
    """Fuse a scan's votes, measure and judge the result, and write its files."""
    (source, stored), placed, handles = item
    arrival, scan = stored.load(), placed.load()
    if isinstance(arrival, str):
        return Outcome.failed(source, arrival)
    if scan is None:
        cause = f"{source.image}, once aligned to the template, covers none of the structures. Check what it shows."
        return Outcome.failed(source, cause)
    try:
        return _outcome(library, correction, out, source, arrival, scan, handles)
    except SCAN_FAULTS as error:
        cause = f"{source.image} could not be segmented ({str(error) or 'out of memory'}). Check its size and spacing."
        return Outcome.failed(source, cause)


def _outcome(
    library: Library,
    correction: Correction | None,
    out: Path,
    source: Source,
    arrival: Arrival,
    scan: Placed,
    handles: list[Stored[Vote | None]],
) -> Outcome:
    votes, notes = _trusted(library, scan, handles)
    fused = _fused(library, correction, scan, votes)
    found = LabelMap(scan.grid, decode(fused.codes[0], library.values, library.wanted))
    sure = confidence_in(fused, library.values, library.wanted)
    labels = resample_labels(found, arrival.view, linear=False)
    extents = label_boxes(labels)
    boxes = extents if library.config.segment.boxes == "fused" else _boxes_by_rule(library, scan, votes, arrival.view)
    confidence, names = Image(scan.grid, sure), library.atlas.label_names
    flags = write_segmented(
        out / source.id, source, labels, confidence, extents, boxes, names, arrival.skewed_grid, library.config
    )

    counts, subjects = found.counts(), library.atlas.labelled
    volumes = {value: counts.get(value, 0) * arrival.view.voxel_volume for value in library.wanted}
    cohort = [subject.volumes for subject in subjects]
    covered = library.region.load().share_within(arrival.view, arrival.from_template)
    flags += checks.doubts(arrival.fit, _fits(library), covered, volumes, cohort, library.atlas.judging(library.config))
    inside = found.voxels > 0
    sums = np.bincount(fused.codes[0][inside], sure[inside], len(library.values) + 2)[2:]
    row = ScanRow(
        source.id,
        arrival.fit,
        float(sure[inside].mean()) if counts else None,
        flags,
        preview=labelled_preview(scan.block(), found, names, confidence),
        volumes=volumes,
        percentiles=checks.percentiles(volumes, cohort),
        notes=arrival.notes + notes,
        ndim=dimensions_of(library.atlas),
    )
    confidences = {value: float(sums[n] / counts[value]) for n, value in enumerate(library.values) if value in counts}
    places = {value: np.concatenate(box_in_world(arrival.view, box)).tolist() for value, box in boxes.items()}
    return Outcome(row, confidences, places)


def _fits(library: Library) -> list[float]:
    """Give the fits of the atlas's subjects, without the flagged ones, which would excuse any scan."""
    subjects = library.atlas.subjects
    return [subject.fit for subject in subjects if not subject.flags] or [subject.fit for subject in subjects]


def _trusted(library: Library, scan: Placed, handles: list[Stored[Vote | None]]) -> tuple[list[Vote], list[str]]:
    votes = trusted(handle.load() for handle in handles)
    if not votes:
        raise ValueError("no atlas subject could be registered to it")
    names = ", ".join(library.atlas.labelled[scan.subjects[n]].id for n in range(len(handles)) if n not in votes)
    notes = [f"Atlas subjects left out, since they fit this scan far worse than the others: {names}."] if names else []
    return list(votes.values()), notes


def _fused(library: Library, correction: Correction | None, scan: Placed, votes: list[Vote]) -> Fused:
    fused = fuse(scan.grid, scan.texture, votes, library.config)
    if library.config.fusion == "single":  # One voter is always sure, so take the subjects' agreement on the template.
        agreement = resample(read_image(library.atlas.file("probability.nii.gz")), scan.grid, scan.to_template)
        return replace(fused, shares=fused.shares * agreement.voxels)
    if correction is None:
        return library.settled(fused, scan.grid)
    return correction.apply(scan.grid, scan.texture, fused, library.values)


def _boxes_by_rule(library: Library, scan: Placed, votes: list[Vote], view: Grid) -> dict[int, Box]:
    from atlascore.fusion.boxes import consolidate_boxes

    rule = library.config.segment.boxes
    assert rule != "fused"
    carried = [LabelMap(scan.grid, decode(vote.codes, library.values, library.wanted)) for vote in votes]
    boxes = consolidate_boxes(rule, carried, [vote.difference for vote in votes])
    return {value: view.box_around(scan.grid.cropped(box).corners()) for value, box in boxes.items()}
