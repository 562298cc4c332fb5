"""The experiment of Park et al. (2005): rank 50 deformed copies of one real slice, and compare with the true ranking.

    python benchmarks/target_selection.py DATA [--seeds 0 1 2] [--knots inner|all] [--defaults]

It ranks as the paper does, by engine tps and every pair, or with `--defaults` as `select` does unless told otherwise.
With `--ants-python`, an interpreter that has antspyx, it also times 100 ANTs SyN registrations of the same copies.
"""

import argparse
import json
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk
from scipy import ndimage, stats
from scipy.interpolate import BSpline

import atlascore

SIZE, COPIES, KNOTS, MOVE_SD, NOISE_SD = 256, 50, 6, 10.0, 4.0
CUBIC = BSpline.basis_element(np.arange(-2, 3), extrapolate=False)
AS_IN_THE_PAPER = {"engine": "tps", "selection.distances": "half"}
ANTS = """
import ants, glob, itertools, sys, tempfile, time
images = [ants.image_read(path) for path in sorted(glob.glob(sys.argv[1] + "/*"))]
start = time.perf_counter()
for fixed, moving in itertools.islice(itertools.combinations(images, 2), int(sys.argv[2])):
    with tempfile.TemporaryDirectory() as folder:
        ants.registration(fixed, moving, "SyN", outprefix=folder + "/")
print(time.perf_counter() - start)
"""


def original(path: Path) -> np.ndarray:
    """Resample the box around the brain to the paper's 256 x 256 pixels. Values run to 255."""
    pixels = sitk.GetArrayFromImage(sitk.ReadImage(path, sitk.sitkFloat32))
    inside = np.argwhere(pixels > 0)
    low, high = inside.min(0), inside.max(0)
    places = (np.indices((SIZE, SIZE)).T - SIZE / 2) * ((high - low) / SIZE) + (low + high) / 2
    enlarged = ndimage.map_coordinates(pixels, places.T, order=1)
    return enlarged * (255 / np.percentile(enlarged[enlarged > 0], 99.5))


def deformed_copies(pixels: np.ndarray, seed: int, knots: str = "inner") -> tuple[list[np.ndarray], np.ndarray]:
    """Move one knot per copy, of a grid that spans the image. Gives noisy copies and their true bending energies."""
    random, pitch, rim = np.random.default_rng(seed), (SIZE - 1) / (KNOTS - 1), int(knots == "inner")
    copies, energies = [], []
    for _ in range(COPIES):
        knot, move = pitch * random.integers(rim, KNOTS - rim, 2), random.normal(0, MOVE_SD, 2)
        down, across = (
            [np.nan_to_num(CUBIC((np.arange(SIZE) - at) / pitch, order)) / pitch**order for order in range(3)]
            for at in knot
        )
        places = np.indices(pixels.shape) + move[:, None, None] * np.outer(down[0], across[0])
        copies.append(ndimage.map_coordinates(pixels, places) + random.normal(0, NOISE_SD, pixels.shape))
        bending = sum(times * (np.outer(down[n], across[2 - n]) ** 2).sum() for n, times in enumerate((1, 2, 1)))
        energies.append(bending * (move @ move))
    return copies, np.array(energies)


def scores(order: list[int], energies: np.ndarray) -> dict[str, float]:
    """Compare a ranking, best first, with the true one."""
    found, true = np.argsort(order), stats.rankdata(energies) - 1
    return {
        "rho": round(float(stats.spearmanr(found, true).statistic), 4),
        "rms_ranks": round(float(np.sqrt(np.mean((found - true) ** 2))), 2),
        "true_rank_of_target": int(true[order[0]]) + 1,
    }


def main() -> None:
    """Print one line of JSON per seed."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--slice", type=int, default=0, help="which of the training slices to copy")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    parser.add_argument("--knots", choices=["inner", "all"], default="inner", help="all adds those on the grid's rim")
    parser.add_argument("--defaults", action="store_true")
    parser.add_argument("--ants-python")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args = parser.parse_args()
    pixels = original(sorted((args.data / "slices/train/images").iterdir())[args.slice])
    settings = dict(setting.split("=", 1) for setting in args.set)
    config = atlascore.Config().updated(({} if args.defaults else AS_IN_THE_PAPER) | settings)
    for seed in args.seeds:
        copies, energies = deformed_copies(pixels, seed, args.knots)
        with tempfile.TemporaryDirectory() as folder:
            images = Path(folder, "images")
            images.mkdir()
            for index, copy in enumerate(copies):
                sitk.WriteImage(sitk.GetImageFromArray(copy.astype(np.float32)), images / f"{index:02}.nii.gz")
            start, cpu = time.perf_counter(), time.process_time()
            out = atlascore.select(images, Path(folder, "out"), config=config)
            times = {"seconds": round(time.perf_counter() - start, 1), "cpu": round(time.process_time() - cpu, 1)}
            order = [int(line.split(",")[0]) for line in (out / "ranking.csv").read_text().splitlines()[1:]]
            if args.ants_python and seed == args.seeds[0]:
                printed = subprocess.check_output([args.ants_python, "-c", ANTS, images, "100"])
                times["ants_100_seconds"] = round(float(printed), 1)
        print(json.dumps({"seed": seed, **scores(order, energies), **times}), flush=True)


if __name__ == "__main__":
    main()
