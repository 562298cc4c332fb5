"""An atlas's learned correction, as plain arrays in `correction.npz`."""

import zipfile
from dataclasses import asdict
from pathlib import Path

import numpy as np

from atlascore.errors import InputError
from atlascore.fusion.correction import VERSION, Correction, feature_count
from atlascore.io.arrays import write_arrays

NAME = "correction.npz"


def write_correction(correction: Correction, path: Path) -> None:
    """Write the network with its version."""
    write_arrays({"version": VERSION} | asdict(correction), path)


def read_correction(path: Path, ndim: int) -> Correction:
    """Read the correction of an atlas of `ndim` dimensions."""
    remedy = "Copy or build the atlas again, or set segment.correction=false."
    try:
        with np.load(path, allow_pickle=False) as arrays:
            if arrays["version"] != VERSION:
                raise InputError(f"{path} is from another version of atlascore. {remedy}")
            layers = {name: arrays[name].astype(np.float32) for name in ("hidden_weights", "hidden_biases", "weights")}
            correction = Correction(arrays["labels"], float(arrays["spacing"]), bias=float(arrays["bias"]), **layers)
        trial = correction.log_odds(np.ones((1, feature_count(ndim)), np.float32))
        if trial.shape != (1,) or not np.isfinite(trial).all() or not 0 < correction.spacing < np.inf:
            raise ValueError("not a network")
    except (OSError, ValueError, TypeError, KeyError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged. {remedy}") from None
    return correction
