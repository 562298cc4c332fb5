"""Tables as spreadsheets save them, in any locale."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from atlascore.errors import InputError
from atlascore.io.files import MAX_TEXT_BYTES, atomic, reading

WORKBOOKS = (".xlsx", ".xls", ".ods")
TABLE_EXTENSIONS = (".csv", ".tsv", ".txt", ".tab", *WORKBOOKS)
"""Workbooks are among them so that they are refused with the right remedy."""
NOTHING = frozenset({"", "-", "na", "n/a", "#n/a", "nan", "none", "null"})
"""How a cell says, in lower case, that it has no value."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_WESTERN = re.compile(r"[^\x00-\x7f]{4,}|[ÃÂ¨][\xa1-\xbf]|(?<=[A-Za-z])[£¥³¹¼¾](?=[a-z])")
"""What other scripts, and UTF-8 with a stray byte, look like when they are decoded as cp1252."""
_HEADER_WITHIN = 50
"""Rows of title and remarks that may stand above the column names."""


class MissingColumnError(InputError):
    """A table without a column that it needs."""


class Row(dict[str, str]):
    """Trimmed cells by lower-case column name, always as text. A short row is filled with empty cells."""

    cells: list[str]
    """All of them, those of columns without a name too."""
    titles: list[str]
    """The name of each cell's column, as it is written."""

    def __init__(self, path: Path, line: int, cells: Mapping[str, str]) -> None:
        super().__init__(cells)
        self.line = line
        """Where the row ends in the file, from 1."""
        self.place = f"{path}, line {line}"
        """How an error about the row begins."""

    @property
    def is_remark(self) -> bool:
        """Whether its first cell begins with #."""
        return next(iter(self.values())).startswith("#")

    def given(self, column: str) -> str:
        """Give a cell, or nothing if there is no such column or the cell says that it has no value."""
        return "" if (cell := self.get(column, "")).lower() in NOTHING else cell


def read_text(path: Path, encoding: str | None = None) -> str:
    """Decode a text file as Unicode or, if it is not, by the code page `encoding`, which is cp1252 unless given."""
    with reading(path), path.open("rb") as file:
        content = file.read(MAX_TEXT_BYTES + 1)
    if len(content) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES >> 20} MB for a table. Check the path.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook, not text. Save it as CSV.")
    codec = _unicode_codec(content) or encoding or "cp1252"
    try:
        text = content.decode(codec)
    except LookupError:
        raise InputError(f"Setting input.encoding cannot be {codec!r}. Name a code page, such as cp1251.") from None
    except UnicodeError:
        raise InputError(f"{path} is not text in {codec}. Save it as CSV UTF-8, or set input.encoding.") from None
    if codec == "cp1252" and not encoding and (odd := _NOT_WESTERN.search(text)):
        line = text.count("\n", 0, odd.start()) + 1
        raise InputError(
            f"{path} is not Unicode, and line {line} does not read as Western text ({odd.group()!r}). "
            "Save it as CSV UTF-8, or name its code page in the setting input.encoding."
        )
    return re.sub("\r+\n?", "\n", re.sub("[\ufeff\u200b\x00\x1a]", "", text))


