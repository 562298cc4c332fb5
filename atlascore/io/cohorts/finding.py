"""Finding the subjects of a cohort, in a folder or a table."""

import os
from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.io import archives
from atlascore.io.cohorts import bids, layouts
from atlascore.io.cohorts.channels import Channels, with_channels
from atlascore.io.cohorts.datasets import dataset_folders, dataset_label_names
from atlascore.io.cohorts.remarks import Remarks
from atlascore.io.cohorts.sources import Source, is_dicom, named_source, read_source, source_files
from atlascore.io.cohorts.structure_files import Names, with_own_labels, with_structures
from atlascore.io.cohorts.table import table_sources
from atlascore.io.files import PathLike, entries, folded, name_problem
from atlascore.io.images.volumes import Scan, extension
from atlascore.io.label_names import LabelName, read_label_names
from atlascore.io.tables import TABLE_EXTENSIONS
from atlascore.wording import some

__all__ = [
    "Scan",
    "Source",
    "cohort_label_names",
    "find_cohort",
    "find_scans",
    "is_dicom",
    "list_cohort",
    "read_source",
    "source_files",
    "source_of",
]


_NAME_TABLES = {"label_names.csv", "label_names.tsv", "label_names.txt", "label_names.ctbl", "dseg.tsv"}


def find_cohort(
    cohort: PathLike,
    *,
    labels: PathLike | None = None,
    masks: PathLike | None = None,
    settings: InputSettings,
    on_note: Callable[[str], None] | None = None,
    atlas_names: Names | None = None,
    labelled: bool = True,
    channels: Channels | None = None,
    atlas_channels: Collection[str] | None = None,
) -> list[Source]:
    """List the subjects of a folder or table, with the files of the same name in the folders `labels` and `masks`.

    `on_note` hears what was passed over. If the list itself has problems, every subject is read as well, so that the
    `InputError` names all that is wrong. `atlas_names` and `atlas_channels` are those of the atlas that they join.
    """
    sources, remarks = list_cohort(cohort, labels=labels, masks=masks, settings=settings)
    if not labelled:
        sources = [replace(s, labels=None) if s.labels and not extension(s.labels) else s for s in sources]
    else:
        names = partial(cohort_label_names, cohort, settings, labels)
        sources, notes = with_structures(sources, settings, names, atlas_names=atlas_names)
        remarks.notes.extend(notes)
    sources = with_channels(sources, channels or {}, settings, remarks, atlas_channels)
    return _checked(sources, remarks, settings, on_note)


def list_cohort(
    cohort: PathLike, *, labels: PathLike | None = None, masks: PathLike | None = None, settings: InputSettings
) -> tuple[list[Source], Remarks]:
    """List subjects as `find_cohort` does, but give the problems back, for a caller that shows them row by row."""
    path, remarks = Path(cohort), Remarks()
    labels, masks = (_within(path, folder) for folder in (labels, masks))
    if bids.is_bids(path):
        sources = bids.bids_sources(path, settings, remarks)
    elif path.is_dir():
        path, own_labels = dataset_folders(path)
        labels = labels or own_labels
        sources = layouts.folder_sources(path, settings, remarks, {"labels": labels, "mask": masks})
    elif archives.is_zip(path):
        sources = layouts.zipped_sources(path, remarks)
    elif not path.exists():
        raise InputError(f"{path} does not exist. Give a folder of scans or a CSV table.")
    elif path.suffix.lower() in TABLE_EXTENSIONS:
        sources = table_sources(path, settings, remarks)
    else:
        raise InputError(f"{path} is a single file. A cohort is a folder of scans or a CSV table.")
    for role, folder in (("labels", labels), ("mask", masks)):
        paired = folder and Path(folder).resolve() == path.resolve() and any(getattr(s, role) for s in sources)
        if folder is not None and sources and not paired:
            if bids.is_bids(Path(folder)):
                found = bids.derived_files(Path(folder), role, sources, settings, remarks)
            else:
                found = layouts.companions(Path(folder), role, sources, remarks)
            sources = [replace(s, **{role: getattr(s, role) or found.get(s.id)}) for s in sources]  # type: ignore[arg-type]
    if labels is None and settings.structures != "off":
        sources = list(map(with_own_labels, sources))
    unlabelled = [source.id for source in sources if source.labels is None]
    if 0 < len(unlabelled) < len(sources):
        remarks.notes.append(f"No labels for {some(unlabelled)}: they shape the template only.")
    return sources, remarks


