#!/usr/bin/env python3
"""Run a tool on a labelled cohort and score its output files, using SimpleITK alone.

    yardstick.py pairs   hippocampus                   # atlascore from PATH
    yardstick.py build   hippocampus --peer ants       # a peer, through peers.py
    yardstick.py segment brain --limit 2 -- --fusion vote   # after "--": flags for the tool
    yardstick.py dicom   dicom

Prints one JSON line. Times are whole-process wall times, so run once beforehand to fill
the JIT cache. Memory is the peak of the largest single process. Labels are carried by
nearest neighbour, and Dice is the mean over the labels that every subject has.
"""

import argparse
import itertools
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import SimpleITK as sitk

HERE = Path(__file__).resolve().parent
THALAMUS = {"brain": (59, 60), "heads": (59, 60)}


class Tool:
    """A command line with atlascore's interface; remembers its peak memory."""

    def __init__(self, command: list[str], channels: list[str]) -> None:
        self.command, self.channels = command, channels
        self.peak_mb = 0

    def run(self, *args: object) -> float:
        start = time.perf_counter()
        with tempfile.TemporaryFile() as log:
            child = subprocess.Popen([*self.command, *map(str, args)], stdout=log, stderr=log)
            _, status, usage = os.wait4(child.pid, 0)
            flagged = args[0] == "segment" and os.waitstatus_to_exitcode(status) == 2  # Its results are written.
            if status and not flagged:
                log.seek(0)
                raise RuntimeError(f"{args[0]} failed: {log.read().decode(errors='replace')[-600:]}")
        self.peak_mb = max(self.peak_mb, usage.ru_maxrss // 1024)
        return time.perf_counter() - start

    def channel_flags(self, part: Path) -> list[str]:
        return [word for name in self.channels for word in ("--channel", f"{name}={part / f'images-{name}'}")]


def subject_id(path: Path) -> str:
    return path.name.split(".")[0]


def images(part: Path) -> list[Path]:
    return sorted((part / "images").iterdir())


def labels_of(image: Path) -> sitk.Image:
    return sitk.ReadImage(image.parent.parent / "labels" / image.name, sitk.sitkUInt16)


def voxels(image: sitk.Image) -> np.ndarray:
    return sitk.GetArrayFromImage(image)


def common_labels(cohort: Path) -> np.ndarray:
    scans = images(cohort / "train") + images(cohort / "test")
    present = [set(np.flatnonzero(np.bincount(voxels(labels_of(s)).ravel()))) for s in scans]
    return np.array(sorted(set.intersection(*present) - {0}))


def dice(a: np.ndarray, b: np.ndarray, labels: np.ndarray) -> float:
    def count(values: np.ndarray) -> np.ndarray:
        return np.bincount(values.ravel(), minlength=max(labels) + 1)[list(labels)]

    return float(np.mean(2 * count(a[a == b]) / np.maximum(count(a) + count(b), 1)))


def box_iou(a: np.ndarray, b: np.ndarray) -> float:
    if not a.any():
        return 0.0
    (lo_a, hi_a), (lo_b, hi_b) = ((p.min(0), p.max(0) + 1) for p in map(np.argwhere, (a, b)))
    both = np.prod(np.clip(np.minimum(hi_a, hi_b) - np.maximum(lo_a, lo_b), 0, None))
    return float(both / (np.prod(hi_a - lo_a) + np.prod(hi_b - lo_b) - both))


def read_transform(folder: Path, stem: str) -> sitk.Transform:
    (path,) = folder.glob(stem + ".*")
    if path.suffix in {".h5", ".tfm", ".mat"}:
        return sitk.ReadTransform(path)
    return sitk.DisplacementFieldTransform(sitk.ReadImage(path, sitk.sitkVectorFloat64))


def carry(labels: sitk.Image, grid: sitk.Image, transform: sitk.Transform) -> np.ndarray:
    return voxels(sitk.Resample(labels, grid, transform, sitk.sitkNearestNeighbor))


def shifts_in_voxels(transform: sitk.Transform, grid: sitk.Image) -> np.ndarray:
    geometry = grid.GetSize(), grid.GetOrigin(), grid.GetSpacing(), grid.GetDirection()
    field = sitk.TransformToDisplacementField(transform, sitk.sitkVectorFloat32, *geometry)
    axes = np.reshape(grid.GetDirection(), (grid.GetDimension(),) * 2)
    return voxels(field) @ (axes / grid.GetSpacing()).astype(np.float32)


def soundness(there: sitk.Transform, back: sitk.Transform, grid: sitk.Image, inside: np.ndarray) -> tuple[float, float]:
    """Percent of labelled voxels folded, and the 99th percentile round-trip error in voxels."""
    n = grid.GetDimension()
    shifts = shifts_in_voxels(there, grid)
    rows = [np.stack([g[inside] for g in np.gradient(shifts[..., c])[::-1]], -1) for c in range(n)]
    folded = np.linalg.det(np.stack(rows, -2) + np.eye(n)) <= 0
    miss = shifts_in_voxels(sitk.CompositeTransform([back, there]), grid)[inside]
    return 100 * float(folded.mean()), float(np.percentile(np.linalg.norm(miss, axis=-1), 99))


def pairs(tool: Tool, cohort: Path, out: Path, flags: list[str], limit: int | None) -> dict:
    """Register the n-th training scan onto the n-th test scan."""
    labels, rows = common_labels(cohort), []
    for fixed, moving in zip(images(cohort / "test")[:limit], images(cohort / "train")):
        folder = out / subject_id(fixed)
        seconds = tool.run("register", fixed, moving, "-o", folder, *flags)
        truth = labels_of(fixed)
        there, back = read_transform(folder, "to_fixed"), read_transform(folder, "from_fixed")
        score = dice(carry(labels_of(moving), truth, there), voxels(truth), labels)
        rows.append((score, seconds, *soundness(there, back, truth, voxels(truth) > 0)))
    scores, seconds, folds, misses = np.transpose(rows)
    return dict(
        n=len(rows),
        dice=scores.mean(),
        worst=scores.min(),
        each=scores.round(3).tolist(),
        seconds_each=np.median(seconds),
        folds_percent=folds.max(),
        round_trip_voxels=misses.max(),
    )


def build(tool: Tool, cohort: Path, out: Path, flags: list[str], limit: int | None) -> dict:
    """Build without labels; score how well the subjects' labels then agree on the template."""
    labels, scans = common_labels(cohort), images(cohort / "train")
    seconds = tool.run(
        "build", cohort / "train/images", "-o", out / "atlas", *tool.channel_flags(cohort / "train"), *flags
    )
    template = sitk.ReadImage(out / "atlas/template.nii.gz")
    carried, rows = [], []
    for scan in scans:
        folder, own = out / "atlas/subjects" / subject_id(scan), labels_of(scan)
        there, back = read_transform(folder, "to_template"), read_transform(folder, "from_template")
        carried.append(carry(own, template, there))
        sizes = [
            np.count_nonzero(v) * np.prod(g.GetSpacing()) for v, g in ((carried[-1], template), (voxels(own), own))
        ]
        rows.append((*sizes, *soundness(there, back, template, carried[-1] > 0)))
    on_template, native, folds, misses = np.transpose(rows)
    scores = [dice(a, b, labels) for a, b in itertools.combinations(carried, 2)]
    return dict(
        n=len(scans),
        dice=np.mean(scores),
        seconds=seconds,
        size_ratio=on_template.mean() / native.mean(),
        folds_percent=folds.max(),
        round_trip_voxels=misses.max(),
    )


def segment(tool: Tool, cohort: Path, out: Path, flags: list[str], limit: int | None) -> dict:
    """Build from the labelled training scans, then segment the test scans in one call."""
    labels, scans = common_labels(cohort), images(cohort / "test")[:limit]
    train = cohort / "train"
    built = tool.run(
        "build", train / "images", "--labels", train / "labels", "-o", out / "atlas", *tool.channel_flags(train)
    )
    seconds = tool.run(
        "segment", *scans, "--atlas", out / "atlas", "-o", out / "found", *tool.channel_flags(cohort / "test"), *flags
    )
    scores, thalami = [], []
    for scan in scans:
        truth = labels_of(scan)
        found = sitk.ReadImage(out / "found" / subject_id(scan) / "labels.nii.gz", sitk.sitkUInt16)
        a, b = carry(found, truth, sitk.Transform(truth.GetDimension(), sitk.sitkIdentity)), voxels(truth)
        scores.append(dice(a, b, labels))
        thalami += [(dice(a, b, [k]), box_iou(a == k, b == k)) for k in THALAMUS.get(cohort.name, ())]
    result = dict(
        n=len(scans),
        dice=np.mean(scores),
        worst=min(scores),
        seconds_each=seconds / len(scans),
        build_seconds=built,
        atlas_mb=sum(p.stat().st_size for p in (out / "atlas").rglob("*")) // 2**20,
        each=[round(s, 3) for s in scores],
    )
    if thalami:
        result["thalamus_dice"], result["thalamus_box_iou"] = np.mean(thalami, 0)
    return result


def dicom(tool: Tool, cases: Path, out: Path, flags: list[str], limit: int | None) -> dict:
    """Each reference volume must match one imported volume, in value and in place."""

    def matches(volume: Path, reference: Path) -> bool:
        a, b = (sitk.ReadImage(p, sitk.sitkFloat32) for p in (volume, reference))
        if a.GetDimension() != 3:
            return False
        found = voxels(sitk.Resample(a, b, defaultPixelValue=float("nan")))
        content = voxels(b) > voxels(b).min()  # The lowest value pads a tilt-corrected reference.
        seen = np.isfinite(found) & content
        if seen.sum() < 0.8 * content.sum():
            return False
        truth = voxels(b)[seen]
        return bool(np.corrcoef(found[seen], truth)[0, 1] > 0.99 and 0.9 < found[seen].std() / truth.std() < 1.1)

    failed = {}
    folders = sorted(p for p in cases.iterdir() if p.is_dir())[:limit]
    for case in folders:
        try:
            tool.run("import", case / "series", "-o", out / case.name, *flags)
        except RuntimeError as error:
            failed[case.name] = str(error)[-120:]
            continue
        volumes = sorted((out / case.name).rglob("*.nii.gz"))
        for reference in sorted((case / "reference").iterdir()):
            if not any(matches(volume, reference) for volume in volumes):
                failed[case.name] = f"nothing matches {reference.name}"
    return dict(n=len(folders), passed=len(folders) - len(failed), failed=failed)


def main() -> None:
    words = sys.argv[1:]
    split = words.index("--") if "--" in words else len(words)
    tasks = {task.__name__: task for task in (pairs, build, segment, dicom)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("cohort", help="a folder name under --data")
    parser.add_argument("--data", type=Path, default=os.environ.get("ATLASCORE_DATA", "data"))
    parser.add_argument("--peer", choices=["ants", "ants-cc", "greedy"])
    parser.add_argument("--peer-python", default=os.environ.get("PEER_PYTHON", sys.executable))
    parser.add_argument("--limit", type=int, help="use only the first N test scans")
    parser.add_argument(
        "--channel", action="append", default=[], help="also give build and segment the folders images-CHANNEL"
    )
    args, flags = parser.parse_args(words[:split]), words[split + 1 :]
    tool = Tool([args.peer_python, str(HERE / "peers.py"), args.peer] if args.peer else ["atlascore"], args.channel)
    with tempfile.TemporaryDirectory() as out:
        result = tasks[args.task](tool, (args.data / args.cohort).resolve(), Path(out), flags, args.limit)
    result = {k: round(float(v), 4) if isinstance(v, float) else v for k, v in result.items()}
    name = " ".join([args.peer or "atlascore", *flags])
    print(json.dumps(dict(task=args.task, cohort=args.cohort, tool=name, **result, peak_mb=tool.peak_mb)))


if __name__ == "__main__":
    main()
