"""RT structure sets and SEGs as labels: which scan a file belongs to, and its structures on that scan's grid."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import astuple, dataclass, replace
from pathlib import Path

import numpy as np
from pydicom.dataelem import RawDataElement
from pydicom.dataset import Dataset

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import Grid
from atlascore.io.dicom.contours import StructureSet
from atlascore.io.dicom.headers import read_dataset, text
from atlascore.io.dicom.identity import Patient, scrubbed, scrubbed_path
from atlascore.io.dicom.pixels import UndecodableError
from atlascore.io.dicom.planes import painted
from atlascore.io.dicom.segments import Segmentation
from atlascore.io.files import check_voxel_count
from atlascore.io.labels.choosing import choose
from atlascore.io.labels.structures import EVERYTHING, Choice, Shape, Structure, listed, merged
from atlascore.io.raw import ForeignLabelsError, Provenance, Raw
from atlascore.io.trouble import is_out_of_memory

BY_FRAME, BY_REFERENCE = 1, 2
"""How well a file fits a scan: it shares the scan's frame of reference, or it names its series or images."""

_UNDEFINED_LENGTH = 0xFFFFFFFF


@dataclass(frozen=True)
class LabelFile:
    """An RT structure set or a SEG."""

    name: str
    """For errors: the path as the user gave it, and below that nothing that identifies the patient."""
    uid: str
    patient: Patient
    content: StructureSet | Segmentation
    structures: list[Structure]
    """With names that are free of the patient's identity."""

    @classmethod
    def open(cls, path: Path, root: Path | None = None, image: Path | None = None) -> "LabelFile":
        """Read the header of a file in `root`. `image` is a file of its scan, which may know more of the patient."""
        dataset = read_dataset(path)
        patients = [_patient(own) for own in (dataset, image and read_dataset(image)) if own]
        name = str(path)
        if root and root != path:
            name = f"{root}: {scrubbed_path(path.relative_to(root).parts, patients) if dataset else 'a label file'}"
        with _reading(name):
            if not dataset or any(map(_is_cut_short, dataset.elements())):
                raise ValueError("unreadable")
            is_set = "StructureSetROISequence" in dataset
            content = StructureSet(dataset) if is_set else Segmentation(path, dataset)
        structures = [_hidden(structure, patients) for structure in content.structures]
        return cls(name, text(dataset, "SOPInstanceUID") or name, Patient.of(dataset), content, structures)

    def fit(self, scan: Provenance) -> int:
        """Give `BY_REFERENCE`, `BY_FRAME`, or 0 if the file is not known to belong to the scan."""
        if scan.series in self.content.series - {""} or scan.images & self.content.images - {""}:
            return BY_REFERENCE
        return BY_FRAME * bool(scan.frame and scan.frame in self.content.frames)

    def shapes(self, grid: Grid, scan: Provenance | None, choice: Choice = EVERYTHING) -> tuple[list[Shape], list[str]]:
        """Give the voxels of the chosen structures on `grid`, and notes."""
        shapes, remarks, frames = [], defaultdict(list), self.content.frames
        for index in self.chosen(choice):
            structure = self.structures[index]
            if scan and scan.frame in frames and frames[index] != scan.frame:
                remarks["Left out, as drawn in another frame of reference"].append(structure.label.name)
                continue
            with _reading(self.name):
                sheets, own = self.content.sheets(index, grid, scan.positions if scan else None)
            box, mask = painted(sheets, grid)
            shapes += [Shape(structure, box, mask)] * bool(mask.any())
            for remark in sorted(own) if mask.any() else ["Left out, as covering no voxel of the scan"]:
                remarks[remark].append(structure.label.name)
        notes = [*self.content.notes, *(f"{remark}: {listed(names)}." for remark, names in remarks.items())]
        if scan and self.fit(scan) == BY_FRAME:
            notes.insert(0, f"The {self.content.noun} was matched to the scan by its frame of reference alone.")
        return shapes, notes

    def chosen(self, choice: Choice) -> list[int]:
        """Give the places of the structures that `choice` takes."""
        return [index for index, structure in enumerate(self.structures) if choice.find(structure)]


def open_all(root: Path, paths: Sequence[Path], image: Path | None = None) -> list[LabelFile]:
    """Open the label files in `root`, without second copies."""
    return list({file.uid: file for file in (LabelFile.open(path, root, image) for path in paths)}.values())


