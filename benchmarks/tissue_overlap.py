"""The table of Jia et al. (2010): overlap of grey matter, white matter and ventricles, and entropy, per method.

    python benchmarks/tissue_overlap.py DATA slices [--engines demons diffeo] [--methods mean tree absorb]

Atlases are built without labels. Overlap is the Jaccard coefficient in percent between each subject and the most
probable tissues; entropy is in bits, over the voxels that any subject labels.
"""

import argparse
import json
import tempfile
import time
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

import atlascore
from atlascore.evaluation.agreement import agreement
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
        votes = votes.plus(labels, np.ones(labels.grid.shape, bool))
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
    """Print one line of JSON per engine and method."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("cohort", choices=["slices", "brain"])
    parser.add_argument("--engines", nargs="+", default=["diffeo"])
    parser.add_argument("--methods", nargs="+", default=["mean", "tree", "absorb"])
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    train, table = args.data / args.cohort / "train", tissue_table(args.data)
    settings = dict(setting.split("=", 1) for setting in args.set)
    for choice in ({"engine": engine, "method": method} for engine in args.engines for method in args.methods):
        with tempfile.TemporaryDirectory() as folder:
            config, cpu = atlascore.Config().updated(settings | choice), time.process_time()
            atlas = atlascore.build(train / "images", Path(folder, "atlas"), config=config)
            cpu, maps = time.process_time() - cpu, []
            for path in sorted((train / "labels").iterdir()):
                labels = read_labels(path)
                maps.append(aligned(atlas, path.name.split(".")[0], LabelMap(labels.grid, table[labels.voxels])))
        print(json.dumps(choice | tissue_scores(maps, TISSUES) | {"cpu": round(cpu)}), flush=True)


if __name__ == "__main__":
    main()
