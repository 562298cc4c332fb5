"""`register`: bring one image onto another."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.checks import overlap_table, registration_checks
from atlascore.evaluation.doubts import Signs, doubts, remarks
from atlascore.geometry import Image, Transform, resample, resample_covered, resample_labels
from atlascore.geometry.pose import fitted_to_points, rigid_part
from atlascore.geometry.resampling import coverage, kept_by
from atlascore.intake import Trimmed, read_all
from atlascore.io.cohorts.finding import Source, cohort_label_names, source_files, source_of
from atlascore.io.cohorts.structure_files import with_structures
from atlascore.io.files import PathLike
from atlascore.io.images.volumes import write_image
from atlascore.io.in_memory import ImageLike, taking_images
from atlascore.io.transforms.hdf5 import write_both_ways
from atlascore.io.transforms.landmarks import is_landmark_table, read_landmarks
from atlascore.registration.engines import Engine
from atlascore.registration.metrics import fit_of
from atlascore.registration.onwards import field_grid
from atlascore.registration.pairs import Pair
from atlascore.report.methods import Methods
from atlascore.report.register import write_register_report
from atlascore.runner.estimates import of_a_pair
from atlascore.runner.run import open_run
from atlascore.tasks import OnProgress, Runner

_LANDMARKS_ASTRAY = 0.3  # Of their distance from their middle.


@taking_images
def register(
    fixed: ImageLike,
    moving: ImageLike,
    out: PathLike,
    *,
    fixed_mask: ImageLike | None = None,
    moving_mask: ImageLike | None = None,
    fixed_labels: ImageLike | None = None,
    moving_labels: ImageLike | None = None,
    initial: ImageLike | None = None,
    config: Config | None = None,
    progress: OnProgress | None = None,
) -> Path:
    """Write both transforms, the moving image on the fixed grid and a report into the folder `out`, and give it.

    `initial` is a transform file or a table of paired landmarks to start from, in place of the search.
    Labels take no part in the registration. With both, the report shows how well they overlap after it.
    """
    config = config or Config()
    if (fixed_labels is None) != (moving_labels is None):
        raise InputError("Scoring a registration by labels needs both --fixed-labels and --moving-labels.")
    sources = [_source(fixed, fixed_labels, fixed_mask), _source(moving, moving_labels, moving_mask)]
    sources, notes = with_structures(sources, config.input, partial(cohort_label_names, fixed, config.input))
    inputs = dict(zip(("fixed", "moving"), map(source_files, sources), strict=True))
    if initial is not None:
        from atlascore.io.transforms.foreign import transform_file

        inputs["initial"] = [transform_file(initial)]
    with open_run(out, "register", inputs, config, progress) as run:
        if not run.finished:
            for note in notes:
                run.note(note)
            run.expect("Reading the images", 0.08, 2)
            scans = [stored.load() for stored in read_all(sources, run, config)]
            pair = Pair(scans[0].prepared(), scans[1].prepared(), None, scans[0].mask, scans[1].mask)
            if initial is not None:
                pair = replace(pair, start=_start(initial, scans, pair, run, config))
            run.plan(of_a_pair(scans[0].size, scans[1].size, pair.fixed.grid))
            run.expect("Placing", 0.2, 1)
            placement = run.keep("Placing", partial(Engine(config).place, pair)).load()
            run.expect("Registering", 0.4, 1)
            pair = placement.on(pair)
            found = run.keep("Registering", partial(Engine(config), pair))
            run.expect("Inverting and checking", 0.12, 1)
            transform, names = found.load().finished(scans[0].image.grid), ("the fixed scan", "the moving scan")
            for note in remarks(placement, names):
                run.note(note)
            flags = doubts(Signs.of(pair, placement, transform), names, config)
            for flag in flags:
                run.note(flag, warning=True)
            run.expect("Saving", 0.2, 3)
            saving = [
                partial(_write_report, Path(out), sources, scans, pair, transform, flags, run, config),
                partial(_write_warped, Path(out), scans, transform),
                partial(write_both_ways, transform, Path(out), "fixed", pair.fixed.grid.ndim),
            ]
            run.keep_all("Saving", saving)
    return Path(out)


def _source(image: PathLike, labels: PathLike | None, mask: PathLike | None) -> Source:
    return replace(source_of(image), labels=Path(labels) if labels else None, mask=Path(mask) if mask else None)


def _start(initial: PathLike, scans: list[Trimmed], pair: Pair, runner: Runner, config: Config) -> Transform:
    """Read the user's start. Engine rigid takes no change of size from it, and a linear engine no deformation."""
    from atlascore.io.transforms.foreign import read_any_transform, transform_file

    path, grid, engine = transform_file(initial), pair.fixed.grid, Engine(config)
    rigid = config.engine in ("rigid", "midsagittal")
    if is_landmark_table(path, config.input.encoding):
        here, there = read_landmarks(path, (scans[0].view, scans[1].view), config.input.encoding)
        start = Transform.affine(fitted_to_points(here, there, grid.ndim, scaling=not rigid))
        miss = np.linalg.norm(start.points(here) - there, axis=1).mean()
        doubtful = miss > _LANDMARKS_ASTRAY * np.linalg.norm(there - there.mean(0), axis=1).mean()
        remedy = " Check that each row names one place in both scans, and that neither is mirrored." * bool(doubtful)
        runner.note(f"At the start, the landmarks lie {miss:.1f} mm apart on average.{remedy}", warning=bool(doubtful))
        return start
    start = read_any_transform(initial, grid)
    if not coverage(scans[1].view, grid.coarsened(2), start).any():
        raise InputError(
            f"{path} puts the fixed scan wholly outside the moving one. A start takes points of the fixed scan to the "
            f'moving one, as to_fixed.h5 does. For the other direction, give "[{path},1]".'
        )
    if start.field is not None:
        matrix = fitted_to_points(
            corners := grid.coarsened(np.array(grid.shape) / 6).centres(),
            start.points(corners),
            grid.ndim,
            scaling=True,
        )
        start = (
            Transform.deformable(matrix, start.field_on(field_grid(grid), matrix).unfolded())
            if engine.deformable
            else Transform.affine(matrix)
        )
    return Transform.affine(rigid_part(start.matrix, grid.centre)) if rigid else start


