"""An atlas from one labelled template, such as a published one. It stays in that template's space."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from atlascore.atlas.norms import Norms, VolumeNorm
from atlascore.atlas.template_only import TemplateOnly
from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.facet.labels import transfer_labels
from atlascore.geometry import LabelMap, resample_labels
from atlascore.geometry.content import Content
from atlascore.geometry.intensity import Window
from atlascore.geometry.resampling import coverage
from atlascore.intake import read_trimmed
from atlascore.io.archives import is_folder
from atlascore.io.cohorts.finding import Scan, Source, cohort_label_names, read_source, source_files, source_of
from atlascore.io.cohorts.layouts import is_one_scan
from atlascore.io.cohorts.sources import subject_id
from atlascore.io.cohorts.structure_files import with_structures
from atlascore.io.dicom.signature import dicom_label_files
from atlascore.io.files import PathLike
from atlascore.io.images.volumes import extension, read_raw
from atlascore.io.label_names import LabelName, named, read_label_names
from atlascore.io.labels.likeness import LIKE_LABELS, refuse_a_scan
from atlascore.io.labels.maps import placed_labels
from atlascore.runner.run import open_run
from atlascore.tasks import OnProgress
from atlascore.templates.probabilities import Votes
from atlascore.wording import some

_ASTRAY_TO_WARN, _ASTRAY_TO_REFUSE = 0.15, 0.5  # Shares of the labelled volume. Published labels are drawn generously.


def is_template(cohort: Path, labels: PathLike | None) -> bool:
    """Tell whether `build` was given one image in the place of a cohort."""
    if is_folder(cohort):
        return labels is not None and Path(labels).is_file() and is_one_scan(cohort)
    return bool(extension(cohort))


def build_from_template(
    image: Path, labels: PathLike | None, mask: PathLike | None, out: Path, config: Config, progress: OnProgress | None
) -> None:
    """Write the atlas into the folder `out`."""
    if image.exists() and (labels is None or any(path and Path(path).is_dir() for path in (labels, mask))):
        raise InputError(
            f"{image} is a single file. To make an atlas of this one template, give the file of its labels with "
            "--labels. A cohort is a folder of scans or a CSV table."
        )
    source = replace(source_of(image), labels=Path(labels) if labels else None, mask=Path(mask) if mask else None)
    if config.input.nifti_form == "auto":  # The sform states a standard space. Published qforms are often stale.
        config = config.updated({"input.nifti_form": "sform"})
    window = read_trimmed(replace(source, labels=None), config).window
    assert source.labels is not None
    table = Path(config.input.label_names) if config.input.label_names else _table_beside(source.labels)
    inputs = {"template": source_files(source), "label names": [table] if table else []}
    with open_run(out, "build", inputs, config, progress) as run:
        if run.finished:
            return
        known = read_label_names(table, config.input.encoding) if table else _names_in_folder(source, config)
        (source,), notes = with_structures([source], config.input, lambda: known)
        scan, warnings = _labelled(source, window, config)
        for note in notes + scan.notes:
            run.note(note, warning=note == LIKE_LABELS)
        for warning in warnings:
            run.note(warning, warning=True)
        run.expect("Saving the atlas", 0.95, 1)
        run.keep("Saving the atlas", lambda: _parts(scan, window, known, config).write(out, warnings))


def _parts(scan: Scan, window: Window, known: dict[int, LabelName], config: Config) -> TemplateOnly:
    assert scan.labels is not None
    grid, counts = scan.image.grid, scan.labels.counts()
    covered = np.ones(grid.shape, bool) if scan.mask is None else scan.mask.voxels > 0
    sizes = {value: float(f"{count * grid.voxel_volume:.8g}") for value, count in counts.items()}
    volumes = {value: VolumeNorm(subjects=1, median=size, spread=0) for value, size in sizes.items()}
    return TemplateOnly(
        Content.of(scan.image).image,
        window,
        LabelMap(grid, covered),
        Votes.none(grid).plus([(scan.labels, covered)]),
        named(counts, scan.label_names | known),
        Norms(size=grid.placement()[0], volumes=volumes),
        config,
        "An atlas of one labelled template, in that template's own space.",
        guided=config.align_by_labels,
    )


def _labelled(source: Source, window: Window, config: Config) -> tuple[Scan, list[str]]:
    """Read the template with its labels on its grid, and give warnings about them."""
    assert source.labels is not None
    path, warnings, within = source.labels, [], 1.0
    try:
        scan = read_source(source, config.input)
        labels = scan.labels
    except InputError:  # If the grid was not the cause, the same error comes again.
        if dicom_label_files(path):  # Those are drawn on the template's grid, whatever their own.
            raise
        scan = read_source(replace(source, labels=None), config.input)
        raw = read_raw(path, config.input, labels=True, structures=source.structures)
        own, grid = placed_labels(path, raw, None, config.input)[0], scan.image.grid
        if own.grid.ndim != grid.ndim or not own.voxels.any() or extension(path) in (".png", ".bmp"):
            raise
        finer = own.grid.voxel_volume < grid.voxel_volume / 2
        labels = transfer_labels(own, grid) if finer else resample_labels(own, grid)
        within = float(coverage(grid, own.grid)[own.voxels > 0].mean())
        if lost := sorted(own.counts().keys() - labels.counts().keys()):
            warnings.append(f"Too small for the template's voxels, or beyond it: labels {some(list(map(str, lost)))}.")
        notes = [*scan.notes, *raw.notes, f"{path.name} lies on another grid, and was brought onto the template's."]
        scan = replace(scan, labels=labels, label_names=raw.label_names, notes=notes)
    assert labels is not None
    refuse_a_scan(path, labels)
    # In a CT, air is anatomy too.
    under = scan.image.voxels[labels.voxels > 0]
    shown = under.size and (1.0 if window.may_be_hounsfield else float(np.mean(under != scan.image.voxels.min())))
    if (astray := 1 - within * shown) > _ASTRAY_TO_WARN:
        message = (
            f"{astray:.0%} of what {path.name} labels lies beyond {source.image.name} or on its empty background. "
            "Check that both are in the same space, and that their headers say so (see the setting input.nifti_form)."
        )
        if astray > _ASTRAY_TO_REFUSE:
            raise InputError(message)
        warnings.append(message)
    return scan, warnings


def _table_beside(labels: Path) -> Path | None:
    """Find the names that are published under the label map's own name, as aal.nii.txt is for aal.nii.gz."""
    stems = (labels.name.removesuffix(".gz"), subject_id(labels))
    tables = (labels.with_name(stem + ending) for stem in stems for ending in (".tsv", ".csv", ".ctbl", ".txt"))
    return next(filter(Path.is_file, tables), None)


def _names_in_folder(source: Source, config: Config) -> dict[int, LabelName]:
    assert source.labels is not None
    return cohort_label_names(source.image, config.input, source.labels.parent)
