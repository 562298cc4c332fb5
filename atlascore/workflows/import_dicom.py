"""Listing and converting what a folder of DICOM files holds."""

from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.io.dicom.imported_labels import Planned, convert_labels, plan_labels
from atlascore.io.dicom.reading import candidates, damage_notes, read_volume, refusal
from atlascore.io.dicom.survey import Survey, Volume, survey
from atlascore.io.files import PathLike
from atlascore.io.images.volumes import scan_of, write_image
from atlascore.io.raw import flattened
from atlascore.io.tables import write_csv
from atlascore.runner.run import open_run
from atlascore.tasks import OnProgress

_COLUMNS = ("file", "folder", "modality", "series", "description", "size", "uid", "notes", "labels")


@dataclass(frozen=True)
class _Outcome:
    file: str | None
    """None if the volume was refused; the notes then say why."""
    notes: list[str]
    labels: dict[str, str] = field(default_factory=dict)
    """The names of the structures, by the file that holds them."""


def import_dicom(
    folder: PathLike,
    out: PathLike,
    *,
    config: Config | None = None,
    progress: OnProgress | None = None,
) -> list[Path]:
    """Write each volume in and below `folder` as `out`/NAME.nii.gz, list them in volumes.csv, and give their paths.

    A volume's RT structure set or SEG becomes NAME.seg.nrrd.
    The setting `input.series` narrows the choice. A series that cannot be read is a warning, unless none can.
    """
    config, folder, out = config or Config(), Path(folder), Path(out)
    found = survey(folder)
    volumes = candidates(found, config.input.series)
    if all(volume.refusal for volume in volumes):
        raise InputError("\n".join(f"{folder}: {refusal(volume)}" for volume in volumes))
    inputs = {volume.name: list(dict.fromkeys(frame.file for frame in volume.stack.frames)) for volume in volumes}
    inputs |= {"(the labels)": found.label_files} if found.label_files else {}
    with open_run(out, "import", inputs, config, progress) as run:
        if not run.finished:
            for note in found.passed_over_note():
                run.note(note)
            run.expect("Converting", 1.0, len(volumes))
            plans, warnings = plan_labels(found, volumes)
            outcomes = [
                result.load() for result in run.map("Converting", partial(_convert, found, plans, out), volumes)
            ]
            problems = [note for outcome in outcomes if not outcome.file for note in outcome.notes]
            if not any(outcome.file for outcome in outcomes):
                raise InputError("\n".join(problems))
            for volume, outcome in zip(volumes, outcomes, strict=True):
                if outcome.file:
                    run.note(volume.summary())
                for name, structures in outcome.labels.items():
                    run.note(f"{name}: {structures}")
                for note in outcome.notes:
                    run.note(f"{volume.name}: {note}" if outcome.file else note, warning=True)
            for note in warnings + damage_notes(found):
                run.note(note, warning=True)
            write_csv(out / "volumes.csv", _COLUMNS, map(partial(_row, found), volumes, outcomes))
    return [path for volume in volumes if (path := out / f"{volume.name}.nii.gz").exists()]


def _convert(found: Survey, plans: dict[str, Planned], out: Path, volume: Volume) -> _Outcome:
    if volume.refusal:
        return _Outcome(None, [refusal(volume)])
    path = out / f"{volume.name}.nii.gz"
    try:
        raw = read_volume(found, volume)
        scan = scan_of(path, flattened(raw))
    except InputError as error:
        return _Outcome(None, [str(error).removeprefix(f"{found.root}: ")])
    write_image(scan.image, path)
    notes, labels = list(scan.notes), {}
    for file, name in plans[volume.name]:
        try:
            labels[name], remarks = convert_labels(found, raw, file, out / name)
        except InputError as error:
            remarks = [str(error).removeprefix(f"{found.root}: ")]
        notes += remarks
    return _Outcome(path.name, notes, labels)


def _row(found: Survey, volume: Volume, outcome: _Outcome) -> list[str | None]:
    folder = volume.stack.frames[0].file.parent
    place = found.shown(folder) if found.root in folder.parents else "."
    series, notes = volume.series, " ".join(outcome.notes)
    facts = [series.modality, series.number, volume.description, volume.size, volume.uid]
    return [outcome.file, place, *facts, notes, " ".join(outcome.labels)]
