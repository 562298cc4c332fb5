"""The files of an atlas that all its subjects share: the averages, the table of quality and the report."""

import json
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from atlascore.atlas.members import Warped
from atlascore.atlas.stored import Atlas, Manifest, Member, write_votes
from atlascore.findings import Section, Table
from atlascore.geometry import Grid, Image, LabelMap
from atlascore.geometry.intensity import Window
from atlascore.io.findings import write_sections
from atlascore.io.images.volumes import read_image, write_image
from atlascore.io.tables import write_csv
from atlascore.report.build import SubjectRow, write_build_report
from atlascore.report.methods import Methods
from atlascore.report.planes import Plane
from atlascore.report.previews import Preview
from atlascore.tasks import Stored
from atlascore.templates.averaging import core_of
from atlascore.templates.probabilities import Votes


def write_template(
    folder: Path, grid: Grid, units: Window, subjects: int, sums: Stored[tuple[np.ndarray, ...]]
) -> tuple[Image, LabelMap]:
    """Write template, variability and coverage from summed `members.moments`. Gives template, prepared, and core."""
    count, total, squares = sums.load()
    weight, span = np.maximum(count, 1), np.float32(units.high - units.low)
    mean = total / weight
    template = Image(grid, mean * span + np.float32(units.low))
    write_image(template, folder / "template.nii.gz")
    write_image(
        Image(grid, np.sqrt(np.maximum(squares / weight - mean * mean, 0)) * abs(span)), folder / "variability.nii.gz"
    )
    write_image(LabelMap(grid, count.astype(np.uint32)), folder / "coverage.nii.gz")
    return units.apply(template), core_of(Image(grid, count), subjects)


def write_labels(folder: Path, votes: Votes, more: Sequence[Stored[Warped]]) -> tuple[Votes, LabelMap]:
    """Add subjects to the votes, and write those with the most probable label and its probability."""
    subjects = (stored.load() for stored in more)
    votes = votes.plus((own.labels, own.covered) for own in subjects if own.labels is not None)
    labels, probability = votes.most_probable()
    write_votes(votes, folder / "probabilities.npz")
    write_image(labels, folder / "labels.nii.gz")
    write_image(probability, folder / "probability.nii.gz")
    return votes, labels


def write_tables(folder: Path, sections: Sequence[Section]) -> None:
    """Save those tables of the sections that name a file."""
    for section in sections:
        for part in section.parts:
            if isinstance(part, Table) and part.file:
                write_csv(folder / part.file, part.columns, part.rows)


def write_quality(path: Path, subjects: Sequence[Member]) -> None:
    """Write one row per subject: the flagged first, and the worst fit first among equals."""
    rows = [
        [subject.id, round(subject.fit, 4), round(subject.coverage, 4), subject.folds, " ".join(subject.flags)]
        for subject in sorted(subjects, key=lambda subject: (not subject.flags, subject.fit))
    ]
    write_csv(path, ["subject", "fit", "coverage", "folds", "flags"], rows)


def write_map_list(path: Path, atlas: Atlas) -> None:
    """List the log-Jacobian maps, if there are any, under nilearn's column names and in the order that it sorts by."""
    rows = [
        [subject.id, "log_jacobian", f"subjects/{subject.id}/log_jacobian.nii.gz", subject.person or subject.id]
        for subject in sorted(atlas.subjects, key=lambda subject: subject.id)
        if atlas.file("log_jacobian.nii.gz", subject).is_file()
    ]
    if rows:
        write_csv(path, ["subject_label", "map_name", "effects_map_path", "person"], rows)


def write_index(folder: Path, atlas: Atlas, sections: Sequence[Section]) -> None:
    """Write into `folder` what describes the atlas as a whole, `atlas.json` last."""
    write_tables(folder, sections)
    write_sections(sections, folder / "findings.json")
    write_quality(folder / "quality.csv", atlas.subjects)
    write_map_list(folder / "log_jacobians.csv", atlas)
    write_report(folder / "report.html", atlas, sections)
    atlas.manifest.write(folder / "atlas.json")


def write_report(path: Path, atlas: Atlas, sections: Sequence[Section]) -> None:
    """Write the report from the atlas's own files."""
    rows = [
        SubjectRow(
            s.id, s.fit, s.coverage, s.folds, s.flags, read_preview(atlas.file("preview.json", s)), s.volumes, s.notes
        )
        for s in atlas.subjects
    ]
    write_build_report(
        path,
        rows,
        template=atlas.template(),
        variability=read_image(atlas.file("variability.nii.gz")),
        labels=atlas.labels() if atlas.labelled else None,
        probability=read_image(atlas.file("probability.nii.gz")) if atlas.labelled else None,
        names=atlas.label_names,
        sections=sections,
        methods=Methods(atlas.config(), _description(atlas.manifest), atlas.manifest.references),
    )


def _description(manifest: Manifest) -> str:
    later = [subject for subject in manifest.subjects if subject.added]
    if not later:
        return manifest.description
    averaged = sum(subject.in_template for subject in later)
    how = " and the shape update" * manifest.mean_shape
    return (
        f"{manifest.description} Of the {len(manifest.subjects)} subjects, {len(later)} came later, by registration to "
        f"the template; {averaged or 'none'} of those took part in the averaging{how}."
    )


def read_preview(path: Path) -> Preview | None:
    """Read a subject's pictures, if they are there and whole."""
    try:
        content = json.loads(path.read_bytes())
        return Preview([Plane(**plane) for plane in content["planes"]], content["layers"])
    except (OSError, ValueError, KeyError, TypeError):
        return None
