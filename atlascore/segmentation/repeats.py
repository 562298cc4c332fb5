"""Segmenting a person's repeated scans: their template is segmented, and its labels are carried to each scan.

So the scans share their errors. A volume is the template's own times the Jacobian of the map to the scan, since a
change of a few percent moves an outline by far less than a voxel, which no count of voxels would show.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from atlascore.atlas.members import log_jacobian
from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.overlap import label_boxes
from atlascore.geometry import Grid, Transform, resample, resample_labels
from atlascore.geometry.grid import Box
from atlascore.intake import Trimmed, read_whole
from atlascore.io.cohorts.sources import Source
from atlascore.segmentation import checks
from atlascore.segmentation.arrival import Arrival
from atlascore.segmentation.changes import Visit
from atlascore.segmentation.files import Drawn, on_view, write_segmented
from atlascore.segmentation.library import SCAN_FAULTS, Library
from atlascore.segmentation.outcome import Outcome, measure
from atlascore.segmentation.placing import Placed
from atlascore.tasks import Runner, Stored
from atlascore.templates.person import by_person
from atlascore.visits import Joined, join_visits, subject_of

_Repeats = tuple[Joined, list[Trimmed]]
_MARGIN = 2  # Voxels.


@dataclass(frozen=True)
class Case:
    """What is segmented in one go: a scan, or the template of a person's scans."""

    sources: list[Source]
    repeats: Stored[_Repeats | None] | None = None
    flags: tuple[str, ...] = ()

    def template(self) -> Trimmed | None:
        """Fetch the person's template, if the case is one."""
        return found[0].scan if self.repeats and (found := self.repeats.load()) else None


def people_among(sources: Sequence[Source]) -> list[list[Source]]:
    """Group scans by who they are of."""
    return [[sources[place] for place in group] for group in by_person([source.person for source in sources])]


def cases_of(people: Sequence[list[Source]], runner: Runner, stage: str, config: Config) -> list[Case]:
    """Join the scans of those who have several. Scans that cannot be joined are cases of their own, and flagged."""
    several = [sources for sources in people if len(sources) > 1]
    found, cases = iter(runner.map(stage, partial(_join, config), several) if several else []), []
    for sources in people:
        if len(sources) == 1:
            cases.append(Case(sources))
            continue
        person, repeats = sources[0].person, (stored := next(found)).load()
        flags = tuple(repeats[0].doubts(person) if repeats else [f"The scans of {person} could not be joined."])
        cases += (
            [Case(sources, stored, flags)]
            if repeats and repeats[0].holds
            else [Case([s], None, flags) for s in sources]
        )
    return cases


def finish_visits(
    library: Library, out: Path, case: Case, arrival: Arrival, scan: Placed, drawn: Drawn
) -> list[Outcome]:
    """Write and measure each of a person's scans, from what was `drawn` on their template."""
    repeats = case.repeats and case.repeats.load()
    assert repeats
    transforms, visits, atlas = repeats[0].midway.transforms, repeats[1], library.atlas
    seen = [subject_of(own).on(scan.grid, transform)[1] for own, transform in zip(visits, transforms, strict=True)]
    everywhere, outcomes = np.logical_and.reduce(seen), []
    for source, own, transform, covered in zip(case.sources, visits, transforms, seen, strict=True):
        image, from_template = own.prepared(), arrival.from_template.then(transform)
        placed = replace(scan, image=image, box=image.grid.clipped(_box_on(image.grid, scan.grid, transform)))
        if not Placed.is_workable(image.grid, placed.box):
            outcomes.append(
                Outcome.failed(source, f"{source.image} covers none of the structures. Check what it shows.")
            )
            continue
        carried = _carried(drawn, transform, placed.grid, own.view, library.config)
        flags = write_segmented(out / source.id, source, carried, atlas.label_names, own.skewed_grid, library.config)
        here = replace(arrival, from_template=from_template, view=own.view, notes=own.notes + arrival.notes)
        outcome = measure(library, source.id, here, placed, carried, [*case.flags, *flags])
        sizes = np.exp(log_jacobian(transform, scan.grid).voxels) * scan.grid.voxel_volume
        volumes, shared = (
            _totals(drawn.found.voxels, sizes * where, library.wanted) for where in (covered, everywhere)
        )
        percentiles = checks.percentiles(volumes, atlas.volumes if atlas.has_cohort else [])
        row = replace(outcome.row, volumes=volumes, percentiles=percentiles)
        whole = _totals(drawn.found.voxels, sizes, library.wanted)
        outcomes.append(replace(outcome, row=row, visit=Visit(source.id, str(source.person), shared, whole)))
    return outcomes


def finish_alone(case: Case, outcome: Outcome) -> Outcome:
    """Let a scan that could not be joined to its person's others be compared with them by its own labels."""
    source, volumes = case.sources[0], dict(outcome.row.volumes)
    return replace(outcome, visit=Visit(source.id, str(source.person), volumes, volumes)) if case.flags else outcome


def _join(config: Config, sources: list[Source]) -> _Repeats | None:
    try:
        scans = [read_whole(source, config) for source in sources]
        return join_visits(scans), scans
    except (InputError, *SCAN_FAULTS):
        return None


def _box_on(grid: Grid, block: Grid, transform: Transform) -> Box:
    return grid.box_around(transform.points(block.corners()), _MARGIN)


def _carried(drawn: Drawn, transform: Transform, block: Grid, view: Grid, config: Config) -> Drawn:
    back = transform.inverse()
    found = resample_labels(drawn.found, block, back)
    labels = on_view(found, view)
    extents = boxes = label_boxes(labels)
    if config.segment.boxes != "fused":
        corners = {value: drawn.labels.grid.cropped(box).corners() for value, box in drawn.boxes.items()}
        boxes = {value: view.box_around(transform.points(points)) for value, points in corners.items()}
    confidence = resample(drawn.confidence, block, back, outside=1)
    return replace(drawn, found=found, confidence=confidence, labels=labels, extents=extents, boxes=boxes)


def _totals(labels: np.ndarray, sizes: np.ndarray, wanted: list[int]) -> dict[int, float]:
    inside = labels > 0
    sums = np.bincount(np.searchsorted(wanted, labels[inside]), sizes[inside], len(wanted))
    return dict(zip(wanted, sums.tolist(), strict=True))
