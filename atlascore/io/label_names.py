"""The names and colours of label values."""

import colorsys
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from pathlib import Path

from atlascore.errors import InputError
from atlascore.io.tables import Row, read_table, read_text
from atlascore.io.terminology import CODE_COLUMNS, Terminology, codes_in

Colour = tuple[int, int, int]

_VALUE_COLUMNS = (
    ("value", "labelvalue", "voxelvalue", "pixelvalue"),
    ("label", "labels", "labelid", "labelnumber", "labelno", "labelindex", "intensity"),
    ("index", "idx", "number", "no", "nr", "id"),
)
"""Headings that may stand over the label values, from the plainest to those that may as well number the rows."""
_NAME_COLUMNS = ("name", "labelname", "structure", "structurename", "region", "organ", "label", "labels", "description")
_BACKGROUND = re.compile(
    r"[\W\d]*$|(bg|bkg|air|none|null|nan|n/?a|zero|root)\b|no[nt]?\b|un(kn|lab|def|cla|ass|seg|used)|.*(back|ground)"
    r"|clear|void|empty|out|other|exterior|medial.?wall|label|.*gr[ou]nd|s?fond|fundo|tło|фон|背景|배경",
    re.IGNORECASE,
)
_PARTNER = {"partner": "partner mirror counterpart contralateral"}
COLOUR_COLUMNS = {
    "colour": "colour color hex rgb colorhex",
    "red": "red r colorr",
    "green": "green g colorg",
    "blue": "blue b colorb",
}
_RGB = r"(?P<red>\d+)\s+(?P<green>\d+)\s+(?P<blue>\d+)"
_ITK_SNAP = re.compile(rf'(?P<value>\d+)\s+{_RGB}\s+[\d.,]+\s+\d\s+\d\s+"(?P<name>.*)"')
_MRICRON = re.compile(r"(?P<value>\d+)\s+(?P<name>[^\s,;]*[^\W\d][^\s,;]*)(\s+\d+)?")
"""A value, a name without spaces, and perhaps a code."""
_SLICER_OR_FREESURFER = re.compile(rf"(?P<value>\d+)\s+(?P<name>\S.*?)\s+{_RGB}(\s+\d+){{1,2}}\s*(#.*)?")


@dataclass(frozen=True)
class LabelName:
    """What a label value is called, its red, green and blue from 0 to 255, and perhaps the codes for what it is."""

    name: str
    colour: Colour
    terminology: Terminology | None = None
    partner: int | None = None
    """The label that is its counterpart on the other side, where the table says so."""


def default_colour(value: int) -> Colour:
    """Give a colour that depends on the value alone, and is far in hue from those of the next values."""
    return scaled_colour(colorsys.hsv_to_rgb((value - 1) * 0.381966 % 1, 0.75 - 0.15 * (value % 3), 0.95))


def scaled_colour(shares: Iterable[float]) -> Colour:
    """Convert red, green and blue from 0 to 1."""
    red, green, blue = (min(max(round(255 * share), 0), 255) for share in shares)
    return red, green, blue


def named(values: Iterable[int], known: Mapping[int, LabelName]) -> dict[int, LabelName]:
    """Give each of `values` its known name and colour, or default ones."""
    return {n: known.get(n) or LabelName(f"Label {n}", default_colour(n)) for n in map(int, values)}


def disagreements(names_by_subject: Mapping[str, Mapping[int, LabelName]]) -> list[str]:
    """Find structures whose value differs between label files, as when Slicer's segments were made in another order."""
    first: dict[str, tuple[str, int]] = {}
    problems = []
    for subject, names in names_by_subject.items():
        for value, entry in names.items():
            other, usual = first.setdefault(name := entry.name.casefold(), (subject, value))
            same_there = value in (theirs := names_by_subject[other]) and theirs[value].name.casefold() == name
            if not same_there:
                problems.append(
                    f"{subject}: {entry.name!r} has the label value {value}, but {usual} in {other}. "
                    "Export all segmentations with one colour table, or match them by name with input.structures."
                )
    return problems


def read_label_names(path: Path, encoding: str | None = None) -> dict[int, LabelName]:
    """Read a CSV or TSV table, a Slicer .ctbl, a FreeSurfer lookup table or an ITK-SNAP label description."""
    names: dict[int, LabelName] = {}
    rows = _without_headings(path, encoding) or _headed_table(path, encoding)
    for row in rows:
        value = label_value(row["value"], row.place)
        name = " ".join(row["name"].split()) or f"Label {value}"
        entry = LabelName(name, colour_in(row) or default_colour(value), codes_in(row, name))
        if names.setdefault(value, entry).name != name:
            raise InputError(
                f"{row.place}: label {value} is already named {names[value].name!r}. Keep one of the rows."
            )
    for row in rows:
        if cell := row.given("partner"):
            _pair(names, row["value"], cell, row.place)
    return {value: entry for value, entry in names.items() if value}


def _pair(names: dict[int, LabelName], own: str, cell: str, place: str) -> None:
    """Enter, on both labels, the partner that a cell gives by its name or its value."""
    by_name = [value for value, entry in names.items() if entry.name.casefold() == " ".join(cell.split()).casefold()]
    if len(by_name) != 1 and not (cell[0].isdecimal() and label_value(cell, place) in {0, *names}):
        raise InputError(f"{place}: the partner {cell!r} is not one label of this table. Give its value, or nothing.")
    one, other = label_value(own, place), by_name[0] if len(by_name) == 1 else label_value(cell, place)
    for value, partner in ((one, other), (other, one)) if one and other else ():
        if (stated := names[value].partner) not in (None, partner):
            raise InputError(f"{place}: label {value} has both {stated} and {partner} as its partner. Keep one.")
        names[value] = replace(names[value], partner=partner)


