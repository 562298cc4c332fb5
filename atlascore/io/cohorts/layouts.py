"""The ways in which folders hold a cohort: image files, DICOM folders and zips, with their labels and masks."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import islice
from pathlib import Path

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.io.archives import archive_of, children, is_folder, is_zip
from atlascore.io.cohorts.beside import Marks, marks_among
from atlascore.io.cohorts.datasets import dataset_folders, one_channel
from atlascore.io.cohorts.remarks import Remarks
from atlascore.io.cohorts.sources import Source, named_source, subject_id
from atlascore.io.dicom.signature import dicom_files, dicom_label_files, has_signature, holds_labels, is_index
from atlascore.io.files import PathLike, entries, folded
from atlascore.io.images.payloads import detached_data
from atlascore.io.images.volumes import PICTURES, extension
from atlascore.wording import counted, some

_ROLE = re.compile(r"[-_. ](seg|segmentation|dseg|labels?|mask|gt|rs|rtss|rtstruct)$")


def folder_sources(
    folder: Path, settings: InputSettings, remarks: Remarks, roles: Mapping[str, PathLike | None]
) -> list[Source]:
    """List a folder's image files and DICOM folders by id, with the label maps and masks that lie beside them.

    `roles` has the key "labels" or "mask" if such files are wanted, and there the folder that the user gave for them.
    """
    listing, others = entries(folder), [Path(path) for path in roles.values() if path]
    if others:
        excluded = {path.resolve() for path in others}
        listing = [path for path in listing if not (path.is_dir() and path.resolve() in excluded)]
    images = [path for path in listing if extension(path) and not path.is_dir()]
    known = {*images, *(data for path in images for data in detached_data(path))}
    loose = [path for path in listing if path not in known and path.is_file() and has_signature(path)]
    loose = [path for path in loose if not is_index(path)]
    drawn = list(filter(holds_labels, loose))
    loose = [path for path in loose if path not in drawn]
    # A zip beside the folder of its name is taken to have been unpacked.
    packed = [path for path in listing if is_zip(path) and not path.with_suffix("").is_dir()]
    folders = [path for path in listing if (path.is_dir() or path in packed) and _holds_a_scan(path)]
    _refuse_slices(folder, loose)
    known |= {*loose, *folders, *drawn}
    if passed := [path for path in listing if path not in known]:
        # Beside DICOM, the name of a stray file may well be a patient's.
        is_private = loose or folders or packed or drawn or any(any(dicom_files(path)) for path in passed)
        what = f"{len(passed)} files or folders" if is_private else some([path.name for path in passed])
        remarks.notes.append(f"Passed over in {folder}, as neither image files nor DICOM: {what}.")
    beside = marks_among(images + loose + folders)
    no_scans = {marks.path for marks in beside}
    sources = [named_source(path, remarks.notes) for path in images + loose + folders if path not in no_scans]
    sources = _with_marks(folder, sources, beside, roles, remarks)
    if drawn and "labels" in roles and not roles["labels"] and settings.structures != "off":
        sources = _with_drawn(folder, sources, drawn, remarks)
    if not sources:
        remarks.problems.append(
            f"{folder} holds no scans. Give a folder of image files or of one DICOM folder per subject, or a CSV table."
        )
    return sorted(one_channel(folder, sources, settings, remarks, others), key=lambda source: source.id)


def zipped_sources(archive: Path, remarks: Remarks) -> list[Source]:
    """List the subjects' DICOM folders in a zip, below any folders that merely wrap them."""
    folder = _unwrapped(archive)
    listing = [path for path in children(folder) if _holds_a_scan(path)]
    _refuse_slices(archive, [path for path in listing if not is_folder(path)])
    if not listing:
        raise InputError(f"{archive} holds no DICOM scans, and only those are read from a zip. Unpack it.")
    return sorted((named_source(path, remarks.notes) for path in listing), key=lambda source: source.id)


def _refuse_slices(folder: Path, loose: list[Path]) -> None:
    if len(loose) > 1 and _one_patient(loose, same_series=True):
        raise InputError(f"{folder} holds the slices of one DICOM scan. A cohort has one folder of DICOM per subject.")


def _unwrapped(folder: Path) -> Path:
    inner = [path for path in children(folder) if _holds_a_scan(path)]
    is_wrapper = len(inner) == 1 and is_folder(inner[0]) and not is_one_scan(inner[0])
    return _unwrapped(inner[0]) if is_wrapper else folder


def _holds_a_scan(path: Path) -> bool:
    return any(not holds_labels(file) for file in dicom_files(path))


def _with_drawn(folder: Path, sources: list[Source], drawn: list[Path], remarks: Remarks) -> list[Source]:
    """Pair the RT structure sets and SEGs that lie beside the scans, by name."""
    files = _files_by_name(drawn, "labels")
    matches = [files.get(folded(subject_id(source.image)), []) for source in sources]
    found = [remarks.only_one(paths, source.id, "labels") for source, paths in zip(sources, matches, strict=True)]
    if spare := len(drawn) - sum(map(len, matches)):
        remarks.notes.append(f"Passed over in {folder}, as named after no subject: {spare} DICOM label files.")
    return [replace(source, labels=source.labels or own) for source, own in zip(sources, found, strict=True)]


