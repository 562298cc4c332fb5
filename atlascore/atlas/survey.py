"""What an atlas's labels say as a whole: which structures were left undrawn, and whether the anatomy is symmetric."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from atlascore.atlas import shared_files
from atlascore.atlas.counting import votes_of
from atlascore.atlas.stored import MIRROR, Atlas, Manifest, Member, people_of
from atlascore.findings import Cell, Section, Table
from atlascore.geometry import Grid, LabelMap, Transform, resample_labels
from atlascore.geometry.resampling import coverage, kept_by
from atlascore.guidance.gaps import Gap, Look, Place, abstention, explain
from atlascore.guidance.mirror import find_mirror, paired
from atlascore.io.images.volumes import write_image
from atlascore.io.labels.sides import named_partners
from atlascore.io.transforms.hdf5 import write_transform
from atlascore.tasks import Runner, Stored
from atlascore.templates.symmetric import reflection, untied
from atlascore.wording import some

GAPS = "Structures that some subjects lack"

_BOTH_SIDES = 0.2  # Of a label, on its lesser side.


def survey(atlas: Atlas, folder: Path, runner: Runner) -> tuple[Manifest, list[Section]]:
    """Complete the manifest of an atlas whose files are being written into `folder`."""
    if not atlas.labelled:
        return atlas.manifest, []
    gaps = _gaps(atlas, runner)
    subjects = [
        subject.model_copy(
            update={"undrawn": [value for value, gap in gaps.get(subject.id, {}).items() if gap.abstains]}
        )
        for subject in atlas.subjects
    ]
    atlas = replace(atlas, manifest=atlas.manifest.model_copy(update={"subjects": subjects}))
    sides = _sides(atlas, folder, runner) if atlas.symmetric else {}
    if sides or len(people_of(subjects)) < len(subjects) or any(subject.undrawn for subject in subjects):
        runner.keep("Counting the votes again", partial(_count_again, atlas, folder, sides))
    partners = (
        sides if atlas.symmetric else runner.keep("Looking for symmetry", partial(_partners, atlas, folder)).load()
    )
    return atlas.manifest.model_copy(update={"partners": partners}), _told(atlas, gaps, runner) if gaps else []


def _gaps(atlas: Atlas, runner: Runner) -> dict[str, dict[int, Gap]]:
    """Explain, by subject and label, each structure that a labelled subject lacks."""
    subjects, gaps = atlas.labelled, dict[str, dict[int, Gap]]()
    if not (lacked := [value for value in atlas.label_names if any(value not in own.volumes for own in subjects)]):
        return {}
    places = runner.keep("Finding where structures are missing", partial(_places, atlas, lacked))
    found = runner.map("Looking for the missing structures", partial(_looks, atlas, places), subjects)
    looks = {subject.id: stored.load() for subject, stored in zip(subjects, found, strict=True)}
    for value in lacked:
        having = [subject for subject in subjects if value in subject.volumes]
        voxels = np.median([subject.volumes[value] / Grid.placed(*subject.view).voxel_volume for subject in having])
        drawn = [looks[subject.id][value] for subject in having]
        for subject in subjects:
            if value not in subject.volumes:
                gaps.setdefault(subject.id, {})[value] = explain(looks[subject.id][value], drawn, float(voxels))
    return gaps


def _places(atlas: Atlas, values: list[int]) -> dict[int, Place]:
    votes = atlas.votes(atlas.coverage().grid)
    return {value: Place.of(votes, value) for value in values}


def _looks(atlas: Atlas, places: Stored[dict[int, Place]], subject: Member) -> dict[int, Look]:
    image, labels, transform = atlas.image_of(subject), atlas.labels_of(subject), atlas.to_template(subject)
    return {value: place.look(image, labels, transform) for value, place in places.load().items()}


def _count_again(atlas: Atlas, folder: Path, sides: dict[int, int]) -> None:
    grid = atlas.coverage().grid
    before = atlas.votes(grid)

    def drawn(subject: Member) -> tuple[LabelMap, np.ndarray]:
        transform, says = atlas.to_template(subject), ~abstention(before, subject.undrawn)
        if mask := atlas.mask_of(subject):
            covered = kept_by(mask, grid, transform)
        else:
            covered = coverage(Grid.placed(*subject.view), grid, transform)
        labels = resample_labels(atlas.labels_of(subject), grid, transform)
        return LabelMap(grid, labels.voxels * says), covered & says

    votes = votes_of(grid, (list(map(drawn, scans)) for scans in people_of(atlas.labelled)), sides)
    labels = shared_files.write_labels(folder, votes, [])[1]
    if sides:
        write_image(untied(labels, sides), folder / "labels.nii.gz")


def _sides(atlas: Atlas, folder: Path, runner: Runner) -> dict[int, int]:
    """Pair the labels of a symmetric atlas, and say which have no partner."""
    sides = runner.keep("Pairing left and right", partial(_paired_sides, atlas, folder)).load()
    if alone := [label.name for value, label in atlas.label_names.items() if value not in sides]:
        runner.note(
            f"These labels have no partner on the other side, and are not mirrored: {some(alone)}. "
            "To pair two, name them Left and Right, or use the names table's column partner."
        )
    return sides


def _paired_sides(atlas: Atlas, folder: Path) -> dict[int, int]:
    labels = atlas.labels()
    write_transform(Transform.affine(reflection(labels.grid)), folder / MIRROR, atlas.ndim)
    sides = paired(labels, LabelMap(labels.grid, np.flip(labels.voxels, -1)), named_partners(atlas.label_names))
    votes = atlas.votes(labels.grid)
    is_first_half = votes.voxel % labels.grid.shape[2] < labels.grid.shape[2] / 2
    for value in sorted(set(np.unique(votes.label).tolist()) - set(sides)):
        if _BOTH_SIDES < is_first_half[votes.label == value].mean() < 1 - _BOTH_SIDES:
            sides[value] = value
    return sides


def _partners(atlas: Atlas, folder: Path) -> dict[int, int]:
    if atlas.config().engine != "diffeo" or not (
        mirror := find_mirror(
            atlas.template(), atlas.core(), atlas.labels(), atlas.config(), named_partners(atlas.label_names)
        )
    ):
        return {}
    write_transform(mirror.transform, folder / MIRROR, atlas.ndim)
    return mirror.partners


def _told(atlas: Atlas, gaps: dict[str, dict[int, Gap]], runner: Runner) -> list[Section]:
    names, groups = atlas.label_names, dict[tuple[int, Gap], list[str]]()
    for name, own in gaps.items():
        for value, gap in own.items():
            groups.setdefault((value, gap), []).append(name)
    for abstains, words in ((True, "not drawn, so they have no vote there"), (False, "truly absent")):
        chosen = {key: ids for key, ids in groups.items() if key[1].abstains == abstains}
        if values := sorted({value for value, _ in chosen}):
            lacking = sorted({name for ids in chosen.values() for name in ids})
            runner.note(
                f"Some subjects ({some(lacking, 3)}) lack labels that others have ({some(list(map(str, values)))}). "
                f"Those are taken as {words}. The report lists each."
            )
    rows: list[list[Cell]] = [
        [value, names[value].name, gap.value, ", ".join(ids)]
        for (value, gap), ids in sorted(groups.items(), key=lambda group: group[0][0])
    ]
    text = (
        "A subject in which a structure was not drawn, or lies outside the scan, has no vote wherever others have "
        "drawn it. One in which it is absent votes against it. Which of these holds was judged from the subject's scan "
        "and labels at the structure's usual place."
    )
    return [Section(GAPS, text, [Table("What was assumed", ["label", "name", "assumed", "subjects"], rows)])]
