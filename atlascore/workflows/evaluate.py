"""Evaluate: how good are these labels, this atlas, this registration, or these raters?"""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.summary import Assessment
from atlascore.findings import Table
from atlascore.io.files import PathLike, atomic
from atlascore.io.in_memory import FolderLike, ImageLike, taking_images
from atlascore.io.tables import TABLE_EXTENSIONS, write_csv
from atlascore.report.page import write_report
from atlascore.runner.run import Run, open_run
from atlascore.tasks import OnProgress


@dataclass(frozen=True)
class Evaluation:
    """Where the tables and the report are, and the headline figures."""

    folder: Path
    summary: dict[str, float | None]
    """As in summary.json, such as `summary["dice"]`. None is undefined."""


class _Study(Protocol):
    """One kind of evaluation. Making it finds its files; the work waits until the output folder is locked."""

    title: str
    inputs: dict[str, list[Path]]

    def assess(self, runner: Run) -> Assessment: ...


@taking_images
def evaluate(
    found: FolderLike,
    truth: FolderLike | None,
    out: PathLike,
    *,
    fixed_labels: ImageLike | None = None,
    moving_labels: ImageLike | None = None,
    config: Config | None = None,
    progress: OnProgress | None = None,
) -> Evaluation:
    """Measure `found`, and write tables, summary.json and report.html into the folder `out`.

    - A label map, a folder of them, or a folder that `segment` wrote: `truth` holds the true labels, named alike.
    - An atlas: `truth` is None, or a folder of other labels of its subjects. Gives the agreement of the aligned labels
      and, with the setting `evaluate.leave_one_out`, the accuracy of segmenting each subject from the others.
    - A folder that `register` wrote: `truth` is the fixed image. With `fixed_labels` and `moving_labels`, the moving
      labels are carried over and scored as well.
    - A CSV table of volumes by raters and by an automatic method: `truth` is None.

    Raises `InputError` for input that the user can fix.
    """
    config, folder = config or Config(), Path(out)
    given = (None if path is None else Path(path) for path in (truth, fixed_labels, moving_labels))
    study = _study(Path(found), folder, config, *given)
    names = {"label names": [Path(config.input.label_names)]} if config.input.label_names else {}
    with open_run(folder, "evaluate", study.inputs | names, config, progress) as run:
        if not run.finished:
            assessment = study.assess(run)
            for sentence in assessment.attention:
                run.note(sentence, warning=True)
            _write(folder, study.title, assessment)
    try:
        return Evaluation(folder, json.loads((folder / "summary.json").read_bytes()))
    except ValueError:
        raise InputError(f"{folder / 'summary.json'} is damaged. Move it away, and run the command again.") from None


def _study(
    found: Path, out: Path, config: Config, truth: Path | None, fixed_labels: Path | None, moving_labels: Path | None
) -> _Study:
    """Tell the kind of evaluation from `found`, and import that kind alone."""
    if not found.exists():
        raise InputError(f"{found} does not exist. Check the path.")
    atlas, registration = (found / "atlas.json").is_file(), any(found.glob("to_fixed.*"))
    if config.evaluate.leave_one_out and not atlas:
        raise InputError(
            f"Leave-one-out needs an atlas, and {found} has no atlas.json. Give a folder that build wrote."
        )
    if (fixed_labels or moving_labels) and not registration:
        raise InputError(f"Fixed and moving labels check a registration, but {found} is no folder that register wrote.")
    if atlas:
        from atlascore.scoring.atlases import AtlasStudy

        return AtlasStudy(found, truth, config)
    if found.is_file() and found.suffix.lower() in TABLE_EXTENSIONS:
        from atlascore.scoring.raters import RaterStudy

        if truth is not None:
            raise InputError(
                f"{found} is a table, which is evaluated alone. Put all volumes into it, and omit {truth}."
            )
        return RaterStudy(found, config)
    if truth is None:
        wanted = "fixed image" if registration else "true labels"
        raise InputError(f"{found} is neither an atlas nor a CSV table. Give the {wanted} as well, as TRUTH.")
    if registration:
        from atlascore.scoring.registrations import RegistrationStudy

        return RegistrationStudy(found, truth, (fixed_labels, moving_labels), out, config)
    from atlascore.scoring.labels import LabelComparison

    return LabelComparison(found, truth, config)


def _write(folder: Path, title: str, assessment: Assessment) -> None:
    shown = [part for section in assessment.sections for part in section.parts if isinstance(part, Table)]
    for table in shown + assessment.tables:
        if table.file:
            rows = ([f"{cell:.7g}" if isinstance(cell, float) else cell for cell in row] for row in table.rows)
            write_csv(folder / table.file, table.columns, rows)
    write_report(folder / "report.html", title, assessment.sections, attention=assessment.attention)
    with atomic(folder / "summary.json") as partial:
        partial.write_text(json.dumps(assessment.figures, indent=2, allow_nan=False) + "\n", "utf-8")
