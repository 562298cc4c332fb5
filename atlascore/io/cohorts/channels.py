"""Finding each subject's further scans: its channels."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from pathlib import Path

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.io import archives
from atlascore.io.cohorts import bids, layouts
from atlascore.io.cohorts.remarks import Remarks
from atlascore.io.cohorts.sources import Source, subject_id
from atlascore.io.files import PathLike, folded
from atlascore.wording import some

Channels = Mapping[str, PathLike | None]
"""By name, a folder of scans or one subject's scan. None stands for the cohort's own scans of that name."""

CHANNEL_NAME = r"[A-Za-z0-9][A-Za-z0-9_+-]{0,39}"
"""It becomes part of file names."""


def with_channels(
    sources: list[Source], asked: Channels, settings: InputSettings, remarks: Remarks, usable: Collection[str] | None
) -> list[Source]:
    """Add the `asked` channels to those that a table names.

    `usable` are the channels of an atlas, if the scans are to meet one. Those are taken from a BIDS or nnU-Net folder
    without being asked for, and a table's others are passed over.
    """
    spelled = {name.lower(): name for name in usable or ()}
    found: dict[str, dict[str, Path]] = {name: _siblings(name, sources) for name in usable or ()}
    listed = dict.fromkeys(name for source in sources for name, _ in source.channels)
    if len({name.lower() for name in asked}) < len(asked):
        raise InputError(f"The channels {some(asked)} differ only in letter case. Rename one.")
    for name in [*listed, *asked]:
        if not re.fullmatch(CHANNEL_NAME, name):
            raise InputError(f"{name!r} cannot name a channel. Use up to 40 of a-z, A-Z, 0-9, _, + and -.")
        if usable is not None and name.lower() not in spelled:
            lack = f"The atlas has no channel {name}" + (f", only {some(usable)}" if usable else "")
            if name in asked:
                raise InputError(f"{lack}. Leave it out, or build the atlas with it.")
            remarks.notes.append(f"{lack}, so that column is passed over.")
            continue
        paths = {source.id: path for source in sources for own, path in source.channels if own == name}
        if name in asked:
            paths |= _paths(name, asked[name], sources, settings, remarks)
        found.setdefault(spelled.setdefault(name.lower(), name), {}).update(paths)
    for name, paths in found.items():
        if lacking := [source.id for source in sources if source.id not in paths]:
            remarks.notes.append(f"No channel {name} for {some(lacking)}. Each is handled with the scans that it has.")
    return [
        replace(
            source, channels=tuple((name, found[name][source.id]) for name in sorted(found) if source.id in found[name])
        )
        for source in sources
    ]


def _paths(
    name: str, given: PathLike | None, sources: list[Source], settings: InputSettings, remarks: Remarks
) -> dict[str, Path]:
    if given is None:
        if not (found := _siblings(name, sources)):
            others = sorted({own for source in sources for own, _ in source.siblings})
            choice = f", or one of its own: {some(others, 12)}" if others else ""
            raise InputError(f"The cohort has no further scans named {name}. Give --channel {name}=PATH{choice}.")
        return found
    path = Path(given)
    if not archives.exists(path):
        raise InputError(f"{path}, given for channel {name}, does not exist. Check the path.")
    if bids.is_bids(path):
        scans = bids.bids_sources(path, settings.model_copy(update={"suffix": name}), Remarks())
    elif not (path.is_dir() or archives.is_zip(path)) or layouts.is_one_scan(path):
        if len(sources) > 1:
            raise InputError(
                f"{path}, given for channel {name}, is one scan, and there are {len(sources)} subjects. "
                "Give a folder with a scan for each, named like its main scan."
            )
        return {source.id: path for source in sources}
    elif path.is_dir():
        scans = layouts.folder_sources(path, settings, Remarks(), {})
    else:
        scans = layouts.zipped_sources(path, Remarks())
    return _paired(name, path, scans, sources, remarks)


def _paired(name: str, folder: Path, scans: list[Source], sources: list[Source], remarks: Remarks) -> dict[str, Path]:
    """Match by id or else by the main scan's name. The channel's name may follow, as in s01_t2."""
    found: dict[str, Path] = {}
    for source in sources:
        own = [folded(word) for word in (source.id, subject_id(source.image))]
        for wanted in [f"{word}{joint}{folded(name)}" for word in own for joint in "_-."] + own:
            matches = [scan.image for scan in scans if folded(scan.id) == wanted]
            if match := remarks.only_one(matches, source.id, f"channel {name}"):
                found[source.id] = match
                break
    if sources and not found:
        remarks.problems.append(
            f"No scan in {folder}, given for channel {name}, is named after a subject: it holds "
            f"{some([scan.id for scan in scans], 3) or 'none'}, and the subjects are "
            f"{some([source.id for source in sources], 3)}. Name each as its main scan, or use a table."
        )
    return found


def _siblings(name: str, sources: list[Source]) -> dict[str, Path]:
    """Find a BIDS suffix, or an nnU-Net channel by its name or number."""

    def is_it(own: str, path: Path) -> bool:
        return own.lower() == name.lower() or (name.isdecimal() and subject_id(path).endswith(f"_{int(name):04d}"))

    return {source.id: path for source in sources for own, path in source.siblings if is_it(own, path)}
