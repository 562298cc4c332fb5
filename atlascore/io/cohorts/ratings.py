"""Reading a table of volumes that raters and an automatic method measured."""

import itertools
import re
from collections import defaultdict
from pathlib import Path

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.evaluation.raters import Measurement
from atlascore.io.files import folded
from atlascore.io.tables import Row, read_table

_COLUMNS = {
    "subject": "subject subjectid id case scan",
    "region": "region structure name roi label",
    "rater": "rater observer reader",
    "volume": "volume volumemm3 volumemm³ volumeml volumecm3 area areamm2 areamm²",
    "atlas": "atlas",
}
_AUTOMATIC = {"", "auto", "automatic"}
_GROUPED = r"[1-9]\d{{0,2}}({0}\d{{3}})+"
_WIDEST_RATIO = 100  # Two measurements of one region that differ more were written in different ways.


def read_measurements(path: Path, settings: InputSettings) -> list[Measurement]:
    """Read one volume per row. A row without a rater is automatic, and one without a volume is passed over."""
    rows = read_table(path, ["subject", "rater", "volume"], aliases=_COLUMNS, encoding=settings.encoding)
    rows = [row for row in rows if row.given("volume")]
    _unify_spellings(rows)
    decimal, measurements = _decimal_mark(rows), []
    for row in rows:
        if not row["subject"] or not row.get("region", "-"):
            lacking = "region" if row["subject"] else "subject"
            raise InputError(f"{row.place}, has a volume but no {lacking}. Fill it in, or remove the row.")
        rater = None if row.given("rater").lower() in _AUTOMATIC else row["rater"]
        volume, atlas = _volume(row, decimal), row.given("atlas") or None
        measurements.append(Measurement(row["subject"], row.get("region", ""), volume, rater, atlas))
    if rows and "region" not in rows[0]:
        _require_one_region(path, rows, measurements)
    _require_one_unit(path, rows, measurements)
    return measurements


def _unify_spellings(rows: list[Row]) -> None:
    """Give names that differ in case or spaces alone their first spelling, lest one subject count as two."""
    for columns in (["subject", "atlas"], ["region"], ["rater"]):
        spellings: dict[str, str] = {}
        for row, column in itertools.product(rows, columns):
            if column in row:
                name = " ".join(row[column].split())
                row[column] = spellings.setdefault(folded(name), name)


def _digits(row: Row) -> str:
    """Drop the spaces and apostrophes that group thousands."""
    return re.sub(r"(?<=\d)[\s'’](?=\d{3}\b)", "", row["volume"])


def _decimal_mark(rows: list[Row]) -> str:
    """Take the last mark of the first number that shows which it is. A lone 1.234 has a decimal point."""
    for text in map(_digits, rows):
        marks = re.findall("[.,]", text)
        if marks and not re.fullmatch(_GROUPED.format(re.escape(marks[-1])), text):
            return marks[-1]
        if len(marks) > 1:
            return "." if marks[-1] == "," else ","
    if doubtful := next((row for row in rows if "," in row["volume"]), None):
        raise InputError(
            f"{doubtful.place}: the comma in {doubtful['volume']} may mark decimals or thousands. "
            "Write volumes with a decimal point and no thousands separator."
        )
    return "."


def _volume(row: Row, decimal: str) -> float:
    thousands = "." if decimal == "," else ","
    pattern = rf"\+?({_GROUPED.format(re.escape(thousands))}|\d*)({re.escape(decimal)}\d*)?([eE][-+]?\d+)?"
    text = _digits(row)
    if re.fullmatch(pattern, text) and re.match(r"\+?[.,]?\d", text):
        volume = float(text.replace(thousands, "").replace(decimal, "."))
        if 0 < volume < float("inf"):
            return volume
    raise InputError(
        f"{row.place}: the volume {row['volume']!r} is not a positive number like the others. "
        f"Write it as 1234{decimal}5, without a unit, or leave it empty."
    )


def _require_one_region(path: Path, rows: list[Row], measurements: list[Measurement]) -> None:
    lines: dict[tuple[str | None, ...], int] = {}
    for row, own in zip(rows, measurements, strict=True):
        if (first := lines.setdefault((own.subject, own.rater, own.atlas), row.line)) != row.line:
            raise InputError(
                f"{path}: lines {first} and {row.line} have the same subject and rater. Add a column named region, "
                "which says whether they measure the same structure."
            )


def _require_one_unit(path: Path, rows: list[Row], measurements: list[Measurement]) -> None:
    groups = defaultdict(list)
    for row, measurement in zip(rows, measurements, strict=True):
        groups[measurement.subject, measurement.region].append((measurement.volume, row.line))
    for group in groups.values():
        (low, low_line), (high, high_line) = min(group), max(group)
        if high > _WIDEST_RATIO * low:
            raise InputError(
                f"{path}: lines {low_line} and {high_line} measure the same region as {low:g} and {high:g}. "
                "Write all volumes in one unit, without thousands separators."
            )
