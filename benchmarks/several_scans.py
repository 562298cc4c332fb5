"""What a second channel gains, and how well a change between two scans of one person is measured.

    python benchmarks/several_scans.py channels DATA/hippocampus --noise 0.2
    python benchmarks/several_scans.py shrinkage DATA/hippocampus --label 1
    python benchmarks/several_scans.py rescans DATA/brain

Each builds its atlases from the cohort's first `--train` training scans, unless `--atlas` gives one. Noise is Gaussian,
as a share of the range from a scan's 1st to its 99th percentile.
"""

import argparse
import csv
import tempfile
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import ndimage
from scipy.spatial.transform import Rotation

import atlascore
from atlascore.evaluation.overlap import mean_dice
from atlascore.io.cohorts.sources import subject_id
from atlascore.io.images.volumes import read_labels
from atlascore.io.tables import write_csv

RESCANS = {"1003": "1023", "1004": "1024"}


def scans(part: Path, count: int) -> list[Path]:
    """List the first scans of train or test."""
    return sorted((part / "images").iterdir())[:count]


def labels_of(scan: Path) -> Path:
    """Give the file of a scan's labels."""
    return scan.parents[1] / "labels" / scan.name


def voxels(path: Path) -> np.ndarray:
    """Read an image's values."""
    return sitk.GetArrayFromImage(sitk.ReadImage(path, sitk.sitkFloat32))


def write_noisy(values: np.ndarray, like: Path, noise: float, random: np.random.Generator, path: Path) -> Path:
    """Add noise, and write the result on the grid of `like`."""
    spread = noise * np.ptp(np.percentile(values, [1, 99]))
    image = sitk.GetImageFromArray((values + random.normal(0, spread, values.shape)).astype(np.float32))
    image.CopyInformation(sitk.ReadImage(like))
    path.parent.mkdir(parents=True, exist_ok=True)
    sitk.WriteImage(image, path)
    return path


def channels(args: argparse.Namespace, work: Path, config: atlascore.Config) -> None:
    """Segment two noisy copies of each scan, one of them inverted: each alone, and both together."""
    random, tests = np.random.default_rng(args.seed), scans(args.cohort / "test", args.test)
    for part, paths in (("train", scans(args.cohort / "train", args.train)), ("test", tests)):
        for path in paths:
            values = voxels(path)
            for name, copy in (("plain", values), ("inverted", values.max() - values)):
                write_noisy(copy, path, args.noise, random, work / part / name / path.name)
    for main, *further in (["plain"], ["inverted"], ["plain", "inverted"]):
        atlas, out = (work / "-".join([kind, main, *further]) for kind in ("atlas", "found"))
        train, test = ({name: work / part / name for name in further} for part in ("train", "test"))
        atlascore.build(
            work / "train" / main, atlas, labels=args.cohort / "train/labels", channels=train, config=config
        )
        atlascore.segment(work / "test" / main, atlas, out, channels=test, config=config)
        truths = {subject_id(path): read_labels(labels_of(path)) for path in tests}
        dice = [
            mean_dice(read_labels(out / name / "labels.nii.gz", truth.grid), truth, list(truth.counts()))
            for name, truth in truths.items()
        ]
        print(f"{' and '.join([main, *further])}: Dice {np.mean(dice):.4f}", flush=True)


def changes(pairs: dict[str, list[Path]], args: argparse.Namespace, work: Path, config: atlascore.Config) -> list[dict]:
    """Segment each person's two scans, and give the rows of changes.csv."""
    if not args.atlas:
        rows = [[path, labels_of(path)] for path in scans(args.cohort / "train", args.train)]
        write_csv(work / "cohort.csv", ["image", "labels"], rows)
        args.atlas = atlascore.build(work / "cohort.csv", work / "atlas", config=config)
    rows = [[f"{person}_{n}", person, path] for person, paths in pairs.items() for n, path in enumerate(paths)]
    write_csv(work / "visits.csv", ["id", "person", "image"], rows)
    print("flagged:", atlascore.segment(work / "visits.csv", args.atlas, work / "found", config=config).flagged)
    with (work / "found" / "changes.csv").open(encoding="utf-8") as file:
        return [row for row in csv.DictReader(file) if row["change_percent"]]


