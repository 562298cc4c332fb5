"""Named structures, which may overlap, and their merging into a label map."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import lru_cache

import numpy as np

from atlascore.errors import InputError
from atlascore.geometry import Grid
from atlascore.geometry.grid import Box
from atlascore.io.label_names import LabelName
from atlascore.io.labels.sides import SIDE_OF
from atlascore.io.raw import Raw
from atlascore.wording import some


@dataclass(frozen=True)
class Structure:
    """What a file says of one structure, apart from its shape."""

    called: str = field(repr=False)
    """The name in the file. It may identify the patient, so it is matched but never shown."""
    label: LabelName
    number: int
    is_value: bool = False
    """Whether `number` is a label value, and not only a place in the file's list."""
    kind: str = ""
    """DICOM's RT ROI Interpreted Type, such as ORGAN or EXTERNAL."""


@dataclass(frozen=True, eq=False)
class Shape:
    """The voxels of a structure: a mask of one block of the grid."""

    structure: Structure
    box: Box
    mask: np.ndarray


@dataclass(frozen=True)
class Wanted:
    """One label, and the names of the structures that make it."""

    value: int
    label: LabelName
    aliases: tuple[str, ...] = field(repr=False)
    priority: float = 0


@dataclass(frozen=True)
class Choice:
    """The structures that become labels."""

    wanted: tuple[Wanted, ...]
    arbitrary: bool = False
    """Whether some of the values were made up, and so mean nothing to a plain label map."""

    def find(self, structure: Structure) -> Wanted | None:
        """Give a structure's label: by the very name, or else by another spelling of it, or else by a pattern."""
        name = plain(structure.called)
        for fits in (
            lambda alias: plain(alias) == name,
            lambda alias: "*" not in alias and name_key(alias) == name_key(structure.called),
            lambda alias: "*" in alias and fnmatchcase(name, re.sub(r"[\[?]", r"[\g<0>]", plain(alias))),
        ):
            found = [wanted for wanted in self.wanted if any(map(fits, wanted.aliases))]
            if len(found) > 1:
                raise InputError(
                    f"The structure {structure.label.name!r} fits both {found[0].label.name} and "
                    f"{found[1].label.name}. Give its very name as an alias of one, in the table input.structures."
                )
            if found:
                return found[0]
        return None


EVERYTHING = Choice((Wanted(1, LabelName("Mask", (255, 255, 255)), ("*",)),))
"""Joins all structures, as a mask does."""


@lru_cache(2**14)
def plain(name: str) -> str:
    """Give a name in lower case, with single spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


@lru_cache(2**14)
def name_key(name: str) -> str:
    """Give what the spellings of a name share: Parotid_L, Lt Parotid and leftParotid have one key."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    parted = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", bare).casefold()
    words = re.findall(r"[^\W_]+|\+", re.sub(r"(?<=\d)[\W_]+(?=\d)", "+", parted))
    sides = sorted(SIDE_OF[word] for word in words if word in SIDE_OF)
    rest = "".join(word for word in words if word not in SIDE_OF)
    if not sides and (joined := re.search("^(left|right|lt|rt)|(left|right|lt|rt)$", rest)):  # As in LTPAROTID.
        rest, sides = rest[: joined.start()] + rest[joined.end() :], [SIDE_OF[joined[0]]]
    return " ".join([rest, *sides]) or plain(name)


def listed(names: Sequence[str]) -> str:
    """Join the names of structures for a note. The user needs nearly all of them, to choose."""
    return some(names, 40)


def merged(grid: Grid, structures: Sequence[Structure], shapes: Sequence[Shape], choice: Choice) -> Raw:
    """Make a label map of the chosen `shapes`, with notes on what became of each of the file's `structures`.

    Where labels overlap, the one of higher priority keeps the voxel, then the smaller, then the one of lower value.
    """
    parts: dict[Wanted, list[Shape]] = defaultdict(list)
    for shape in shapes:
        if (wanted := choice.find(shape.structure)) and shape.mask.any():
            parts[wanted].append(shape)
    sizes = {wanted: sum(np.count_nonzero(shape.mask) for shape in own) for wanted, own in parts.items()}
    voxels = np.zeros(grid.shape, np.min_scalar_type(max((wanted.value for wanted in parts), default=0)))
    names, taken = {wanted.value: wanted.label for wanted in parts}, Counter[tuple[int, int]]()
    for wanted in sorted(parts, key=lambda wanted: (wanted.priority, -sizes[wanted], -wanted.value)):
        for shape in parts[wanted]:
            below = voxels[shape.box][shape.mask]
            values, counts = np.unique(below[(below > 0) & (below != wanted.value)], return_counts=True)
            taken.update({(wanted.value, value): n for value, n in zip(values.tolist(), counts.tolist(), strict=True)})
            voxels[shape.box][shape.mask] = wanted.value
    notes = [] if choice is EVERYTHING else _account(structures, parts, choice)
    if taken:
        settled = [f"{names[a].name} took {n} voxels from {names[b].name}" for (a, b), n in taken.most_common()]
        notes.append(f"Overlaps were settled: {listed(settled)}.")
    if gone := [w.label.name for w in parts if sum(n for (_, b), n in taken.items() if b == w.value) >= sizes[w]]:
        notes.append(f"Nothing is left of {listed(gone)}. A priority in the table input.structures can change that.")
    return Raw(voxels, grid, notes, label_names=dict(sorted(names.items())), by_name=True)


def in_layers(grid: Grid, shapes: Sequence[Shape], values: Sequence[int]) -> tuple[np.ndarray, list[int]]:
    """Put each shape, as its value, into the first layer that has room. Gives (slice, row, column, layer) and which."""
    kind = np.min_scalar_type(max(values, default=0))
    layers, places = [np.zeros(grid.shape, kind)], []
    for shape, value in zip(shapes, values, strict=True):
        place = next((n for n, layer in enumerate(layers) if not layer[shape.box][shape.mask].any()), len(layers))
        if place == len(layers):
            layers.append(np.zeros(grid.shape, kind))
        layers[place][shape.box][shape.mask] = value
        places.append(place)
    return np.stack(layers, -1), places


def _account(structures: Sequence[Structure], parts: dict[Wanted, list[Shape]], choice: Choice) -> list[str]:
    def origin(wanted: Wanted) -> str:
        own = " + ".join(shape.structure.label.name for shape in parts[wanted])
        return own if own == wanted.label.name else f"{own} as {wanted.label.name}"

    lists = {
        "Structures taken": [origin(wanted) for wanted in choice.wanted if wanted in parts],
        "Left out": [structure.label.name for structure in structures if not choice.find(structure)],
        "Not drawn within this scan": [wanted.label.name for wanted in choice.wanted if wanted not in parts],
    }
    return [" ".join(f"{title}: {listed(names)}." for title, names in lists.items() if names)]
