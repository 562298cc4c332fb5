"""Telling label maps from scans by their voxels. Both may be whole numbers, but only labels lie in flat patches."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from atlascore.errors import InputError
from atlascore.geometry import LabelMap
from atlascore.geometry.image import bounding_box

LIKE_LABELS = "The image looks like a label map or a mask, not a scan: it is made of flat patches of whole numbers."
"""Among a scan's notes, which an atlas keeps. A drawn phantom has it too, so by itself it refuses nothing."""

_SAMPLE_VOXELS = 100_000
_FEW_PAIRS = 500
_FEW_LABELS, _MANY_LABELS = 32, 100
_FLAT_IF_FEW, _FLAT_IF_MANY = 0.55, 0.62
"""The share of neighbours that must be equal. A scan enlarged twofold without interpolation has a half."""


def looks_like_labels(voxels: np.ndarray) -> bool:
    """Tell whether a 3D array is whole numbers that mostly equal their neighbours and change in jumps."""
    pairs = _neighbours(voxels)
    if sum(len(here) for here, _ in pairs) < _FEW_PAIRS:  # A small structure may lie between the sampled lines.
        pairs = _neighbours(voxels[bounding_box(voxels > 0, 0)]) if (voxels > 0).any() else []
    if not pairs or min(here.min() for here, _ in pairs) < -1:
        return False
    values, counts = np.unique(np.concatenate([here for here, _ in pairs]), return_counts=True)
    if (values != np.rint(values)).any():
        return False
    if len(values) <= _FEW_LABELS:
        return _flatness(pairs) > _FLAT_IF_FEW
    plateau = values[counts.argmax()]  # A scan may have one, as padding or a white background.
    pairs = [(here[here != plateau], beside[here != plateau]) for here, beside in pairs]
    steps = np.concatenate([np.abs(here.astype(np.float64) - beside)[here != beside] for here, beside in pairs])
    return _flatness(pairs) > _FLAT_IF_MANY and (not steps.size or bool(np.median(steps) > 1))


def refuse_among_scans(notes: Mapping[str, Sequence[str]], company: Sequence[Sequence[str]] = ()) -> None:
    """Refuse subjects that look like labels, unless most of their `company` do, or without one, most of themselves."""
    alike = [LIKE_LABELS in own for own in company or notes.values()]
    if 2 * sum(alike) <= len(alike) and (odd := [name for name, own in notes.items() if LIKE_LABELS in own]):
        raise InputError(
            "".join(f"{name}: {LIKE_LABELS}\n" for name in odd)
            + "It would spoil the template. Leave it out, or name it as its scan with _seg at the end. If it is a "
            "scan after all, set input.flat_scans=true."
        )


def refuse_a_scan(path: Path, labels: LabelMap) -> None:
    """Refuse labels that change from most voxels to the next."""
    here, beside = labels.voxels[..., 1:], labels.voxels[..., :-1]
    changing = np.count_nonzero((here != beside) & (here > 0) & (beside > 0)) > 0.6 * np.count_nonzero(here)
    if changing and (count := len(labels.counts())) > _MANY_LABELS:
        raise InputError(
            f"{path} looks like a scan, not a label map: it has {count} values, and most voxels differ from their "
            "neighbours. Give the label map, or the folder that register wrote to check a registration."
        )


def _flatness(pairs: list[tuple[np.ndarray, np.ndarray]]) -> float:
    """Go by the middle axis of three, since thick or repeated slices make one unlike the others."""
    shares = sorted(float(np.mean(here == beside)) for here, beside in pairs if len(here))
    return shares[(len(shares) - 1) // 2]


def _neighbours(voxels: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Give for each axis the values of adjacent voxels, on evenly spread lines, where neither is background."""
    axes = [axis for axis, size in enumerate(voxels.shape) if size > 1]
    step = math.ceil((voxels.size / _SAMPLE_VOXELS) ** (1 / max(len(axes) - 1, 1)))
    pairs = []
    for axis in axes:
        lines = np.moveaxis(voxels, axis, 0)[:, ::step, ::step]
        inside = (lines[1:] != 0) & (lines[:-1] != 0)
        if inside.any():
            pairs.append((lines[1:][inside], lines[:-1][inside]))
    return pairs
