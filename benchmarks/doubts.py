"""How many failed registrations get a warning, and how many sound ones.

    doubts.py DATA                  # the test scans, each with a training scan
    doubts.py DATA --part train     # the training scans alone, on which the limits were chosen

Each pair is registered as it is, with harmless changes, and spoilt in ways that users meet. A result is lost if its
Dice is under half of the plain pair's, and sound if it is above 0.85 of it. Scans are shrunk to save time.
"""

import argparse
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from atlascore import Config
from atlascore.evaluation.doubts import Signs, doubts
from atlascore.geometry import Image, LabelMap, Transform, resample_labels
from atlascore.geometry.content import prepared
from atlascore.geometry.image import bounding_box
from atlascore.geometry.pose import about, rotation
from atlascore.io.images.volumes import read_image, read_labels
from atlascore.registration.engines import Engine
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import shrunk_to

COHORTS = "brain", "heads", "hippocampus", "cardiac", "abdomen", "headneck", "temporal", "mouse", "slices", "xray"
SYMMETRIC = {"brain", "heads", "headneck", "temporal", "mouse", "slices"}
MIRRORED = "left and right reversed, in a symmetric organ"
VOXELS = 200_000


@dataclass(frozen=True)
class Scan:
    """An image in LPS order, with its labels on its grid."""

    image: Image
    labels: LabelMap

    def changed(self, change: Callable[[np.ndarray], np.ndarray] = np.asarray, **grid: np.ndarray) -> "Scan":
        """Rearrange the voxels, or change the header."""
        new = replace(self.image.grid, **grid)
        return Scan(Image(new, change(self.image.voxels)), LabelMap(new, change(self.labels.voxels)))

    def showing(self, voxels: np.ndarray) -> "Scan":
        """Change the intensities."""
        return Scan(Image(self.image.grid, voxels), self.labels)

    def part(self, axis: int, start: float, stop: float) -> "Scan":
        """Cut out a share of the way along an axis."""
        shape = self.image.grid.shape
        box = tuple(slice(int(start * n), int(stop * n)) if a == axis else slice(0, n) for a, n in enumerate(shape))
        return Scan(self.image.cropped(box), self.labels.cropped(box))


@dataclass(frozen=True)
class Trial:
    """One registration."""

    cohort: str
    kind: str
    harmless: bool
    share: float
    """Its Dice, as a share of the plain pair's."""
    signs: Signs
    flags: list[str]


def load(path: Path) -> Scan:
    """Read, prepare and shrink a scan."""
    image = shrunk_to(prepared(read_image(path)), VOXELS)
    return Scan(image, resample_labels(read_labels(path.parents[1] / "labels" / path.name), image.grid, linear=False))


