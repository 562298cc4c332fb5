"""The table in which the user chooses structures and maps their names."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from atlascore.errors import InputError
from atlascore.io.label_names import COLOUR_COLUMNS, Colour, colour_in, label_value
from atlascore.io.labels.structures import name_key, plain
from atlascore.io.tables import NOTHING, Row, read_table
from atlascore.io.terminology import CODE_COLUMNS, Terminology, codes_in

_COLUMNS = {
    "name": "name labelname newname to",
    "aliases": "aliases alias synonyms othernames structures structure structurename roi rois roiname source from",
    "value": "value labelvalue",
    "label": "label",
    "priority": "priority",
}


@dataclass
class Entry:
    """What the rows of one name say."""

    name: str
    aliases: list[str] = field(default_factory=list)
    value: int | None = None
    priority: float | None = None
    colour: Colour | None = None
    terminology: Terminology | None = None


def read_structure_table(path: Path, encoding: str | None = None) -> list[Entry]:
    """Read one entry per name, in the table's order. Rows of one name add to each other."""
    columns = _COLUMNS | COLOUR_COLUMNS | CODE_COLUMNS
    rows = read_table(path, ["name|aliases|label"], aliases=columns, encoding=encoding)
    if rows and (unknown := [column for column in rows[0] if column not in columns]) and "aliases" not in rows[0]:
        raise InputError(
            f"{path} has a column named {unknown[0]}, and none named aliases. Name its columns name, aliases and, "
            "if wanted, value and priority."
        )
    _place_label_column(rows)
    entries: dict[str, Entry] = {}
    owners: dict[tuple[str, object], Entry] = {}
    for row in rows:
        if row.is_remark:
            continue
        aliases = [" ".join(alias.split()) for alias in re.split("[|;,\n]", row.get("aliases", ""))]
        aliases = [alias for alias in aliases if alias.lower() not in NOTHING]
        name = " ".join(row.get("name", "").split()) or ("name" not in row and next(iter(aliases), ""))
        if not name:
            raise InputError(f"{row.place} has no name. Fill it in, or remove the row.")
        entry = entries.setdefault(plain(name), Entry(name))
        whole_cell = [row["aliases"]] if len(aliases) > 1 else []  # A name may hold a comma itself.
        entry.aliases += [name, *aliases, *whole_cell]
        _add_facts(entry, row)
        claims = [("name", name_key(name)), *(("alias", plain(alias)) for alias in (name, *aliases))]
        for claim in claims + [("value", entry.value)] * bool(entry.value):
            if (other := owners.setdefault(claim, entry)) is not entry:
                what = "the same name, spelled in two ways" if claim[0] == "name" else f"the {claim[0]} {claim[1]!r}"
                raise InputError(f"{row.place}: {other.name} and {name} have {what}. Give it to one of them only.")
    if not entries:
        raise InputError(f"{path} lists no structure. Add one row per structure below the column names.")
    return list(entries.values())


def _place_label_column(rows: list[Row]) -> None:
    """A column named label holds values or names. Beside names, those of the column name are then the files'."""
    cells = [row["label"] for row in rows if row.get("label")]
    are_values = all(re.fullmatch(r"[-+]?\d[\d.,]*", cell) for cell in cells)
    for row in rows if cells else []:
        if are_values:
            row.setdefault("value", row["label"])
        else:
            row.setdefault("aliases", row.get("name", ""))
            row["name"] = row["label"]


def _add_facts(entry: Entry, row: Row) -> None:
    value, priority = row.given("value"), row.given("priority")
    if priority and not re.fullmatch(r"[-+]?\d{1,9}([.,]00?)?", priority := priority.replace("−", "-")):
        raise InputError(f"{row.place}: {priority!r} is not a priority. Give a whole number; the higher one wins.")
    facts = {
        "value": label_value(value, row.place) if value else None,
        "priority": float(priority.replace(",", ".")) if priority else None,
        "colour": colour_in(row),
        "terminology": codes_in(row, entry.name),
    }
    if value and not 0 < label_value(value, row.place) < 2**32:
        raise InputError(
            f"{row.place}: the value must lie between 1 and {2**32 - 1}. To leave a structure out, omit it."
        )
    for key, fact in facts.items():
        if fact is not None and getattr(entry, key) not in (None, fact):
            raise InputError(f"{row.place}: an earlier row gives {entry.name} another {key}. Keep one of them.")
        if fact is not None:
            setattr(entry, key, fact)
