"""Placing the frames of a stack on one regular grid, by their positions and orientation alone."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from pydicom.dataset import Dataset

from atlascore.geometry import Grid
from atlascore.io.dicom.frames import Frame
from atlascore.io.dicom.headers import read_dataset, text
from atlascore.io.dicom.pixels import decoded
from atlascore.io.dicom.stacks import Stack, axes_of, is_placed
from atlascore.io.files import check_voxel_count
from atlascore.io.raw import Provenance, Raw
from atlascore.wording import counted

ON_LATTICE_VOXELS = 0.1
"""How far a slice may lie from its place on a regular grid, through rounding, without being resampled."""


def frame_grid(frame: Frame) -> Grid:
    """Give the grid of one frame. A radiograph lies in the plane z = 0."""
    spacing = frame.spacing or (1.0, 1.0)
    if not is_placed(frame):
        return Grid.upright(frame.shape, spacing)
    return Grid((1, *frame.shape), np.r_[1, spacing], np.array(frame.position), axes_of(frame))


def provenance_of(frames: Sequence[Frame]) -> Provenance:
    """Give what a label file can know the frames by."""
    header = read_dataset(frames[0].file) or Dataset()
    series, space = (text(header, key) for key in ("SeriesInstanceUID", "FrameOfReferenceUID"))
    positions = np.array([frame.position for frame in frames]) if is_placed(frames[0]) else None
    return Provenance(frames[0].file, series, space, frozenset(frame.sop_instance for frame in frames), positions)


def assemble(name: str, stack: Stack) -> Raw:
    """Decode a stack. Gantry tilt and uneven spacing are resampled linearly, and noted."""
    frames = stack.frames
    check_voxel_count(name, (*frames[0].shape[::-1], len(frames)))
    first, notes = frame_grid(frames[0]), []
    if stack.copies:
        notes.append(f"Dropped {counted(stack.copies, 'duplicate slice')}, copied twice.")
    if not frames[0].spacing:
        notes.append("The header gives no pixel spacing, so it was taken as 1 mm.")
    voxels = _decode(frames)
    if len(frames) == 1:
        return Raw(voxels, first, notes, provenance=provenance_of(frames))
    offsets = (np.array([frame.position for frame in frames]) - first.origin) @ first.axes
    heights, shifts = offsets[:, 0], offsets[:, 1:] / first.spacing[1:]
    corner, levels = np.zeros(2), _levels(heights)
    if np.abs(shifts).max() > ON_LATTICE_VOXELS:
        corner = np.floor(shifts.min(0) + 1e-3)
        rows, columns = (np.ceil(shifts.max(0) - 1e-3) - corner + frames[0].shape).astype(int).tolist()
        check_voxel_count(name, (columns, rows, len(frames)))
        voxels = _shifted(voxels, shifts - corner, (rows, columns))
        notes.append(_tilt_note(offsets))
    if levels is not heights:
        check_voxel_count(name, (*voxels.shape[:0:-1], len(levels)))
        voxels = _interpolated(voxels, heights, levels)
        notes += _spacing_notes(heights, levels[1])
    spacing = np.r_[heights[-1] / (len(levels) - 1), first.spacing[1:]]
    origin = first.origin + first.axes[:, 1:] @ (corner * spacing[1:])
    grid = Grid(voxels.shape, spacing, origin, first.axes)  # type: ignore[arg-type]
    return Raw(voxels, grid, notes, provenance=provenance_of(frames))


def _decode(frames: Sequence[Frame]) -> np.ndarray:
    pictures = decoded(frames)
    first = next(pictures)  # Room is made only once a file has shown that it holds what its header claims.
    voxels = np.empty((len(frames), *frames[0].shape), np.float32)
    for place, values in itertools.chain([first], pictures):
        voxels[place] = values
    return voxels


def _levels(heights: np.ndarray) -> np.ndarray:
    """Give `heights` itself if they are even, or else even ones that keep the thinner slices' detail."""
    gaps = np.diff(heights)
    if np.abs(heights - np.linspace(0, heights[-1], len(heights))).max() <= ON_LATTICE_VOXELS * gaps.mean():
        return heights
    # The smallest gap that recurs, so that one odd gap does not multiply the number of slices.
    ordered = np.sort(gaps)
    recurring = ordered[:-1][np.diff(ordered) <= ON_LATTICE_VOXELS * ordered[:-1]]
    step = max(recurring[0] if len(recurring) else ordered[0], gaps.mean() / 10)
    step = np.median(gaps[np.abs(gaps - step) <= ON_LATTICE_VOXELS * step].tolist() or [step])
    return np.linspace(0, heights[-1], max(round(heights[-1] / step) + 1, len(heights)))


def _shifted(voxels: np.ndarray, shifts: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Move each slice within its plane by `shifts` pixels, onto a larger plane filled with the lowest value."""
    result = np.full((len(voxels), *shape), np.nanmin(voxels), np.float32)
    for plane, picture, shift in zip(result, voxels, shifts, strict=True):
        start = np.rint(shift).astype(int)
        for axis, rest in enumerate((shift - start).tolist()):
            if abs(rest) > 1e-3:
                count = picture.shape[axis]
                beside = picture.take(np.clip(np.arange(count) - (1 if rest > 0 else -1), 0, count - 1), axis)
                picture = picture + abs(rest) * (beside - picture)
        plane[start[0] : start[0] + picture.shape[0], start[1] : start[1] + picture.shape[1]] = picture
    return result


def _interpolated(voxels: np.ndarray, heights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    result = np.empty((len(levels), *voxels.shape[1:]), np.float32)
    for plane, place in zip(result, np.interp(levels, heights, np.arange(len(heights))).round(3).tolist(), strict=True):
        below, above = voxels[math.floor(place)], voxels[math.ceil(place)]
        plane[:] = below + place % 1 * (above - below)
    return result


def _tilt_note(offsets: np.ndarray) -> str:
    height, *sideways = offsets[-1]
    degrees = math.degrees(math.atan2(math.hypot(*sideways), height))
    cause = f"a gantry tilt of {degrees:.1f} degrees" if degrees >= 0.05 else "shifts between slices"
    return f"The slices were resampled onto square axes, to correct {cause}."


def _spacing_notes(heights: np.ndarray, step: float) -> list[str]:
    gaps = np.diff(heights)
    notes = [f"Uneven slice spacing, from {gaps.min():.3g} to {gaps.max():.3g} mm, was resampled to {step:.3g} mm."]
    for n, gap in enumerate(gaps):
        # A gap is suspect if it is wider than those on both sides; a change of slice thickness is so on one side only.
        usual = max(side.min() for side in (gaps[max(n - 3, 0) : n], gaps[n + 1 : n + 4]) if len(side))
        alike = np.abs(gaps[max(n - 2, 0) : n + 3] - gap) <= ON_LATTICE_VOXELS * gap
        if gap > 1.7 * usual and alike.sum() < 3:
            count = round(gap / usual) - 1
            notes.append(
                f"The gap of {gap:.3g} mm after slice {n + 1} looks like {counted(count, 'missing slice')}. "
                "It was filled by interpolation; check that the export is complete."
            )
    return notes
