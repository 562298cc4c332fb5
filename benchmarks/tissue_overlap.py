"""The table of Jia et al. (2010): overlap of grey matter, white matter and ventricles, and entropy, per method.

    python benchmarks/tissue_overlap.py DATA slices [--engines demons diffeo] [--methods absorb] [--seeds 0 1 2]

Atlases are built without labels. Overlap is the Jaccard coefficient in percent between each subject and the most
probable tissues; entropy is in bits, over the voxels that any subject labels. Dice is that of the structures that every
subject has, over all pairs. `--without-moves` leaves absorb only its refinements, which shows what its graph adds.
"""

import argparse
import itertools
import json
import tempfile
import time
from collections.abc import Iterable, Sequence
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np

import atlascore
from atlascore.evaluation.agreement import agreement
from atlascore.evaluation.overlap import mean_dice
from atlascore.geometry import Image, LabelMap, resample, resample_labels
from atlascore.io.images.volumes import read_image, read_labels
from atlascore.io.tables import read_table
from atlascore.io.transforms.hdf5 import read_transform
from atlascore.templates.probabilities import Votes

TISSUES = ("GM", "WM", "VN")


def aligned(atlas: Path, subject: str, volume: Image | LabelMap) -> Image | LabelMap:
    """Bring a subject's image or labels onto the template, by the saved transform."""
    grid = read_image(atlas / "template.nii.gz").grid
    transform = read_transform(atlas / "subjects" / subject / "to_template.h5")
    if isinstance(volume, LabelMap):
        return resample_labels(volume, grid, transform, linear=False)
    return resample(volume, grid, transform, outside=0)


def tissue_scores(maps: Iterable[LabelMap], names: Sequence[str]) -> dict[str, float]:
    """Score aligned label maps whose values count from 1 in the order of `names`."""
    maps = list(maps)
    votes = Votes.none(maps[0].grid)
    for labels in maps:
        votes = votes.plus([(labels, np.ones(labels.grid.shape, bool))])
    found = agreement(maps, votes.most_probable()[0], *votes.ranked(len(maps)))
    overlaps = {name: round(100 * found.jaccard_by_label[value], 1) for value, name in enumerate(names, 1)}
    return overlaps | {"entropy": round(found.entropy, 3)}


def tissue_table(data: Path) -> np.ndarray:
    """Give the tissue, from 1 to 3 or else 0, of each label value of the brain and slices cohorts."""
    table = np.zeros(2**16, np.uint16)
    for row in read_table(data / "brain/label_names.csv"):
        ventricle = row["class"] == "CSF" and "Vent" in row["label name"]
        table[int(row["label number"])] = 3 if ventricle else {"GM": 1, "WM": 2}.get(row["class"], 0)
    return table


def main() -> None:
    """Print one line of JSON per engine, method and seed. One worker keeps all work, and its time, in this process."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("cohort", choices=["slices", "brain"])
    parser.add_argument("--engines", nargs="+", default=["diffeo"])
    parser.add_argument("--methods", nargs="+", default=["mean", "tree", "absorb"])
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--without-moves", action="store_true")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    train, table = args.data / args.cohort / "train", tissue_table(args.data)
    settings = dict(setting.split("=", 1) for setting in args.set)
    labels = {path.name.split(".")[0]: read_labels(path) for path in sorted((train / "labels").iterdir())}
    common = sorted(set.intersection(*(set(own.counts()) for own in labels.values())))
    for engine, method, seed in itertools.product(args.engines, args.methods, args.seeds):
        choice = {"engine": engine, "method": method, "seed": seed}
        with tempfile.TemporaryDirectory() as folder:
            config, cpu = atlascore.Config(jobs=1).updated(settings | choice), time.process_time()
            with patch("atlascore.bundling.absorb._move") if args.without_moves else nullcontext():
                atlas = atlascore.build(train / "images", Path(folder, "atlas"), config=config)
            cpu, maps = time.process_time() - cpu, [aligned(atlas, name, own) for name, own in labels.items()]
        scores = tissue_scores((LabelMap(own.grid, table[own.voxels]) for own in maps), TISSUES)
        dice = np.mean([mean_dice(a, b, common) for a, b in itertools.combinations(maps, 2)])
        print(json.dumps(choice | scores | {"dice": round(dice, 4), "cpu": round(cpu, 1)}), flush=True)


if __name__ == "__main__":
    main()
