"""Resampling any values as a user asks for it: by a chosen rule, with a chosen value where nothing is known."""

from typing import Literal

import numpy as np

from atlascore.geometry.outline import rim_of
from atlascore.kernels import sampling

Interpolation = Literal["nearest", "linear", "cubic"]

_AIR = (-1024, -1000)  # Hounsfield units, as scanners store air.


def empty_value(voxels: np.ndarray) -> float:
    """Give the value that means nothing in a volume: air in a CT, else a plain dark background, else 0.

    The lowest value will not do: in a signed map it is the strongest finding.
    """
    known = voxels[np.isfinite(voxels)] if voxels.dtype.kind == "f" else voxels.reshape(-1)
    if not known.size or (lowest := float(known.min())) == known.max():
        return 0.0
    # A CT has a peak at air or lung, next to nothing below it, and little between that and fat.
    below, air, _, between, tissue = np.histogram(known, [-1400, -1100, -800, -600, -300, 300])[0]
    if air > max(3 * below, 1.5 * between, 0.002 * known.size) and tissue > between:
        return float(np.clip(lowest, *_AIR))
    return lowest if np.mean(rim_of(voxels) == lowest) > 0.5 else 0.0


def interpolate(voxels: np.ndarray, indices: np.ndarray, rule: Interpolation, fill: float) -> tuple[np.ndarray, bool]:
    """Give the values of volumes (slice, row, column, channel) at fractional `indices` (3, ...), as (..., channel).

    `fill` stands beyond the volume, and where the nearest voxel is not a number. The result is float32, but nearest
    keeps the voxels' type if that can hold `fill`. Also tells whether any index lies within the volume.
    """
    shape = voxels.shape[:3]
    inside, nearest = np.ones(indices.shape[1:], bool), np.zeros(indices.shape[1:], np.intp)
    for places, size in zip(indices, shape, strict=True):
        inside &= (places >= -0.5) & (places < size - 0.5)
        nearest = nearest * size + np.clip(np.floor(places + 0.5), 0, size - 1).astype(np.intp)
    nearest, places = nearest[inside], np.ascontiguousarray(indices[:, inside])
    kind = voxels.dtype.newbyteorder("=") if rule == "nearest" and holds(voxels.dtype, fill) else np.dtype(np.float32)
    result = np.full((voxels.shape[3], *inside.shape), fill, kind)
    for volume, out in zip(np.moveaxis(voxels, -1, 0), result, strict=True):
        known = np.isfinite(volume)
        if nearest.size and known.any():
            values = volume.reshape(-1)[nearest] if rule == "nearest" else _between(volume, known, places, rule)
            out[inside] = values if known.all() else np.where(known.reshape(-1)[nearest], values, fill)
    return np.moveaxis(result, 0, -1), nearest.size > 0


def holds(kind: np.dtype, value: float) -> bool:
    """Tell whether voxels of this type can have this value."""
    return kind.kind == "f" or (float(value).is_integer() and np.iinfo(kind).min <= value <= np.iinfo(kind).max)


def _between(volume: np.ndarray, known: np.ndarray, places: np.ndarray, rule: Interpolation) -> np.ndarray:
    if rule == "linear" and known.all():
        return sampling.sample_at(volume[None], places)[0]
    if rule == "linear":
        total, weight = sampling.sample_at(np.stack([np.where(known, volume, 0), known]), places)
        return total / np.maximum(weight, 1e-6)
    from scipy import ndimage

    if not known.all():  # A spline's every value depends on all voxels, so the gaps take their nearest neighbour's.
        volume = volume[tuple(ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True))]
    flat = len(volume) == 1
    return ndimage.map_coordinates(volume[0] if flat else volume, places[int(flat) :], np.float32, 3, mode="mirror")
