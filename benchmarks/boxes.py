"""Prada and Grupp's table of box rules, as `atlascore segment` gives them with each of their registrations.

    python benchmarks/boxes.py DATA/brain [--subjects 5] [--registrations midsagittal] [--rules median majority]

An atlas is built of the first training scans, and the command segments every test scan, once per cell of the table.
The score of a box in `volumes.csv` is its intersection over union with the box of the test scan's own label.
"""

import argparse
import csv
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

STAGED = ["--set", "affine.optimiser=staged"]
REGISTRATIONS = {
    "midsagittal": ["--engine", "midsagittal"],
    "staged rigid": ["--engine", "rigid", *STAGED],
    "staged affine": ["--engine", "affine", *STAGED],
    "default affine": ["--engine", "affine"],
}
BLIND = ["--set", "align_by_labels=false", "--set", "segment.correction=false"]
RULES = ["lowest_ssd", "cumulative", "median", "majority"]


def atlascore(out: Path, *words: object) -> float:
    """Run a command, and give its CPU seconds. A scan that is only flagged has its results, and counts."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    command = [sys.executable, "-m", "atlascore_cli", *map(str, words), "-o", out, "--progress", "none", "--jobs", "1"]
    status, outcomes = subprocess.call(command, stdout=subprocess.DEVNULL), out / "status.json"
    if status and (not outcomes.exists() or json.loads(outcomes.read_text("utf-8"))["failed"]):
        sys.exit(f"atlascore {words[0]} failed.")
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def build(train: Path, subjects: int, folder: Path) -> Path:
    """Build the atlas that holds the subjects. Its deformations only rank them and tell where to look."""
    rows = [[path, train / "labels" / path.name] for path in sorted((train / "images").iterdir())[:subjects]]
    with (folder / "cohort.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["image", "labels"], *rows])
    atlascore(folder / "atlas", "build", folder / "cohort.csv", "--preset", "fast", *BLIND)
    return folder / "atlas"


def box_overlap(row: dict[str, str], truth: sitk.Image, inside: np.ndarray) -> float:
    """Compare a row's box with that around the voxels `inside`, in voxels of the true labels."""
    if not row["box_centre_x"]:
        return 0.0
    centre = truth.TransformPhysicalPointToContinuousIndex([float(row[f"box_centre_{axis}"]) for axis in "xyz"])
    size = np.array([float(row[f"box_size_{axis}"]) for axis in "ijk"]) / truth.GetSpacing()
    indices = np.argwhere(inside)[:, ::-1]
    low, high = indices.min(0) - 0.5, indices.max(0) + 0.5
    both = np.maximum(np.minimum(high, centre + size / 2) - np.maximum(low, centre - size / 2), 0).prod()
    return both / (size.prod() + (high - low).prod() - both)


def scores(out: Path, labels: Path) -> np.ndarray:
    """Give the mean overlap of the boxes and the mean Dice of the labels, over scans and structures."""
    found = []
    with (out / "volumes.csv").open(encoding="utf-8-sig") as file:
        for row in csv.DictReader(file):
            truth = sitk.ReadImage(next(labels.glob(f"{row['subject']}.*")))
            drawn = sitk.ReadImage(out / row["subject"] / "labels.nii.gz")
            true, own = (sitk.GetArrayViewFromImage(image) == int(row["label"]) for image in (truth, drawn))
            found.append((box_overlap(row, truth, true), 2 * (true & own).sum() / (true.sum() + own.sum())))
    return np.mean(found, 0)


def main() -> None:
    """Print one line per registration and rule."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cohort", type=Path, help="folder with train/ and test/, each with images/ and labels/")
    parser.add_argument("--labels", type=int, nargs="+", default=[59, 60], help="default: the thalami of MICCAI 2012")
    parser.add_argument("--subjects", type=int, default=5, help="default: as many as the paper has for each scan")
    parser.add_argument("--registrations", choices=REGISTRATIONS, nargs="+", default=list(REGISTRATIONS))
    parser.add_argument("--rules", choices=RULES, nargs="+", default=RULES)
    args = parser.parse_args()
    test = args.cohort / "test"
    scans = sorted((test / "images").iterdir())
    with tempfile.TemporaryDirectory() as folder:
        atlas = build((args.cohort / "train").resolve(), args.subjects, Path(folder))
        common = ["--atlas", atlas, "--fusion", "vote", "--set", f"segment.structures={args.labels}"]
        common += ["--set", f"segment.subjects={args.subjects}"]
        print("| registration | rule | box overlap | Dice of the vote | CPU s a scan |\n|---|---|---|---|---|")
        for name in args.registrations:
            for rule in args.rules:
                out, flags = Path(folder, f"{name} {rule}"), [*REGISTRATIONS[name], "--set", f"segment.boxes={rule}"]
                cpu = atlascore(out, "segment", *scans, *common, *flags) / len(scans)
                overlap, dice = scores(out, test / "labels")
                print(f"| {name} | {rule} | {overlap:.3f} | {dice:.3f} | {cpu:.1f} |", flush=True)


if __name__ == "__main__":
    main()
