"""The files that cover a whole batch of scans: the table of volumes, the report and the status."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlascore.atlas.stored import Atlas
from atlascore.errors import InputError
from atlascore.io.files import atomic, reading
from atlascore.io.tables import write_csv
from atlascore.report.methods import Methods
from atlascore.report.segment import ScanRow, write_segment_report
from atlascore.segmentation.changes import write_changes
from atlascore.segmentation.library import Library
from atlascore.segmentation.outcome import Outcome

_COLUMNS = ["subject", "label", "name", "volume", "unit", "percentile", "atlas_median", "confidence"]
_BOX_COLUMNS = ["box_centre_x", "box_centre_y", "box_centre_z", "box_size_i", "box_size_j", "box_size_k"]


@dataclass(frozen=True)
class Segmented:
    """What `segment` has made. A scan in neither table has its results, and nothing was seen to be wrong with them."""

    folder: Path
    flagged: dict[str, str]
    """By id, why a scan's results are in doubt."""
    failed: dict[str, str]
    """By id, why a scan has no results."""


def write_summary(out: Path, outcomes: Sequence[Outcome], library: Library, *, corrected: bool) -> None:
    """Write them all, the status last."""
    rows = [outcome.row for outcome in outcomes]
    _write_volumes(out / "volumes.csv", outcomes, library.atlas)
    methods = Methods(library.config, _description(library), fusion=True, corrected=corrected)
    names, visits = library.atlas.label_names, [outcome.visit for outcome in outcomes if outcome.visit]
    changes = write_changes(out / "changes.csv", visits, names, f"mm{library.atlas.ndim}")
    write_segment_report(out / "report.html", rows, names=names, methods=methods, sections=changes)
    _write_status(out, rows)


def _description(library: Library) -> str:
    if not (count := len(library.atlas.labelled)):
        return "Each scan was registered to the template of an atlas that holds no subjects."
    text = f"Each scan was registered to the template of an atlas of {count} labelled subjects."
    text += (
        " Labels had guided its alignment."
        if library.atlas.manifest.guided
        else " Its alignment was blind to the labels."
    )
    if library.config.fusion != "single":
        mirrored = " Each also served as its mirror image." * (len(library.exemplars) > count)
        who = "All of them" if library.voters == len(library.exemplars) else f"The {library.voters} most similar to it"
        text += f"{mirrored} {who} were brought onto the scan through the template."
    return text


def _write_volumes(path: Path, outcomes: Sequence[Outcome], atlas: Atlas) -> None:
    cohort = atlas.volumes
    medians = {
        label: float(np.median([volumes[label] for volumes in cohort if label in volumes]))
        for label in {label for volumes in cohort for label in volumes}
    }
    rows = []
    for outcome in outcomes:
        scan = outcome.row
        for label, volume in scan.volumes.items():
            numbers = [scan.percentiles.get(label), medians.get(label), outcome.confidences.get(label)]
            numbers += [*outcome.boxes.get(label, [None] * len(_BOX_COLUMNS)), _rounded(scan.expected.get(label), 3)]
            names = [scan.id, label, atlas.label_names[label].name]
            rows.append([*names, _rounded(volume, 8), f"mm{scan.ndim}", *map(_rounded, numbers)])
    write_csv(path, [*_COLUMNS, *_BOX_COLUMNS, "expected_dice"], rows)


def _rounded(number: float | None, digits: int = 6) -> float | None:
    return None if number is None else float(f"{number:.{digits}g}")


def _write_status(folder: Path, rows: Sequence[ScanRow]) -> None:
    status = {
        "flagged": {row.id: " ".join(row.flags) for row in rows if row.flags},
        "failed": {row.id: row.failure for row in rows if row.failure},
    }
    with atomic(folder / "status.json") as partial:
        partial.write_text(json.dumps(status, indent=1) + "\n", "utf-8")


def read_status(folder: Path) -> Segmented:
    """Read which scans of a finished batch were flagged, and which failed."""
    path = folder / "status.json"
    try:
        with reading(path):
            status = json.loads(path.read_bytes())
        return Segmented(folder, dict(status["flagged"]), dict(status["failed"]))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it, and run the same command again.") from None