def shrinkage(args: argparse.Namespace, work: Path, config: atlascore.Config) -> None:
    """Shrink one structure of each 3D test scan by 2%, fading out over about 3 voxels, in a new pose and new noise."""
    random, pairs = np.random.default_rng(args.seed), {}
    for path in scans(args.cohort / "test", args.test):
        values, inside, name = voxels(path), voxels(labels_of(path)) == args.label, subject_id(path)
        spacing = np.array(sitk.ReadImage(path).GetSpacing()[::-1])
        turn = Rotation.from_rotvec(random.normal(0, 0.04, 3)).as_matrix() * spacing / spacing[:, None]
        middle, centre = (np.reshape(at, (3, 1, 1, 1)) for at in (values.shape, ndimage.center_of_mass(inside)))
        points = np.tensordot(turn, np.indices(values.shape) - middle / 2, 1) + middle / 2
        points += random.normal(0, 1, middle.shape)
        near = np.exp(-0.5 * (np.maximum(ndimage.distance_transform_edt(~inside) - 1, 0) / 3) ** 2)
        points += ndimage.map_coordinates(near, points, order=1) * (points - centre) * (0.98 ** (-1 / 3) - 1)
        visits = values, ndimage.map_coordinates(values, points, mode="nearest")
        pairs[name] = [
            write_noisy(own, path, args.noise, random, work / f"{name}_{n}.nii") for n, own in enumerate(visits)
        ]
    rows = changes(pairs, args, work, config)
    print("found, for -2.02:", [row["change_percent"] for row in rows if int(row["label"]) == args.label])


def rescans(args: argparse.Namespace, work: Path, config: atlascore.Config) -> None:
    """Give the changes between real scans that should show none."""
    images = {"test": RESCANS.keys(), "rescans": RESCANS.values()}
    paths = [[args.cohort / part / "images" / f"{name}.nii.gz" for name in names] for part, names in images.items()]
    pairs = {subject_id(first): [first, second] for first, second in zip(*paths, strict=True)}
    rows = changes(pairs, args, work, config)
    for person, own in pairs.items():
        table = {int(row["label"]): row for row in rows if row["person"] == person}
        sizes = np.abs([float(row["change_percent"]) for row in table.values() if float(row["volume_from"]) > 1000])
        before, after = (sum(float(row[end]) for row in table.values()) for end in ("volume_from", "volume_to"))
        found = [read_labels(work / "found" / f"{person}_{n}" / "labels.nii.gz") for n in (0, 1)]
        truths = [read_labels(labels_of(path), labels.grid) for path, labels in zip(own, found, strict=True)]
        dice = [mean_dice(one, truth, list(truth.counts())) for one, truth in zip(found, truths, strict=True)]
        print(
            f"{person}: whole brain {200 * (after - before) / (after + before):.2f}%; of {len(sizes)} structures "
            f"over 1 ml, the median, 90th percentile and most are {np.percentile(sizes, [50, 90, 100]).round(2)}%; "
            f"thalami and hippocampi {[table[n]['change_percent'] for n in (59, 60, 47, 48)]}; Dice {np.round(dice, 3)}"
        )


def main() -> None:
    """Run one of the three."""
    tasks = {task.__name__: task for task in (channels, shrinkage, rescans)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("cohort", type=lambda text: Path(text).resolve())
    parser.add_argument("--atlas", type=Path)
    for name, default in {"train": 10, "test": 10, "noise": 0.02, "label": 1, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        tasks[args.task](args, Path(work), atlascore.Config().updated(dict(own.split("=", 1) for own in args.set)))


if __name__ == "__main__":
    main()
