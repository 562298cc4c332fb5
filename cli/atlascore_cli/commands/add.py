"""`atlascore add`."""

from typing import Annotated

import typer

import atlascore
from atlascore_cli.display import Outcome
from atlascore_cli.options import Atlas, Channels, Cohort, Labels, Masks, Shared, channels_of


def add(
    cohort: Cohort,
    *,
    atlas: Atlas,
    labels: Labels = None,
    masks: Masks = None,
    channel: Channels = None,
    update_template: Annotated[
        bool, typer.Option("--update-template", help="Let the new subjects change the template too.")
    ] = False,
    shared: Shared,
) -> Outcome:
    """Bring new subjects into an atlas."""
    folder = atlascore.add(
        cohort,
        atlas,
        labels=labels,
        masks=masks,
        channels=channels_of(channel),
        update_template=update_template,
        config=shared.config(),
        progress=shared.progress,
    )
    return Outcome.of_folder("Atlas", folder)
