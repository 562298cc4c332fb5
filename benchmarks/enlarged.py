"""Make a cohort of clinical size from a coarse one, for `yardstick.py` to score.

    python benchmarks/enlarged.py DATA/headneck BIG/headneck --size 512 512 256 --noise 20 --train 10 --test 1
    python benchmarks/yardstick.py segment headneck --data BIG

Each scan keeps its field of view. It is interpolated linearly, and gets Gaussian noise everywhere, air included.
"""

import argparse
from pathlib import Path

import numpy as np

from atlascore.geometry import resample, resample_labels
from atlascore.io.images.volumes import read_image, read_labels, write_raw
from atlascore.io.raw import Raw


def enlarge(scan: Path, out: Path, size: list[int], noise: float, random: np.random.Generator) -> None:
    """Write a scan and its labels below `out`."""
    image = read_image(scan)
    grid = image.grid.coarsened(np.array(image.grid.shape) / size[::-1])
    voxels = resample(image, grid).voxels + noise * random.standard_normal(grid.shape, np.float32)
    labels = resample_labels(read_labels(scan.parents[1] / "labels" / scan.name), grid)
    for name, values in (("images", np.rint(voxels).astype(np.int16)), ("labels", labels.voxels.astype(np.uint8))):
        (out / name).mkdir(parents=True, exist_ok=True)
        write_raw(Raw(values, grid), out / name / scan.name)


def main() -> None:
    """Enlarge the first scans of a cohort."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cohort", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--size", type=int, nargs=3, required=True, help="columns, rows and slices")
    parser.add_argument("--noise", type=float, required=True, help="its standard deviation, in the scans' units")
    parser.add_argument("--train", type=int, default=1)
    parser.add_argument("--test", type=int, default=1)
    args, random = parser.parse_args(), np.random.default_rng(0)
    for part, count in (("train", args.train), ("test", args.test)):
        for scan in sorted((args.cohort / part / "images").iterdir())[:count]:
            enlarge(scan, args.out / part, args.size, args.noise, random)


if __name__ == "__main__":
    main()
