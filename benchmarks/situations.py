#!/usr/bin/env python3
"""Ordinary situations from users of other registration tools, made from real scans.

    situations.py                      # all of them, with atlascore from PATH
    situations.py half_turn slab_fixed # some

Each is held against the same scans in tidy form, in the same run. A line gives the figure and what is right.
The exit status is the number that fall short.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import SimpleITK as sitk

array = sitk.GetArrayFromImage
Verdict = tuple[bool, str]
CASES: dict[str, Callable[["Bench"], Verdict]] = {}


class Scan(NamedTuple):
    image: sitk.Image
    labels: sitk.Image

    def cut(self, *box: slice) -> "Scan":
        return Scan(self.image[box], self.labels[box])

    def slab(self, centre: float, axis: int = 2, mm: float = 40) -> "Scan":
        """`centre` is a share of the way through the labelled part."""
        used = np.nonzero(array(self.labels))[2 - axis]
        middle, half = int(used.min() + centre * np.ptp(used)), round(mm / 2 / self.image.GetSpacing()[axis])
        return self.cut(*(slice(max(middle - half, 0), middle + half) if n == axis else slice(None) for n in range(3)))

    def showing(self, voxels: np.ndarray) -> "Scan":
        return Scan(like(voxels.astype("f4"), self.image), self.labels)

    def stripped(self) -> "Scan":
        brain = sitk.BinaryFillhole(sitk.BinaryMorphologicalClosing(self.labels > 0, [2] * 3))
        return self.showing(array(self.image) * array(brain))


def like(voxels: np.ndarray, image: sitk.Image) -> sitk.Image:
    made = sitk.GetImageFromArray(np.ascontiguousarray(voxels))
    made.CopyInformation(image)
    return made


def carried(labels: sitk.Image, grid: sitk.Image, transform: sitk.Transform | None = None) -> np.ndarray:
    transform = transform or sitk.Transform(grid.GetDimension(), sitk.sitkIdentity)
    return array(sitk.Resample(labels, grid, transform, sitk.sitkNearestNeighbor))


def dice(found: np.ndarray, truth: np.ndarray, values: list[int] | None = None) -> float:
    values = values or [v for v, n in zip(*np.unique(truth, return_counts=True)) if v and n > 20]
    return float(
        np.mean(
            [2 * ((found == v) & (truth == v)).sum() / ((found == v).sum() + (truth == v).sum()) for v in values] or 0
        )
    )


def near(score: float, tidy: float, slack: float) -> Verdict:
    return score >= tidy - slack, f"Dice {score:.3f}; right is within {slack} of {tidy:.3f}"


class Bench:
    """The data, a scratch folder and what the last command said."""

    def __init__(self, data: Path, work: Path) -> None:
        self.data, self.work, self.count = data, work, 0
        self.status, self.notes, self.warnings = 0, "", ""

    def path(self, suffix: str = "") -> Path:
        self.count += 1
        return self.work / f"f{self.count}{suffix}"

    def save(self, image: sitk.Image, path: Path | None = None) -> Path:
        path = path or self.path(".nii")
        path.parent.mkdir(parents=True, exist_ok=True)
        sitk.WriteImage(image, path)
        return path

    def run(self, *words: object) -> None:
        done = subprocess.run(["atlascore", *map(str, words), "--progress", "json"], capture_output=True, text=True)
        events = [json.loads(line) for line in done.stdout.splitlines() if line.startswith("{")]
        self.status = done.returncode
        self.notes, self.warnings = (
            " ".join(e["message"] for e in events if e["kind"] in kinds).lower()
            for kinds in (("note", "warning", "error"), ("warning", "error"))
        )

    def scan(self, cohort: str, part: str, number: int = 0) -> Scan:
        """In LPS order; a brain is halved to 2 mm."""
        path = sorted((self.data / cohort / part / "images").iterdir())[number]
        image, labels = (
            sitk.ReadImage(path, sitk.sitkFloat32),
            sitk.ReadImage(path.parents[1] / "labels" / path.name, sitk.sitkUInt16),
        )
        if image.GetDimension() == 3:
            image = sitk.DICOMOrient(sitk.BinShrink(image, [2 if cohort == "brain" else 1] * 3), "LPS")
        return Scan(image, like(carried(labels, image), image))

    def pair(self, cohort: str = "brain") -> tuple[Scan, Scan]:
        return self.scan(cohort, "test"), self.scan(cohort, "train")

    def transform(self, fixed: Scan, moving: Scan, *flags: object) -> sitk.Transform:
        out = self.path()
        self.run("register", self.save(fixed.image), self.save(moving.image), "-o", out, *flags)
        return sitk.ReadTransform(out / "to_fixed.h5")

    def registered(self, fixed: Scan, moving: Scan, *flags: object) -> float:
        return dice(carried(moving.labels, fixed.labels, self.transform(fixed, moving, *flags)), array(fixed.labels))

    def atlas(self, scans: list[Scan]) -> Path:
        cohort, out = self.path(), self.path()
        for number, scan in enumerate(scans):
            (
                self.save(scan.image, cohort / f"images/s{number}.nii"),
                self.save(scan.labels, cohort / f"labels/s{number}.nii"),
            )
        self.run("build", cohort, "-o", out, "--set", "segment.correction=false")
        return out

    @functools.cached_property
    def brains(self) -> Path:
        return self.atlas([self.scan("brain", "train", n) for n in range(6)])

    def segmented(self, scan: Scan, atlas: Path | None = None) -> sitk.Image:
        atlas, file, out = atlas or self.brains, self.save(scan.image), self.path()
        self.run("segment", file, "--atlas", atlas, "-o", out)
        return sitk.ReadImage(out / file.stem / "labels.nii.gz")


def case(function: Callable[[Bench], Verdict]) -> Callable[[Bench], Verdict]:
    CASES[function.__name__] = function
    return function


def everywhere(*places: object) -> Callable:
    """Make a case of a trial that must hold at each of several places."""

    def register(trial: Callable[..., Verdict]) -> Callable[..., Verdict]:
        CASES[trial.__name__] = functools.partial(at_each, trial, places)
        return trial

    return register


def at_each(trial: Callable[..., Verdict], places: tuple, b: Bench, **more: object) -> Verdict:
    short = [f"at {place}: {text}" for place in places for good, text in [trial(b, place, **more)] if not good]
    return not short, " | ".join(short) or f"holds at {len(places)} places"


@everywhere(0.3, 0.45, 0.53, 0.8)
def slab_onto_its_source(b: Bench, centre: float, axis: int = 2) -> Verdict:
    whole = b.pair()[0]
    slab = whole.slab(centre, axis)
    transform = b.transform(whole, slab)
    points = [
        slab.image.TransformIndexToPhysicalPoint(at[::-1].tolist()) for at in np.argwhere(array(slab.labels))[::50]
    ]
    moved = np.mean([np.linalg.norm(np.subtract(transform.TransformPoint(p), p)) for p in points])
    return moved < 1, f"moved {moved:.1f} mm; right is under 1"


@everywhere(0.3, 0.45, 0.53, 0.8)
def slab_moving(b: Bench, centre: float, axis: int = 2) -> Verdict:
    moving, fixed = b.pair()
    slab, tidy = moving.slab(centre, axis), b.transform(fixed, moving)
    truth = array(fixed.labels) * carried(slab.labels * 0 + 1, fixed.labels, tidy)
    return near(*(dice(carried(slab.labels, fixed.labels, t), truth) for t in (b.transform(fixed, slab), tidy)), 0.06)


@everywhere(0.2, 0.5, 0.75, 0.87)
def slab_fixed(b: Bench, centre: float, axis: int = 2) -> Verdict:
    fixed, moving = b.pair()
    slab = fixed.slab(centre, axis)
    tidy = dice(carried(moving.labels, slab.labels, b.transform(fixed, moving)), array(slab.labels))
    return near(b.registered(slab, moving), tidy, 0.05)


@everywhere(0.3, 0.53)
def slab_segmented(b: Bench, centre: float, axis: int = 2) -> Verdict:
    whole = b.pair()[0]
    slab = whole.slab(centre, axis)
    return near(*(dice(carried(b.segmented(scan), slab.labels), array(slab.labels)) for scan in (slab, whole)), 0.05)


@case
def missing_slices_stored_as_zero(b: Bench) -> Verdict:
    whole = b.pair()[0]
    voxels, first = array(whole.image), np.nonzero(array(whole.labels))[0].min() + 26
    voxels[:first] = 0
    scores = (
        dice(array(b.segmented(scan))[first:], array(whole.labels)[first:]) for scan in (whole.showing(voxels), whole)
    )
    return near(*scores, 0.05)


@everywhere((0.1, 0.4, 0.2), (0.55, 0.15, 0.5), (0.3, 0.6, 0.1))
def block_in_a_whole_scan(b: Bench, start: tuple[float, ...]) -> Verdict:
    whole, shift = b.pair()[0], np.array([200.0, -150.0, 120.0])
    used = np.argwhere(array(whole.labels))[:, ::-1]
    corner = (used.min(0) + np.multiply(start, np.ptp(used, axis=0))).astype(int).tolist()
    block = whole.cut(*(slice(n, n + size) for n, size in zip(corner, (24, 30, 22))))
    block.image.SetOrigin((block.image.GetOrigin() + shift).tolist())
    middle = block.image.TransformIndexToPhysicalPoint((12, 15, 11))
    miss = np.linalg.norm(b.transform(block, whole, "--engine", "rigid").TransformPoint(middle) - (middle - shift))
    return miss < 1, f"{miss:.1f} mm off; right is under 1"


@case
def doubly_oblique_stacks(b: Bench, seed: int = 3) -> Verdict:
    """Short-axis stacks of the heart lie halfway between the scanner's axes, each a little differently."""
    random, usual = (
        np.random.default_rng(seed),
        np.array([[0.707, 0.226, -0.67], [0.707, -0.226, 0.67], [0, 0.947, 0.32]]),
    )

    def around_the_heart(scan: Scan, oblique: bool) -> Scan:
        _, y, x = np.argwhere(array(scan.labels)).mean(0).astype(int).tolist()
        scan = scan.cut(slice(max(x - 50, 0), x + 50), slice(max(y - 50, 0), y + 50), slice(None))
        left, _, right = np.linalg.svd(usual + random.normal(0, 0.1, (3, 3)))
        for each in scan if oblique else ():
            each.SetDirection((left @ right).ravel().tolist())
        return scan

    def score(oblique: bool) -> tuple[float, list[float]]:
        atlas = b.atlas([around_the_heart(b.scan("cardiac", "train", n), oblique) for n in range(10)])
        tests = [around_the_heart(b.scan("cardiac", "test", n), oblique) for n in range(6)]
        spacing = sorted(round(mm, 1) for mm in sitk.ReadImage(atlas / "template.nii.gz").GetSpacing())
        return np.mean([dice(array(b.segmented(scan, atlas)), array(scan.labels)) for scan in tests]), spacing

    (found, spacing), (tidy, _) = score(True), score(False)
    good, text = near(found, tidy, 0.02)
    return good and spacing[
        1
    ] <= 1.6, f"{text}; the template's spacing is {spacing}, and right is 1.5 in the stacks' plane"


