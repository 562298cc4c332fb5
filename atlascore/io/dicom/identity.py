"""Keeping patients' names, ids and birth dates out of everything that is shown or written."""

import hashlib
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from pydicom.dataset import Dataset

from atlascore.io.dicom.headers import read_dataset, text, values
from atlascore.io.dicom.names import Name, latin

HIDDEN = "xxx"

_NAMES = ("PatientName", "OtherPatientNames", "PatientBirthName", "PatientMotherBirthName")
_DATE_FORMS = ("{0}{s}{1}{s}{2}", "{2}{s}{1}{s}{0}", "{1}{s}{2}{s}{0}")


@dataclass(frozen=True, repr=False)
class Patient:
    """Who a file is about. It stays in memory."""

    name: tuple[str, ...]
    """Its words. These and the ids are in lower case and ASCII."""
    id: str
    birth_date: str
    other_ids: tuple[str, ...] = field(default=(), compare=False)
    written_names: tuple[str, ...] = field(default=(), compare=False)
    """All the patient's names, as the header has them."""

    @classmethod
    def of(cls, dataset: Dataset) -> "Patient":
        """Read a header."""
        other_ids = [text(item, "PatientID") for item in values(dataset, "OtherPatientIDsSequence")]
        other_ids += [*values(dataset, "OtherPatientIDs"), text(dataset, "AccessionNumber")]
        return cls(
            _words(text(dataset, "PatientName")),
            _plain(text(dataset, "PatientID")),
            re.sub(r"\D", "", text(dataset, "PatientBirthDate")),
            tuple(_plain(str(value)) for value in other_ids),
            tuple(str(name) for key in _NAMES for name in values(dataset, key)),
        )

    @cached_property
    def names(self) -> list[Name]:
        """The names, taken apart."""
        return [Name.of(name) for name in self.written_names]

    @cached_property
    def secrets(self) -> re.Pattern[str]:
        """Matches, in `latin` text, whatever identifies the patient."""
        words = {word for name in self.written_names for word in _words(name)}
        words |= {self.id, *self.birth_dates(), *self.other_ids}
        exact = [word for word in words if len(word) > (1 if word.isalpha() else 2)]
        patterns = [_pattern(word) for word in sorted(exact, key=lambda word: (-len(word), word))]
        patterns += filter(None, (name.pattern() for name in self.names))
        return re.compile("|".join(patterns) or "(?!)", re.IGNORECASE)

    def birth_dates(self) -> list[str]:
        """Spell the birth date in the usual ways."""
        parts = self.birth_date[:4], self.birth_date[4:6], self.birth_date[6:]
        spellings = [form.format(*parts, s=mark) for form in _DATE_FORMS for mark in ("", *"-._/ ")]
        return spellings if len(self.birth_date) == 8 else []


def scrubbed(words: str, patients: Iterable[Patient]) -> str:
    """Hide whatever identifies one of `patients` in free text or a path. Text without any comes back as it is."""
    plain = hidden = latin(words)
    for patient in patients:
        hidden = patient.secrets.sub(HIDDEN, hidden)
    return words if hidden == plain else hidden.lower()


def scrubbed_path(parts: Iterable[str], patients: Collection[Patient]) -> str:
    """Hide as `scrubbed` does, and also the folders that may bear a name in another script."""
    names = [name for patient in patients for name in patient.names]
    return "/".join(HIDDEN if any(name.may_be(part) for name in names) else scrubbed(part, patients) for part in parts)


def belong_together(files: list[Path], *, same_series: bool = False) -> bool:
    """Tell whether the files are of one patient or, with `same_series`, are slices of one series."""
    seen = set()
    for dataset in filter(None, map(read_dataset, files)):
        if series := text(dataset, "SeriesInstanceUID"):
            if same_series and "ImagePositionPatient" not in dataset:
                return False
            patient = Patient.of(dataset)
            is_nameless = not patient.id or patient.id.startswith("anon")  # Then only studies tell people apart.
            seen.add(series if same_series else (patient, text(dataset, "StudyInstanceUID") * is_nameless))
        if len(seen) > 1:
            return False
    return True


def safe_id(name: str, files: Iterable[Path]) -> tuple[str, str | None]:
    """Give the id for a scan in a file or folder called `name`, and a note if that name identifies the patient."""
    headers = _one_of_each_folder(files)
    plain, is_hospital_id = _plain(name), False
    for dataset in headers:
        patient, is_pseudonym = Patient.of(dataset), text(dataset, "PatientIdentityRemoved") == "YES"
        is_named = any(own.shows_in(name, is_pseudonym=is_pseudonym) for own in patient.names)
        if is_named or any(date in plain for date in patient.birth_dates()):
            alias = "scan-" + hashlib.sha256(text(headers[0], "SeriesInstanceUID").encode()).hexdigest()[:8]
            return alias, f"{alias} stands for a scan named after its patient. A cohort table can give another id."
        is_hospital_id |= len(patient.id) > 2 and patient.id in plain and not is_pseudonym
    if is_hospital_id:
        return (
            name,
            "Some scans are named by their DICOM patient id. If that is a hospital's, give ids in a cohort table.",
        )
    return name, None


def _one_of_each_folder(files: Iterable[Path]) -> list[Dataset]:
    """One series may have lost its name, as a derived one does, while the others have kept it."""
    headers: dict[Path, Dataset] = {}
    for file in files:
        if file.parent not in headers and (dataset := read_dataset(file)) and "SeriesInstanceUID" in dataset:
            headers[file.parent] = dataset
    return list(headers.values())


def _plain(words: str) -> str:
    return latin(words).lower()


def _words(name: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[^\W_]+", _plain(name)))


def _pattern(secret: str) -> str:
    """A short id counts only where it stands alone."""
    if len(secret) > 3:
        return re.escape(secret)
    kind = r"\d" if secret.isdigit() else "[a-z]"
    return f"(?<!{kind}){re.escape(secret)}(?!{kind})"
