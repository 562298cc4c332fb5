"""Small questions of the panels that no command answers. They reply in the command line's JSON lines.

This file may use atlascore's private modules, because the extension installs the atlascore that it came with.
"""

import json
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from atlascore.atlas.stored import Atlas
from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.overlap import label_boxes
from atlascore.findings import Chart, Series
from atlascore.geometry.grid import apply_matrix
from atlascore.intake import read_channels, read_trimmed
from atlascore.io.cohorts import layouts
from atlascore.io.cohorts.channels import with_channels
from atlascore.io.cohorts.finding import Source, cohort_label_names, list_cohort, read_source, source_of
from atlascore.io.cohorts.remarks import Remarks
from atlascore.io.cohorts.structure_files import with_structures
from atlascore.io.files import name_problem
from atlascore.io.findings import read_sections
from atlascore.io.images.volumes import write_image
from atlascore.io.label_names import LabelName
from atlascore.io.labels.slicer_outputs import write_segmentation
from atlascore.tasks import Progress
from atlascore_cli.display import JsonLines, Outcome
from atlascore_cli.ending import follow_parent, leave, reporting

Answer = dict[str, Any]

_CHANNEL = "channel:"
_EMBEDDING_POINTS = 2000
_DISPLAY = JsonLines()


def answer(query: str, settings: dict[str, str], arguments: dict[str, Any]) -> None:
    """Write one query's result or error, and end the process."""
    follow_parent()
    queries = [trial, samples, settings_in, find, pair, check, demo, convert, to_dicom]
    queries += [describe, atlas_labels, probability, embedding]
    status = 1
    try:
        with reporting(_DISPLAY):
            function: Any = {function.__name__: function for function in queries}[query]
            _DISPLAY.result(Outcome("", function(Config().updated(settings), **arguments)))
        status = 0
    finally:
        leave(status)


def trial(_: Config, folder: str) -> Answer:
    """Try a new installation, and give the schema of its settings and the versions of its libraries."""
    from trial import find_a_shift, load_libraries

    versions = load_libraries()
    find_a_shift(Path(folder), _DISPLAY)
    return {"schema": Config.model_json_schema(), "versions": versions}


def samples(_: Config, folder: str) -> Answer:
    """Generate what the self-test works on."""
    from samples import write_samples

    return write_samples(Path(folder))


def settings_in(_: Config, path: str) -> Answer:
    """Give those settings of a TOML file that differ from the defaults."""
    return {"settings": Config.load(path).model_dump(mode="json", exclude_unset=True)}


def find(config: Config, path: str, labels: str | None = None) -> Answer:
    """List a folder's or a table's subjects, also those with problems."""
    sources, remarks = list_cohort(path, labels=labels, settings=config.input)
    _pass_on(remarks, found=bool(sources))
    return {"subjects": list(map(_subject, sources)), "names": _names(config, path, labels)}


def pair(config: Config, folder: str, role: str, images: dict[str, str]) -> Answer:
    """Find the label maps, masks or channels that are named like the subjects, whose `images` are given by id."""
    remarks, sources = Remarks(), [Source(name, Path(path)) for name, path in images.items()]
    if role.startswith(_CHANNEL):
        sources = with_channels(sources, {role.removeprefix(_CHANNEL): folder}, config.input, remarks, None)
        found = {source.id: path for source in sources for _, path in source.channels}
    else:
        found = layouts.companions(Path(folder), role, sources, remarks)
    _pass_on(remarks, found=bool(found))
    return {"files": found, "names": _names(config, folder, folder) if role == "labels" else {}}


def check(config: Config, subjects: list[dict[str, Any]]) -> Answer:
    """Read each subject as a build would, and write a line of kind `subject` about it."""
    sources = list(map(_source, subjects))
    with suppress(InputError):  # These may be only some of the cohort. The build makes the choice that counts.
        sources, notes = with_structures(sources, config.input)
        _pass_on(Remarks(notes=notes), found=True)
    for done, source in enumerate(sources):
        _DISPLAY(Progress("progress", f"Checking {source.id}", done / len(sources)))
        status: Answer = {"problems": [], "notes": []}
        if cause := name_problem(source.id):
            status["problems"].append(f"The id cannot name a folder: {cause}. Double-click it to change it.")
        try:
            scan = read_trimmed(source, config)
            read_channels(source, scan.view.ndim, config)
            status |= {"notes": scan.notes, "size": scan.view.shape[::-1][: scan.view.ndim]}
        except InputError as error:
            status["problems"] += str(error).splitlines()
        print(json.dumps({"kind": "subject", "id": source.id, "status": status}), flush=True)
    return {}


def demo(config: Config, folder: str, small: bool) -> Answer:
    """Generate the demo's cohort and its new scan."""
    from samples import write_small_demo

    from atlascore.workflows.demo import write_demo_scans

    cohort, scan, _ = (write_small_demo if small else write_demo_scans)(Path(folder))
    return find(config, str(cohort / "images"), str(cohort / "labels")) | {"cohort": cohort, "scan": scan}


def convert(config: Config, scan: str, out: str) -> Answer:
    """Write a DICOM series as one file, on the very grid that its labels get."""
    write_image(read_source(source_of(scan), config.input).image, Path(out))
    return {}


