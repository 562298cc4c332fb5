"""`atlascore export`."""

from pathlib import Path
from typing import Annotated

import typer

import atlascore
from atlascore_cli.display import Outcome
from atlascore_cli.options import Out, Shared


def export(
    atlas: Annotated[Path, typer.Argument(metavar="ATLAS", help="Folder of a built atlas.")],
    *,
    out: Out,
    shared: Shared,
) -> Outcome:
    """Write an atlas to share, without any subject's scan or id."""
    return Outcome.of_folder("Atlas", atlascore.export(atlas, out, config=shared.config(), progress=shared.progress))
