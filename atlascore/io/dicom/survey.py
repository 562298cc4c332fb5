"""Finding the volumes in a folder of DICOM files, from their headers."""

import re
import unicodedata
from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from pathlib import Path

from pydicom.dataset import Dataset
from pydicom.uid import UID

from atlascore.errors import InputError
from atlascore.io.archives import is_folder, is_zip
from atlascore.io.dicom.frames import Frame, Series, frames_of, series_of
from atlascore.io.dicom.headers import read_dataset, text
from atlascore.io.dicom.identity import Patient, scrubbed, scrubbed_path
from atlascore.io.dicom.lost import lost_slices
from atlascore.io.dicom.pixels import UndecodableError
from atlascore.io.dicom.signature import all_files, has_signature, holds_labels, is_index
from atlascore.io.dicom.stacks import Stack, is_placed, parallel_groups, split, without_copies

SCOUT_SLICES = 9
"""A stack of up to this many slices is a scout if it is one of several planes of its series. One that is called a scout
must have more to be taken unasked."""

_RADIOGRAPHS = {"CR", "DX", "MG", "RG", "RF", "XA", "IO", "PX"}
_TOMOGRAMS = {"CT", "MR", "PT", "NM"}
_SCOUT_NAME = re.compile(r"locali[sz]er|scout|survey|surview|topogram|scanogram|3.?pl(ane)?.?loc", re.IGNORECASE)
_NOT_SCANS = {"SEG", "RTDOSE"}
_DIRECTORY_CLASS = "1.2.840.10008.1.3.10"
_CAPTURE_CLASS = re.compile(r"1\.2\.840\.10008\.5\.1\.4\.1\.1\.7(\.\d)?")


@dataclass(frozen=True)
class Volume:
    """One image that a folder holds, or with `refusal`, frames that make none."""

    series: Series
    stack: Stack
    refusal: str = ""
    """The cause and the remedy."""
    name: str = ""
    """Unique in its folder, free of the patient's identity and safe in a file name."""

    @property
    def description(self) -> str:
        """The series description, free of the patient's identity."""
        return scrubbed(self.series.description, [self.series.patient])

    @property
    def size(self) -> str:
        """Columns, rows and slices, as text."""
        rows, columns = self.stack.frames[0].shape
        return f"{columns} x {rows}" + (f" x {len(self.stack.frames)}" if len(self.stack.frames) > 1 else "")

    def summary(self) -> str:
        """Give one line by which a user can know and choose the volume."""
        series = self.series
        called = f' "{self.description}"' if self.description else ""
        return f"{self.name}: {series.modality} series {series.number or '?'}{called}, {self.size}, UID {self.uid}"

    @property
    def uid(self) -> str:
        """The series UID. Some scanners build it from the patient's id."""
        return scrubbed(self.series.uid, [self.series.patient]) if len(self.series.patient.id) > 5 else self.series.uid


@dataclass
class Survey:
    """What a folder holds."""

    root: Path
    volumes: list[Volume] = field(default_factory=list)
    """In order of patient and series number, the refused ones included."""
    set_aside: list[Volume] = field(default_factory=list)
    """What looks like a scout or a screen capture, and is taken only if the user chooses it."""
    passed_over: Counter[str] = field(default_factory=Counter)
    """Numbers of files, by kind."""
    damaged: list[Path] = field(default_factory=list)
    label_files: list[Path] = field(default_factory=list)
    """RT structure sets and SEGs."""
    patients: dict[Patient, int] = field(default_factory=dict)
    """Numbered from 1, in order of appearance."""

    def shown(self, path: Path) -> str:
        """Give a file's place in the folder, free of any patient's identity."""
        return scrubbed_path([path.name] if path == self.root else path.relative_to(self.root).parts, self.patients)

    def take(self, chosen: list[Volume]) -> None:
        """Count among the volumes those that were set aside and that the user has chosen."""
        names = {volume.name for volume in chosen}
        self.volumes += [volume for volume in self.set_aside if volume.name in names]
        self.set_aside = [volume for volume in self.set_aside if volume.name not in names]

    def passed_over_note(self) -> list[str]:
        """Say what was passed over, if anything was."""
        aside = {frame.file: _doubt(volume) for volume in self.set_aside for frame in volume.stack.frames}
        counts = self.passed_over + Counter(aside.values())
        kinds = ", ".join(f"{kind} ({count})" for kind, count in sorted(counts.items()))
        return [f"Passed over: {kinds}."] if kinds else []


