#!/usr/bin/env python3
"""ANTs and greedy behind atlascore's command line, so yardstick.py scores all alike.

Give them their own environment (ANTsPy pins numpy and scipy), named by PEER_PYTHON:
    pip install antspyx==0.6.3 picsl-greedy==1.4.0.3 SimpleITK

ants     ANTsPy's default SyN: the quick recipe most Python users run.
ants-cc  SyN with local correlation, radius 2, 40x20x10 iterations: the accurate recipe.
greedy   NCC radius 2, 100x50x10 iterations, as its quick start advises. No template builder.

Each uses every core and gets intensities scaled to one range. Template building starts
from a centred mean, which ANTsPy needs when origins differ.
"""

import os

os.environ.setdefault("ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS", str(os.cpu_count()))

import argparse
import io
import json
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import SimpleITK as sitk

RECIPES = {"ants": {}, "ants-cc": dict(syn_metric="CC", syn_sampling=2, reg_iterations=(40, 20, 10))}


def load(path: Path) -> sitk.Image:
    image = sitk.ReadImage(path, sitk.sitkFloat32)
    values = sitk.GetArrayViewFromImage(image)
    low = -1000.0 if values.min() < -900 else 0.0  # Air, in a CT.
    return sitk.IntensityWindowing(image, low, float(np.percentile(values[values > low], 99.5)), 0, 255)


def to_ants(image: sitk.Image) -> Any:
    import ants

    axes = np.reshape(image.GetDirection(), (image.GetDimension(),) * 2)
    values = sitk.GetArrayFromImage(image).T.astype(np.float32)
    return ants.from_numpy(values, image.GetOrigin(), image.GetSpacing(), axes)


def from_ants(image: Any, grid: sitk.Image) -> sitk.Image:
    result = sitk.GetImageFromArray(image.numpy().T)
    result.CopyInformation(grid)
    return result


def align(peer: str, fixed: sitk.Image, moving: sitk.Image, inverse: bool = True) -> list[sitk.Transform]:
    """The transform that resamples moving onto fixed and, if asked for, its inverse."""
    n = fixed.GetDimension()
    if peer == "greedy":
        import picsl_greedy

        greedy = getattr(picsl_greedy, f"Greedy{n}D")()
        common, log = f"-V 0 -i F M -m NCC {'x'.join('2' * n)}", io.StringIO()
        levels = "100x50x0" if max(fixed.GetSize()) > 100 else "50x20"
        greedy.execute(f"{common} -a -dof 12 -ia-image-centers -n {levels} -o A", F=fixed, M=moving, A=None, out=log)
        wanted = dict(W=None, V=None) if inverse else dict(W=None)
        greedy.execute(f"{common} -it A -n 100x50x10 -wp 0 -o W" + " -oinv V" * inverse, out=log, **wanted)
        ras = np.diag([-1, -1] + [1] * (n - 1))
        matrix = ras @ np.array(greedy["A"]) @ ras
        affine = sitk.AffineTransform(matrix[:n, :n].ravel().tolist(), matrix[:n, n].tolist())
        fields = [sitk.Cast(greedy[name], sitk.sitkVectorFloat64) for name in wanted]
    else:
        import ants

        with tempfile.TemporaryDirectory() as folder:
            ants.registration(to_ants(fixed), to_ants(moving), "SyN", outprefix=folder + "/", **RECIPES[peer])
            affine = sitk.ReadTransform(folder + "/0GenericAffine.mat")
            names = ["1Warp", "1InverseWarp"][: 1 + inverse]
            fields = [sitk.ReadImage(f"{folder}/{name}.nii.gz", sitk.sitkVectorFloat64) for name in names]
    warps = [sitk.DisplacementFieldTransform(field) for field in fields]
    backwards = [sitk.CompositeTransform([warp, affine.GetInverse()]) for warp in warps[1:]]
    return [sitk.CompositeTransform([affine, warps[0]]), *backwards]


def save(transforms: list[sitk.Transform], folder: Path, space: str) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for transform, way in zip(transforms, ("to", "from")):
        sitk.WriteTransform(transform, folder / f"{way}_{space}.h5")


def register(args: argparse.Namespace) -> None:
    save(align(args.peer, *map(load, args.paths)), args.out, "fixed")


def build(args: argparse.Namespace) -> None:
    paths = sorted(args.paths[0].iterdir())
    args.out.mkdir(parents=True, exist_ok=True)
    if args.labels:  # Multi-atlas segmentation with these tools needs no template.
        (args.out / "atlases.json").write_text(json.dumps([(str(p), str(args.labels / p.name)) for p in paths]))
        return
    import ants

    scans = [load(path) for path in paths]
    grid = max(scans, key=lambda scan: scan.GetNumberOfPixels())
    start = sitk.AffineTransform(grid.GetDimension())
    centred = [sitk.Resample(scan, grid, sitk.CenteredTransformInitializer(grid, scan, start)) for scan in scans]
    mean = to_ants(sitk.NaryAdd(centred) / len(scans))
    template = from_ants(ants.build_template(mean, [to_ants(scan) for scan in centred], **RECIPES[args.peer]), grid)
    sitk.WriteImage(template, args.out / "template.nii.gz")
    for path, scan in zip(paths, scans):
        save(align(args.peer, template, scan), args.out / "subjects" / path.name.split(".")[0], "template")


def segment(args: argparse.Namespace) -> None:
    atlases = [
        (load(image), sitk.ReadImage(labels, sitk.sitkUInt16))
        for image, labels in json.loads((args.atlas / "atlases.json").read_text())
    ]
    for path in args.paths:
        target, warped, votes = load(path), [], []
        for image, labels in atlases:
            (there,) = align(args.peer, target, image, inverse=False)
            # Zero fill would let one failed registration win the joint fusion with its flat patches.
            warped.append(sitk.Resample(image, target, there, useNearestNeighborExtrapolator=True))
            votes.append(sitk.Resample(labels, target, there, sitk.sitkLabelLinear))
        found = sitk.LabelVoting(votes, 0) if args.fusion == "vote" else fuse_jointly(target, warped, votes)
        folder = args.out / path.name.split(".")[0]
        folder.mkdir(parents=True, exist_ok=True)
        sitk.WriteImage(found, folder / "labels.nii.gz")


def fuse_jointly(target: sitk.Image, warped: list[sitk.Image], votes: list[sitk.Image]) -> sitk.Image:
    import ants

    mask = sitk.BinaryDilate(sitk.NaryMaximum(votes) > 0)
    shifted = [to_ants(vote + 1) for vote in votes]  # So that background competes as a label.
    fused = ants.joint_label_fusion(
        to_ants(target), to_ants(mask), [to_ants(w) for w in warped], label_list=shifted, beta=2, r_search=2
    )["segmentation"]
    return sitk.Cast(sitk.Maximum(from_ants(fused, target), 1) - 1, sitk.sitkUInt16)


if __name__ == "__main__":
    commands = {command.__name__: command for command in (register, build, segment)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("peer", choices=["ants", "ants-cc", "greedy"])
    parser.add_argument("command", choices=commands)
    parser.add_argument("paths", type=Path, nargs="+")
    parser.add_argument("-o", dest="out", type=Path, required=True)
    parser.add_argument("--labels", type=Path)
    parser.add_argument("--atlas", type=Path)
    parser.add_argument("--fusion", choices=["joint", "vote"], default="joint")
    arguments = parser.parse_args()
    commands[arguments.command](arguments)
