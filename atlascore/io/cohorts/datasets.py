"""Data sets laid out as the Decathlon's and nnU-Net's: their folders, their channels and their dataset.json."""

import json
import re
from collections import defaultdict
from dataclasses import replace
from pathlib import Path

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.io.cohorts.remarks import Remarks
from atlascore.io.cohorts.sources import Source, subject_id
from atlascore.io.files import entries
from atlascore.io.images.volumes import extension
from atlascore.io.label_names import LabelName, default_colour
from atlascore.io.tables import read_text
from atlascore.wording import some

_CHANNEL = re.compile(r"(.+)_(\d{4})")
_DATASETS = (("imagesTr", "labelsTr"), ("images", "labels"))


def dataset_folders(folder: Path, *, scans: bool = False) -> tuple[Path, Path | None]:
    """Give the folders of images and labels if `folder` is the root of a data set, or else `folder` itself.

    With `scans`, the test images are preferred to the training images.
    """
    if scans and (folder / "imagesTs").is_dir():
        return folder / "imagesTs", None
    for images, labels in _DATASETS:
        if (folder / images).is_dir() and (images == "imagesTr" or not any(map(extension, entries(folder)))):
            return folder / images, folder / labels if (folder / labels).is_dir() else None
    return folder, None


def dataset_label_names(path: Path) -> dict[int, LabelName]:
    """Read dataset.json, where Decathlon maps values to names and nnU-Net 2 maps names to values."""
    try:
        labels = json.loads(read_text(path)).get("labels", {})
        pairs = [
            (key, name) if key.isdecimal() and isinstance(name, str) else (name, key) for key, name in labels.items()
        ]
        # A list of several values is a region that nnU-Net forms from labels, not a label.
        pairs = [(value[0] if isinstance(value, list) and len(value) == 1 else value, name) for value, name in pairs]
        names = {int(value): name for value, name in pairs if not isinstance(value, list)}
    except (ValueError, TypeError, AttributeError, RecursionError) as error:
        raise InputError(
            f"{path} does not list labels as Decathlon or nnU-Net do: {error}. Correct the file."
        ) from None
    return {value: LabelName(name, default_colour(value)) for value, name in names.items() if value > 0}


def one_channel(
    folder: Path, sources: list[Source], settings: InputSettings, remarks: Remarks, others: list[Path]
) -> list[Source]:
    """Drop nnU-Net's channel suffix, without mistaking subjects numbered 0000, 0001, ... for channels."""
    channels: dict[str, dict[int, Source]] = defaultdict(dict)
    for source in sources:
        if not (found := _CHANNEL.fullmatch(source.id)) or int(found[2]) in channels[found[1]]:
            return sources
        channels[found[1]][int(found[2])] = source
    if not sources or not all(0 in files for files in channels.values()):
        return sources
    labelled = {subject_id(path) for other in others if other.is_dir() for path in entries(other)}
    count = max(map(len, channels.values()))
    conventional = folder.resolve().name.startswith("imagesT") and (len(channels) > 1 or count == 1)
    if not (conventional or labelled & set(channels) or (count == 1 and len(channels) > 1)):
        return sources
    if count > 1 and labelled & {source.id for source in sources}:
        return sources
    wanted = settings.channel or 0
    names = _channel_names(folder.parent / "dataset.json") if count > 1 else {}
    if count > 1 and settings.channel is None:
        remarks.notes.append(
            f"{folder} has {count} channels. Channel 0 is the main scan; the setting input.channel chooses. "
            f"To build an atlas with others too, name them, as in --channel {names.get(1, 1)}."
        )
    if lacking := [name for name, files in channels.items() if wanted not in files]:
        remarks.problems.append(f"{folder} has no channel {wanted} for {some(lacking)}. Change input.channel.")
    return [
        replace(
            files[wanted], id=name, siblings=tuple((names.get(n, str(n)), files[n].image) for n in files if n != wanted)
        )
        for name, files in channels.items()
        if wanted in files
    ]


def _channel_names(path: Path) -> dict[int, str]:
    """Read what dataset.json calls the channels. Where that is missing or unclear, they go by number."""
    try:
        content = json.loads(read_text(path))
        listed = content.get("channel_names") or content["modality"]
        names = {int(key): re.sub(r"[^A-Za-z0-9+-]+", "_", name).strip("_") for key, name in listed.items()}
    except (InputError, ValueError, TypeError, KeyError, AttributeError, RecursionError):
        return {}
    return names if all(names.values()) and len(set(map(str.lower, names.values()))) == len(names) else {}