def survey(root: Path) -> Survey:
    """Read the header of every file in and below a folder, or of one file, and sort the frames into volumes."""
    found = Survey(root)
    frames: dict[tuple[Patient, str], list[Frame]] = defaultdict(list)
    series: dict[tuple[Patient, str], Series] = {}
    others: list[Path] = []
    for file in all_files(root) if is_folder(root) else [root]:
        if not has_signature(file):
            others.append(file)
        elif dataset := _image_header(file, found):
            own = series_of(dataset)
            key = own.patient, own.uid or f"{own.number} {file.parent}"
            series.setdefault(key, own)
            frames[key] += frames_of(file, dataset)
    lost = lost_slices(others, {frame.file for own in frames.values() for frame in own})
    found.damaged += sorted(lost)
    for file in set(others) - lost:
        found.passed_over[_other_kind(file)] += 1
    volumes = [volume for key, own in series.items() for volume in _volumes(own, frames[key], found)]
    volumes.sort(key=lambda v: (found.patients[v.series.patient], int(v.series.number or 0), v.series.uid))
    # What only looks like a scout or a screen capture is taken where the folder has nothing better.
    is_taken = _is_last_resort if all(map(_doubt, volumes)) else lambda volume: not _doubt(volume)
    taken = [volume for volume in volumes if is_taken(volume)]
    several = len({volume.series.patient for volume in taken or volumes}) > 1
    named = _named(taken + [volume for volume in volumes if not is_taken(volume)], several, found)
    found.volumes, found.set_aside = named[: len(taken)], named[len(taken) :]
    return found


def _other_kind(file: Path) -> str:
    if is_zip(file):
        return "zips beside unpacked DICOM, which must be given by themselves"
    return "DICOMDIR" if is_index(file) else "files that are not DICOM"


def _image_header(file: Path, found: Survey) -> Dataset | None:
    """Give the header of an image, and count any other DICOM file as passed over or damaged."""
    dataset = read_dataset(file)
    if holds_labels(file):
        found.label_files.append(file)
        if dataset:
            found.patients.setdefault(Patient.of(dataset), len(found.patients) + 1)
        return None
    if dataset is None:
        found.damaged.append(file)
        return None
    sop_class = text(dataset.file_meta, "MediaStorageSOPClassUID") or text(dataset, "SOPClassUID")
    is_image = all(key in dataset for key in ("Rows", "Columns", "BitsAllocated"))
    if is_image or "PatientName" in dataset:
        found.patients.setdefault(Patient.of(dataset), len(found.patients) + 1)
    kind = UID(sop_class).name
    if sop_class == _DIRECTORY_CLASS or is_index(file):
        found.passed_over["DICOMDIR"] += 1
    elif text(dataset, "Modality") in _NOT_SCANS:
        found.passed_over["surfaces and dose maps"] += 1
    elif is_image:
        return dataset
    elif not sop_class or "Image Storage" in kind or not len(dataset):
        found.damaged.append(file)
    else:
        is_report = re.search("SR Storage|PDF|CDA|Key Object", kind)
        found.passed_over["reports" if is_report else "DICOM objects that are not images"] += 1
    return None


def _volumes(series: Series, frames: list[Frame], found: Survey) -> list[Volume]:
    if not all(map(_is_localizer, frames)):
        _pass_over(list(filter(_is_localizer, frames)), "scouts", found)
        frames = [frame for frame in frames if not _is_localizer(frame)]
    try:
        return [Volume(series, stack) for stack in _stacks(series, frames, found)] if frames else []
    except UndecodableError as error:
        return [Volume(series, Stack(frames), f"{found.shown(error.file)} {error}.")]
    except InputError as error:
        return [Volume(series, Stack(frames), f"{error}.")]


