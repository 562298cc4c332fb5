"""`atlascore register`."""

from pathlib import Path
from typing import Annotated

import typer

import atlascore
from atlascore_cli.display import Outcome
from atlascore_cli.options import Engine, Out, Preset, Shared

_MASK = "Only its non-zero voxels count."
_INITIAL = "Start from a transform file, or from a table of paired landmarks, in place of the search."
_LABELS = "With both, the report shows their overlap."


def register(
    fixed: Annotated[Path, typer.Argument(metavar="FIXED", help="The image that stays.")],
    moving: Annotated[Path, typer.Argument(metavar="MOVING", help="The image that is brought onto it.")],
    *,
    out: Out,
    fixed_mask: Annotated[Path | None, typer.Option(metavar="FILE", help=f"Mask of FIXED. {_MASK}")] = None,
    moving_mask: Annotated[Path | None, typer.Option(metavar="FILE", help=f"Mask of MOVING. {_MASK}")] = None,
    fixed_labels: Annotated[Path | None, typer.Option(metavar="FILE", help=f"Labels of FIXED. {_LABELS}")] = None,
    moving_labels: Annotated[Path | None, typer.Option(metavar="FILE", help=f"Labels of MOVING. {_LABELS}")] = None,
    initial: Annotated[Path | None, typer.Option(metavar="FILE", help=_INITIAL)] = None,
    engine: Engine = None,
    preset: Preset = None,
    shared: Shared,
) -> Outcome:
    """Register one image to another."""
    config = shared.config(engine=engine, preset=preset)
    folder = atlascore.register(
        fixed,
        moving,
        out,
        fixed_mask=fixed_mask,
        moving_mask=moving_mask,
        fixed_labels=fixed_labels,
        moving_labels=moving_labels,
        initial=initial,
        config=config,
        progress=shared.progress,
    )
    return Outcome.of_folder("Registration", folder)
