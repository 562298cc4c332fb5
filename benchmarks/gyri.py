"""The synthetic experiment of Jia et al. (2010): 61 images in three branches of one, two and three gyri.

    python benchmarks/gyri.py [--picture docs/images/gyri.png] [--set absorb.refinements=0]

Builds an atlas by methods mean, tree and absorb with engine demons, and prints how tightly each aligns the images.
Method mean runs twice: as it does by default, and for as many `--rounds` as cost what absorb does. The picture shows
the second.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
from PIL import Image as Picture
from PIL import ImageDraw, ImageFont
from scipy import ndimage
from tissue_overlap import aligned, tissue_scores

import atlascore
from atlascore.geometry import Grid, Image, LabelMap
from atlascore.io.images.volumes import read_image, write_image

SIZE, PER_BRANCH = 80, 20
METHODS = ("mean", "tree", "absorb")
SULCI = {"one": [], "two": [0.0], "three": [-0.14, 0.14]}
"""Each branch's sulci, as distances from the middle in image widths."""
FINE = 4


def gyrus(branch: str, progress: float) -> tuple[Image, LabelMap]:
    """Draw grey matter (1) around white matter (2). At `progress` 0 every branch is the same single wide gyrus."""
    down, across = (np.indices((SIZE * FINE,) * 2) + 0.5) / (SIZE * FINE) - 0.5
    height = 0.62 - 0.25 * (across / 0.42) ** 4
    for sulcus in SULCI[branch]:
        height -= 0.28 * progress * np.exp(-0.5 * ((across - sulcus) / 0.055) ** 2)
    if branch == "one":
        height += progress * (0.3 * np.exp(-0.5 * (across / 0.13) ** 2) - 0.2)
    inside = (np.abs(across) < 0.42) & (down < 0.38) & (0.38 - down < height)
    depth = ndimage.distance_transform_edt(inside) / (SIZE * FINE)
    tissue = (depth > 0).astype(int) + (depth > 0.04)
    pixels = np.array([0, 130, 240])[tissue].reshape(SIZE, FINE, SIZE, FINE).mean((1, 3))
    grid = Grid.upright((SIZE, SIZE))
    return Image(grid, ndimage.gaussian_filter(pixels, 0.5)), LabelMap(
        grid, tissue[FINE // 2 :: FINE, FINE // 2 :: FINE]
    )


def gyri() -> dict[str, tuple[Image, LabelMap]]:
    """Give the central image and twenty along each branch, by id."""
    steps = range(1, PER_BRANCH + 1)
    branches = {f"{branch}{step:02}": gyrus(branch, step / PER_BRANCH) for branch in SULCI for step in steps}
    return {"centre": gyrus("one", 0)} | branches


def draw(rows: list[dict[str, np.ndarray]], path: Path) -> None:
    """Save rows of captioned images."""
    side, line = 2 * SIZE, 26
    sheet = Picture.new("L", (side * max(map(len, rows)), (side + line) * len(rows)))
    for row, tiles in enumerate(rows):
        for column, (caption, pixels) in enumerate(tiles.items()):
            tile = Picture.fromarray(np.clip(pixels, 0, 255).astype(np.uint8))
            tile = tile.resize((2 * tile.width, 2 * tile.height), Picture.Resampling.BICUBIC)
            x, y = (column + 0.5) * side, row * (side + line) + line
            sheet.paste(tile, (int(x - tile.width / 2), int(y + (side - tile.height) / 2)))
            ImageDraw.Draw(sheet).text((x, y - 4), caption, 255, ImageFont.load_default(15), "ms")
    sheet.save(path, optimize=True)


def main() -> None:
    """Print one line of JSON per run. With one worker, no CPU time goes uncounted in a helper process."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--picture", type=Path)
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--rounds", type=int, default=24)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    args, cohort = parser.parse_args(), gyri()
    settings = {"engine": "demons", "jobs": 1} | dict(setting.split("=", 1) for setting in args.set)
    examples = {name: cohort[name][0].voxels[0] for name in ("one20", "two20", "three20")}
    atlases, worst = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        images = Path(folder, "images")
        images.mkdir()
        for name, (image, _) in cohort.items():
            write_image(image, images / f"{name}.nii.gz")
        runs = [{"method": method} for method in args.methods]
        if "mean" in args.methods:
            runs.append({"method": "mean", "mean.rounds": args.rounds})
        for number, run in enumerate(runs):
            method, config, cpu = run["method"], atlascore.Config().updated(settings | run), time.process_time()
            atlas = atlascore.build(images, Path(folder, str(number)), config=config)
            cpu = time.process_time() - cpu
            warped = np.array([aligned(atlas, name, image).voxels[0] for name, (image, _) in cohort.items()])
            misses = np.sqrt(((warped - warped.mean(0)) ** 2).sum((1, 2)) / np.count_nonzero(warped.mean(0) > 10))
            scores = tissue_scores((aligned(atlas, name, labels) for name, (_, labels) in cohort.items()), ("GM", "WM"))
            spread = {"rms_from_mean": round(float(misses.mean()), 2), "worst": round(float(misses.max()), 2)}
            print(json.dumps({**run, **spread, **scores, "cpu": round(cpu)}), flush=True)
            atlases[f"atlas by {method}"] = read_image(atlas / "template.nii.gz").voxels[0]
            worst[f"worst fit by {method}"] = warped[misses.argmax()]
    if args.picture:
        ends = dict(zip(("end of branch 1", "end of branch 2", "end of branch 3"), examples.values(), strict=True))
        draw([ends, atlases, worst], args.picture)


if __name__ == "__main__":
    main()
