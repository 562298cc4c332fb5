"""Where a file with a header of its own keeps its voxels, and whether they are as they were written."""

import re
from pathlib import Path
from typing import BinaryIO

from isal import isal_zlib

from atlascore.io.files import reading
from atlascore.io.raw import damaged

_CHUNK = 2**20
_NRRD = re.compile(rb"^encoding: *gz", re.MULTILINE | re.IGNORECASE), re.compile(rb"\n\r?\n")
_META = re.compile(rb"^CompressedData *= *[Tt1]", re.MULTILINE), re.compile(rb"ElementDataFile.*\n")
_HEADERS = {".nrrd": _NRRD, ".nhdr": _NRRD, ".mha": _META, ".mhd": _META}
"""How a header says that the voxels are compressed, and how it ends."""


def detached_data(header: Path) -> list[Path]:
    """Give the file that holds the voxels, for the formats that keep them apart from the header."""
    if header.suffix.lower() == ".hdr":
        return [header.with_suffix(".img"), header.with_suffix(".img.gz")]
    if header.suffix.lower() not in (".mhd", ".nhdr") or not header.is_file():
        return []
    with reading(header), header.open(encoding="utf-8", errors="replace") as file:
        names = re.findall(r"^(?:ElementDataFile *=|data ?file:) *(.+?)\s*$", file.read(_CHUNK), re.MULTILINE)
    return [header.parent / name for name in names]


def require_intact(path: Path) -> None:
    """Refuse compressed voxels that fail their checksum. ITK and nibabel stop reading before they reach it."""
    for place, start in _compressed(path):
        with reading(place), place.open("rb") as file:
            file.seek(start)
            if not _is_intact(file):
                raise damaged(path, "its compressed data end early or fail their checksum")


def _compressed(path: Path) -> list[tuple[Path, int]]:
    """Give the files and the offsets at which an image's compressed data begin."""
    ending, apart = path.suffix.lower(), [(data, 0) for data in detached_data(path) if data.is_file()]
    if ending not in _HEADERS:
        return [(path, 0)] if ending == ".mgz" else [own for own in apart if own[0].suffix == ".gz"]
    with reading(path), path.open("rb") as file:
        start = file.read(16 * _CHUNK)  # A segmentation's list of segments can be long.
    is_compressed, last_line = _HEADERS[ending]
    end = found.end() if (found := last_line.search(start)) else len(start)
    return (apart or [(path, end)]) if is_compressed.search(start[:end]) else []


def _is_intact(file: BinaryIO) -> bool:
    """Unpack one gzip or zlib stream a little at a time. Whatever begins as neither is left to its reader."""
    block = file.read(_CHUNK)
    if not (is_gzip := block.startswith(b"\x1f\x8b")) and not block.startswith(b"\x78"):
        return True
    unpacker = isal_zlib.decompressobj(31 if is_gzip else 15)
    try:
        while not unpacker.eof and (unpacker.decompress(block, _CHUNK) or block):
            block = unpacker.unconsumed_tail or file.read(_CHUNK)
    except isal_zlib.error:  # type: ignore[misc]  # A slip in its stubs.
        return False
    return unpacker.eof
