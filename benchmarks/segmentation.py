"""Accuracy and cost of the fusions and presets, and the repeatability of volumes.

    python benchmarks/segmentation.py settings DATA/hippocampus
    python benchmarks/segmentation.py rescans DATA/brain

Both build an atlas from the cohort's training scans, unless `--atlas` gives one. Dice is the mean over the labels that
every training and test subject has.
"""

import argparse
import csv
import tempfile
import time
from pathlib import Path

import numpy as np

import atlascore
from atlascore.evaluation.overlap import mean_dice
from atlascore.io.cohorts.sources import subject_id
from atlascore.io.images.volumes import read_labels

SETTINGS = {
    "joint": {},
    "joint, uncorrected": {"segment.correction": False},
    "weighted": {"fusion": "weighted"},
    "vote": {"fusion": "vote"},
    "staple": {"fusion": "staple"},
    "single": {"fusion": "single"},
    "fast": {"preset": "fast"},
    "best": {"preset": "best"},
}
RESCANS = {"1023": "1003", "1024": "1004"}
THALAMI = [59, 60]


def settings(cohort: Path, atlas: Path, out: Path, only: list[str] | None) -> None:
    """Segment the test scans with each of the settings."""
    everyone = [*(cohort / "train/labels").iterdir(), *(cohort / "test/labels").iterdir()]
    common = set.intersection(*(set(read_labels(path).counts()) for path in everyone))
    truths = {subject_id(path): read_labels(path) for path in (cohort / "test/labels").iterdir()}
    for name in only or SETTINGS:
        config, start = atlascore.Config().updated(SETTINGS[name]), time.process_time()
        result = atlascore.segment(cohort / "test/images", atlas, out / name, config=config)
        seconds = (time.process_time() - start) / len(truths)
        scores = [
            mean_dice(read_labels(result.folder / scan / "labels.nii.gz", truth.grid), truth, common)
            for scan, truth in truths.items()
        ]
        figures = f"Dice {np.mean(scores):.4f}, worst {min(scores):.3f}, {seconds:.2f} CPU s a scan"
        print(f"{name}: {figures}, {len(result.flagged)} flagged", flush=True)


def rescans(cohort: Path, atlas: Path, out: Path, only: list[str] | None) -> None:
    """Compare the thalamus volumes of each rescan with those of its first scan, as found and as labelled."""
    paths = {name: next(cohort.glob(f"*/images/{name}.*")) for pair in RESCANS.items() for name in pair}
    config = atlascore.Config().updated(SETTINGS[only[0] if only else "joint"] | {"segment.structures": THALAMI})
    start = time.process_time()
    atlascore.segment(paths.values(), atlas, out / "thalami", config=config)
    print(f"{(time.process_time() - start) / len(paths):.1f} CPU s a scan")
    with (out / "thalami/volumes.csv").open(encoding="utf-8") as file:
        found = {(row["subject"], int(row["label"])): float(row["volume"]) for row in csv.DictReader(file)}
    drawn = {}
    for name, path in paths.items():
        truth = read_labels(path.parent.parent / "labels" / path.name)
        drawn |= {(name, label): count * truth.grid.voxel_volume for label, count in truth.counts().items()}
        print(f"{name}: Dice {mean_dice(read_labels(out / 'thalami' / name / 'labels.nii.gz'), truth, THALAMI):.3f}")
    for second, first in RESCANS.items():
        for label in THALAMI:
            ours, theirs = (volumes[second, label] / volumes[first, label] - 1 for volumes in (found, drawn))
            print(f"{second} against {first}, label {label}: {ours:+.1%}; the data's own labels {theirs:+.1%}")


def main() -> None:
    """Run one of the studies."""
    studies = {"settings": settings, "rescans": rescans}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("study", choices=studies)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("--atlas", type=Path)
    parser.add_argument("--only", nargs="+", choices=SETTINGS)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        out, train = Path(folder), args.cohort / "train"
        atlas = args.atlas or atlascore.build(train / "images", out / "atlas", labels=train / "labels")
        studies[args.study](args.cohort, atlas, out, args.only)


if __name__ == "__main__":
    main()