def _with_marks(
    folder: Path, sources: list[Source], beside: list[Marks], roles: Mapping[str, PathLike | None], remarks: Remarks
) -> list[Source]:
    """Give each scan the files beside it, unless the user has named another folder for them."""
    by_image, used = {source.image: source for source in sources}, set[Path]()
    here = [role for role, given in roles.items() if given and Path(given).resolve() == folder.resolve()]
    if here and not any(marks.role in here for marks in beside):  # The user says that x_mask holds labels.
        beside = [replace(marks, role=here[0]) for marks in beside]
    for role in (role for role, given in roles.items() if not given or role in here):
        own = [marks for marks in beside if marks.role == role and marks.scans[0] in by_image]
        for marks in own:
            source = by_image[marks.scans[0]]
            if len(marks.scans) > 1:
                ids = some([by_image[scan].id for scan in marks.scans if scan in by_image])
                remarks.problems.append(f"{marks.path} could be the {role} of any of {ids}. Pair them in a table.")
            elif twin := getattr(source, role):
                remarks.only_one([twin, marks.path], source.id, role)
            else:
                by_image[source.image] = replace(source, **{role: marks.path})  # type: ignore[arg-type]
        used |= {marks.path for marks in own}
        if own:
            remarks.notes.append(f"Taken as the {role} of the scan beside it: {_shown(own)}.")
    if spare := [marks for marks in beside if marks.path not in used]:
        remarks.notes.append(f"Passed over in {folder}, as label maps or masks and not scans: {_shown(spare)}.")
    return list(by_image.values())


def _shown(beside: list[Marks]) -> str:
    """Count the files where they are named after DICOM folders, whose names may be the patients'."""
    private = any(not extension(scan) for marks in beside for scan in marks.scans)
    return counted(len(beside), "file") if private else some([marks.path.name for marks in beside])


def is_one_scan(folder: Path) -> bool:
    """Tell one patient's DICOM folder from a folder of several scans."""
    if dataset_folders(folder, scans=True)[0].name.startswith("imagesT"):
        return False
    listing = [path for path in children(folder) if not is_index(path)]
    if archive_of(folder) and len(inner := list(filter(_holds_a_scan, listing))) == 1 and is_folder(inner[0]):
        return is_one_scan(inner[0])
    images = [path for path in listing if extension(path) and not path.is_dir()]
    found = [
        sample for path in listing if not extension(path) or path.is_dir() for sample in islice(dicom_files(path), 1)
    ]
    # An export may come with a viewer's pictures, or with a converted copy beside the slices.
    has_volumes = any(extension(path) not in PICTURES for path in images)
    if has_volumes and not any(sample.parent == folder for sample in found):
        return False
    return bool(found) and _one_patient(found)


def companions(folder: Path, role: str, sources: list[Source], remarks: Remarks) -> dict[str, Path]:
    """Match the label or mask files in `folder` to subjects, by id or else by the image's name."""
    if not folder.is_dir():
        remarks.problems.append(f"{folder} is not a folder. Give the folder that holds each subject's {role}.")
        return {}
    files = _files_by_name(entries(folder), role)
    taken = {source.image.resolve() for source in sources}
    found: dict[str, Path] = {}
    for source in sources:
        name = next((name for name in map(folded, (source.id, subject_id(source.image))) if name in files), "")
        matches = [path for path in files.get(name, []) if path.resolve() not in taken or not extension(path)]
        if match := remarks.only_one(matches, source.id, role):
            found[source.id] = match
    used = taken | {path.resolve() for path in found.values()}
    spare = sorted({path.name for paths in files.values() for path in paths if path.resolve() not in used})
    if not found:
        remarks.problems.append(
            f"No file in {folder} is named after a subject: it holds {some(spare, 3) or 'no image files'}, and the "
            f"subjects are {some([source.id for source in sources], 3)}. Name each file as its image, or use a table."
        )
    elif spare:
        shown = some(spare) if all(extension(Path(name)) for name in spare) else f"{len(spare)} files or folders"
        remarks.notes.append(f"Passed over in {folder}, as named after no subject: {shown}.")
    return found


def _files_by_name(paths: list[Path], role: str) -> dict[str, list[Path]]:
    exact: dict[str, list[Path]] = defaultdict(list)
    suffixed: dict[str, list[Path]] = defaultdict(list)
    for path in paths:
        name = folded(subject_id(path))
        if (path / f"{role}.nii.gz").is_file():  # As segment writes them.
            exact[name].append(path / f"{role}.nii.gz")
        elif (extension(path) and not path.is_dir()) or dicom_label_files(path):
            exact[name].append(path)
            suffixed[_ROLE.sub("", name)].append(path)
    return {**suffixed, **exact}


def _one_patient(files: list[Path], *, same_series: bool = False) -> bool:
    from atlascore.io.dicom.identity import belong_together

    return belong_together(files, same_series=same_series)