def read_table(
    path: Path,
    required: Sequence[str] = (),
    *,
    aliases: Mapping[str, str] | None = None,
    encoding: str | None = None,
) -> list[Row]:
    """Read the rows below the column names, passing over titles, empty rows and repeats of the names.

    Column names are trimmed and put in lower case. `aliases` gives, by name, its spellings in letters and digits alone,
    parted by spaces. The names are the first row that has all of `required` or, with none required, the first row that
    is as wide as most. An entry of `required` such as "a|b" is met by either column.
    """
    text = read_text(path, encoding)
    spellings = {_letters(name): name for either in required for name in either.split("|")}
    spellings |= {spelling: name for name, words in (aliases or {}).items() for spelling in words.split()}
    readings, lacking = [], _lacking(required, [])
    for delimiter in ",;\t|":
        rows = _split(path, text, delimiter)
        if (start := _header_row(rows, required, spellings)) is not None:
            readings.append(rows[start:])
        for _, cells in rows[:_HEADER_WITHIN]:
            lacking = min(lacking, _lacking(required, _column_names(cells, spellings)), key=len)
    if not readings:
        remedy = "A table needs a row of column names, then one row per entry."
        if required and text.strip():
            raise MissingColumnError(f"{path} has no column named {' or '.join(lacking)}. {remedy}")
        raise InputError(f"{path} is empty. {remedy}")
    (_, header), *body = max(readings, key=lambda rows: _filled(rows[0][1]))
    columns = _column_names(header, spellings)
    if twice := [name for name, count in Counter(columns).items() if name and count > 1]:
        raise InputError(f"{path} has more than one column named {twice[0]}. Rename or remove one.")
    return [_row(path, line, cells, columns, header) for line, cells in body if cells != header]


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Sequence[object]], delimiter: str = ",") -> None:
    """Write UTF-8, with None as an empty cell. Text that a spreadsheet would run as a formula gets an apostrophe."""
    with atomic(path) as partial, partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
        writer.writerows([_inert(cell) for cell in row] for row in (columns, *rows))


def _unicode_codec(content: bytes) -> str | None:
    for mark, codec in _MARKS:
        if content.startswith(mark):
            return codec
    even, odd = content[:400:2].count(0), content[1:400:2].count(0)
    if max(even, odd) > len(content[:400]) // 8:
        return "utf-16-le" if odd > even else "utf-16-be"
    try:
        content.decode()
    except UnicodeError:
        return None
    return "utf-8"


def _split(path: Path, text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [_plain(cell) for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}, is not CSV: {error}. Save it again as CSV.") from None
    return [(line, cells) for line, cells in rows if any(cells) and not re.fullmatch("sep=.?", "".join(cells))]


def _header_row(rows: list[tuple[int, list[str]]], required: Sequence[str], spellings: Mapping[str, str]) -> int | None:
    widths = Counter(_filled(cells) for _, cells in rows)
    usual = 1 if required else max(widths, key=lambda width: (widths[width], width), default=1)
    fitting = [
        n
        for n, (_, cells) in enumerate(rows[:_HEADER_WITHIN])
        if _filled(cells) >= usual and not _lacking(required, _column_names(cells, spellings))
    ]
    # A title of one cell can be the very word that names a column.
    return next((n for n in fitting if required and _filled(rows[n][1]) > 1), fitting[0] if fitting else None)


def _lacking(required: Sequence[str], columns: list[str]) -> list[str]:
    return [either.split("|")[0] for either in required if set(columns).isdisjoint(either.split("|"))]


def _column_names(cells: list[str], spellings: Mapping[str, str]) -> list[str]:
    """Resolve aliases. Of several spellings of one name, the one listed first takes it."""
    names, letters = [cell.lower() for cell in cells], [_letters(cell) for cell in cells]
    taken = set()
    for spelling, name in spellings.items():
        if spelling in letters and name not in taken:
            taken.add(name)
            names = [name if found == spelling else old for found, old in zip(letters, names, strict=True)]
    return names


def _row(path: Path, line: int, cells: list[str], columns: list[str], titles: list[str]) -> Row:
    if any(cells[len(columns) :]):
        raise InputError(
            f"{path}, line {line}, has more cells than the {len(columns)} named columns. "
            "Put quotes around cells that contain the separator."
        )
    cells = (cells + [""] * len(columns))[: len(columns)]
    row = Row(path, line, {name: cell for name, cell in zip(columns, cells, strict=True) if name})
    row.cells, row.titles = cells, titles
    return row


def _filled(cells: list[str]) -> int:
    return sum(map(bool, cells))


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.lower())


def _plain(cell: str) -> str:
    """Undo the two ways in which a cell is marked as text: ="007" and '007."""
    cell = cell.strip()
    marked = re.fullmatch(r'="(.*)"|\'([-+=@\d][^\']*)', cell)
    return (marked[1] or marked[2] or "") if marked else cell


def _inert(cell: object) -> object:
    risky = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if risky and not re.fullmatch(r"[-+][\d.]+(e[-+]?\d+)?", str(cell)) else cell
