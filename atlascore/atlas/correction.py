"""An atlas's learned correction, as plain arrays in `correction.npz`."""

import zipfile
from collections.abc import Mapping
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from atlascore.errors import InputError
from atlascore.io.arrays import write_arrays
from atlascore.learning import first_format
from atlascore.learning.claims import feature_count
from atlascore.learning.correction import Correction
from atlascore.learning.expectation import SIGNS, Expectation
from atlascore.learning.network import Network

NAME = "correction.npz"

AnyCorrection = Correction | first_format.Correction

_VERSION = 2


def write_correction(correction: Correction, path: Path) -> None:
    """Write the file with its version."""
    assert correction.expectation is not None
    folds, offsets = correction.folds, correction.expectation.offsets
    arrays: dict[str, Any] = {name: getattr(correction, name) for name in ("labels", "unit", "radii", "trust")}
    arrays |= {"version": _VERSION, "subjects": list(folds), "folds": list(folds.values())}
    arrays |= {"signs": correction.expectation.weights, "offsets": [offsets.get(n, 0.0) for n in correction.labels]}
    networks = [asdict(network) for network in correction.networks]
    write_arrays(arrays | {part.name: [own[part.name] for own in networks] for part in fields(Network)}, path)


def read_correction(path: Path, ndim: int) -> AnyCorrection:
    """Read the correction of an atlas of `ndim` dimensions, in any version that has been released."""
    remedy = "Copy or build the atlas again, or set segment.correction=false."
    try:
        with np.load(path, allow_pickle=False) as arrays:
            if arrays["version"] not in (1, _VERSION):
                raise InputError(f"{path} is from another version of atlascore. {remedy}")
            return _first(arrays, ndim) if arrays["version"] == 1 else _second(arrays, ndim)
    except (OSError, ValueError, TypeError, LookupError, EOFError, zipfile.BadZipFile):
        raise InputError(f"{path} is damaged. {remedy}") from None


def _second(arrays: Mapping[str, np.ndarray], ndim: int) -> Correction:
    labels, radii, unit, trust = (
        arrays["labels"].tolist(),
        arrays["radii"],
        float(arrays["unit"]),
        float(arrays["trust"]),
    )
    layers = [arrays[part.name].astype(np.float32) for part in fields(Network)]
    networks = [Network(*own) for own in zip(*layers, strict=True)]
    folds = dict(zip(arrays["subjects"].tolist(), arrays["folds"].tolist(), strict=True))
    expectation = Expectation(
        arrays["signs"].reshape(SIGNS + 1), dict(zip(labels, arrays["offsets"].tolist(), strict=True))
    )
    row, last = np.ones((1, feature_count(ndim, len(radii))), np.float32), len(labels) + 1
    numbers: list[Any] = [
        radii,
        unit,
        trust,
        arrays["signs"],
        arrays["offsets"],
        *(n.log_odds(row, last, np.array([last])) for n in networks),
    ]
    if not all(np.isfinite(part).all() for part in numbers + layers) or min(unit, *radii) <= 0:
        raise ValueError("not a correction")
    return Correction(labels, unit, radii, networks, trust, folds, expectation)


def _first(arrays: Mapping[str, np.ndarray], ndim: int) -> first_format.Correction:
    layers = {name: arrays[name].astype(np.float32) for name in ("hidden_weights", "hidden_biases", "weights")}
    correction = first_format.Correction(
        arrays["labels"], float(arrays["spacing"]), bias=float(arrays["bias"]), **layers
    )
    trial = correction.log_odds(np.ones((1, first_format.feature_count(ndim)), np.float32))
    if trial.shape != (1,) or not np.isfinite(trial).all() or not 0 < correction.spacing < np.inf:
        raise ValueError("not a network")
    return correction
