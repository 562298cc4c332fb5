"""The templates of an atlas's further channels."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from atlascore.atlas.channel_files import StoredChannel
from atlascore.atlas.members import Warped
from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.findings import Gallery, Picture, Section
from atlascore.geometry import Grid, Image
from atlascore.geometry.intensity import Window
from atlascore.geometry.views import PLANES, section
from atlascore.intake import COARSE, Entry
from atlascore.io.cohorts.sources import Source
from atlascore.tasks import Runner, Stored
from atlascore.wording import some


def remarks_on_use(
    sources: Sequence[Source], config: Config, known: Collection[str] = (), *, building: bool = False
) -> list[str]:
    """Say which of a command's steps ignore the channels. Refuse a weight for a channel that is not even `known`."""
    names = sorted({name for source in sources for name, _ in source.channels})
    if unknown := sorted(set(config.channels.named) - {name.lower() for name in (*names, *known)}):
        have = f"the channels are {some([*known] or names)}" if names or known else "there are no channels"
        raise InputError(f"Setting channels.weights names {some(unknown)}, but {have}. Correct the name.")
    ignoring = [f"Engine {config.engine}"] * (config.engine != "diffeo")
    if building and config.method == "composition":
        ignoring.append("Method composition")
    return [f"{step} aligns by the main scan alone, and not by {some(names)}." for step in ignoring if names]


def weighed(entries: Sequence[Entry], runner: Runner, config: Config) -> Config:
    """Set the weights of coarse channels, where the user has not: a voxel that was interpolated is no new evidence."""
    details = [entry.scan.load().detail for entry in entries if entry.channels]
    weights = []
    for name in sorted({name for own in details for name in own if name.lower() not in config.channels.named}):
        if (detail := np.median([own[name] for own in details if name in own])) < COARSE:
            weights.append(f"{name}={detail:.2g}")
            runner.note(
                f"Channel {name} is coarser than the main scans, so it counts {detail:.2g}. See channels.weights."
            )
    return config.updated({"channels.weights": weights + config.channels.weights}) if weights else config


def write_templates(
    folder: Path, grid: Grid, units: Mapping[str, Window], warped: list[Stored[Warped]], runner: Runner
) -> list[Section]:
    """Average each channel over those who have it, and show the results."""
    pictures = []
    for name, window in units.items():
        sums = runner.sum(f"Averaging channel {name}", partial(_terms, name), warped)
        pictures.append(runner.keep(f"Saving channel {name}", partial(_write, folder, grid, name, window, sums)).load())
    text = "Each further scan was aligned rigidly to its subject's main scan. Each channel has a template_NAME.nii.gz."
    return [Section("Channels", text, [Gallery("Their templates", pictures)])] if pictures else []


def _terms(name: str, stored: Stored[Warped]) -> tuple[np.ndarray, np.ndarray]:
    warped = stored.load()
    if (layer := warped.image.channels.get(name)) is None:
        return np.zeros(warped.covered.shape, np.float32), np.zeros(warped.covered.shape, np.float32)
    covered = warped.covered & layer.known
    return covered.astype(np.float32), layer.voxels * covered


def _write(folder: Path, grid: Grid, name: str, window: Window, sums: Stored[tuple[np.ndarray, ...]]) -> Picture:
    count, total = sums.load()
    mean = total / np.maximum(count, 1)
    StoredChannel.of(grid, mean, count, window).write(folder, "template", name)
    plane = PLANES[int(np.argmin(grid.shape))]
    return section(Image(grid, np.clip(mean, 0, 1)), plane, caption=f"{name}: the mean of {count.max():.0f} subjects")
