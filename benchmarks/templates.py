"""Segmenting with an atlas that holds no subjects.

    python benchmarks/templates.py export DATA/COHORT [--scans N]
    python benchmarks/templates.py published DATA/heads /usr/share/mricron/templates [--scans N]

The first compares an atlas with its export. The second carries AAL's deep grey matter onto whole heads.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk

import atlascore

# Left and right in AAL, then in the labels of the MICCAI 2012 challenge, which the heads have.
DEEP_GREY = {
    "thalamus": ((77, 78), (60, 59)),
    "putamen": ((73, 74), (58, 57)),
    "caudate": ((71, 72), (37, 36)),
    "pallidum": ((75, 76), (56, 55)),
    "hippocampus": ((37, 38), (48, 47)),
}


def export(cohort: Path, scans: list[Path], work: Path) -> None:
    """Print the mean Dice with the whole atlas and with its export."""
    atlas = atlascore.build(cohort / "train/images", work / "atlas", labels=cohort / "train/labels")
    for source in (atlas, atlascore.export(atlas, work / "export")):
        result = atlascore.segment(scans, source, work / f"{source.name}-results")
        scores = atlascore.evaluate(result.folder, cohort / "test/labels", work / f"{source.name}-scores")
        print(f"{source.name}: Dice {scores.summary['dice']:.3f}, {len(result.flagged)} of {len(scans)} flagged")


def published(cohort: Path, scans: list[Path], templates: Path, work: Path) -> None:
    """Print each structure's mean Dice, for the template with its skull and without."""
    for name in ("ch2", "ch2bet"):
        atlas = atlascore.build(templates / f"{name}.nii.gz", work / name, labels=templates / "aal.nii.gz")
        result, scores = atlascore.segment(scans, atlas, work / f"{name}-results"), []
        for scan in scans:
            files = result.folder / scan.name.split(".")[0] / "labels.nii.gz", cohort / "test/labels" / scan.name
            found, truth = (sitk.GetArrayFromImage(sitk.ReadImage(file)) for file in files)
            sides = [zip(*values, strict=True) for values in DEEP_GREY.values()]
            scores.append([np.mean([_dice(found == a, truth == b) for a, b in both]) for both in sides])
        each = ", ".join(f"{part} {dice:.2f}" for part, dice in zip(DEEP_GREY, np.mean(scores, 0), strict=True))
        print(f"{name}: {each}; mean {np.mean(scores):.3f}, worst scan {np.mean(scores, 1).min():.3f}")
        print(f"{len(result.flagged)} of {len(scans)} flagged", *result.flagged.values(), sep="\n")


def _dice(first: np.ndarray, second: np.ndarray) -> float:
    return 2 * (first & second).sum() / (first.sum() + second.sum())


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=["export", "published"])
    parser.add_argument("cohort", type=Path)
    parser.add_argument("templates", type=Path, nargs="?", default=Path("/usr/share/mricron/templates"))
    parser.add_argument("--scans", type=int, help="Take only the first test scans.")
    args = parser.parse_args()
    chosen = sorted((args.cohort / "test/images").iterdir())[: args.scans]
    with tempfile.TemporaryDirectory() as folder:
        if args.task == "export":
            export(args.cohort, chosen, Path(folder))
        else:
            published(args.cohort, chosen, args.templates, Path(folder))