def to_dicom(config: Config, series: str, placements: list[Answer], names: str, kind: str, out: str) -> Answer:
    """Write labels as a SEG or a structure set of a series, and give the new series' UID and number."""
    from dicom_output import write

    header = write(config, Path(series), placements, Path(names), kind, Path(out))
    return {"series": str(header.SeriesInstanceUID), "number": str(header.SeriesNumber)}


def describe(_: Config, folder: str) -> Answer:
    """Give an atlas's files, structures and subjects, the flagged first and then the worst fit."""
    atlas = Atlas.open(folder)
    subjects = [
        {"id": subject.id, "fit": subject.fit, "flags": subject.flags}
        | {
            name: atlas.file(file, subject)
            for name, file in (("image", "image.nii.gz"), ("transform", "to_template.h5"))
        }
        for subject in sorted(atlas.subjects, key=lambda subject: (not subject.flags, subject.fit))
    ]
    return {
        "folder": folder,
        "subjects": subjects,
        "channels": list(atlas.manifest.channels),
        "structures": [{"value": value, **_label(label)} for value, label in atlas.label_names.items()],
        "template": atlas.file("template.nii.gz"),
        "variability": spread if (spread := atlas.file("variability.nii.gz")).is_file() else None,
    }


def atlas_labels(_: Config, folder: str, out: str) -> Answer:
    """Write the most probable labels as a segmentation."""
    atlas = Atlas.open(folder)
    labels = atlas.labels()
    write_segmentation(labels, label_boxes(labels), atlas.label_names, Path(out))
    return {}


def probability(_: Config, folder: str, value: int | None, out: str) -> Answer:
    """Write one label's probability or, without `value`, that of each voxel's most probable label."""
    atlas = Atlas.open(folder)
    votes = atlas.votes(atlas.labels().grid)
    if value is None:
        labels, image = votes.most_probable()
        image.voxels[labels.voxels == 0] = 0
    else:
        image = votes.probability(value)
    write_image(image, Path(out))
    return {}


def embedding(config: Config, folder: str) -> Answer:
    """Give the method's own map of the subjects or, where it has none, one made from their deformations."""
    atlas = Atlas.open(folder)
    parts = (part for section in read_sections(atlas.file("findings.json")) for part in section.parts)
    own = next((part for part in parts if isinstance(part, Chart) and part.equal_axes), None)
    return asdict(own or _deformation_map(atlas, config.seed))


def _deformation_map(atlas: Atlas, seed: int) -> Chart:
    """Place subjects by the first two principal components of their displacements, less the best affine map."""
    core = atlas.core()
    voxels = np.argwhere(core.voxels)
    points = apply_matrix(core.grid.to_world, np.random.default_rng(seed).choice(voxels, _EMBEDDING_POINTS))
    design, residuals = np.c_[points, np.ones(len(points))], []
    for done, subject in enumerate(atlas.subjects):
        _DISPLAY(Progress("progress", "Comparing the subjects", done / len(atlas.subjects)))
        transform = atlas.to_template(subject)
        moved = apply_matrix(np.linalg.inv(transform.matrix), transform.points(points))
        residuals.append((moved - design @ np.linalg.lstsq(design, moved, rcond=None)[0]).ravel())
    left, lengths, _ = np.linalg.svd(residuals - np.mean(residuals, 0), full_matrices=False)
    x, y = (left[:, :2] * lengths[:2] / np.sqrt(len(points))).T
    series = []
    for name, flagged in (("subjects", False), ("flagged", True)):
        if at := [n for n, subject in enumerate(atlas.subjects) if bool(subject.flags) == flagged]:
            series.append(Series(name, x[at].tolist(), y[at].tolist(), "points", [atlas.subjects[n].id for n in at]))
    return Chart("Subjects by shape", "first component (mm)", "second component (mm)", series, equal_axes=True)


def _source(subject: Answer) -> Source:
    image, labels, mask = (subject[role] and Path(subject[role]) for role in ("image", "labels", "mask"))
    further = {role.removeprefix(_CHANNEL): path for role, path in subject.items() if role.startswith(_CHANNEL)}
    channels = tuple((name, Path(path)) for name, path in further.items() if path)
    return Source(subject["id"], image, labels, mask, subject["series"], channels=channels)


def _subject(source: Source) -> Answer:
    """Give a subject by the columns of a cohort's table."""
    fields = {name: getattr(source, name) for name in ("id", "image", "labels", "mask", "series", "person", "session")}
    return fields | {f"{_CHANNEL}{name}": path for name, path in source.channels}


def _label(label: LabelName) -> Answer:
    return {"name": label.name, "colour": label.colour, "codes": label.terminology and label.terminology.for_slicer()}


def _pass_on(remarks: Remarks, *, found: bool) -> None:
    if not found:
        raise InputError("\n".join(remarks.problems))
    for note in remarks.notes:
        _DISPLAY(Progress("note", note))
    for problem in remarks.problems:
        _DISPLAY(Progress("warning", problem))


def _names(config: Config, path: str, labels: str | None) -> Answer:
    return {str(value): _label(label) for value, label in cohort_label_names(path, config.input, labels).items()}
