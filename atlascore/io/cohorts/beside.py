"""Label maps and masks that lie in one folder with their scans, and are told from them by name."""

import re
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

from atlascore.io.cohorts.sources import subject_id
from atlascore.io.files import folded
from atlascore.io.images.volumes import extension

_ROLES = {
    "labels": re.compile(r"[ad]?segs?|segm|segmentations?|segmented|labels?|labelmap|lbl|gt|groundtruth|truth"),
    "mask": re.compile(r"(brain)?masks?|msk"),
}
_SCAN_WORDS = re.compile(r"images?|imaging|img|im|volume|vol|scan|data|raw|orig")

_Words = tuple[str, ...]


@dataclass(frozen=True)
class Marks:
    """A file whose name says that it holds the labels or the mask of a scan beside it."""

    path: Path
    role: str
    """The field of `Source` that it fills: labels or mask."""
    scans: list[Path]
    """Those that its name fits best."""


def marks_among(paths: list[Path]) -> list[Marks]:
    """Find x_seg or seg_x beside x, label01 beside img01, x_seg beside x_T1w, and the like.

    A file that fits no scan is not listed, whatever its name.
    """
    words = {path: _words(subject_id(path) + " seg" * (extension(path) == ".seg.nrrd")) for path in paths}
    roles = {path: role for path in paths if extension(path) and not path.is_dir() and (role := _role(words[path]))}
    # From the closest fit to the loosest: the same name, the same but for a word such as "image", the same beginning.
    same, but_for_kind, beginning = (defaultdict[_Words, list[Path]](list) for _ in range(3))
    for path in paths:
        same[words[path]].append(path)
        if path not in roles:
            but_for_kind[tuple(word for word in words[path] if not _SCAN_WORDS.fullmatch(word))].append(path)
            for end in range(1, len(words[path])):
                if not words[path][end].isdecimal() or words[path][end:] == ("0000",):  # nnU-Net's first channel.
                    beginning[words[path][:end]].append(path)
    found = []
    for path, role in roles.items():
        own = words[path]
        bare = tuple(word for word in own if not _role((word,)))
        # The second form is for a study whose every name has such a word, as gt01 and gt01_seg.
        fits = [same.get(bare), same.get(own[:-1]) if _role(own[-1:]) else None]
        fits += [but_for_kind.get(bare), beginning.get(bare)]
        if len(bare) > 1 and not bare[-1].isdecimal():  # A word on what is marked, as in x_brain_mask and x_seg_liver.
            fits.append(same.get(bare[:-1]) or but_for_kind.get(bare[:-1]))
        if scans := next(filter(None, fits), None):
            found.append(Marks(path, role, scans))
    return found


def _words(name: str) -> _Words:
    return tuple(re.findall(r"\d+|[^\W\d_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name))))


def _role(words: _Words) -> str | None:
    """Go by the last word that names a role."""
    return next((role for word in words[::-1] for role, form in _ROLES.items() if form.fullmatch(word)), None)
