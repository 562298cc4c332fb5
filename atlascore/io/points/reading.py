"""Telling the kinds of point file apart."""

from pathlib import Path

from atlascore.errors import InputError
from atlascore.io.points.markups import read_fcsv, read_markups
from atlascore.io.points.positions import PointFile
from atlascore.io.points.table import read_point_table
from atlascore.io.tables import TABLE_EXTENSIONS, WORKBOOKS

_READERS = {".json": read_markups, ".fcsv": read_fcsv} | dict.fromkeys(TABLE_EXTENSIONS, read_point_table)


def is_point_file(path: Path) -> bool:
    """Tell by the name alone. ITK's transforms may end in .txt too, so a caller that takes both must look inside."""
    return path.suffix.lower() in _READERS


def read_points(path: Path, encoding: str | None = None) -> PointFile:
    """Read a table of points, or 3D Slicer's markups."""
    points = _READERS.get(path.suffix.lower(), read_point_table)(path, encoding)
    if not len(points.positions):
        raise InputError(f"{path} holds no points. Check the path, or place some and save it again.")
    return points


def require_same_kind(path: Path, out: Path) -> None:
    """Refuse a name for the rewritten file that promises another format."""
    if _READERS.get(out.suffix.lower()) is not _READERS[path.suffix.lower()] or out.suffix.lower() in WORKBOOKS:
        ending = ".mrk.json" if path.suffix.lower() == ".json" else path.suffix
        raise InputError(f"{out}: points are written in the format that they came in. End the name in {ending}.")
