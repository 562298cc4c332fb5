"""Points as the rows of a table."""

import math
import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from atlascore.errors import InputError
from atlascore.io.points.positions import TO_LPS, PointFile
from atlascore.io.tables import MissingColumnError, Row, read_table, read_text, write_csv

# The columns that state their coordinate system come first. Spaces, brackets and a unit of mm do not count.
_LAYOUTS = (
    ("LPS", ("xlps", "ylps", "zlps")),
    ("RAS", ("xras", "yras", "zras")),
    ("LPS", ("l", "p", "s")),
    ("RAS", ("r", "a", "s")),
    ("", ("x", "y", "z")),
)
_NAMES = ("label", "name", "id")


def read_point_table(path: Path, encoding: str | None = None) -> PointFile:
    """Read the columns x, y and z as LPS millimetres, or those that name their system. 2D needs no third."""
    if re.search(r"^# *CoordinateSystem *=", read_text(path, encoding), re.MULTILINE):
        raise InputError(f"{path} is a list of fiducials from 3D Slicer. End its name in .fcsv.")
    system, columns, rows = _rows(path, encoding)
    signs, positions = TO_LPS[system or "LPS"], np.zeros((len(rows), 3))
    for row, position in zip(rows, positions, strict=True):
        position[: len(columns)] = [coordinate(row[column], row.place) for column in columns]
    _require_one_decimal_mark(path, [row[column] for row in rows for column in columns])
    notes = []
    if not system:
        notes.append(f"The coordinates of {path.name} were taken as LPS millimetres. For RAS, name them r, a, s.")
    if rows and {"i", "j", "k"} <= rows[0].keys():
        notes.append(f"The columns i, j and k of {path.name} are not read, and stay as they are.")

    def rewrite(moved: np.ndarray, out: Path) -> None:
        titles, cells = rows[0].titles, [list(row.cells) for row in rows]
        places = dict(zip(rows[0], (at for at, title in enumerate(titles) if title), strict=True))
        for row, position in zip(cells, moved * signs, strict=True):
            for column, value in zip(columns, position, strict=False):
                row[places[column]] = shown(value)
        write_csv(out, titles, cells, "\t" if out.suffix.lower() in (".tsv", ".tab") else ",")

    names = [next((row[column] for column in _NAMES if column in row), "") for row in rows]
    refuse_total(rows, positions)
    return PointFile(positions * signs, names, rewrite, len(columns), notes)


def refuse_total(rows: list[Row], positions: np.ndarray) -> None:
    """Refuse a last row that a spreadsheet has added up from the others."""
    is_named = len(rows) > 2 and re.match("(?i)total|sum", rows[-1].cells[0])
    if is_named and np.allclose(2 * positions[-1], positions.sum(0)):
        raise InputError(f"{rows[-1].place}, is the sum of the rows above, and no point. Remove it.")


def coordinate(text: str, place: str) -> float:
    """Read a number with a decimal point or comma."""
    plain = text.strip().replace("\u2212", "-").replace(",", ".")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", plain) or not math.isfinite(float(plain)):
        raise InputError(f"{place}: {text!r} is not a coordinate. Write millimetres as -1234.5, without a unit.")
    return float(plain)


def shown(value: float) -> str:
    """Write a coordinate to a nanometre."""
    return repr(round(float(value), 6) + 0.0)


def _rows(path: Path, encoding: str | None) -> tuple[str, list[str], list[Row]]:
    """Give the coordinate system that the columns state, those columns, and the rows."""
    required = ["|".join(columns[axis] for _, columns in _LAYOUTS) for axis in range(2)]
    aliases = {name: f"{name} {name}mm" for _, columns in _LAYOUTS for name in columns}
    with suppress(MissingColumnError):
        rows = read_table(path, required, aliases=aliases, encoding=encoding)
        for system, columns in _LAYOUTS:
            present = [name for name in columns if not rows or name in rows[0]]
            flat = present == list(columns[:2]) and columns[0][0] == "x"  # An r and an a alone may be anything.
            if len(present) == 3 or flat:
                return system, present, rows
    raise InputError(
        f"{path} has no columns of coordinates. Name them x, y, z for LPS millimetres, or r, a, s for RAS, "
        "in a first row."
    )


def _require_one_decimal_mark(path: Path, cells: list[str]) -> None:
    marked = [next((cell for cell in cells if mark in cell), None) for mark in ",."]
    if all(marked):
        raise InputError(
            f"{path} has the coordinates {marked[0]} and {marked[1]}, so one of the marks may part thousands. "
            "Write all with a decimal point, and no other mark."
        )
