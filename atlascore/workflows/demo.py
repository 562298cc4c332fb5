"""`demo`: the whole path on generated scans, from cohort to atlas to a segmented new scan."""

import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.overlap import mean_dice
from atlascore.io.files import PathLike, entries, holds_results
from atlascore.io.images.volumes import read_labels
from atlascore.phantom import write_phantoms
from atlascore.tasks import OnProgress, Progress
from atlascore.workflows.build import build
from atlascore.workflows.segment import segment

_SUBJECTS = 6
_SIZE = 80
_MARKER = ".atlascore-demo"
_BUILD_SHARE = 0.85


@dataclass(frozen=True)
class Demo:
    """What the demo has made."""

    folder: Path
    """Holds `cohort`, `atlas`, the `new` scan and its `segmentation`."""
    dice: float
    """Mean over the structures of the new scan, against the labels that it was generated with."""
    report: Path
    """The atlas's."""
    segmentation_report: Path


def demo(out: PathLike | None = None, *, config: Config | None = None, progress: OnProgress | None = None) -> Demo:
    """Generate labelled heads, build their atlas and segment one more head. Without `out`, use a temporary folder."""
    folder = Path(tempfile.mkdtemp(prefix="atlascore-demo-") if out is None else out).absolute()
    cohort, scan, truth = write_demo_scans(folder)
    building, segmenting = _part_of(progress, 0, _BUILD_SHARE), _part_of(progress, _BUILD_SHARE, 1)
    atlas = build(cohort / "images", folder / "atlas", labels=cohort / "labels", config=config, progress=building)
    results = segment([scan], atlas, folder / "segmentation", config=config, progress=segmenting)
    found = read_labels(results.folder / scan.name.removesuffix(".nii.gz") / "labels.nii.gz")
    dice = mean_dice(found, read_labels(truth), list(found.counts()) if config and config.segment.structures else None)
    return Demo(folder, dice, atlas / "report.html", results.folder / "report.html")


def write_demo_scans(folder: Path) -> tuple[Path, Path, Path]:
    """Generate the scans, unless an earlier demo has. Gives the cohort's folder, the new scan and its true labels."""
    try:
        used = folder.is_dir() and (entries(folder) or any(map(holds_results, folder.iterdir())))
        if used and not (folder / _MARKER).exists():
            raise InputError(f"{folder} holds other files, so it is left alone. Choose a new or an empty folder.")
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _MARKER).touch()
        for name, seeds in (("cohort", range(1, _SUBJECTS + 1)), ("new", [_SUBJECTS + 1])):
            if not (folder / name / "label_names.csv").exists():  # It is written last.
                _write_missing(folder / name, seeds)
    except OSError as error:
        raise InputError(f"Cannot write to {folder}: {error.strerror}. Choose another folder.") from None
    name = f"phantom{_SUBJECTS + 1:02}.nii.gz"
    return folder / "cohort", folder / "new" / "images" / name, folder / "new" / "labels" / name


def _write_missing(folder: Path, seeds: Iterable[int]) -> None:
    """Generate phantoms aside, so that those of an earlier demo stay as the user has left them."""
    with tempfile.TemporaryDirectory(prefix=".", dir=folder.parent) as aside:
        made = write_phantoms(Path(aside), seeds, size=_SIZE)
        for file in [*made.glob("*/*"), made / "label_names.csv"]:
            if not (target := folder / file.relative_to(made)).exists():
                target.parent.mkdir(parents=True, exist_ok=True)
                file.rename(target)


def _part_of(progress: OnProgress | None, start: float, end: float) -> OnProgress | None:
    """Make a run's progress fill the part of the bar from `start` to `end`."""
    if progress is None:
        return None

    def tell(event: Progress) -> None:
        if event.fraction is not None:
            done = start + event.fraction * (end - start)
            left = event.seconds_left * (1 - done) / (end - done) if event.seconds_left and done < end else None
            event = replace(event, fraction=done, seconds_left=left)
        progress(event)

    return tell
