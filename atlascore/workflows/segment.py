"""`segment`: label new scans with an atlas."""

import json
import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from atlascore.atlas.correction import NAME, read_correction
from atlascore.atlas.stored import Atlas
from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.fusion.correction import Correction
from atlascore.fusion.effort import is_close_match
from atlascore.intake import inputs_of
from atlascore.io.cohorts.finding import Source, find_scans
from atlascore.io.files import PathLike, atomic, reading
from atlascore.io.labels.surfaces import require_vtk
from atlascore.io.tables import write_csv
from atlascore.report.methods import Methods
from atlascore.report.segment import ScanRow, write_segment_report
from atlascore.runner.run import Run, open_run
from atlascore.segmentation import steps
from atlascore.segmentation.library import Library, dimensions_of, segmenting_config, wanted_labels
from atlascore.segmentation.steps import Outcome
from atlascore.tasks import OnProgress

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


def segment(
    scans: PathLike | Iterable[PathLike],
    atlas: PathLike,
    out: PathLike,
    *,
    config: Config | None = None,
    progress: OnProgress | None = None,
) -> Segmented:
    """Label scans with the atlas in the folder `atlas`, and write the results into the folder `out`, or resume that.

    Each of `scans` is an image file, a DICOM folder, or a cohort. A bad scan does not stop the others: the result names
    it. Raises `InputError` if the atlas or the settings are unfit, or if no scan at all can be read.
    """
    source, folder, notes = Atlas.open(atlas), Path(out), list[str]()
    config = segmenting_config(source, config)
    wanted_labels(source, config)
    if config.segment.surfaces:
        require_vtk()
    correction = _correction(source, config)
    sources = find_scans([scans] if isinstance(scans, str | os.PathLike) else scans, config.input, notes.append)
    inputs = inputs_of(sources) | {"(the atlas)": [source.file("atlas.json"), *[source.file(NAME)] * bool(correction)]}
    with open_run(out, "segment", inputs, config, progress) as run:
        if not run.finished:
            for note in notes:
                run.note(note)
            _segment(sources, source, correction, folder.absolute(), run, config)
    return _read_status(folder)


def _correction(atlas: Atlas, config: Config) -> Correction | None:
    """Read the atlas's correction, if it has one and the settings are those whose errors it knows."""
    suits = config.fusion == "joint" and is_close_match(config)
    if suits and config.segment.correction and atlas.file(NAME).is_file():
        return read_correction(atlas.file(NAME), dimensions_of(atlas))
    return None


def _segment(
    sources: list[Source], atlas: Atlas, correction: Correction | None, out: Path, run: Run, config: Config
) -> None:
    run.expect("Checking the scans", 0.02, len(sources))
    checked = run.map("Checking the scans", partial(steps.problem_with, dimensions_of(atlas), config), sources)
    problems = {source: problem for source, stored in zip(sources, checked, strict=True) if (problem := stored.load())}
    if len(problems) == len(sources):
        raise InputError("\n".join(f"{source.id}: {problem}" for source, problem in problems.items()))
    outcomes = {source.id: _announced(Outcome.failed(source, problem), run) for source, problem in problems.items()}
    sound = [source for source in sources if source not in problems]

    reading_share = 0.15 / (1 + len(sound))
    run.expect("Reading the atlas", reading_share, 2 * len(atlas.labelled) + 3)
    template = run.keep("Reading the template", lambda: (atlas.template(), atlas.core()))
    library = Library.open(atlas, run, config, len(sound))
    batches = library.batches(sound)
    run.plan(template.load()[0].grid.size, len(batches[0]) * library.voters)
    for number, batch in enumerate(batches, 1):
        stage = f"Part {number} of {len(batches)}: " if len(batches) > 1 else ""
        share = (0.97 - reading_share) * len(batch) / len(sound)
        aligning, name = 4 / (4 + library.voters), f"{stage}registering to the template".capitalize()
        run.expect(name, aligning * share, len(batch))
        arrivals = run.map(name, partial(steps.arrive, library, template), batch)
        placed = run.map(f"{stage}choosing subjects".capitalize(), partial(steps.place, library), arrivals)
        scans = list(zip(zip(batch, arrivals, strict=True), placed, strict=True))
        finish = partial(steps.finish, library, correction, out)
        for source, stored in zip(batch, library.vote(run, stage, (1 - aligning) * share, scans, finish), strict=True):
            outcomes[source.id] = _announced(stored.load(), run)
        run.discard([*arrivals, *placed])

    ordered = [outcomes[source.id] for source in sources]
    rows = [outcome.row for outcome in ordered]
    _write_volumes(out / "volumes.csv", ordered, atlas)
    methods = Methods(config, _description(library), fusion=True, corrected=correction is not None)
    write_segment_report(out / "report.html", rows, names=atlas.label_names, methods=methods)
    _write_status(out, rows)


def _announced(outcome: Outcome, run: Run) -> Outcome:
    for note in outcome.row.notes:
        run.note(f"{outcome.row.id}: {note}")
    for problem in outcome.row.problems:
        run.note(f"{outcome.row.id}: {problem}", warning=True)
    return outcome


def _description(library: Library) -> str:
    count = len(library.atlas.labelled)
    text = f"Each scan was registered to the template of an atlas of {count} labelled subjects."
    if library.config.fusion != "single":
        who = "All of them" if library.voters == count else f"The {library.voters} most similar to it"
        text += f" {who} were brought onto the scan through the template."
    return text


def _write_volumes(path: Path, outcomes: Sequence[Outcome], atlas: Atlas) -> None:
    medians = {
        label: float(np.median([subject.volumes[label] for subject in atlas.labelled if label in subject.volumes]))
        for label in {label for subject in atlas.labelled for label in subject.volumes}
    }
    rows = []
    for outcome in outcomes:
        scan = outcome.row
        for label, volume in scan.volumes.items():
            numbers = [scan.percentiles.get(label), medians.get(label), outcome.confidences.get(label)]
            numbers += outcome.boxes.get(label, [None] * len(_BOX_COLUMNS))
            names = [scan.id, label, atlas.label_names[label].name]
            rows.append([*names, _rounded(volume, 8), f"mm{scan.ndim}", *map(_rounded, numbers)])
    write_csv(path, _COLUMNS + _BOX_COLUMNS, rows)


def _rounded(number: float | None, digits: int = 6) -> float | None:
    return None if number is None else float(f"{number:.{digits}g}")


def _write_status(folder: Path, rows: Sequence[ScanRow]) -> None:
    status = {
        "flagged": {row.id: " ".join(row.flags) for row in rows if row.flags},
        "failed": {row.id: row.failure for row in rows if row.failure},
    }
    with atomic(folder / "status.json") as partial:
        partial.write_text(json.dumps(status, indent=1) + "\n", "utf-8")


def _read_status(folder: Path) -> Segmented:
    path = folder / "status.json"
    try:
        with reading(path):
            status = json.loads(path.read_bytes())
        return Segmented(folder, dict(status["flagged"]), dict(status["failed"]))
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Delete it, and run the same command again.") from None
