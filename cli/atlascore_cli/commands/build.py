"""`atlascore build`."""

import atlascore
from atlascore_cli.display import Outcome
from atlascore_cli.options import Channels, Cohort, Engine, Labels, Masks, Method, Out, Preset, Shared, channels_of


def build(
    cohort: Cohort,
    *,
    out: Out,
    labels: Labels = None,
    masks: Masks = None,
    channel: Channels = None,
    method: Method = None,
    engine: Engine = None,
    preset: Preset = None,
    shared: Shared,
) -> Outcome:
    """Build an atlas from a cohort of scans, or from one template with --labels FILE."""
    shared.expect_many_tasks()
    config = shared.config(method=method, engine=engine, preset=preset)
    folder = atlascore.build(
        cohort, out, labels=labels, masks=masks, channels=channels_of(channel), config=config, progress=shared.progress
    )
    return Outcome.of_folder("Atlas", folder)
