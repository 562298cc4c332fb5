"""What is made of a scan's fused labels: they are drawn on its own grid, measured and judged."""

from dataclasses import dataclass

import numpy as np

from atlascore.evaluation.overlap import label_boxes
from atlascore.fusion.votes import Vote, confidence_in, decode
from atlascore.geometry import Grid, Image, LabelMap
from atlascore.geometry.content import field_of_view
from atlascore.geometry.grid import Box
from atlascore.io.cohorts.finding import Source
from atlascore.io.cohorts.sources import without_paths
from atlascore.io.labels.likeness import LIKE_LABELS
from atlascore.io.labels.slicer_outputs import box_in_world
from atlascore.registration.engines import for_contrast
from atlascore.report.previews import labelled_preview
from atlascore.report.segment import ScanRow
from atlascore.segmentation import checks
from atlascore.segmentation.arrival import Arrival
from atlascore.segmentation.changes import Visit
from atlascore.segmentation.deciding import Decision
from atlascore.segmentation.files import Drawn, on_view
from atlascore.segmentation.library import Library
from atlascore.segmentation.placing import Placed


@dataclass(frozen=True)
class Outcome:
    """What became of a scan. The tables are by label."""

    row: ScanRow
    confidences: dict[int, float]
    boxes: dict[int, list[float]]
    """Centre and sides."""
    visit: Visit | None = None
    """For one of a person's several scans."""

    @classmethod
    def failed(cls, source: Source, cause: str) -> "Outcome":
        """Record that there is no result."""
        return cls(ScanRow(source.id, failure=without_paths(cause, source)), {}, {})


def draw(library: Library, arrival: Arrival, scan: Placed, votes: list[Vote], decision: Decision) -> Drawn:
    """Give the labels on the scan's own grid, with their confidence and boxes."""
    fused = decision.fused
    found = LabelMap(scan.grid, decode(fused.codes[0], library.values, library.wanted))
    labels = on_view(found, arrival.view)
    extents = label_boxes(labels)
    boxes = extents if library.config.segment.boxes == "fused" else _boxes_by_rule(library, scan, votes, arrival.view)
    return Drawn(
        found,
        Image(scan.grid, confidence_in(fused, library.values, library.wanted)),
        labels,
        extents,
        boxes,
        decision.expected,
    )


def measure(library: Library, name: str, arrival: Arrival, scan: Placed, drawn: Drawn, flags: list[str]) -> Outcome:
    """Measure the structures, and add to `flags` whatever sets the scan apart from the atlas's subjects."""
    atlas, counts, inside = library.atlas, drawn.found.counts(), drawn.found.voxels > 0
    written = drawn.labels.counts()
    volumes = {value: written.get(value, 0) * arrival.view.voxel_volume for value in library.wanted}
    cohort, sure = atlas.volumes, drawn.confidence.voxels[inside]
    covered = library.region.load().share_within(field_of_view(arrival.image, arrival.view), arrival.from_template)
    is_flat_usual = library.config.input.flat_scans or any(LIKE_LABELS in subject.notes for subject in atlas.subjects)
    flags = [LIKE_LABELS] * (LIKE_LABELS in arrival.notes and not is_flat_usual) + arrival.flags + flags
    judging = for_contrast(atlas.judging(library.config), unlike=arrival.unlike)
    row = ScanRow(
        name,
        arrival.fit,
        float(sure.mean()) if counts and atlas.has_cohort else None,
        flags + checks.doubts(arrival.fit, library.fits, covered, volumes, cohort, judging),
        preview=labelled_preview(scan.block(), drawn.found, atlas.label_names, drawn.confidence),
        volumes=volumes,
        percentiles=checks.percentiles(volumes, cohort if atlas.has_cohort else []),
        notes=[note for note in arrival.notes if note not in flags],
        ndim=atlas.ndim,
        expected={value: dice for value, dice in drawn.expected.items() if value in volumes},
    )
    sums = np.bincount(np.searchsorted(library.wanted, drawn.found.voxels[inside]), sure)
    confidences = {value: float(sums[n] / counts[value]) for n, value in enumerate(library.wanted) if value in counts}
    places = {value: np.concatenate(box_in_world(arrival.view, box)).tolist() for value, box in drawn.boxes.items()}
    return Outcome(row, confidences if atlas.has_cohort else {}, places)


def _boxes_by_rule(library: Library, scan: Placed, votes: list[Vote], view: Grid) -> dict[int, Box]:
    from atlascore.fusion.boxes import consolidate_boxes

    rule = library.config.segment.boxes
    assert rule != "fused"
    carried = [LabelMap(scan.grid, decode(vote.codes, library.values, library.wanted)) for vote in votes]
    boxes = consolidate_boxes(rule, carried, [vote.difference for vote in votes])
    return {value: view.box_around(scan.grid.cropped(box).corners()) for value, box in boxes.items()}
