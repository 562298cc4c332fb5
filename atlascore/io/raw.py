"""Voxels as a file holds them, and their way onto a grid that the rest of the package can work on."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Literal

import numpy as np

from atlascore.errors import InputError
from atlascore.geometry import Grid
from atlascore.geometry.pose import nearest_rotation
from atlascore.io.label_names import LabelName

SKEW_TOLERANCE = 1e-3
"""The largest cosine between two axes that is put down to rounding."""
RAS_TO_LPS = np.diag([-1.0, -1, 1, 1])
"""It is its own inverse."""


class ForeignLabelsError(InputError):
    """Labels that were drawn on another scan."""


@dataclass(frozen=True, repr=False)
class Provenance:
    """What ties an RT structure set or a SEG to the DICOM frames of an image. It stays in memory."""

    file: Path
    """One of the image's files."""
    series: str
    frame: str
    """The UID of the frame of reference."""
    images: frozenset[str]
    positions: np.ndarray | None
    """Of each frame's first pixel."""


@dataclass(frozen=True)
class Channels:
    """What a fourth axis of voxels stands for."""

    kind: Literal["series", "vector", "colour"]
    step: float = 1.0
    """From one volume of a series to the next, in `unit`."""
    unit: Literal["", "s", "ms", "us"] = ""


@dataclass(frozen=True)
class Raw:
    """A file's voxels in their own type, with three axes, or four if it has `channels`."""

    voxels: np.ndarray
    grid: Grid
    """May be skewed, or a single slice anywhere in space."""
    notes: list[str] = field(default_factory=list)
    """What the user should know about how the file was read."""
    other_grid: Grid | None = None
    """A second placement in the header, which disagrees with `grid`."""
    label_names: dict[int, LabelName] = field(default_factory=dict)
    channels: Channels | None = None
    by_name: bool = False
    """Whether the labels were made from structures that were chosen by name."""
    provenance: Provenance | None = None
    in_space: Grid | None = None
    """Where a single slice lay before it was `flattened`."""


def damaged(path: Path, detail: object) -> InputError:
    """Give the error for a file that stops short or does not follow its format."""
    return InputError(f"{path} is truncated or damaged: {str(detail).rstrip('. ')}. Copy or export it again.")


def grid_from_matrix(path: Path, shape: tuple[int, ...], matrix: np.ndarray) -> Grid:
    """Make a grid from a header's matrix, which takes an array index to an LPS point."""
    steps, thick = matrix[:3, :3].astype(np.float64), np.array(shape) > 1
    if thick.sum() < 2:
        raise InputError(f"{path} is a single line of {max(shape)} voxels. Give a 2D or 3D image.")
    if not thick.all():  # The step across a single slice means nothing, and is often left at zero.
        normal = np.cross(*steps.T[thick])
        steps[:, ~thick] = normal[:, None] / (np.linalg.norm(normal) or 1)
    spacing = np.linalg.norm(steps, axis=0)
    usable = np.isfinite(spacing).all() and np.isfinite(matrix[:3, 3]).all() and spacing.min() > 0
    if not usable or abs(np.linalg.det(steps / spacing)) < 0.05:
        raise InputError(
            f"{path} has no usable geometry: a spacing or an axis is zero or not a number. Export it again."
        )
    nz, ny, nx = shape
    return Grid((nz, ny, nx), spacing, matrix[:3, 3], steps / spacing)


def choose_volumes(path: Path, count: int, channel: int | None, *, whole: bool) -> range:
    """Give the wanted one among a file's `count` volumes or, with `whole` and no choice made, all of them."""
    if count == 1 or (whole and channel is None):
        return range(count)
    if channel is None or channel >= count:
        raise InputError(
            f"{path} holds {count} volumes, such as time points or contrasts. "
            f"Choose one with the setting input.channel, from 0 to {count - 1}."
        )
    return range(channel, channel + 1)


def with_channels(raw: Raw, channels: Channels | None) -> Raw:
    """Say what the fourth axis of the voxels holds, or drop it if it has one entry."""
    return replace(raw, channels=channels) if raw.voxels.shape[3] > 1 else replace(raw, voxels=raw.voxels[..., 0])


def luminance(colours: np.ndarray) -> np.ndarray:
    """Turn red, green and blue on the last axis into grey. Grey pixels keep their value exactly."""
    red, green, blue = np.moveaxis(colours.astype(np.float32), -1, 0)
    return green + 0.2125 * (red - green) + 0.0721 * (blue - green)


def skew(grid: Grid) -> float:
    """Give the largest cosine between two axes."""
    return float(np.abs(grid.axes.T @ grid.axes - np.eye(3)).max())


def squared(grid: Grid) -> Grid:
    """Give a grid with perpendicular axes that holds `grid`, and whose slices lie in the same planes."""
    if skew(grid) <= SKEW_TOLERANCE:
        return grid if skew(grid) < 1e-6 else replace(grid, axes=nearest_rotation(grid.axes))
    axes, triangle = np.linalg.qr(grid.to_world[:3, 2::-1])
    steps = np.diag(triangle)
    square = Grid(grid.shape, np.abs(steps)[::-1], grid.origin, (axes * np.sign(steps))[:, ::-1])
    return square.cropped(square.box_around(grid.corners()))


def flattened(raw: Raw) -> Raw:
    """Lay a single slice into the plane z = 0. A coronal or sagittal one is laid as it is viewed, head up."""
    if 1 not in raw.grid.shape:
        return raw
    thin = raw.grid.shape.index(1)
    rows, columns = (axis for axis in range(3) if axis != thin)
    views = np.array([[[0, 1, 0], [0, 0, -1]], [[1, 0, 0], [0, 0, -1]], [[1, 0, 0], [0, 1, 0]]])
    view = views[np.abs(raw.grid.axes[:, thin]).argmax()]
    axes = np.zeros((3, 3))
    axes[2, 0], axes[:2, 1:] = 1, view @ raw.grid.axes[:, [rows, columns]]
    lengths = np.linalg.norm(axes, axis=0)
    axes = axes / lengths if lengths.min() > 1 - 1e-6 else nearest_rotation(axes)
    shape = (1, raw.grid.shape[rows], raw.grid.shape[columns])
    grid = Grid(shape, np.r_[1, raw.grid.spacing[[rows, columns]]], np.r_[view @ raw.grid.origin, 0], axes)
    voxels = raw.voxels.reshape(shape + raw.voxels.shape[3:])
    return replace(raw, voxels=voxels, grid=grid, other_grid=None, in_space=raw.grid)
