"""Telling DICOM files from others, and labels from images, by their first bytes."""

import re
from collections.abc import Iterator
from pathlib import Path

from atlascore.io.archives import archive_of, files_below, is_zip, opened

_STORAGE_CLASS = re.compile(rb"1\.2\.840\.10008\.5\.1\.4\.1\.1\.([\d.]+)")
_LABEL_CLASSES = (b"481.3", b"66.4", b"66.7")  # RT structure set, segmentation and label-map segmentation.


def has_signature(path: Path) -> bool:
    """Tell whether a file has the DICOM prefix or, as old archives have them, starts with an early element."""
    with opened(path) as file:
        return _is_signed(file.read(132))


def is_index(path: Path) -> bool:
    """Tell by its name the DICOMDIR, which lists the files of an export."""
    return path.name.upper() == "DICOMDIR"


def holds_labels(path: Path) -> bool:
    """Tell whether a file is an RT structure set or a SEG. A file names its own class before any other."""
    with opened(path) as file:
        start = file.read(2048)
    found = _STORAGE_CLASS.search(start)
    return bool(found and found[1] in _LABEL_CLASSES and _is_signed(start[:132]) and not is_index(path))


def all_files(path: Path) -> Iterator[Path]:
    """Give the files in and below a folder or zip. The zips in a folder are opened if it has no other DICOM."""
    zips, has_dicom = [], False
    for file in files_below(path):
        if is_zip(file):
            zips.append(file)
        else:
            has_dicom = has_dicom or bool(archive_of(file)) or (has_signature(file) and not holds_labels(file))
            yield file
    for archive in zips:
        yield from [archive] if has_dicom else files_below(archive)


def dicom_files(path: Path) -> Iterator[Path]:
    """Give the DICOM files in and below a folder or zip, or the file itself if it is one, without any DICOMDIR."""
    return (file for file in all_files(path) if not is_index(file) and has_signature(file))


def dicom_label_files(path: Path) -> list[Path]:
    """List the RT structure sets and SEGs in and below a folder or zip, or the file itself if it is one."""
    return list(filter(holds_labels, all_files(path)))


def _is_signed(start: bytes) -> bool:
    if start[128:] == b"DICM":
        return True
    early_tag = start[:2] in (b"\x02\x00", b"\x08\x00") and len(start) == 132 and start[2] <= 0x18 and start[3] == 0
    return early_tag and (start[4:6] in (b"UL", b"CS", b"UI", b"OB", b"DA") or start[5:8] == bytes(3))
