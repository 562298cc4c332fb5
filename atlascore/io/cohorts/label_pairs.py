"""Finding and reading the label maps that are to be compared."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import Grid, LabelMap
from atlascore.io.cohorts.bids import derived_labels, is_bids
from atlascore.io.cohorts.datasets import dataset_folders
from atlascore.io.cohorts.finding import source_of
from atlascore.io.cohorts.layouts import is_one_scan
from atlascore.io.cohorts.sources import subject_id
from atlascore.io.cohorts.structure_files import listings_of, stated_names
from atlascore.io.dicom.signature import dicom_files, dicom_label_files, holds_labels
from atlascore.io.files import MAX_VOXELS, entries, folded
from atlascore.io.images.volumes import extension, read_raw
from atlascore.io.label_names import LabelName
from atlascore.io.labels.choosing import choose
from atlascore.io.labels.likeness import refuse_a_scan
from atlascore.io.labels.maps import placed_labels
from atlascore.io.labels.structures import Choice
from atlascore.io.raw import Raw
from atlascore.io.tables import read_table
from atlascore.wording import some

_SEGMENTED = "labels.nii.gz"
_ENDING = re.compile(r"[-_. ](seg|segmentation|dseg|labels?|mask|gt|truth|manual|auto|pred|prediction)$")


@dataclass(frozen=True)
class LabelPair:
    """One subject's two files."""

    id: str
    found: Path
    truth: Path
    structures: tuple[Choice | None, Choice | None] = (None, None)
    """What to take from each file, if its structures go by name."""


def label_files(path: Path, settings: InputSettings) -> dict[str, Path]:
    """List by subject id one label map, a folder of them, or what segment wrote for one scan or for all."""
    if not path.exists():
        raise InputError(f"{path} does not exist. Give a label map, or a folder of them.")
    if not path.is_dir():
        return {subject_id(path.absolute().parent) if path.name == _SEGMENTED else source_of(path).id: path}
    if is_bids(path) and (derived := derived_labels(path, settings)):
        return derived
    folder = dataset_folders(path)[1] or path
    if (folder / _SEGMENTED).is_file():
        return {subject_id(folder): folder / _SEGMENTED}
    if _is_one_subject(folder):
        return {source_of(folder).id: folder}
    files: dict[str, Path] = {}
    for entry in entries(folder):
        if (file := entry / _SEGMENTED if entry.is_dir() else entry).is_file() and extension(file):
            name = subject_id(entry)
        elif dicom_label_files(file := entry):
            name = source_of(entry).id
        else:
            continue
        if (twin := files.setdefault(name, file)) != file:
            raise InputError(f"{twin} and {file} are both labels of {name}. Keep one.")
    if not files:
        raise InputError(f"{folder} holds no label maps. Give a folder of them, or one that segment wrote.")
    return files


def _is_one_subject(folder: Path) -> bool:
    """Tell one patient's export, with its series and its labels, from a folder of label files."""
    places = {file.parent for file in dicom_label_files(folder)}
    return len(places) == 1 and is_one_scan(folder) and not all(map(holds_labels, dicom_files(folder)))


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
    if len(ours) == len(theirs) == 1 and (truth in theirs.values() or not found.is_dir()):
        matches = dict(zip(ours, theirs, strict=True))
    if not matches:
        raise InputError(
            f"No label map in {found} is named like one in {truth}: the first has {some(ours, 3)} and the second "
            f"{some(theirs, 3)}. Give each subject's two files the same name."
        )
    warnings = []
    if unscored := [name for name in ours if name not in matches]:
        warnings.append(f"Not scored, for lack of true labels: {some(unscored)}.")
    if found.is_dir() and (absent := sorted(set(theirs) - set(matches.values()))):
        warnings.append(f"Not scored, for lack of found labels: {some(absent)}. The means leave them out.")
    return [LabelPair(name, ours[name], theirs[other]) for name, other in matches.items()], warnings


def with_choices(
    pairs: list[LabelPair], settings: InputSettings, names: Mapping[int, LabelName]
) -> tuple[list[LabelPair], list[str]]:
    """Give structures that go by name the values that they have on the other side, and say what was decided."""
    founds, truths = [pair.found for pair in pairs], [pair.truth for pair in pairs]
    in_found, in_truth = (listings_of([(path, None) for path in own], settings) for own in (founds, truths))
    if not (in_found or in_truth):
        return pairs, []
    known = {**stated_names(founds if in_truth else truths), **names}
    choice, notes = choose(list((in_truth or in_found).values()), settings, known, only_known=True)
    if choice.arbitrary and not (in_found and in_truth):
        notes.append(
            "Nothing says which values these structures have in the other label maps. If those above are wrong, give "
            "a table with the columns name and value: --set input.structures=FILE"
        )
    choices = choice if in_found else None, choice if in_truth else None
    return [replace(pair, structures=choices) for pair in pairs], notes


def read_pair(pair: LabelPair, settings: InputSettings) -> tuple[LabelMap, LabelMap, dict[int, LabelName], list[str]]:
    """Give the found and the true labels on one grid, the names that their files hold, and notes."""
    paths, raws = (pair.found, pair.truth), _read_both(pair, settings)
    notes = [note for raw in raws if raw.by_name for note in raw.notes]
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
            return found, truth, raws[0].label_names | raws[1].label_names, notes
    raise InputError(f"{pair.found} and {pair.truth} must lie on the grid of the same image. {refusals[0]}")


def _read_both(pair: LabelPair, settings: InputSettings) -> list[Raw]:
    """Draw DICOM labels on the grid of the other file or, if both are such, on one that holds both."""
    paths = pair.found, pair.truth

    def read(side: int, on: Raw | Grid | None = None) -> Raw:
        return read_raw(paths[side], settings, labels=True, structures=pair.structures[side], on=on)

    has_grid = [bool(extension(path)) and path.is_file() for path in paths]
    if any(has_grid):
        first = read(side := has_grid.index(True))
        second = read(1 - side, first.grid)
        return [second, first] if side else [first, second]
    own = [read(0), read(1)]
    if own[1].grid.ndim == 2:
        return own
    grid = _around_both(own[1].grid, own[0].grid)
    return [read(0, grid), read(1, grid)]


def _unique_by(key: Callable[[str], str], names: list[str]) -> dict[str, str]:
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(key(name), []).append(name)
    return {shared: group[0] for shared, group in groups.items() if len(group) == 1}


def _around_both(first: Grid, second: Grid) -> Grid:
    grid = first.cropped(first.box_around(np.vstack([first.corners(), second.corners()])))
    return grid if grid.size <= MAX_VOXELS else first


def _require_same_numbering(pair: LabelPair, found: dict[int, LabelName], truth: dict[int, LabelName]) -> None:
    for value, label in found.items():
        values = [other for other in truth if folded(truth[other].name) == folded(label.name)]
        if values and value not in values:
            raise InputError(
                f"{label.name} is label {value} in {pair.found} but {values[0]} in {pair.truth}. "
                "Export both with the same label values."
            )
