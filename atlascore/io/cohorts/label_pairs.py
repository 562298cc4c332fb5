"""Finding and reading the label maps that are to be compared."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import Grid, LabelMap
from atlascore.io.cohorts.bids import derived_labels, is_bids
from atlascore.io.cohorts.layouts import dataset_folders, some
from atlascore.io.cohorts.sources import subject_id
from atlascore.io.files import MAX_VOXELS, entries, folded
from atlascore.io.images.volumes import extension, read_raw
from atlascore.io.label_names import LabelName
from atlascore.io.labels.maps import placed_labels
from atlascore.io.tables import read_table

_SEGMENTED = "labels.nii.gz"
_ENDING = re.compile(r"[-_. ](seg|segmentation|dseg|labels?|mask|gt|truth|manual|auto|pred|prediction)$")
_MANY_LABELS = 100


@dataclass(frozen=True)
class LabelPair:
    """One subject's two files."""

    id: str
    found: Path
    truth: Path


def label_files(path: Path, settings: InputSettings) -> dict[str, Path]:
    """List by subject id one label map, a folder of them, or what segment wrote for one scan or for all."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a label map, or a folder of them.")
    if not path.is_dir():
        return {subject_id(path.absolute().parent if path.name == _SEGMENTED else path): path}
    if is_bids(path) and (derived := derived_labels(path, settings)):
        return derived
    folder = dataset_folders(path)[1] or path
    if (folder / _SEGMENTED).is_file():
        return {subject_id(folder): folder / _SEGMENTED}
    files: dict[str, Path] = {}
    for entry in entries(folder):
        file = entry / _SEGMENTED if entry.is_dir() else entry
        if extension(file) and file.is_file() and (twin := files.setdefault(subject_id(entry), file)) != file:
            raise InputError(f"{twin} and {file} are both labels of {subject_id(entry)}. Keep one.")
    if not files:
        raise InputError(f"{folder} holds no label maps. Give a folder of them, or one that segment wrote.")
    return files


def segmented_names(folder: Path) -> dict[int, str]:
    """Give the label names of a folder that segment wrote, and none for any other path."""
    table = folder / "volumes.csv"
    if not (table.is_file() and any(folder.glob(f"*/{_SEGMENTED}"))):
        return {}
    return {
        int(row["label"]): row["name"]
        for row in read_table(table)
        if row.get("label", "").isdecimal() and "name" in row
    }


def match_names(ids: list[str], others: list[str]) -> dict[str, str]:
    """Give each id the one of `others` that has its name, as it stands or else without an ending such as _seg."""
    matches: dict[str, str] = {}
    for key in (str, folded, lambda name: _ENDING.sub("", folded(name))):
        waiting, free = [name for name in ids if name not in matches], set(others) - set(matches.values())
        ours, theirs = _unique_by(key, waiting), _unique_by(key, sorted(free))
        matches |= {ours[shared]: theirs[shared] for shared in ours.keys() & theirs.keys()}
    return {name: matches[name] for name in ids if name in matches}


def find_pairs(found: Path, truth: Path, settings: InputSettings) -> tuple[list[LabelPair], list[str]]:
    """Pair label maps by name, and say which were left over. Two single files are a pair whatever their names."""
    ours, theirs = label_files(found, settings), label_files(truth, settings)
    matches = match_names(list(ours), list(theirs))
    if len(ours) == len(theirs) == 1 and not (found.is_dir() and truth.is_dir()):
        matches = dict(zip(ours, theirs, strict=True))
    if not matches:
        raise InputError(
            f"No label map in {found} is named like one in {truth}: the first has {some(list(ours), 3)} and the second "
            f"{some(list(theirs), 3)}. Give each subject's two files the same name."
        )
    warnings = []
    if unscored := [name for name in ours if name not in matches]:
        warnings.append(f"Not scored, for lack of true labels: {some(unscored)}.")
    if found.is_dir() and (absent := sorted(set(theirs) - set(matches.values()))):
        warnings.append(f"Not scored, for lack of found labels: {some(absent)}. The means leave them out.")
    return [LabelPair(name, ours[name], theirs[other]) for name, other in matches.items()], warnings


def read_pair(pair: LabelPair, settings: InputSettings) -> tuple[LabelMap, LabelMap, dict[int, LabelName]]:
    """Give the found and the true labels on one grid, and the names that their files hold."""
    paths = pair.found, pair.truth
    raws = [read_raw(path, settings, labels=True) for path in paths]
    own = [placed_labels(path, raw, None, settings)[0] for path, raw in zip(paths, raws, strict=True)]
    for path, labels in zip(paths, own, strict=True):
        refuse_a_scan(path, labels)
    if not own[1].voxels.any():
        raise InputError(f"{pair.truth} is empty: no voxel has a label. Export it again, or remove it.")
    _require_same_numbering(pair, raws[0].label_names, raws[1].label_names)

    # Either file may be the one without geometry, as a PNG is, or the one that Slicer cropped. Both may be cropped.
    grids = [own[0].grid, own[1].grid, _around_both(own[0].grid, own[1].grid)]
    if extension(pair.found) == ".png":
        grids[:2] = grids[1::-1]
    refusals = []
    for grid in grids:
        try:
            found, truth = (placed_labels(path, raw, grid, settings)[0] for path, raw in zip(paths, raws, strict=True))
        except InputError as error:
            refusals.append(error)
        else:
            return found, truth, raws[0].label_names | raws[1].label_names
    raise InputError(f"{pair.found} and {pair.truth} must lie on the grid of the same image. {refusals[0]}")


def _unique_by(key: Callable[[str], str], names: list[str]) -> dict[str, str]:
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(key(name), []).append(name)
    return {shared: group[0] for shared, group in groups.items() if len(group) == 1}


def _around_both(first: Grid, second: Grid) -> Grid:
    grid = first.cropped(first.box_around(np.vstack([first.corners(), second.corners()])))
    return grid if grid.size <= MAX_VOXELS else first


def refuse_a_scan(path: Path, labels: LabelMap) -> None:
    """Scans are often whole numbers too, but unlike labels they change from most voxels to the next."""
    here, beside = labels.voxels[..., 1:], labels.voxels[..., :-1]
    changing = np.count_nonzero((here != beside) & (here > 0) & (beside > 0)) > 0.6 * np.count_nonzero(here)
    if changing and (count := len(labels.counts())) > _MANY_LABELS:
        raise InputError(
            f"{path} looks like a scan, not a label map: it has {count} values, and most voxels differ from their "
            "neighbours. Give the label map, or the folder that register wrote to check a registration."
        )


def _require_same_numbering(pair: LabelPair, found: dict[int, LabelName], truth: dict[int, LabelName]) -> None:
    for value, label in found.items():
        values = [other for other in truth if folded(truth[other].name) == folded(label.name)]
        if values and value not in values:
            raise InputError(
                f"{label.name} is label {value} in {pair.found} but {values[0]} in {pair.truth}. "
                "Export both with the same label values."
            )
