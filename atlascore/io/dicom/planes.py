"""Turning what was drawn on planes into voxels. Each plane stands for a slab, and marks the voxel centres within it."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from atlascore.geometry import Grid
from atlascore.geometry.grid import Box, apply_matrix

ON_SLICE = 0.1
"""How far a plane may lie from a slice through rounding, as a share of the slices' spacing."""

_TIE = 0.004  # Decides for one side, in millimetres or pixels, where a centre lies on a border but for rounding.


@dataclass(frozen=True, eq=False)
class Sheet:
    """A mask in one plane."""

    grid: Grid
    """Of one slice, with a slice spacing of 1."""
    picture: np.ndarray
    reach: tuple[float, float]
    """How many millimetres the slab extends against and along the grid's first axis."""


def painted(sheets: Iterable[Sheet], grid: Grid) -> tuple[Box, np.ndarray]:
    """Give a block of `grid`, and the mask of its voxels whose centres lie in a marked pixel's slab."""
    placed = [(sheet, _block(sheet, grid)) for sheet in sheets]
    placed = [(sheet, box) for sheet, box in placed if all(part.start < part.stop for part in box)]
    start = np.min([[part.start for part in box] for _, box in placed] or [[0] * 3], 0)
    stop = np.max([[part.stop for part in box] for _, box in placed] or [[0] * 3], 0)
    mask = np.zeros(stop - start, bool)
    for sheet, box in placed:
        matrix, bordered = sheet.grid.to_index @ grid.to_world, np.pad(sheet.picture, 1)
        rows, columns = np.ogrid[box[1], box[2]]
        for k in range(box[0].start, box[0].stop):
            # Without its vanishing terms, a coordinate stays a single row or column wherever the axes agree.
            height, *pixel = (
                m[0] * k + m[3] + _TIE + sum(w * at for w, at in ((m[1], rows), (m[2], columns)) if abs(w) > 1e-7)
                for m in matrix[:3]
            )
            if np.any(within := (height >= -sheet.reach[0]) & (height < sheet.reach[1])):
                j, i = (np.clip(at + 1.5, 0, n - 1).astype(int) for at, n in zip(pixel, bordered.shape, strict=True))
                mask[k - start[0], rows - start[1], columns - start[2]] |= bordered[j, i] & within
    return tuple(map(slice, start.tolist(), stop.tolist())), mask


def filled(polygons: Sequence[np.ndarray], shape: tuple[int, ...]) -> np.ndarray:
    """Mark the pixel centres that an odd number of the polygons, as (row, column), encloses. Inner ones are holes."""
    ends = np.stack([np.concatenate(polygons), np.concatenate([np.roll(points, -1, 0) for points in polygons])])
    # An edge and its reverse, as on the way into a keyhole and back, must cross a row at the very same place.
    low, high = np.where((ends[0, :, 0] <= ends[1, :, 0])[:, None], ends, ends[::-1]) - _TIE / 100
    first, last = (np.ceil(np.clip(end[:, 0], 0, shape[0])).astype(int) for end in (low, high))
    edge = np.repeat(np.arange(len(low)), last - first)
    row = np.arange(len(edge)) - np.cumsum(last - first)[edge] + last[edge]
    low, high = low[edge], high[edge]
    crossing = low[:, 1] + (row - low[:, 0]) * (high[:, 1] - low[:, 1]) / (high[:, 0] - low[:, 0])
    flips = np.zeros((shape[0], shape[1] + 1), bool)
    np.logical_xor.at(flips, (row, np.ceil(np.clip(crossing, 0, shape[1])).astype(int)), True)
    return np.logical_xor.accumulate(flips, 1)[:, :-1]


def levels(heights: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
    """Give the distinct heights in ascending order, and for each of `heights` its place among them."""
    order = np.argsort(heights)
    places = np.empty(len(heights), int)
    places[order] = np.r_[0, np.cumsum(np.diff(heights[order]) > tolerance)]
    return np.bincount(places, heights) / np.bincount(places), places


def reaches(heights: np.ndarray, joined: np.ndarray, alone: np.ndarray) -> np.ndarray:
    """Give each plane's reach (n, 2): halfway over the gaps that are `joined`, and elsewhere as far as `alone`."""
    halves = np.where(joined, np.diff(heights) / 2, np.nan)
    both = np.c_[np.r_[np.nan, halves], np.r_[halves, np.nan]]
    return np.where(np.isnan(both), alone, both)


def slice_reaches(heights: np.ndarray, slices: np.ndarray) -> np.ndarray:
    """Give each plane the reach of the slice that it lies on, or NaN. `slices` are heights in ascending order."""
    if len(slices) < 2:
        return np.full((len(heights), 2), np.nan)
    halves = np.diff(slices) / 2
    own = np.c_[np.r_[halves[0], halves], np.r_[halves, halves[-1]]]
    nearest = np.abs(heights[:, None] - slices).argmin(1)
    is_on = np.abs(heights - slices[nearest]) <= 2 * ON_SLICE * own[nearest].min(1)
    return np.where(is_on[:, None], own[nearest], np.nan)


def slice_heights(grid: Grid, positions: np.ndarray | None, normal: np.ndarray) -> np.ndarray:
    """Give the heights along `normal` of the grid's slices, or none if they are not perpendicular to it.

    `positions` are those of the DICOM frames from which the grid was made, which may be unevenly spaced.
    """
    if (axis := axis_along(grid, normal)) is None:
        return np.empty(0)
    if axis or positions is None:
        positions = grid.origin + np.arange(grid.shape[axis])[:, None] * grid.to_world[:3, axis]
    return np.sort(positions @ normal)


def normal_of(grid: Grid, axis: int) -> np.ndarray:
    """Give the unit normal of the planes in which the index along `axis` is constant."""
    return grid.to_index[axis, :3] / np.linalg.norm(grid.to_index[axis, :3])


def axis_along(grid: Grid, normal: np.ndarray) -> int | None:
    """Give the axis whose slices are perpendicular to `normal`, if there is one."""
    return next((axis for axis in range(3) if np.linalg.norm(np.cross(normal_of(grid, axis), normal)) < 1e-3), None)


def reaches_beyond(grid: Grid, points: np.ndarray) -> bool:
    """Tell whether some of the world points lie clearly outside the grid."""
    indices = apply_matrix(grid.to_index, points)
    return bool((indices < -0.9).any() or (indices > np.array(grid.shape) - 0.1).any())


def _block(sheet: Sheet, grid: Grid) -> Box:
    sides = [(-sheet.reach[0], sheet.reach[1]), *((-0.5, n - 0.5) for n in sheet.picture.shape)]
    return grid.clipped(grid.box_around(apply_matrix(sheet.grid.to_world, list(itertools.product(*sides)))))