def read_dicom_labels(
    root: Path,
    paths: Sequence[Path],
    settings: InputSettings,
    choice: Choice | None,
    grid: Grid | None,
    scan: Provenance | None,
) -> Raw:
    """Make a label map on `grid`, or on one of its own, from those of the files in `root` that belong to the scan."""
    files = _belonging(root, open_all(root, paths, scan.file if scan else None), scan)
    structures = [structure for file in files for structure in file.structures]
    choice = choice or choose([structures], settings, {})[0]
    if len(files) > 1:
        files = _pooled(root, files, choice, bool(settings.structure_table))
    if grid is None:
        with _reading(files[0].name):
            grids = [file.content.own_grid(file.chosen(choice)) for file in files if file.chosen(choice)]
        grid = grids[0] if grids else Grid.upright((2, 2, 2))
        grid = grid.cropped(grid.box_around(np.vstack([own.corners() for own in (grid, *grids)])))
        check_voxel_count(files[0].name, grid.shape)
    drawn = [file.shapes(grid, scan, choice) for file in files]
    shapes = [shape for own, _ in drawn for shape in own]
    if not shapes and any(file.chosen(choice) for file in files):
        raise InputError(
            f"{files[0].name} marks no voxel of its image: its structures are empty or lie elsewhere. "
            "Check that the two belong together."
        )
    raw = merged(grid, structures, shapes, choice)
    return replace(raw, notes=[*(note for _, notes in drawn for note in notes), *raw.notes])


def _belonging(root: Path, files: list[LabelFile], scan: Provenance | None) -> list[LabelFile]:
    """Keep the files that fit best. An image that is not DICOM, or has lost its UIDs, has only its place to go by."""
    if scan is None:
        return files
    if best := max(file.fit(scan) for file in files):
        return [file for file in files if file.fit(scan) == best]
    if silent := [f for f in files if not (scan.frame and any(f.content.frames)) and not any(f.content.series)]:
        return silent
    raise ForeignLabelsError(
        f"{files[0].name if len(files) == 1 else root} belongs to another scan: it names neither this series nor its "
        "frame of reference. Give the labels that were drawn on this scan, or choose theirs with input.series."
    )


def _pooled(root: Path, files: list[LabelFile], choice: Choice, has_table: bool) -> list[LabelFile]:
    """Let several files count together only if the user has chosen structures, and each is in one of them."""
    labels = [{choice.find(file.structures[index]) for index in file.chosen(choice)} for file in files]
    if choice is EVERYTHING or (has_table and sum(map(len, labels)) == len(set().union(*labels))):
        return files
    each = [
        f"{file.name.removeprefix(f'{root}: ')} ({listed([own.label.name for own in file.structures][:6])})"
        for file in files
    ]
    raise InputError(
        f"{root} holds {len(files)} label files for one scan: {listed(each)}. Name one in a cohort table's labels "
        "column; or set input.structures to a table of structures that are each in one file, or to off for no labels."
    )


@contextmanager
def _reading(name: str) -> Iterator[None]:
    try:
        yield
    except UndecodableError as error:
        raise InputError(f"{name} {error}.") from None
    except Exception as error:  # pydicom and its decoders each fail in their own way, and some quote the header.
        if isinstance(error, InputError) or is_out_of_memory(error):
            raise
        raise InputError(f"{name} is truncated or damaged. Copy or export it again.") from None


def _is_cut_short(element: object) -> bool:
    return isinstance(element, RawDataElement) and len(element.value or b"") < element.length != _UNDEFINED_LENGTH


def _patient(dataset: Dataset) -> Patient:
    """An anonymiser's name, such as 06^Breast-MRI, has digits. Its words are nobody's, and may be a structure's."""
    patient = Patient.of(dataset)
    if text(dataset, "PatientIdentityRemoved") != "YES" and not text(dataset, "ClinicalTrialSubjectID"):
        return patient
    return replace(patient, written_names=tuple(name for name in patient.written_names if not re.search(r"\d", name)))


def _hidden(structure: Structure, patients: list[Patient]) -> Structure:
    label, codes = structure.label, structure.label.terminology
    words = " ".join(code[2] for code in astuple(codes) if code) if codes else ""
    codes = codes if scrubbed(words, patients) == words else None
    kind = structure.kind if scrubbed(structure.kind, patients) == structure.kind else ""
    return replace(structure, label=replace(label, name=scrubbed(label.name, patients), terminology=codes), kind=kind)