@everywhere(0, 1, 4, 7)
def stack_turned_in_its_plane(b: Bench, number: int) -> Verdict:
    """Scanners turn a short-axis field of view to fit the chest, and data sets lose the header that says so."""
    fixed, moving = (b.scan("cardiac", part, number) for part in ("test", "train"))
    turned = Scan(*(sitk.GetImageFromArray(np.rot90(array(each), -1, (1, 2))) for each in moving))
    for each in turned:
        each.SetSpacing(moving.image.GetSpacing())
    return near(b.registered(fixed, turned), b.registered(fixed, moving), 0.04)


@case
def stripped_brain_onto_a_head(b: Bench) -> Verdict:
    head, other = b.pair("heads")
    return near(b.registered(head, other.stripped()), b.registered(head, other), 0.03)


@case
def head_onto_a_stripped_brain(b: Bench) -> Verdict:
    other, head = b.pair("heads")
    return near(b.registered(other.stripped(), head), b.registered(other, head), 0.03)


@case
def head_segmented_with_stripped_brains(b: Bench) -> Verdict:
    head = b.scan("heads", "test")
    values = sorted(set(np.unique(array(b.scan("brain", "train").labels))) & set(np.unique(array(head.labels))) - {0})
    return near(*(dice(array(b.segmented(scan)), array(head.labels), values) for scan in (head, head.stripped())), 0.03)


