"""Reading a zip as if it were a folder. A file in it has a path such as export.zip/series/1.dcm.

Nothing is unpacked to disk, so no patient's data is left behind, and a name in the zip can lead nowhere.
"""

import io
import lzma
import os
import re
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import BinaryIO

from atlascore.errors import InputError
from atlascore.io.files import MAX_FILES, entries, is_stray, reading, walk

MAX_UNPACKED_BYTES = 4 * 10**9
"""In one zip. Reading a file stops at the size that the zip states for it, so the limit holds for a zip that lies."""

_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, UnicodeError)
_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # Python unpacks the others without a bound on memory.
_COUNTING_READERS = threading.Lock()  # zipfile locks its reads, but not its count of open members.


@dataclass(frozen=True)
class _Archive:
    file: zipfile.ZipFile
    members: dict[Path, zipfile.ZipInfo]


def is_zip(path: Path) -> bool:
    """Tell whether a file is named as a zip."""
    return path.suffix.lower() == ".zip" and os.path.isfile(path)  # noqa: PTH113 - pathlib raises for a long name


def archive_of(path: Path) -> Path | None:
    """Give the zip that `path` is, or lies in."""
    return next(filter(is_zip, (path, *path.parents)), None) if ".zip" in str(path).lower() else None


def is_folder(path: Path) -> bool:
    """Tell whether `path` is a folder, a zip, or a folder in a zip."""
    if archive := archive_of(path):
        return path == archive or (path not in _open(archive).members and bool(files_below(path)))
    return os.path.isdir(path)  # noqa: PTH112


def exists(path: Path) -> bool:
    """Tell whether there is such a file or folder, on disk or in a zip."""
    return os.path.exists(path) or bool(archive_of(path) and any(files_below(path)))  # noqa: PTH110


def children(folder: Path) -> list[Path]:
    """List a folder as `entries` does."""
    if not archive_of(folder):
        return entries(folder)
    return sorted({folder / file.parts[len(folder.parts)] for file in files_below(folder) if file != folder})


def files_below(path: Path) -> list[Path] | Iterator[Path]:
    """Give the files in and below a folder, in a fixed order, or the file itself."""
    if not (archive := archive_of(path)):
        return walk(path) if path.is_dir() else [path] * path.is_file()
    members, depth = _open(archive).members, len(path.parts)
    return [path] if path in members else [file for file in members if file.parts[:depth] == path.parts]


@contextmanager
def opened(path: Path) -> Iterator[BinaryIO]:
    """Open a file for reading. An error names the zip and not the file in it, whose name may be a patient's."""
    if not (archive := archive_of(path.parent)):
        with reading(path), path.open("rb") as file:
            yield file
        return
    content = _open(archive)
    if path not in content.members:
        raise InputError(f"{path} does not exist. Check the path.")
    with _reading(archive):
        with _COUNTING_READERS:
            member = io.BufferedReader(content.file.open(content.members[path]))  # type: ignore[type-var]
        try:
            yield member
        finally:
            with _COUNTING_READERS:
                member.close()


@contextmanager
def _reading(archive: Path) -> Iterator[None]:
    try:
        with reading(archive):
            yield
    except (*_DAMAGE, NotImplementedError):
        raise InputError(f"{archive} is truncated or damaged, or is not a zip. Copy or export it again.") from None


def _open(archive: Path) -> _Archive:
    with _reading(archive):
        status = archive.stat()
        return _indexed(archive, (status.st_ino, status.st_mtime_ns, status.st_size, os.getpid()))


@lru_cache(16)
def _indexed(archive: Path, _version: tuple[int, ...]) -> _Archive:
    """Keep the last few zips open, since opening one reads its whole list of files."""
    file = zipfile.ZipFile(archive)
    listed = [member for member in file.infolist() if not member.filename.endswith(("/", "\\"))]
    if (size := sum(member.file_size for member in listed)) > MAX_UNPACKED_BYTES or len(listed) > MAX_FILES:
        raise InputError(
            f"{archive} unpacks to {size / 1e9:.3g} GB in {len(listed):,} files. The limit for a zip is "
            f"{MAX_UNPACKED_BYTES / 1e9:g} GB and {MAX_FILES:,} files. If you trust it, unpack it and give the folder."
        )
    if any(member.flag_bits & 1 for member in listed):
        raise InputError(f"{archive} is locked by a password. Unpack it, and give the folder.")
    if any(member.compress_type not in _METHODS for member in listed):
        raise InputError(f"{archive} is compressed by a method other than deflate. Unpack it, and give the folder.")
    names = [[part for part in re.split(r"[/\\:]", own.filename) if part not in ("", ".", "..")] for own in listed]
    kept = [(parts, own) for parts, own in zip(names, listed, strict=True) if parts and not any(map(is_stray, parts))]
    levels = zip(*(parts[:-1] for parts, _ in kept), strict=False)
    wrapping = len(list(takewhile(lambda level: len(set(level)) == 1, levels)))  # The zip stands for these folders.
    members: dict[Path, zipfile.ZipInfo] = {}
    for number, (parts, member) in enumerate(kept):
        path = archive.joinpath(*parts[wrapping:])
        members[path.with_name(f"{path.name} ({number})") if path in members else path] = member
    # The order of `walk`: a folder's files come before its sub-folders.
    return _Archive(file, dict(sorted(members.items(), key=lambda item: (item[0].parent.parts, item[0].name))))
