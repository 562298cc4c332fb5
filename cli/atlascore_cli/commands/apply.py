"""`atlascore apply`."""

from pathlib import Path
from typing import Annotated

import typer

import atlascore
from atlascore_cli.display import Outcome
from atlascore_cli.options import Shared

_TRANSFORM = (
    "A transform, named for what it does to images, also when points are moved. Repeat it for a chain, in the order of "
    'antsApplyTransforms. "[FILE,1]" inverts an affine; "[FILE,ras]" or "[FILE,lps]" reads a plain matrix.'
)
_LIKE = "The image whose grid the result takes. Points and meshes need none."
_FILL = "A number or nan, for where the image does not reach. Default: air for a CT, else its plain background, else 0."


def apply(
    image: Annotated[Path, typer.Argument(metavar="INPUT", help="The image, points or mesh to move.")],
    *,
    transform: Annotated[list[str], typer.Option(metavar="FILE", help=_TRANSFORM)],
    like: Annotated[Path | None, typer.Option(metavar="IMAGE", help=_LIKE)] = None,
    out: Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The file to write.")],
    labels: Annotated[bool, typer.Option("--labels", help="INPUT is a label map: keep its values whole.")] = False,
    interpolation: Annotated[
        str | None, typer.Option(metavar="NAME", help="linear (default), nearest or cubic.")
    ] = None,
    fill: Annotated[str | None, typer.Option(metavar="VALUE", help=_FILL)] = None,
    shared: Shared,
) -> Outcome:
    """Move an image, points or a mesh through transforms."""
    config = shared.config(**{"apply.interpolation": interpolation, "apply.fill": fill})
    path = atlascore.apply(image, transform, like, out, labels=labels, config=config, progress=shared.progress)
    return Outcome(f"Image: {path}" if like else f"Moved: {path}", {"path": path})
