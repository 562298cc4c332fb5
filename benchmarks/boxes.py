"""Prada and Grupp's table of box rules, for both of their registrations.

    python benchmarks/boxes.py DATA/brain

Every training scan is registered to every test scan, and its labels are carried over at full resolution. The score of
a box is its intersection over union with the box of the test scan's own label.
"""

import argparse
import time
from collections import defaultdict
from pathlib import Path
from typing import get_args

import numpy as np

from atlascore import Config
from atlascore.evaluation.overlap import box_overlap, label_boxes, mean_dice
from atlascore.fusion.boxes import BoxRule, consolidate_boxes, majority_mask, squared_difference
from atlascore.geometry import Image, LabelMap, resample, resample_labels
from atlascore.geometry.image import bounding_box
from atlascore.geometry.intensity import prepared
from atlascore.io.images.volumes import read_image, read_labels
from atlascore.registration.engines import Engine, Pair
from atlascore.registration.moments import subsampled

REGISTRATIONS = {
    "midsagittal": {"engine": "midsagittal"},
    "staged rigid": {"engine": "rigid", "affine.optimiser": "staged"},
    "staged affine": {"engine": "affine", "affine.optimiser": "staged"},
    "default affine": {"engine": "affine"},
}
WORKING_VOXELS = 600_000  # Halves a 1 mm brain. The registrations subsample further for themselves.
MARGIN = 50  # Voxels around the true structures within which carried labels are kept.

Subject = tuple[Image, LabelMap]


def load(part: Path, wanted: list[int]) -> list[Subject]:
    """Read a folder's scans, subsampled, and the wanted labels."""
    subjects = []
    for path in sorted((part / "images").iterdir()):
        image = read_image(path)
        labels = read_labels(part / "labels" / path.name, image.grid)
        labels = LabelMap(labels.grid, labels.voxels * np.isin(labels.voxels, wanted))
        small = subsampled(prepared(image), WORKING_VOXELS)
        subjects.append((small, labels.cropped(bounding_box(labels.voxels > 0, MARGIN))))
    return subjects


def measure(engine: Engine, tests: list[Subject], atlases: list[Subject]) -> dict[str, list[float]]:
    """Give every score of one registration, by column of the table."""
    scores = defaultdict(list)
    for scan, truth in tests:
        carried, differences, true_boxes = [], [], label_boxes(truth)
        for image, labels in atlases:
            start = time.process_time()
            transform = engine(Pair(scan, image))
            scores["CPU s a pair"].append(time.process_time() - start)
            carried.append(resample_labels(labels, truth.grid, transform, linear=False))
            differences.append(squared_difference(scan, resample(image, scan.grid, transform)))
        proposals = [("one subject", label_boxes(labels)) for labels in carried]
        proposals += [(rule, consolidate_boxes(rule, carried, differences)) for rule in get_args(BoxRule)]
        for column, boxes in proposals:
            scores[column] += [box_overlap(boxes[n], box) if n in boxes else 0.0 for n, box in true_boxes.items()]
        scores["majority Dice"].append(mean_dice(majority_mask(carried), truth))
    return scores


def main() -> None:
    """Print the table as Markdown."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cohort", type=Path, help="folder with train/ and test/, each with images/ and labels/")
    parser.add_argument("--labels", type=int, nargs="+", default=[59, 60], help="default: the thalami of MICCAI 2012")
    parser.add_argument("--only", choices=REGISTRATIONS, nargs="+", default=list(REGISTRATIONS))
    arguments = parser.parse_args()
    tests, atlases = (load(arguments.cohort / part, arguments.labels) for part in ("test", "train"))
    columns = ["one subject", *get_args(BoxRule), "majority Dice", "CPU s a pair"]
    print("| registration |", " | ".join(columns), "|\n" + "|---" * (len(columns) + 1) + "|")
    for name in arguments.only:
        scores = measure(Engine(Config().updated(REGISTRATIONS[name])), tests, atlases)
        print(f"| {name} |", " | ".join(f"{np.mean(scores[column]):.3f}" for column in columns), "|", flush=True)


if __name__ == "__main__":
    main()
