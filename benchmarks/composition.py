"""Method composition on the `slices` cohort: Table 1 of Petrović et al. (2007), and cohorts of varied contrast.

python benchmarks/composition.py table DATA
python benchmarks/composition.py gammas DATA
python benchmarks/composition.py contrasts DATA
"""

import argparse
import csv
import itertools
import tempfile
from pathlib import Path
from unittest.mock import patch

import numpy as np

import atlascore
from atlascore.atlas.stored import Atlas
from atlascore.config import Config
from atlascore.evaluation.agreement import tanimoto
from atlascore.evaluation.overlap import mean_dice
from atlascore.geometry import Image, LabelMap, resample_labels
from atlascore.io.images.volumes import read_image, read_labels, write_image

CLASSES = {"WM": 1, "GM": 2, "CSF": 3}
RANDOM_TARGETS = 3
HEADER = f"| Method | Inverse volume | All | {' | '.join(CLASSES)} |"


def aligned_labels(images: Path, labels: dict[str, LabelMap], settings: dict[str, str]) -> list[LabelMap]:
    """Build an atlas without the labels, then carry them onto its template."""
    with tempfile.TemporaryDirectory() as folder:
        atlas = Atlas.open(atlascore.build(images, Path(folder) / "atlas", config=Config().updated(settings)))
        grid = atlas.template().grid
        return [resample_labels(labels[s.id], grid, atlas.to_template(s), linear=False) for s in atlas.subjects]


def labels_in(folder: Path) -> dict[str, LabelMap]:
    """Read label maps by subject id."""
    return {path.name.split(".")[0]: read_labels(path) for path in sorted(folder.iterdir())}


def tissue_overlaps(aligned: list[LabelMap]) -> list[float]:
    """Give the rows of the paper's table: weighted by inverse volume, plain, then each tissue."""
    values = np.arange(len(CLASSES) + 1)[:, None]
    counts = sum(labels.voxels.ravel() == values for labels in aligned)
    overlap = tanimoto(np.broadcast_to(values, counts.shape), counts, len(aligned))
    return [overlap.weighted, overlap.plain, *(overlap.by_label[value] for value in CLASSES.values())]


def tissues_in(data: Path) -> dict[str, LabelMap]:
    """Give the training slices' tissue classes by subject id."""
    classes = np.zeros(2**16, np.uint16)
    with (data / "brain/label_names.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            classes[int(row["Label Number"])] = CLASSES.get(row["Class"], 0)
    labels = labels_in(data / "slices/train/labels")
    return {name: LabelMap(own.grid, classes[own.voxels]) for name, own in labels.items()}


def print_row(name: str, images: Path, tissues: dict[str, LabelMap], runs: list[dict[str, str]]) -> None:
    """Align with engine mesh, and print the mean overlaps of the runs."""
    rows = [tissue_overlaps(aligned_labels(images, tissues, {"engine": "mesh", "jobs": "1", **run})) for run in runs]
    print(f"| {name} |", " | ".join(f"{value:.3f}" for value in np.mean(rows, axis=0)), "|", flush=True)


def print_groupwise(images: Path, tissues: dict[str, LabelMap]) -> None:
    """Compare composition with the paper's plain intensity mean, and with method mean, which sharpens it."""
    with patch("atlascore.templates.mean._SHARPENING", 0):
        print_row("Intensity mean, unsharpened", images, tissues, [{"method": "mean"}])
    print_row("Method mean", images, tissues, [{"method": "mean"}])
    print_row("Composition", images, tissues, [{"method": "composition"}])


def table(data: Path) -> None:
    """Compare the paper's ways to align a cohort, on the slices as they are."""
    images, tissues = data / "slices/train/images", tissues_in(data)
    targets = np.random.default_rng(0).choice(list(tissues), RANDOM_TARGETS, replace=False)
    print(HEADER)
    print_row("Random target", images, tissues, [{"method": "target", "selection.target": str(n)} for n in targets])
    print_row("Chosen target", images, tissues, [{"method": "target"}])
    print_groupwise(images, tissues)


def gammas(data: Path) -> None:
    """Compare the groupwise ones after giving every slice its own gamma, from 0.7 to 1.43."""
    with tempfile.TemporaryDirectory() as folder:
        write_varied(data / "slices/train/images", Path(folder), 0.7, with_t2=False)
        print(HEADER)
        print_groupwise(Path(folder), tissues_in(data))


def write_varied(images: Path, folder: Path, lowest_gamma: float, *, with_t2: bool) -> None:
    """Copy scans with gammas from the lowest to its inverse, and `with_t2` every third in a T2-like contrast."""
    scans = sorted(images.iterdir())
    powers = np.random.default_rng(0).permutation(np.geomspace(lowest_gamma, 1 / lowest_gamma, len(scans)))
    for index, (scan, gamma) in enumerate(zip(scans, powers, strict=True)):
        write_image(with_contrast(read_image(scan), gamma, like_t2=with_t2 and index % 3 == 0), folder / scan.name)


def with_contrast(image: Image, gamma: float, *, like_t2: bool) -> Image:
    """Apply a gamma curve within the brain, after making fluid bright and white matter dark if `like_t2`."""
    brain = image.voxels > 0
    values = image.voxels / np.percentile(image.voxels[brain], 99.5)
    if like_t2:
        values = np.interp(values, [0, 0.2, 0.52, 0.88, 1.3], [1.05, 1, 0.55, 0.3, 0.15])
    return Image(image.grid, 1000 * values**gamma * brain)


def contrasts(data: Path) -> None:
    """Give every third slice a T2-like contrast and every slice its own gamma, from 0.5 to 2."""
    train = data / "slices/train"
    labels = labels_in(train / "labels")
    common = sorted(set.intersection(*(set(own.counts()) for own in labels.values())))
    with tempfile.TemporaryDirectory() as mixed:
        write_varied(train / "images", Path(mixed), 0.5, with_t2=True)
        print("| Settings | Clean | Mixed | Loss |")
        for settings in (
            {"method": "composition"},
            {"method": "mean"},
            {"method": "mean", "metric": "mutual_information"},
        ):
            clean, changed = (
                np.mean([mean_dice(a, b, common) for a, b in itertools.combinations(aligned, 2)])
                for aligned in (aligned_labels(folder, labels, settings) for folder in (train / "images", Path(mixed)))
            )
            print(
                f"| {', '.join(settings.values())} | {clean:.3f} | {changed:.3f} | {clean - changed:.3f} |", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("experiment", choices=["table", "gammas", "contrasts"])
    parser.add_argument("data", type=Path, help="the folder that holds slices/ and brain/")
    arguments = parser.parse_args()
    {"table": table, "gammas": gammas, "contrasts": contrasts}[arguments.experiment](arguments.data)