@case
def z_scored(b: Bench) -> Verdict:
    fixed, moving = b.pair()
    voxels = array(moving.image)
    inside = voxels > 0
    voxels[inside] = (voxels[inside] - voxels[inside].mean()) / voxels[inside].std()
    return near(b.registered(fixed, moving.showing(voxels)), b.registered(fixed, moving), 0.03)


@case
def half_turn(b: Bench, turn: tuple[int, ...] = (-1, -1, 1)) -> Verdict:
    fixed, moving = b.pair()
    tidy = b.registered(fixed, moving)
    for each in moving:
        each.SetDirection((np.diag(turn) @ np.reshape(each.GetDirection(), (3, 3))).ravel().tolist())
    good, text = near(b.registered(fixed, moving), tidy, 0.02)
    return good and bool(b.warnings), f"{text}, with a warning about the header; warned: {bool(b.warnings)}"


@case
def one_axis_reversed(b: Bench, axis: int = 1) -> Verdict:
    """A half turn then fits well, with left and right exchanged."""
    scan = b.pair()[0]
    b.segmented(scan.showing(np.flip(array(scan.image), axis)))
    return (
        "left" in b.warnings,
        f"right is a warning that left and right may be exchanged; said: {b.warnings or 'nothing'}",
    )


@case
def lesion_given_as_the_mask(b: Bench) -> Verdict:
    fixed, moving = b.pair()
    away = np.linalg.norm(
        np.indices(array(fixed.labels).shape).T - np.argwhere(array(fixed.labels)).mean(0) - (8, 0, 14), axis=-1
    ).T
    lesion = away < 11
    fixed = fixed.showing(np.where(lesion, np.median(array(fixed.image)[lesion]) / 4, array(fixed.image)))
    b.transform(fixed, moving, "--fixed-mask", b.save(like(lesion.astype("u1"), fixed.image)))
    return "mask" in b.warnings, f"right is a warning that the mask marks what counts; said: {b.warnings or 'nothing'}"