def _headed_table(path: Path, encoding: str | None) -> list[Row]:
    """Read a table with column names. Its cells decide which of the possible columns become "value" and "name"."""
    required = ["|".join(heading for rank in _VALUE_COLUMNS for heading in rank), "|".join(_NAME_COLUMNS)]
    if not (rows := read_table(path, required, aliases=COLOUR_COLUMNS | CODE_COLUMNS | _PARTNER, encoding=encoding)):
        return rows
    numeric = {column for column in rows[0] if _mostly_numbers([row[column] for row in rows])}
    named_by = [column for column in _NAME_COLUMNS if column in rows[0] and column not in numeric & {"label", "labels"}]
    if not named_by:
        raise InputError(f"{path} has no column named name. Add one, with the name of each label value.")
    name = max(named_by, key=lambda column: any(row[column] for row in rows))
    value = _value_column(path, rows, name, numeric)
    for row in rows:
        row["value"], row["name"] = row[value], row[name]
    return rows


def _mostly_numbers(cells: list[str]) -> bool:
    return 2 * sum(bool(re.fullmatch(r"[-+]?\d[\d.,eE+]*", cell)) for cell in cells) >= max(sum(map(bool, cells)), 1)


def _value_column(path: Path, rows: list[Row], name: str, numeric: set[str]) -> str:
    ranks = [[column for column in rank if column in rows[0] and column != name] for rank in _VALUE_COLUMNS]
    if not any(ranks):
        raise InputError(f"{path} has no column named value. Add one, with the number that each label has in the maps.")
    columns = next(filter(None, ([column for column in rank if column in numeric] for rank in ranks)), [])
    if not columns:
        return next(filter(None, ranks))[0]  # Its first cell that is no number is refused by line.
    # 0 is the background, so a column that counts 0, 1, 2 from a structure on numbers the rows.
    if not _BACKGROUND.match(rows[0][name]) and (len(columns) > 1 or columns[0] in ("index", "idx")):
        counting = [column for column in columns if all(row[column] == str(n) for n, row in enumerate(rows))]
        if counting == columns:
            raise InputError(
                f"{path}: the column {columns[0]} seems to number the rows, since it gives {rows[0][name]!r} the "
                "background's value, 0. Put the label values into a column named value."
            )
        columns = [column for column in columns if column not in counting]
    for other in columns[1:]:
        if row := next((row for row in rows if row[other] != row[columns[0]]), None):
            raise InputError(
                f"{row.place}: the label value of {row[name]!r} may be {row[columns[0]]} ({columns[0]}) or "
                f"{row[other]} ({other}). Rename the right column to value, and remove the other."
            )
    return columns[0]


def _without_headings(path: Path, encoding: str | None) -> list[Row]:
    """Read the formats that have no row of column names. Gives nothing if the file is none of them."""
    texts = enumerate(map(str.strip, read_text(path, encoding).split("\n")), 1)
    lines = {number: text for number, text in texts if text and not text.startswith("#")}

    def matching(*forms: re.Pattern[str]) -> dict[int, Row]:
        found = {n: next(filter(None, (form.fullmatch(text) for form in forms)), None) for n, text in lines.items()}
        return {number: Row(path, number, match.groupdict()) for number, match in found.items() if match}

    rows = matching(_ITK_SNAP, _SLICER_OR_FREESURFER)
    if min(lines, default=0) not in rows:
        rows = matching(_MRICRON)
        return list(rows.values()) if len(rows) == len(lines) else []
    if odd := lines.keys() - rows:
        raise InputError(f"{path}, line {min(odd)}, does not give a value, a name and a colour. Correct the line.")
    if path.suffix.lower() == ".ctbl":  # Slicer saves spaces as underscores.
        for row in rows.values():
            row["name"] = row["name"].replace("_", " ")
    return list(rows.values())


def label_value(text: str, place: str) -> int:
    """Read a cell as a spreadsheet may have saved it. `place` says where it is, for the error."""
    if re.fullmatch(r"\d{1,10}([.,](00?|0{4,}))?", text):  # 1,000 could be one or a thousand.
        return int(re.split("[.,]", text)[0])
    if re.fullmatch(r"\d([.,]\d+)?[eE]\+?0?\d", text):
        number = Decimal(text.replace(",", "."))
        # A spreadsheet rounds a long value to 3.12783E+08, so the digits must reach the units.
        if int(number.as_tuple().exponent) <= 0 and number == int(number):
            return int(number)
    raise InputError(f"{place}: {text!r} is not a label value. Give a whole number from 0, with all its digits.")


def colour_in(row: Row) -> Colour | None:
    """Read the colour in a row with `COLOUR_COLUMNS`, if it has one."""
    text = row.get("colour") or " ".join(row.get(part, "") for part in ("red", "green", "blue")).strip()
    if not text:
        return None
    if found := re.fullmatch(r"#?([0-9a-fA-F]{6})([0-9a-fA-F]{2})?", text):
        red, green, blue = bytes.fromhex(found[1])
        return red, green, blue
    parts = re.findall(r"-?\d+(?:\.\d+)?", text if row.get("colour") else text.replace(",", "."))
    numbers = [float(part) for part in parts]
    if len(numbers) != 3 or not all(0 <= number <= 255 for number in numbers):
        raise InputError(f"{row.place}: {text!r} is not a colour. Give #rrggbb, or red, green and blue from 0 to 255.")
    are_shares = max(numbers) <= 1 and any("." in part for part in parts)
    return scaled_colour(numbers if are_shares else [number / 255 for number in numbers])