def variants(
    fixed: Scan, moving: Scan, stranger: Scan, cohort: str, random: np.random.Generator
) -> Iterator[tuple[str, bool, Scan, Scan, Transform | None]]:
    """Give the kind, whether it is harmless, both scans and any start."""
    grid, voxels = moving.image.grid, moving.image.voxels
    axes = np.flatnonzero(grid.spatial)
    long = int(random.choice([axis for axis in axes if grid.shape[axis] > 24]))

    def turn(low: float, high: float) -> np.ndarray:
        way = random.normal(size=3) if grid.ndim == 3 else np.array([0, 0, random.choice([-1, 1])])
        return rotation(np.radians(random.uniform(low, high)) * way / np.linalg.norm(way))

    def noise(sigma: float) -> np.ndarray:
        return random.normal(0, sigma, grid.shape)

    yield "plain", True, fixed, moving, None
    yield "tilted", True, fixed, moving.changed(axes=turn(5, 20) @ grid.axes), None
    yield "noisy", True, fixed, moving.showing(np.hypot(voxels ** random.uniform(0.7, 1.4), noise(0.03))), None
    yield "cut short", True, fixed.part(int(axes[-1]), 0, 0.75), moving, None
    flipped = int(random.choice(axes))
    kind = MIRRORED if flipped == 2 and cohort in SYMMETRIC else "an axis reversed"
    yield kind, False, fixed, moving.changed(lambda values: np.flip(values, flipped)), None
    stretch = np.where(np.arange(3) == random.choice(axes), random.choice([0.3, 3]), 1)
    yield "wrong spacing", False, fixed, moving.changed(spacing=grid.spacing * stretch), None
    yield (
        "another organ",
        False,
        fixed,
        Scan(stranger.image, LabelMap(stranger.image.grid, stranger.labels.voxels * 0)),
        None,
    )
    yield "drowned in noise", False, fixed, moving.showing(voxels + noise(3)), None
    yield "parts that do not meet", False, fixed.part(long, 0, 0.45), moving.part(long, 0.55, 1), None
    start = about(turn(70, 180), fixed.image.grid.centre, grid.centre)
    yield "a wrong start", False, fixed, moving, Transform.affine(start)
    halves = grid.shape[long] // 2
    yield "wrapped around", False, fixed, moving.changed(lambda values: np.roll(values, halves, long)), None
    inner = bounding_box(fixed.labels.voxels > 0)
    box = tuple(
        slice(s.start, max((s.start + s.stop) // 2, min(s.start + 8, n)))
        for s, n in zip(inner, fixed.image.grid.shape, strict=True)
    )
    yield "a small block", False, Scan(fixed.image.cropped(box), fixed.labels.cropped(box)), moving, None


def dice(fixed: Scan, moving: Scan, transform: Transform) -> float:
    """Give the mean over the fixed scan's labels."""
    found, truth = resample_labels(moving.labels, fixed.labels.grid, transform, linear=False), fixed.labels
    both, ours = LabelMap(truth.grid, truth.voxels * (truth.voxels == found.voxels)).counts(), found.counts()
    return float(np.mean([2 * both.get(k, 0) / (n + ours.get(k, 0)) for k, n in truth.counts().items()] or np.nan))


def trials(data: Path, part: str, pairs: int) -> Iterator[Trial]:
    """Register each variant of so many pairs of each cohort."""
    engine, random = Engine(Config()), np.random.default_rng(0)
    files = {
        name: {own: sorted((data / name / own / "images").iterdir()) for own in ("train", "test")} for name in COHORTS
    }
    samples = {name: load(files[name]["train"][-1]) for name in COHORTS}
    for cohort in COHORTS:
        for number in range(pairs):
            fixed, moving = load(files[cohort][part][number]), load(files[cohort]["train"][pairs + number])
            alike = {
                cohort,
                *(
                    ("brain", "heads", "temporal", "hippocampus", "headneck")
                    if cohort in SYMMETRIC | {"hippocampus"}
                    else ()
                ),
            }
            others = [
                scan
                for name, scan in samples.items()
                if name not in alike and scan.image.grid.ndim == fixed.image.grid.ndim
            ]
            tidy = None
            for kind, harmless, one, other, start in variants(
                fixed, moving, others[random.integers(len(others))], cohort, random
            ):
                pair = Pair(prepared(one.image), prepared(other.image), start)
                placement = engine.place(pair)
                transform = engine(pair := placement.on(pair))
                tidy = tidy or transform
                share = dice(one, other, transform) / max(dice(one, moving, tidy), 0.4 * (kind == "plain"), 1e-6)
                signs = Signs.of(pair, placement, transform)
                yield Trial(cohort, kind, harmless, share, signs, doubts(signs, ("fixed", "moving"), engine.config))


def main() -> None:
    """Print, by kind, how many of the lost and of the sound registrations were flagged."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--part", choices=["test", "train"], default="test")
    parser.add_argument("--pairs", type=int, default=4)
    args, counts = parser.parse_args(), Counter[tuple[str, str, bool]]()
    for trial in trials(args.data, args.part, args.pairs):
        verdict = "lost" if trial.share < 0.5 else "sound" if trial.share > 0.85 and trial.harmless else "between"
        for kind in (trial.kind, "all but those mirrored" * (trial.kind != MIRRORED)):
            counts[kind, verdict, bool(trial.flags)] += 1
    for kind in filter(None, dict.fromkeys(kind for kind, _, _ in counts)):
        cells = [
            f"{name} {counts[kind, name, True]} of {counts[kind, name, True] + counts[kind, name, False]}"
            for name in ("lost", "sound", "between")
        ]
        print(f"{kind}: flagged are {', '.join(cells)}")


if __name__ == "__main__":
    main()
