"""How the files beside this one were made, with ANTsPy 0.6.3 in an environment of its own. The images are generated."""

import shutil
import tempfile
from pathlib import Path

import ants
import numpy as np

HERE = Path(__file__).parent


def blobs(shape, spacing, origin, degrees, bend):
    """Three Gaussian blobs on a turned grid."""
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    axes = np.array([[c, -s, 0], [s, c, 0], [0, 0, 1]])
    offsets = (np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2) * spacing
    offsets[..., 0] += bend * np.sin(offsets[..., 1] / 6)
    centres = [(-6, -4, 0), (6, -3, 3), (0, 7, -3)]
    values = sum((n + 2) * 50 * np.exp(-((offsets - at) ** 2).sum(-1) / 40) for n, at in enumerate(centres))
    return ants.from_numpy(np.rint(values).astype("f4"), origin, spacing, axes)


if __name__ == "__main__":
    fixed = blobs((16, 15, 12), (2.2, 2.3, 2.4), (-10, 5, 20), 5, 0)
    moving = blobs((15, 16, 13), (2.4, 2.2, 2.3), (-2, -4, 26), 17, 2.5)
    with tempfile.TemporaryDirectory() as folder:
        ants.registration(
            fixed, moving, "SyN", outprefix=f"{folder}/", reg_iterations=(20, 20), syn_metric="meansquares"
        )
        for name in ("0GenericAffine.mat", "1Warp.nii.gz", "1InverseWarp.nii.gz"):
            shutil.copy(f"{folder}/{name}", HERE)
    affine, warp, inverse = (str(HERE / name) for name in ("0GenericAffine.mat", "1Warp.nii.gz", "1InverseWarp.nii.gz"))
    results = {"fixed": fixed, "moving": moving}
    for name, theirs in {"linear": "linear", "nearest": "nearestNeighbor", "cubic": "bSpline"}.items():
        results[name] = ants.apply_transforms(fixed, moving, [warp, affine], theirs)
    results["back"] = ants.apply_transforms(moving, fixed, [affine, inverse], whichtoinvert=[True, False])
    for name, image in results.items():
        ants.image_write(image, str(HERE / f"{name}.nii.gz"))
