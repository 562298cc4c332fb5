"""Writing files whole or not at all, naming them safely, and the limits on what is read."""

import math
import os
import re
import unicodedata
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from atlascore.errors import InputError
from atlascore.io.ledger import STATE, place, require_turn
from atlascore.io.trouble import is_out_of_memory

PathLike = str | os.PathLike[str]

MAX_VOXELS = 2**31
"""In one file or one DICOM volume."""
MAX_FILES = 1_000_000
"""In one folder, those of its sub-folders included."""
MAX_TEXT_BYTES = 2**26
"""In one table."""

_STRAY = {"thumbs.db", "desktop.ini", "__macosx", "@eadir", "$recycle.bin", "system volume information"}
_DEVICES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Give a hidden path with the same extension to write to. It becomes `path` if the block succeeds.

    Every output goes through here, which is what keeps a run from replacing a file that has changed: see `ledger`.
    """
    require_turn()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex[:12]}{''.join(path.suffixes[-2:])}")
    try:
        yield partial
        place(partial, path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the system's refusal to read `path` into an `InputError`, and any lack of memory into a `MemoryError`."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except Exception as error:
        if is_out_of_memory(error):
            raise MemoryError(f"Out of memory while reading {path}.") from None
        if not isinstance(error, OSError):
            raise
        raise InputError(f"{path} cannot be read: {error.strerror or error}. Check the path and its rights.") from None


def check_voxel_count(name: object, shape: Sequence[int]) -> None:
    """Refuse the shape that a header claims, before anything is allocated for it."""
    claim = " x ".join(map(str, shape))
    if min(shape, default=0) < 1:
        raise InputError(f"{name} is empty: its header gives a size of {claim or 0} voxels. Export it again.")
    if math.prod(map(int, shape)) > MAX_VOXELS:
        raise InputError(
            f"{name} claims {claim} voxels, more than the limit of {MAX_VOXELS:,}. "
            "If the header is damaged, export the file again; otherwise crop or shrink the image."
        )


def entries(folder: Path) -> list[Path]:
    """List a folder in order of name, without hidden files, what operating systems leave, and commands' results."""
    found: list[Path] = []
    with reading(folder), os.scandir(folder) as listing:
        for entry in listing:
            if is_stray(entry.name):
                continue
            if not (entry.is_dir() and holds_results(folder / entry.name)):
                found.append(folder / entry.name)
                _check_file_count(folder, len(found))
    return sorted(found, key=lambda path: path.name)


def is_stray(name: str) -> bool:
    """Tell a hidden file, or one that an operating system leaves behind."""
    return name.startswith((".", "~$")) or name.lower() in _STRAY


def holds_results(folder: Path) -> bool:
    """Tell a command's output folder, which is never part of the input that it lies in."""
    return os.path.lexists(folder / STATE)


def walk(folder: Path) -> Iterator[Path]:
    """Give the regular files in and below a folder, in a fixed order. Links are followed, to each folder once."""
    waiting, seen, count = [folder], {folder.resolve()}, 0
    while waiting:
        below = []
        for path in entries(waiting.pop()):
            count += 1
            _check_file_count(folder, count)
            if path.is_file():
                yield path
            elif path.is_dir() and (target := path.resolve()) not in seen:
                seen.add(target)
                below.append(path)
        waiting += reversed(below)


def folded(name: str) -> str:
    """Give the form in which names are equal if some file system takes them for the same."""
    return unicodedata.normalize("NFC", name).casefold()


def by_number(name: str) -> str:
    """Give the key by which ses-2 sorts before ses-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name)


def name_problem(name: str) -> str | None:
    """Say why `name` cannot be one folder's name inside an output folder, if it cannot."""
    if not name.strip(". "):
        return "it is empty or only dots"
    if found := re.search(r'[/\\:*?"<>|\x00-\x1f\x7f]', name):
        return f"it contains {found.group()!r}"
    if re.search("[\ud800-\udfff]", name):
        return "it is not valid Unicode"
    if name.startswith(".") or (os.name == "nt" and name.endswith((".", " "))):
        return "it begins or ends with a dot or a space"
    if os.name == "nt" and _DEVICES.fullmatch(name):
        return "Windows reserves it"
    return "it is longer than 200 bytes" if len(name.encode()) > 200 else None


def _check_file_count(folder: Path, count: int) -> None:
    if count > MAX_FILES:
        raise InputError(f"{folder} holds more than the limit of {MAX_FILES:,} files. Give a folder further down.")
