"""One subject's part of an atlas: its files, its share of the template and of the votes, and its quality."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path

import numpy as np

from atlascore.atlas.channel_files import StoredChannel
from atlascore.atlas.stored import Member
from atlascore.config import Config
from atlascore.evaluation.misfits import NO_FIT, misfits
from atlascore.fusion.islands import in_one_piece
from atlascore.geometry import Grid, Image, LabelMap, Transform, resample, resample_labels
from atlascore.geometry.content import field_of_view
from atlascore.geometry.intensity import Window
from atlascore.geometry.resampling import coverage, kept_by
from atlascore.geometry.working import at_working_size
from atlascore.intake import Entry
from atlascore.io.files import atomic
from atlascore.io.images.volumes import write_compactly, write_image
from atlascore.io.transforms.hdf5 import as_written, write_both_ways
from atlascore.registration.metrics import fit_of
from atlascore.report.previews import aligned_preview
from atlascore.tasks import Stored

_POOR_COVERAGE = 0.6


@dataclass(frozen=True)
class Warped:
    """A subject on the template's grid."""

    image: Image
    """In the template's units."""
    covered: np.ndarray
    labels: LabelMap | None
    folds: int


@dataclass(frozen=True)
class Quality:
    """See `Member`."""

    fit: float
    coverage: float
    folds: int
    notes: list[str]
    volumes: dict[int, float]
    whole: list[int]


def save_member(
    folder: Path,
    grid: Grid,
    units: Window,
    config: Config,
    item: tuple[Entry, Stored[Transform]],
    *,
    rescale: bool = True,
    calibrated: Mapping[str, Window] | None = None,
) -> Warped:
    """Write a subject's scan, labels and transforms into the atlas, and resample it by exactly those transforms.

    With `rescale`, its intensities are scaled from its own window to `units`. So are its channels', but for those
    that are `calibrated`, which keep their units.
    """
    entry, transform = item[0], item[1].load().finished(grid)
    scan, home = entry.scan.load(), folder / "subjects" / entry.subject.id
    mask = entry.subject.load_mask()
    if mask is not None and not mask.grid.same_as(scan.image.grid):
        mask = resample_labels(mask, scan.image.grid, linear=False)
    write_both_ways(transform, home, "template", grid.ndim, voxel=grid.finest)
    write_compactly(scan.image, home / "image.nii.gz")
    for name, volume in (("labels", scan.labels), ("mask", mask)):
        if volume is not None:
            write_image(volume, home / f"{name}.nii.gz")
    if config.output.log_jacobians:
        write_image(log_jacobian(transform, grid), home / "log_jacobian.nii.gz")
    transform = as_written(transform, grid.finest)
    shown, window = (scan.image, scan.window) if entry.stand_in is None else (entry.stand_in.load(), Window(0, 1))
    image = resample(at_working_size(shown), grid, transform)
    covered = coverage(field_of_view(entry.subject.image.load(), scan.view), grid, transform)
    covered &= kept_by(mask, grid, transform)
    if rescale or entry.stand_in is not None:
        gain = (units.high - units.low) / (window.high - window.low)
        image = Image(grid, (image.voxels - np.float32(window.low)) * np.float32(gain) + np.float32(units.low))
    layers = resample(scan.image, grid, transform).channels if scan.channels else {}
    for name, own in scan.image.channels.items():
        StoredChannel.of(scan.image.grid, own.voxels, own.known, scan.channels[name]).write(home, "image", name)
        moved = StoredChannel.of(grid, layers[name].voxels, layers[name].known, scan.channels[name])
        layer = replace(moved, window=(calibrated or {}).get(name, moved.window)).layer()
        image = replace(image, channels={**image.channels, name: layer})
    labels = scan.labels and resample_labels(scan.labels, grid, transform)
    return Warped(image, covered, labels, 0 if transform.field is None else transform.field.folds())


def log_jacobian(transform: Transform, grid: Grid) -> Image:
    """Give the natural logarithm of moving volume over fixed volume, in physical space, affine part included."""
    affine = np.float32(np.log(abs(np.linalg.det(transform.matrix))))
    if transform.field is None:
        return Image(grid, np.full(grid.shape, affine))
    logs = Image(transform.field.grid, np.log(np.maximum(transform.field.jacobian(), 1e-6)) + affine)
    return resample(logs, grid, Transform.affine(transform.before))


def moments(units: Window, stored: Stored[Warped]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Give a subject's terms of the count, the sum and the sum of squares, on the scale where `units` is 0 to 1."""
    warped = stored.load()
    values = (warped.image.voxels - np.float32(units.low)) * np.float32(1 / (units.high - units.low)) * warped.covered
    return warped.covered.astype(np.float32), values, values * values


def assess(
    folder: Path,
    template: Stored[tuple[Image, LabelMap]],
    units: Window,
    config: Config,
    item: tuple[Entry, Stored[Warped]],
) -> Quality:
    """Measure a subject against the prepared template and its core, and write its pictures for the report."""
    (entry, stored), (fixed, core) = item, template.load()
    warped, scan = stored.load(), entry.scan.load()
    moving = units.apply(warped.image)
    fit, share = fit_of(fixed, moving, core.voxels > 0, warped.covered, config.metric)
    preview = aligned_preview(Image(moving.grid, moving.voxels * warped.covered), fixed)
    with atomic(folder / "subjects" / entry.subject.id / "preview.json") as partial:
        partial.write_text(json.dumps(asdict(preview)), encoding="utf-8")
    counts = {} if scan.labels is None else scan.labels.counts()
    volumes = {label: count * scan.view.voxel_volume for label, count in counts.items()}
    return Quality(
        fit, share, warped.folds, scan.notes, volumes, [] if scan.labels is None else in_one_piece(scan.labels)
    )


def member_of(entry: Entry, quality: Quality, digest: str, flags: list[str]) -> Member:
    """Make the record of a subject."""
    about = {"labelled": entry.labelled, "masked": entry.subject.mask is not None, "window": entry.window}
    about |= {"channels": entry.channels, "person": entry.person, "unlike": entry.subject.unlike}
    return Member(
        id=entry.subject.id, sha256=digest, view=entry.view.placement(), flags=flags, **(about | asdict(quality))
    )


def warnings_on(quality: Quality, fits: list[float]) -> list[str]:
    """Say in words what is wrong with a subject, given the fits of the whole cohort with its own."""
    flags = []
    if quality.fit < NO_FIT or any(fits[index] == quality.fit for index in misfits(fits)):
        flags.append(
            f"It fits the template poorly: {quality.fit:.2f}, where the cohort's median is {np.median(fits):.2f}. "
            "It may show another organ or contrast, or its alignment may have failed. If so, leave it out."
        )
    if quality.coverage < _POOR_COVERAGE:
        flags.append(
            f"Its scan covers only {quality.coverage:.0%} of the template. Elsewhere it does not count. "
            "Check its field of view and its mask."
        )
    if quality.folds:
        flags.append(f"Its transform folds in {quality.folds} cells, where it cannot be inverted.")
    return flags
