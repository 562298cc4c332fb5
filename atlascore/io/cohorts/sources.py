"""The files of one subject, and their reading."""

import os
import unicodedata
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import LabelMap
from atlascore.io import archives
from atlascore.io.dicom.signature import dicom_files
from atlascore.io.images.payloads import detached_data
from atlascore.io.images.volumes import Scan, extension, read_raw, scan_of
from atlascore.io.labels.likeness import LIKE_LABELS, looks_like_labels, refuse_a_scan
from atlascore.io.labels.maps import onto, placed_labels
from atlascore.io.labels.structures import EVERYTHING, Choice
from atlascore.io.raw import ForeignLabelsError, Raw

_DICOM_EXTENSIONS = (".dcm", ".dicom", ".ima", ".zip")


@dataclass(frozen=True)
class Source:
    """Where one subject's files are. The id is safe as a folder name."""

    id: str
    image: Path
    """A file, or a folder of DICOM files."""
    labels: Path | None = None
    """The same as `image` where that folder holds an RT structure set or a SEG."""
    mask: Path | None = None
    series: str | None = None
    """This subject's own choice among DICOM volumes, in place of the setting."""
    person: str | None = None
    """Shared by the scans of one person, where the cohort says who is who."""
    session: str | None = None
    siblings: tuple[tuple[str, Path], ...] = ()
    """The other scans of a BIDS session or an nnU-Net case, each with its name. They may be chosen as channels."""
    structures: Choice | None = None
    """The cohort's choice among the structures of label files that go by name."""
    channels: tuple[tuple[str, Path], ...] = ()
    """Further scans that are used, each with its name."""

    def settings(self, shared: InputSettings) -> InputSettings:
        """Give the settings under which this subject's image is read."""
        return shared.model_copy(update={"series": self.series}) if self.series else shared


def subject_id(path: Path) -> str:
    """Give a file's name without its image extension, or a folder's name."""
    name = path.resolve().name if path.name in ("", "..") else path.name
    if not path.is_dir():
        ending = extension(path) or (path.suffix if path.suffix.lower() in _DICOM_EXTENSIONS else "")
        name = name[: len(name) - len(ending)]
    return unicodedata.normalize("NFC", name)


def named_source(image: Path, notes: list[str]) -> Source:
    """Take the id from the file or folder name, unless the DICOM headers show that to be the patient's name."""
    source = Source(subject_id(image), image)
    if not is_dicom(source) or not archives.exists(image):
        return source
    from atlascore.io.dicom.identity import safe_id

    name, note = safe_id(source.id, dicom_files(image))
    if note and note not in notes:
        notes.append(note)
    return replace(source, id=name)


def is_dicom(source: Source) -> bool:
    """Tell whether the image is read as DICOM."""
    return not extension(source.image) or os.path.isdir(source.image)  # noqa: PTH112


def without_paths(message: str, source: Source) -> str:
    """Make an error fit to be saved: the path of a DICOM scan may hold the patient's name, so the id replaces it."""
    for name, path in sorted(source.channels, key=lambda channel: -len(str(channel[1]))):
        message = without_paths(message, Source(f"{source.id} ({name})", path))
    return message.replace(str(source.image), source.id) if is_dicom(source) and source.image.name else message


def source_files(source: Source) -> list[Path]:
    """List the existing files that reading the subject depends on. DICOM file names may show who the patient is."""
    files: list[Path] = []
    labels = None if source.labels == source.image else source.labels
    for path in filter(None, (source.image, labels, source.mask, *(path for _, path in source.channels))):
        files += [*archives.files_below(path), *filter(Path.is_file, detached_data(path))]
    return files


def read_source(source: Source, settings: InputSettings) -> Scan:
    """Read and check a subject. The `InputError` has one line for each of its files that has a problem."""
    problems: list[str] = []
    raw = scan = None
    try:
        raw = read_raw(source.image, source.settings(settings))
        scan = scan_of(source.image, raw)
        if (value := scan.image.voxels.min()) == scan.image.voxels.max():
            problems.append(f"{source.image} is empty: every voxel is {value:g}. Export it again, or leave it out.")
        elif looks_like_labels(raw.voxels):
            scan = replace(scan, notes=[*scan.notes, LIKE_LABELS])
    except InputError as error:
        problems.append(str(error))
    for attach, path, structures in (
        (_with_labels, source.labels, source.structures),
        (_with_mask, source.mask, EVERYTHING),
    ):
        if path is None or (raw is None and not extension(path) and archives.exists(path)):
            continue  # DICOM labels can be judged only with their image.
        try:
            marks = read_raw(path, settings, labels=True, structures=structures, on=raw)
            if raw and scan:
                scan = attach(scan, raw, path, marks, settings)
        except InputError as error:
            if isinstance(error, ForeignLabelsError) and path == source.image and scan:
                note = "The labels in its folder were drawn on another scan, so it shapes the template only."
                scan = replace(scan, notes=[*scan.notes, note])
            else:
                problems.append(str(error))
    if problems or scan is None:
        raise InputError("\n".join(problems))
    return scan


def _placed(scan: Scan, image: Raw, path: Path, marks: Raw, settings: InputSettings) -> tuple[LabelMap, list[str]]:
    labels, notes = placed_labels(path, marks, image.grid, settings, image.other_grid)
    return onto(labels, scan.image.grid), scan.notes + marks.notes * marks.by_name + notes


def _with_labels(scan: Scan, image: Raw, path: Path, marks: Raw, settings: InputSettings) -> Scan:
    labels, notes = _placed(scan, image, path, marks, settings)
    if marks.by_name and not marks.label_names:
        return replace(scan, notes=[*notes, "It has none of the chosen structures, so it shapes the template only."])
    if not labels.voxels.any():
        raise InputError(f"{path} is empty: no voxel has a label. Export it again, or remove it to go without labels.")
    refuse_a_scan(path, labels)
    return replace(scan, labels=labels, notes=notes, label_names=marks.label_names)


def _with_mask(scan: Scan, image: Raw, path: Path, marks: Raw, settings: InputSettings) -> Scan:
    marks = replace(marks, voxels=(marks.voxels > 0).view(np.uint8))
    mask, notes = _placed(scan, image, path, marks, settings)
    if not mask.voxels.any():
        raise InputError(f"{path} is empty: the mask covers no voxel. Export it again, or remove it.")
    return replace(scan, mask=mask, notes=notes)
