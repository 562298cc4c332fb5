"""Slices of which so little is left that only their names tell them from other files."""

import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from atlascore.io.archives import opened
from atlascore.io.files import entries

_PREFIX_BYTES = 132


def lost_slices(others: Iterable[Path], slices: Iterable[Path]) -> set[Path]:
    """Find what a broken copy has left of slices: files without a signature, and dead links, that are named like them.

    One that is empty, cut within its prefix or filled with zeros need only have their extension.
    """
    forms: dict[Path, set[tuple[str, str]]] = defaultdict(set)
    for file in slices:
        forms[file.parent] |= {_form(file), ("", _form(file)[1])}
    lost = set()
    dead = {path for folder in filter(Path.is_dir, forms) for path in entries(folder) if not path.exists()}
    for file in [*others, *dead]:
        start = b"" if file in dead else _start(file)
        name, ending = _form(file)
        is_blank = len(start) < _PREFIX_BYTES or not any(start)
        is_marker = not ending and name.isalpha()  # Such as LOCKFILE.
        by_ending = ending == ".dcm" or (("", ending) in forms[file.parent] and not is_marker)
        if (name, ending) in forms[file.parent] or (is_blank and by_ending):
            lost.add(file)
    return lost


def _form(file: Path) -> tuple[str, str]:
    """Give a file's name and extension, with any number as 0."""
    return re.sub(r"\d+", "0", file.stem.lower()), re.sub(r"\d+", "0", file.suffix.lower())


def _start(path: Path) -> bytes:
    with opened(path) as file:
        return file.read(_PREFIX_BYTES)
