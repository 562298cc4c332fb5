"""Codes that say what a structure is, such as SNOMED CT's, as tables and 3D Slicer spell them."""

import re
from dataclasses import astuple, dataclass

from atlascore.errors import InputError
from atlascore.io.tables import Row

_PARTS = {
    "category": ("category",),
    "type": ("type", ""),
    "modifier": ("typemodifier", "modifier"),
    "region": ("region",),
    "region_modifier": ("regionmodifier",),
}
_FIELDS = {
    "scheme": ("codingscheme", "codingschemedesignator", "codescheme", "scheme"),
    "value": ("codevalue",),
    "code": ("code",),
    "meaning": ("codemeaning", "meaning"),
}
CODE_COLUMNS = {
    f"{part} {field}": " ".join(start + end for start in starts for end in ends)
    for part, starts in _PARTS.items()
    for field, ends in _FIELDS.items()
} | {"snomed": "snomed snomedct snomedcode snomedctcode snomedid sct sctid sctcode"}
"""The spellings of a table's columns, those of Slicer's colour tables among them, as `read_table` wants them."""

_SAYS_NOTHING = {"85756007", "T-D0050", "91723000", "123037004", "T-D000A"}  # Tissue, and anatomical structure.
_RESERVED = r"[\\^~|\x00-\x1f]"  # DICOM and Slicer part their fields with these.
_SLICER_LISTS = "Segmentation category and type - DICOM master list", "Anatomic codes - DICOM master list"


@dataclass(frozen=True)
class Code:
    """A coding scheme such as SCT, a value in it, and that value's meaning in words."""

    scheme: str
    value: str
    meaning: str

    @classmethod
    def of(cls, scheme: str, value: str, meaning: str) -> "Code | None":
        """Make a code that DICOM and Slicer can hold, if scheme and value allow it."""
        if not (0 < len(scheme) <= 16 and value and meaning) or re.search(_RESERVED, scheme + value):
            return None
        return cls(scheme, value, re.sub(_RESERVED, " ", meaning).encode()[:64].decode(errors="ignore").strip())


ANATOMICAL_STRUCTURE = Code("SCT", "123037004", "Anatomical Structure")


@dataclass(frozen=True)
class Terminology:
    """What a structure is, in the five codes of a DICOM segment. A modifier is a word such as Left."""

    category: Code
    type: Code
    modifier: Code | None = None
    region: Code | None = None
    region_modifier: Code | None = None

    @classmethod
    def of(cls, category: Code | None, kind: Code | None, *others: Code | None) -> "Terminology | None":
        """Gather a file's codes, unless they are only what programs write when the user chose none."""
        if kind is None or (kind.value in _SAYS_NOTHING and not any(others)):
            return None
        return cls(category or ANATOMICAL_STRUCTURE, kind, *others)

    def for_slicer(self) -> str:
        """Give the value of a segment's tag TerminologyEntry."""
        codes = ["^".join(code or ("", "", "")) for code in astuple(self)]
        return "~".join([_SLICER_LISTS[0], *codes[:3], _SLICER_LISTS[1], *codes[3:]])


def from_slicer(entry: str) -> Terminology | None:
    """Read a segment's tag TerminologyEntry."""
    parts = [part.split("^") for part in entry.split("~")]
    if len(parts) != 7:
        return None
    return Terminology.of(*(Code.of(*part) if len(part) == 3 else None for part in parts[1:4] + parts[5:]))


def codes_in(row: Row, name: str) -> Terminology | None:
    """Read the codes in a row with `CODE_COLUMNS`. `name` stands in for a missing meaning of the type."""
    category, kind, *others = (_code(row, part, name * (part == "type")) for part in _PARTS)
    if kind is None and (category or any(others)):
        raise InputError(f"{row.place} has codes, but none for the structure's type. Add one, as code SCT:10200004.")
    return Terminology(category or ANATOMICAL_STRUCTURE, kind, *others) if kind else None


def _code(row: Row, part: str, name: str) -> Code | None:
    scheme, value = row.given(f"{part} scheme"), row.given(f"{part} value") or row.given(f"{part} code")
    if not scheme and (joined := re.fullmatch(r"([A-Za-z\d][\w-]*) *: *(\S+)", value)):
        scheme, value = joined.groups()
    elif not scheme and part == "type" and row.given("snomed"):
        scheme, value = "SCT", row.given("snomed").rpartition(":")[2]
    elif f"{part} scheme" not in row and not row.given(f"{part} value"):
        return None  # A column named only "code" may well hold abbreviations.
    if not value:
        return None
    if re.sub(r"\W|_", "", scheme).upper() in ("SCT", "SNOMED", "SNOMEDCT"):
        scheme, value = "SCT", re.sub(r"[.,]00?$", "", value)
        if not re.fullmatch(r"[0-9]{6,18}", value):
            raise InputError(
                f"{row.place}: {value!r} is not a SNOMED CT code, which has 6 to 18 digits. "
                "If a spreadsheet has changed it, format the column as text and enter it again."
            )
    if code := Code.of(scheme, value, row.given(f"{part} meaning") or name):
        return code
    raise InputError(
        f"{row.place}: the {part.replace('_', ' ')} code {value!r} needs a coding scheme of up to 16 letters, and a "
        "meaning. Write it as SCT:10200004, and add a column for the meaning, such as modifier_meaning."
    )