def _write_warped(folder: Path, scans: list[Trimmed], transform: Transform) -> None:
    """Resample in the order of the field's own axes, which is twice as fast."""
    view, (moving, empty) = scans[0].view, scans[1].as_read()
    warped = resample(moving, view.reordered(), transform, outside=empty)
    write_image(Image(view, warped.reordered(view).voxels), folder / "warped.nii.gz")


def _write_report(
    folder: Path,
    sources: list[Source],
    scans: list[Trimmed],
    pair: Pair,
    transform: Transform,
    flags: list[str],
    runner: Runner,
    config: Config,
) -> None:
    fixed, moving = scans
    grid = pair.fixed.grid
    warped, covered = resample_covered(pair.moving, grid, transform)
    warped = Image(grid, warped.voxels * covered)
    wanted = kept_by(pair.fixed_mask, grid)
    covered &= kept_by(pair.moving_mask, grid, transform)
    fit, share = fit_of(pair.fixed, warped, wanted, covered, config.metric, unlike=pair.unlike)
    if transform.repaired_folds:
        runner.note(f"The engine repaired {transform.repaired_folds} folded cells.")
    checks = registration_checks(pair.fixed, warped, transform)
    if fixed.labels is not None and moving.labels is not None:
        truth = resample_labels(fixed.labels, fixed.view, linear=False)
        checks.parts.append(overlap_table(resample_labels(moving.labels, fixed.view, transform, linear=False), truth))
    write_register_report(
        folder / "report.html",
        names=(sources[0].id, sources[1].id),
        fixed=pair.fixed,
        warped=warped,
        fit=fit,
        coverage=share,
        folds=0 if transform.field is None else transform.field.folds(),
        repaired_folds=transform.repaired_folds,
        flags=flags,
        sections=[checks],
        methods=Methods(config, ""),
    )
