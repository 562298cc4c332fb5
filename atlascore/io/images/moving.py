"""Bringing all that an image file holds onto another grid: its volumes, its colours, or its named labels."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from atlascore.config import Config
from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.facet.labels import transfer_labels
from atlascore.geometry import Grid, LabelMap, Transform, resample_labels
from atlascore.geometry.image import bounding_box
from atlascore.geometry.interpolation import empty_value, holds, interpolate
from atlascore.io.images.volumes import extension, read_raw, write_raw
from atlascore.io.label_names import named
from atlascore.io.labels.maps import placed_labels
from atlascore.io.labels.slicer_outputs import write_segmentation
from atlascore.io.raw import SKEW_TOLERANCE, Raw, skew, squared, with_channels


def read_grid(path: Path, settings: InputSettings) -> tuple[Grid, list[str]]:
    """Give the grid of an image, whatever its voxels hold and however many volumes it has, and notes on it."""
    raw = read_raw(path, settings.model_copy(update={"channel": 0}), whole=True)
    skewed = [f"The axes of {path.name} are skewed. The result has square ones."] * (skew(raw.grid) > SKEW_TOLERANCE)
    return squared(raw.grid), raw.notes + skewed


def moved_values(path: Path, source: Raw, grid: Grid, transform: Transform, config: Config) -> tuple[Raw, bool]:
    """Interpolate every channel. Also tells whether the image reaches the grid at all."""
    voxels, settings, notes = _four_axes(source), config.apply, list(source.notes)
    coloured = source.channels is not None and source.channels.kind == "colour"
    fill = float(settings.fill) if settings.fill != "auto" else 0.0 if coloured else empty_value(voxels[..., 0])
    if coloured and not holds(voxels.dtype, fill):
        raise InputError(f"The colours of {path} cannot be {fill:g}. Set apply.fill to a value that they can have.")
    if voxels.dtype.kind == "f" and (unknown := voxels.size - np.count_nonzero(np.isfinite(voxels))):
        notes.append(f"{unknown} voxels of {path.name} are NaN or infinite. They were given the value {fill:g}.")
    if settings.fill == "auto" and fill:
        notes.append(f"Where {path.name} does not reach, the result is {fill:g}. The setting apply.fill chooses.")
    if source.channels and source.channels.kind == "vector":
        notes.append(f"The {voxels.shape[3]} components of {path.name} were each moved. No vector was turned.")
    values, reached = interpolate(voxels, transform.indices(grid, source.grid), settings.interpolation, fill)
    if coloured and voxels.dtype.kind != "f":
        limits = np.iinfo(voxels.dtype)
        values = np.clip(np.rint(values), limits.min, limits.max).astype(voxels.dtype)
    return _like(source, values, grid, notes), reached


def moved_labels(path: Path, source: Raw, grid: Grid, transform: Transform, config: Config) -> tuple[Raw, bool]:
    """Move each volume as a label map. Also tells whether any label reaches the grid, if there was one."""
    if config.apply.interpolation == "cubic" or config.apply.fill not in ("auto", 0):
        raise InputError("Labels are not interpolated cubically, and beyond them is always 0. Leave that setting out.")
    carry = partial(resample_labels, linear=False) if config.apply.interpolation == "nearest" else transfer_labels
    volumes = []
    for voxels in np.moveaxis(_four_axes(source), -1, 0):
        labels = placed_labels(path, replace(source, voxels=voxels, channels=None), None, config.input)[0]
        volumes.append(carry(labels, grid, transform).voxels)
    values = np.stack(volumes, -1)
    values = values.astype(np.min_scalar_type(values.max()))
    return _like(source, values, grid, source.notes), bool(values.any() or not source.voxels.any())


def write_moved(moved: Raw, path: Path) -> None:
    """Write the format that the extension names. A segmentation of 3D Slicer keeps its names and colours."""
    if extension(path) != ".seg.nrrd" or not moved.label_names:
        write_raw(moved, path)
        return
    labels = LabelMap(moved.grid, moved.voxels)
    extents = {value: bounding_box(labels.voxels == value) for value in labels.counts()}
    write_segmentation(labels, extents, named(extents, moved.label_names), path)


def _four_axes(raw: Raw) -> np.ndarray:
    return raw.voxels.reshape(*raw.grid.shape, -1)


def _like(source: Raw, values: np.ndarray, grid: Grid, notes: list[str]) -> Raw:
    return with_channels(Raw(values, grid, notes, label_names=source.label_names), source.channels)
