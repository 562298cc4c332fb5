"""Checking that a file holds labels, and that they lie on their image."""

import math
from pathlib import Path

import numpy as np

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import Grid, LabelMap, resample_labels
from atlascore.geometry.grid import apply_matrix
from atlascore.io.raw import SKEW_TOLERANCE, Raw, skew, squared

WHOLE_NUMBER_TOLERANCE = 0.01
"""How far from a whole number a label may lie, as it does after a file's scale factor."""

_WITHOUT_GEOMETRY = (".png", ".bmp", ".tif", ".tiff")


def placed_labels(
    path: Path, raw: Raw, like: Grid | None, settings: InputSettings, other_grid: Grid | None = None
) -> tuple[LabelMap, list[str]]:
    """Give the labels on the grid `like`, or on their own, and notes. `other_grid` is the image's second placement."""
    labels = LabelMap(raw.grid, _whole_numbers(path, raw.voxels))
    if like is None:
        return onto(labels, squared(raw.grid)), []
    if raw.grid.ndim != like.ndim:
        raise InputError(f"{path} is {raw.grid.ndim}D and its image is {like.ndim}D. Check that they belong together.")
    same_shape = raw.grid.shape == like.shape
    if same_shape and settings.label_geometry == "image" and not like.same_as(raw.grid.reordered(like.axes)):
        return LabelMap(like, labels.voxels), ["A label map or mask was given the geometry of its image."]
    if same_shape and like.ndim == 2 and path.suffix.lower() in _WITHOUT_GEOMETRY:
        return LabelMap(like, labels.voxels), []
    for ours in filter(None, (raw.grid, raw.other_grid)):
        for theirs in filter(None, (like, other_grid)):
            # Slicer crops a segmentation to its content unless told otherwise.
            voxels = _rearranged(LabelMap(ours, labels.voxels), theirs, cropped=bool(raw.label_names))
            if voxels is not None:
                return LabelMap(like, voxels), []
    if skew(raw.grid) > SKEW_TOLERANCE and like.same_as(squared(raw.grid)):
        return onto(labels, like), []
    raise InputError(_off_grid(path, raw.grid, like))


def onto(labels: LabelMap, grid: Grid) -> LabelMap:
    """Follow an image from its file's grid to the `squared` one."""
    if skew(labels.grid) <= SKEW_TOLERANCE:
        return LabelMap(grid, labels.voxels)
    return resample_labels(labels, grid)


def _whole_numbers(path: Path, voxels: np.ndarray) -> np.ndarray:
    if voxels.dtype.kind == "f":
        voxels = voxels if np.isfinite(voxels).all() else np.where(np.isnan(voxels), 0, voxels)
        rounded = np.rint(voxels)
        with np.errstate(invalid="ignore"):
            broken = np.abs(voxels - rounded) > WHOLE_NUMBER_TOLERANCE
        if broken.any():
            raise InputError(
                f"{path} is not a label map: it holds values such as {voxels[broken][0]:.4g}. "
                "Labels are whole numbers; if they were resampled, do it again by nearest neighbour."
            )
        voxels = rounded
    if voxels.dtype.kind != "u" or voxels.itemsize > 4:
        low, high = voxels.min().item(), voxels.max().item()
        if low < 0 or high >= 2**32:
            raise InputError(
                f"{path} holds the label {low if low < 0 else high:g}. Renumber the labels from 0 to {2**32 - 1}."
            )
    return voxels


def _rearranged(labels: LabelMap, grid: Grid, *, cropped: bool) -> np.ndarray | None:
    """Give the voxels in the order of `grid`, if they are its voxels or, with `cropped`, a block of its lattice."""
    if grid.same_as(labels.grid):
        return labels.voxels
    labels = labels.reordered(grid)
    if grid.same_as(labels.grid):
        return labels.voxels
    start = np.rint(apply_matrix(grid.to_index, labels.grid.origin)).astype(int).tolist()
    block = tuple(slice(at, at + n) for at, n in zip(start, labels.grid.shape, strict=True))
    if not cropped or not grid.cropped(block).same_as(labels.grid):
        return None
    voxels, shared = np.zeros(grid.shape, labels.voxels.dtype), grid.clipped(block)
    if any(part.start == part.stop for part in shared):
        return None
    voxels[shared] = labels.voxels[tuple(slice(s.start - at, s.stop - at) for s, at in zip(shared, start, strict=True))]
    return voxels if np.count_nonzero(voxels) == np.count_nonzero(labels.voxels) else None


def _off_grid(path: Path, found: Grid, image: Grid) -> str:
    if found.shape == image.shape and _looks_lost(found) and not _looks_lost(image):
        return (
            f"{path} has as many voxels as its image, but its header has lost its geometry: it lies at the origin, "
            "unrotated. If its voxels are in the image's order, set input.label_geometry=image."
        )
    turned = found.reordered(image.axes)
    angle = math.degrees(math.acos(min((turned.axes * image.axes).sum(0)[image.spatial].min(), 1)))
    if turned.shape != image.shape:
        cause = f"it has {_triple(turned, turned.shape)} voxels and the image {_triple(image, image.shape)}"
    elif not np.allclose(turned.spacing, image.spacing, rtol=0.02 / max(image.shape)):
        cause = (
            f"its spacing is {_triple(turned, turned.spacing)} mm and the image's {_triple(image, image.spacing)} mm"
        )
    elif angle > 0.01:
        cause = f"their axes differ by {angle:.3g} degrees"
    else:
        cause = f"origins differ by {np.linalg.norm(turned.origin - image.origin):.3g} mm"
    remedy = ", or set input.label_geometry=image if only the header is wrong" if found.shape == image.shape else ""
    return f"{path} does not lie on its image: {cause}. Export it again on the image's grid{remedy}."


def _looks_lost(grid: Grid) -> bool:
    """Tell whether this is what a library writes when it is given an array and no geometry."""
    return not grid.origin.any() and np.allclose(np.abs(grid.axes), np.eye(3)[::-1])


def _triple(grid: Grid, values: tuple[int, ...] | np.ndarray) -> str:
    return " x ".join(f"{value:.5g}" for value in np.asarray(values)[grid.spatial][::-1])