def find_scans(
    paths: Iterable[PathLike],
    settings: InputSettings,
    on_note: Callable[[str], None] | None = None,
    *,
    channels: Channels | None = None,
    atlas_channels: Collection[str] | None = None,
) -> list[Source]:
    """List scans given as files, as one patient's DICOM folder, or as anything that is a cohort."""
    sources, remarks = [], Remarks()
    for path in map(Path, paths):
        if path.is_file() and path.suffix.lower() in TABLE_EXTENSIONS:
            sources += [replace(source, labels=None) for source in table_sources(path, settings, remarks)]
        elif bids.is_bids(path):
            sources += bids.bids_sources(path, settings, remarks)
        elif archives.is_zip(path) and not layouts.is_one_scan(path):
            sources += layouts.zipped_sources(path, remarks)
        elif path.is_dir() and not layouts.is_one_scan(path):
            sources += layouts.folder_sources(dataset_folders(path, scans=True)[0], settings, remarks, {})
        else:
            sources.append(named_source(path, remarks.notes))
    sources = with_channels(sources, channels or {}, settings, remarks, atlas_channels)
    return _checked(sources, remarks, settings, on_note)


def source_of(path: PathLike) -> Source:
    """Describe one image file or DICOM folder."""
    return named_source(Path(path), [])


def cohort_label_names(
    cohort: PathLike, settings: InputSettings, labels: PathLike | None = None
) -> dict[int, LabelName]:
    """Read the names that the setting points to or else those in, or beside, the cohort or the folder of labels."""
    if settings.label_names:
        return read_label_names(Path(settings.label_names), settings.encoding)
    path, labels = Path(cohort).resolve(), _within(Path(cohort), labels)
    folders = [*([Path(labels)] if labels else []), *([path] if path.is_dir() else []), path.parent]
    for folder in folders:
        files = entries(folder) if folder.is_dir() and os.access(folder, os.R_OK) else []
        if files and (table := bids.names_table(folder, settings)):
            return read_label_names(table, settings.encoding)
        for file in files:
            if file.name.lower() in _NAME_TABLES:
                return read_label_names(file, settings.encoding)
        if folder / "dataset.json" in files and dataset_folders(folder)[0] != folder:
            return dataset_label_names(folder / "dataset.json")
    return {}


def _within(cohort: Path, folder: PathLike | None) -> PathLike | None:
    """Look in the cohort for a folder that is not where the path says, as derivatives/NAME is in a BIDS folder."""
    return cohort / folder if folder and not Path(folder).exists() and (cohort / folder).is_dir() else folder


def _checked(
    sources: list[Source], remarks: Remarks, settings: InputSettings, on_note: Callable[[str], None] | None
) -> list[Source]:
    first: dict[str, Source] = {}
    for source in sources:
        if cause := name_problem(source.id):
            remarks.problems.append(
                f"{source.id!r}, the id of {source.image}, cannot name a folder: {cause}. Rename it."
            )
        elif (twin := first.setdefault(folded(source.id), source)) is not source:
            remarks.problems.append(
                f"{twin.image} and {source.image} have the same id, {source.id}. Rename or remove one of them, "
                "or give ids in a cohort table."
            )
    missing = any(not archives.exists(p) for s in sources for p in (s.image, s.labels, s.mask) if p)
    if remarks.problems or missing:
        for source in sources:
            try:
                read_source(source, settings)
            except InputError as error:
                remarks.problems.append(f"{source.id}: {error}")
        raise InputError("\n".join(remarks.problems))
    if not sources:
        raise InputError("No scan was given. Give at least one image file or DICOM folder.")
    if on_note:
        for note in remarks.notes:
            on_note(note)
    return sources