def _stacks(series: Series, frames: list[Frame], found: Survey) -> list[Stack]:
    if any({"MOSAIC", "GRID", "VFRAME"} & set(frame.image_type.split()) for frame in frames):
        raise InputError("it is a mosaic, which tiles many slices in one picture. Convert it with dcm2niix")
    captures = [frame for frame in frames if _is_capture(frame) and series.modality in _TOMOGRAMS]
    _pass_over(captures, "screen captures", found)
    frames = [frame for frame in frames if not (_is_capture(frame) and series.modality in _TOMOGRAMS)]
    if all(frame.count == 1 for frame in frames) and (series.modality in _RADIOGRAPHS or all(map(_is_capture, frames))):
        pictures = without_copies(frames) if frames else []
        return [
            Stack([frame], (f"image{n}",) * (len(pictures) > 1), (len(frames) - len(pictures)) * (n == 1))
            for n, frame in enumerate(pictures, 1)
        ]
    if not all(map(is_placed, frames)):
        raise InputError(
            "it has frames without a position, orientation or pixel spacing, which cannot be placed. "
            "Export the original images again, keeping their geometry"
        )
    groups = parallel_groups(frames)
    stacks = [split(group) for group in groups]
    sizes = [max(len(stack.frames) for stack in own) for own in stacks]
    smallest = SCOUT_SLICES + 1 if len(groups) > 2 and max(sizes) <= SCOUT_SLICES else min(2, max(sizes))
    for group, size in zip(groups, sizes, strict=True):
        _pass_over(group if size < smallest else [], "scouts", found)
    kept = [own for own, size in zip(stacks, sizes, strict=True) if size >= smallest]
    return [
        replace(stack, qualifiers=(f"plane{n}",) * (len(kept) > 1) + stack.qualifiers)
        for n, own in enumerate(kept, 1)
        for stack in own
    ]


def _is_capture(frame: Frame) -> bool:
    return not frame.position and (
        _CAPTURE_CLASS.fullmatch(frame.sop_class) is not None or "SCREEN SAVE" in frame.image_type
    )


def _is_localizer(frame: Frame) -> bool:
    return "LOCALIZER" in frame.image_type.split()


def _is_last_resort(volume: Volume) -> bool:
    frames = volume.stack.frames
    return not _is_localizer(frames[0]) and (_doubt(volume) != "scouts" or len(frames) > SCOUT_SLICES)


def _doubt(volume: Volume) -> str:
    if _is_localizer(volume.stack.frames[0]):
        return "scouts"
    if _is_capture(volume.stack.frames[0]) and volume.series.modality not in _RADIOGRAPHS:
        return "screen captures"
    return "scouts" if volume.series.modality in _TOMOGRAMS and _SCOUT_NAME.search(volume.series.description) else ""


def _pass_over(frames: list[Frame], kind: str, found: Survey) -> None:
    if frames:
        found.passed_over[kind] += len({frame.file for frame in frames})


def _named(volumes: list[Volume], several: bool, found: Survey) -> list[Volume]:
    """Name volumes by series number and description and, among several patients, by folder or else by a number."""
    named, taken = [], set()
    for volume in volumes:
        series, place = volume.series, volume.stack.frames[0].file.relative_to(found.root).parts
        is_usable = several and len(place) > 1 and scrubbed_path(place[:1], found.patients) == place[0]
        owner = place[0].removesuffix(".zip") if is_usable else f"subject{found.patients[series.patient]}" * several
        words = owner[:40], series.number, volume.description[:64] or series.modality, *volume.stack.qualifiers
        plain = unicodedata.normalize("NFKD", " ".join(words)).encode("ascii", "ignore").decode()
        name = base = "_".join(re.findall(r"[A-Za-z0-9-]+", plain)).lstrip("-_") or "volume"
        repeat = 1
        while name.lower() in taken:
            repeat += 1
            name = f"{base}_{repeat}"
        taken.add(name.lower())
        named.append(replace(volume, name=name))
    return named
