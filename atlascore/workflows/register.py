"""`register`: bring one image onto another."""

from dataclasses import replace
from functools import partial
from pathlib import Path

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.checks import overlap_table, registration_checks
from atlascore.evaluation.misfits import NO_FIT
from atlascore.geometry import Image, Transform, resample, resample_covered, resample_labels
from atlascore.intake import Trimmed, read_all
from atlascore.io.cohorts.finding import Source, cohort_label_names, source_files, source_of
from atlascore.io.cohorts.structure_files import with_structures
from atlascore.io.files import PathLike
from atlascore.io.images.volumes import write_image
from atlascore.io.in_memory import ImageLike, taking_images
from atlascore.io.transforms.hdf5 import write_both_ways
from atlascore.registration.engines import Engine, Pair
from atlascore.registration.metrics import fit_of
from atlascore.report.methods import Methods
from atlascore.report.register import write_register_report
from atlascore.runner.run import open_run
from atlascore.tasks import OnProgress, Runner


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
    config: Config | None = None,
    progress: OnProgress | None = None,
) -> Path:
    """Write both transforms, the moving image on the fixed grid and a report into the folder `out`, and give it.

    Labels take no part in the registration. With both, the report shows how well they overlap after it.
    """
    config = config or Config()
    if (fixed_labels is None) != (moving_labels is None):
        raise InputError("Scoring a registration by labels needs both --fixed-labels and --moving-labels.")
    sources = [_source(fixed, fixed_labels, fixed_mask), _source(moving, moving_labels, moving_mask)]
    sources, notes = with_structures(sources, config.input, partial(cohort_label_names, fixed, config.input))
    inputs = dict(zip(("fixed", "moving"), map(source_files, sources), strict=True))
    with open_run(out, "register", inputs, config, progress) as run:
        if not run.finished:
            for note in notes:
                run.note(note)
            run.expect("Reading the images", 0.08, 2)
            scans = [stored.load() for stored in read_all(sources, run, config)]
            run.expect("Registering", 0.7, 1)
            pair = Pair(scans[0].prepared(), scans[1].prepared(), None, scans[0].mask, scans[1].mask)
            transform = run.keep("Registering", partial(Engine(config), pair)).load().finished(pair.fixed.grid)
            run.expect("Saving", 0.22, 3)
            saving = [
                partial(_write_report, Path(out), sources, scans, pair, transform, run, config),
                partial(_write_warped, Path(out), scans, transform),
                partial(write_both_ways, transform, Path(out), "fixed", pair.fixed.grid.ndim),
            ]
            run.keep_all("Saving", saving)
    return Path(out)


def _source(image: PathLike, labels: PathLike | None, mask: PathLike | None) -> Source:
    return replace(source_of(image), labels=Path(labels) if labels else None, mask=Path(mask) if mask else None)


def _write_warped(folder: Path, scans: list[Trimmed], transform: Transform) -> None:
    """Resample in the order of the field's own axes, which is twice as fast."""
    view, moving = scans[0].view, scans[1].image
    warped = resample(moving, view.reordered(), transform, outside=moving.voxels.min())
    write_image(Image(view, warped.reordered(view).voxels), folder / "warped.nii.gz")


def _write_report(
    folder: Path,
    sources: list[Source],
    scans: list[Trimmed],
    pair: Pair,
    transform: Transform,
    runner: Runner,
    config: Config,
) -> None:
    fixed, moving = scans
    grid = pair.fixed.grid
    warped, covered = resample_covered(pair.moving, grid, transform)
    warped = Image(grid, warped.voxels * covered)
    wanted = fixed.mask is None or resample_labels(fixed.mask, grid, linear=False).voxels > 0
    fit, share = fit_of(pair.fixed, warped, wanted, covered, config.metric)
    flags = []
    if fit < NO_FIT:
        flags.append(
            f"The images hardly match after registration (fit {fit:.2f}). If their contrasts differ, set "
            "metric=mutual_information; if one is turned far from the other, set affine.search=wide."
        )
        runner.note(flags[0], warning=True)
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
