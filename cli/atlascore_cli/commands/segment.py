"""`atlascore segment`."""

from pathlib import Path
from typing import Annotated

import typer

import atlascore
from atlascore_cli.display import Outcome
from atlascore_cli.options import Atlas, Channels, Engine, Fusion, Out, Preset, Shared, channels_of

_SCANS = "Image files, DICOM folders, or whole cohorts."


def segment(
    scans: Annotated[list[Path], typer.Argument(metavar="SCAN...", help=_SCANS)],
    *,
    atlas: Atlas,
    out: Out,
    channel: Channels = None,
    fusion: Fusion = None,
    engine: Engine = None,
    preset: Preset = None,
    shared: Shared,
) -> Outcome:
    """Label new scans with an atlas."""
    shared.expect_many_tasks()
    config = shared.config(fusion=fusion, engine=engine, preset=preset)
    result = atlascore.segment(
        scans, atlas, out, channels=channels_of(channel), config=config, progress=shared.progress
    )
    place = Outcome.of_folder("Segmentations", result.folder)
    problems = [f"{name} was not segmented. {cause}" for name, cause in result.failed.items()]
    problems += [f"{name} needs a look. {cause}" for name, cause in result.flagged.items()]
    data = place.data | {"flagged": result.flagged, "failed": result.failed}
    return Outcome(place.text, data, "\n".join(problems) or None)