@case
def partly_labelled_cohort(b: Bench) -> Verdict:
    """Six of ten subjects have only label 1 drawn."""
    scans = [b.scan("hippocampus", "train", n) for n in range(10)]
    part = b.atlas([Scan(s.image, s.labels == 1) if n < 6 else s for n, s in enumerate(scans)])
    told, four, tests = "label" in b.notes, b.atlas(scans[6:]), [b.scan("hippocampus", "test", n) for n in range(4)]
    good, text = near(
        *(np.mean([dice(array(b.segmented(s, a)), array(s.labels), [2]) for s in tests]) for a in (part, four)), 0.03
    )
    return good and told, f"label 2: {text}, with a note from build; told: {told}"


@case
def lungs_between_breaths(b: Bench) -> Verdict:
    folder = b.data / "lung-pair"
    fixed, moving = (Scan(*[sitk.ReadImage(folder / f"{name}.nii.gz")] * 2) for name in ("baseline", "followup"))
    here, there = (
        np.loadtxt(folder / f"{name}_landmarks.csv", delimiter=",", skiprows=1)[:, 3:]
        for name in ("baseline", "followup")
    )
    transform = b.transform(fixed, moving)
    miss = np.linalg.norm([transform.TransformPoint(p.tolist()) for p in here] - there, axis=1).mean()
    return miss < 2, f"landmarks are {miss:.2f} mm off; right is under 2"


def run_cases(cases: dict[str, Callable[[Bench], Verdict]], data: Path) -> list[str]:
    """Print a line for each case, and give the names of those that fall short."""
    short = []
    with tempfile.TemporaryDirectory() as work:
        bench = Bench(data.resolve(), Path(work))
        for name, function in cases.items():
            try:
                good, text = function(bench)
            except (RuntimeError, OSError) as error:
                good, text = False, f"no result: {bench.warnings[:200] or error}"
            print(f"{'ok   ' if good else 'SHORT'} {name}: {text}", flush=True)
            short += [name] * (not good)
    return short


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="CASE", help=", ".join(CASES))
    parser.add_argument("--data", type=Path, default=os.environ.get("ATLASCORE_DATA", "data"))
    args = parser.parse_args()
    sys.exit(len(run_cases({name: CASES[name] for name in args.names or CASES}, args.data)))
