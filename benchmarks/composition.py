"""Method composition on the `slices` cohort: Table 1 of Petrović et al. (2007), and a cohort of mixed contrasts.

python benchmarks/composition.py table DATA
python benchmarks/composition.py contrasts DATA
"""

import argparse
import csv
import itertools
import tempfile
from pathlib import Path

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


def table(data: Path) -> None:
    """Compare four ways to align a cohort, all on engine mesh."""
    classes = np.zeros(2**16, np.uint16)
    with (data / "brain/label_names.csv").open(newline="") as file:
        for row in csv.DictReader(file):
            classes[int(row["Label Number"])] = CLASSES.get(row["Class"], 0)
    train = data / "slices/train"
    tissues = {name: LabelMap(own.grid, classes[own.voxels]) for name, own in labels_in(train / "labels").items()}
    targets = np.random.default_rng(0).choice(list(tissues), RANDOM_TARGETS, replace=False)
    methods = {
        "Random target": [{"method": "target", "selection.target": str(target)} for target in targets],
        "Chosen target": [{"method": "target"}],
        "Intensity mean": [{"method": "mean"}],
        "Composition": [{"method": "composition"}],
    }
    print("| Method | Inverse volume | All |", " | ".join(CLASSES), "|")
    for name, runs in methods.items():
        rows = [tissue_overlaps(aligned_labels(train / "images", tissues, {"engine": "mesh", **run})) for run in runs]
        print(f"| {name} |", " | ".join(f"{value:.3f}" for value in np.mean(rows, axis=0)), "|", flush=True)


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
    labels, scans = labels_in(train / "labels"), sorted((train / "images").iterdir())
    common = sorted(set.intersection(*(set(own.counts()) for own in labels.values())))
    gammas = np.random.default_rng(0).permutation(np.geomspace(0.5, 2, len(scans)))
    with tempfile.TemporaryDirectory() as mixed:
        for index, (scan, gamma) in enumerate(zip(scans, gammas, strict=True)):
            write_image(with_contrast(read_image(scan), gamma, like_t2=index % 3 == 0), Path(mixed) / scan.name)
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
    parser.add_argument("experiment", choices=["table", "contrasts"])
    parser.add_argument("data", type=Path, help="the folder that holds slices/ and brain/")
    arguments = parser.parse_args()
    {"table": table, "contrasts": contrasts}[arguments.experiment](arguments.data)
