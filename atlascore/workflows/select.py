"""`select`: rank a cohort's subjects as targets for an atlas."""

from functools import partial
from pathlib import Path

import numpy as np

from atlascore.config import Config
from atlascore.intake import aligned_cohort, inputs_of, take_in
from atlascore.io.cohorts.finding import find_cohort
from atlascore.io.files import PathLike
from atlascore.io.in_memory import CohortLike, FolderLike, taking_images
from atlascore.io.tables import write_csv
from atlascore.registration.engines import Engine
from atlascore.report.methods import Methods
from atlascore.report.page import write_report
from atlascore.runner.estimates import of_registering
from atlascore.runner.run import open_run
from atlascore.selection.ranking import REFERENCE, Selection, check_selectable, description, select_target
from atlascore.selection.sections import selection_sections
from atlascore.tasks import OnProgress


@taking_images
def select(
    cohort: CohortLike,
    out: PathLike,
    *,
    masks: FolderLike | None = None,
    config: Config | None = None,
    progress: OnProgress | None = None,
) -> Path:
    """Rank the subjects by closeness to the cohort's mean geometry, and give the folder `out`.

    It holds `ranking.csv` with the best target first, `distances.csv` and `report.html`.
    """
    config, notes = config or Config(), list[str]()
    sources = find_cohort(cohort, masks=masks, settings=config.input, on_note=notes.append, labelled=False)
    check_selectable(len(sources), Engine(config))
    with open_run(out, "select", inputs_of(sources), config, progress) as run:
        if run.finished:
            return Path(out)
        for note in notes:
            run.note(note)
        entries = take_in(sources, run, config)
        run.plan(of_registering(max(entry.grid.size for entry in entries), len(entries)))
        selection, _ = select_target(aligned_cohort(entries, run, config), Engine(config), run, config, share=0.81)
        for subject, flag in selection.flags.items():
            run.note(f"{subject}: {flag}", warning=True)
        run.expect("Writing the report", 0.01, 1)
        run.keep("Writing the report", partial(_write, Path(out), selection, config))
    return Path(out)


def _write(folder: Path, selection: Selection, config: Config) -> None:
    ids, from_mean = selection.ids, selection.from_mean.tolist()
    write_csv(folder / "ranking.csv", ["subject", "distance"], [[ids[at], from_mean[at]] for at in selection.order])
    distances = [[None if np.isnan(value) else value for value in row] for row in selection.measured.tolist()]
    write_csv(folder / "distances.csv", ["subject", *ids], [[n, *row] for n, row in zip(ids, distances, strict=True)])
    write_report(
        folder / "report.html",
        "Target selection",
        selection_sections(selection),
        summary=f"The least biased target among {len(ids)} subjects is {ids[selection.order[0]]}.",
        attention=[f"{subject}: {flag}" for subject, flag in selection.flags.items()],
        methods=Methods(config, description(selection, config), [REFERENCE]),
    )
