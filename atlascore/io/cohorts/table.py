"""A cohort as a table with the columns id, image, labels, mask, series, person, session and channel:NAME."""

import contextlib
import os
import re
import unicodedata
from collections import Counter
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.io.cohorts.remarks import Remarks
from atlascore.io.cohorts.sources import Source, named_source
from atlascore.io.files import entries, folded
from atlascore.io.tables import NOTHING, Row, read_table
from atlascore.wording import some

_COLUMNS = {
    "id": "id subjectid subject participantid caseid case",
    "image": "image images imagepath imagefile scan",
    "labels": "labels label labelspath labelpath labelfile labelmap segmentation",
    "mask": "mask masks maskpath maskfile",
    "series": "series",
    "person": "person personid",
    "session": "session sessionid visit timepoint",
}
_PATHS = ("image", "labels", "mask")
_CHANNEL = re.compile(r"channel\s*[:=_ -]\s*(.+)", re.IGNORECASE)
_VISIT = ("person", "session")
_CODE_PAGES = (
    *(f"cp{n}" for n in (1252, 1250, 1251, *range(1253, 1259), 874, 932, 936, 949, 950, 850, 866)),
    "mac_roman",
)


def table_sources(table: Path, settings: InputSettings, remarks: Remarks) -> list[Source]:
    """List a table's subjects in its own order. Paths are relative to the table."""
    rows, sources = _rows(table, settings, remarks), []
    for row in rows:
        image, labels, mask = (_located(table.parent, row.get(column, "")) for column in _PATHS)
        if image:
            name = _tidy(row.get("id", "")) or named_source(image, remarks.notes).id
            person, session = (_tidy(row.given(key)) or None for key in _VISIT)
            source = Source(name, image, labels, mask, row.get("series") or None, person, session)
            sources.append(replace(source, channels=_channels(table.parent, row)))
        elif not row.is_remark:
            remarks.problems.append(f"{row.place}, names no image. Fill in the cell or remove the row.")
    if not rows:
        remarks.problems.append(f"{table} lists no subject. Add one row per subject below the column names.")
    elif unused := [column for column in rows[0] if column not in _COLUMNS and not _CHANNEL.fullmatch(column)]:
        remarks.notes.append(f"Columns of {table.name} that are not used: {some(unused)}.")
    return _by_session(sources)


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFC", " ".join(cell.split()))


def _channels(folder: Path, row: Row) -> tuple[tuple[str, Path], ...]:
    cells = [(_CHANNEL.fullmatch(title), cell) for title, cell in zip(row.titles, row.cells, strict=False)]
    return tuple((found[1], path) for found, cell in cells if found and (path := _located(folder, cell)))


def _by_session(sources: list[Source]) -> list[Source]:
    """Take an id that recurs with several sessions for a person."""
    counts = Counter(source.id for source in sources)
    return [
        replace(source, id=f"{source.id}_{source.session}", person=source.person or source.id)
        if counts[source.id] > 1 and source.session
        else source
        for source in sources
    ]


def _rows(table: Path, settings: InputSettings, remarks: Remarks) -> list[Row]:
    """A legacy code page is not marked in the file, so take the one under which most paths lead to a file."""
    readings: dict[str, tuple[int, list[Row]]] = {}
    errors = []
    for page in [settings.encoding] if settings.encoding else ["ascii", *_CODE_PAGES]:
        try:
            rows = read_table(table, ["image"], aliases=_COLUMNS, encoding=page)
        except InputError as error:
            errors.append(error)
            continue
        if page in ("ascii", settings.encoding):  # The file is Unicode, or the user has said what it is.
            return rows
        paths = [_located(table.parent, row.get(column, "")) for row in rows for column in _PATHS]
        readings[page] = sum(not _exists(path) for path in paths if path), rows
        if not readings[page][0]:
            break
    if not readings:
        raise errors[min(1, len(errors) - 1)]
    best = min(readings, key=lambda page: readings[page][0])
    remarks.notes.append(f"{table.name} is not Unicode and was read as {best}. If ids look wrong, set input.encoding.")
    return readings[best][1]


def _located(folder: Path, cell: str) -> Path | None:
    """Find the file that a cell names, as Windows would: with either slash and in any letter case."""
    if cell.lower() in NOTHING:
        return None
    cell = cell.strip('"')
    path = folder / os.path.expanduser(cell.replace("\\", "/"))  # noqa: PTH111 - pathlib raises for "~name"
    if _exists(path):
        return path
    parts = [part for part in re.split(r"[\\/]", cell) if part]
    # A full Windows path of a folder that has since been copied here: its longest tail that lies beside the table.
    starts = range(1, len(parts)) if PureWindowsPath(cell).drive else [0]
    for start in starts:
        if found := _ignoring_case(Path("/") if cell.startswith("/") and start == 0 else folder, parts[start:]):
            return found
    return Path(cell) if PureWindowsPath(cell).drive else path


def _ignoring_case(folder: Path, parts: list[str]) -> Path | None:
    for part in parts:
        matches = [folder / part] if _exists(folder / part) else []
        with contextlib.suppress(InputError):
            matches = matches or [path for path in entries(folder) if folded(path.name) == folded(part)]
        if len(matches) != 1:
            return None
        folder = matches[0]
    return folder


def _exists(path: Path) -> bool:
    return os.path.exists(path)  # noqa: PTH110 - pathlib raises for a name that is too long
