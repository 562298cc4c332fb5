"""What a scan shows: which level is empty, where its content lies, and where it says nothing at all."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from atlascore.geometry.grid import Box, Grid
from atlascore.geometry.image import Image, LabelMap
from atlascore.geometry.intensity import Window
from atlascore.geometry.outline import rim_of
from atlascore.geometry.working import at_working_size, without_air
from atlascore.kernels import filters

_MARGIN = 4
"""Voxels of plain background that are kept around the content."""

_AIR, _BELOW_AIR, _FAT = -1024, -1400, -200  # Hounsfield units.
_FILLED_RIM = 0.3
"""One value that has this share of the rim was filled in, and is no measurement."""
_CUT_WIDTH, _CUT_SUDDENNESS = 0.4, 0.85
"""A last slice is a cut if its content is this wide, against the widest slice's and against its neighbour's."""
_SAMPLE_VOXELS = 200_000
_LINES = 24


@dataclass(frozen=True)
class Content:
    """A scan whose empty level is its darkest or, with `bright`, its brightest."""

    image: Image
    bright: bool
    known: LabelMap | None
    """Where the scan says anything, if that is less than its `content_box`."""
    fill: float | None
    """The value that the file has for the empty level, where that was moved."""
    notes: list[str]

    @classmethod
    def of(cls, image: Image) -> "Content":
        """Judge a scan by its rim and its histogram."""
        notes, unknown = [], _gaps(image)
        if unknown.any():
            notes.append("Blank slices within the scan were left out.")
        if (padding := _ct_padding(image)) is not None:
            image = Image(image.grid, np.maximum(image.voxels, _AIR))
            notes.append("The padding outside the CT's circle was left out.")
            if np.count_nonzero(_beside(padding, image.grid) & (image.voxels > _FAT)) > image.grid.size ** (1 / 2) / 8:
                unknown = unknown | padding  # Otherwise it hides nothing but air.
        known = LabelMap(image.grid, np.broadcast_to(~unknown, image.grid.shape)) if unknown.any() else None
        inner = image.cropped(_varied(image))
        if _is_empty_when_bright(inner):
            return cls(image, True, known, None, [*notes, "Its background is bright, so bright was taken as empty."])
        fill = _fill_of(image, inner)
        if fill is None:
            return cls(image, False, known, None, notes)
        notes.append(f"Its background has the value {fill:g}, which is not its lowest. That was taken as empty.")
        return cls(_emptied(image, fill), False, known, fill, notes)


def window_of(content: Image, *, bright: bool) -> Window:
    """Give the window of a scan that is cropped to its content, from its empty level to the other end."""
    if not bright:
        return Window.of(content)
    negated = Window.of(Image(content.grid, -content.voxels))
    return Window(-negated.low, -negated.high)


def prepared(image: Image) -> Image:
    """Give the scan as engines and methods see it: cropped to its content, in LPS order, from 0 to about 1."""
    content = Content.of(image)
    cropped = content.image.cropped(without_air(content.image, content_box(content.image))[0]).reordered()
    return window_of(cropped, bright=content.bright).apply(at_working_size(cropped))


def content_box(image: Image) -> Box:
    """Give the block beyond which all slices are blank, with a margin wherever the content tapers off.

    Where it ends in a cut there is no margin: the blank slices beyond are missing, and not background.
    """
    box = _varied(image)
    if (inner := image.voxels[box]).size == image.grid.size:
        return box
    low, high = np.percentile(_sample(inner), [0.5, 99.5])
    empty = high if np.median(rim_of(inner)) > high - 0.1 * (high - low) else low
    solid = (inner > np.float32(empty + 0.08 * (high - low))) | (inner < np.float32(empty - 0.08 * (high - low)))
    plane, slices = solid.sum(0, np.uint16), np.array(list(map(np.count_nonzero, solid)))
    widths = [area ** (1 / (image.grid.ndim - 1)) for area in (slices, plane.sum(1), plane.sum(0))]

    def margin(axis: int, end: int) -> int:
        width, beside = widths[axis][::-1] if end else widths[axis], min(1, len(widths[axis]) - 1)
        if width[0] <= max(_CUT_WIDTH * width.max(), _CUT_SUDDENNESS * width[beside]):
            return _MARGIN
        values = inner.swapaxes(0, axis)[end][solid.swapaxes(0, axis)[end]]
        return _MARGIN if np.mean(values == np.median(values)) > 0.5 else 0  # The side of a drawn box is no cut.

    wider = (slice(part.start - margin(axis, 0), part.stop + margin(axis, -1)) for axis, part in enumerate(box))
    return image.grid.clipped(tuple(wider))


def open_faces(image: Image) -> np.ndarray:
    """Tell, for both ends of each axis, whether a prepared image is empty there. Then so is what lies beyond."""
    ends = [[not image.voxels.take(end, axis).any() for end in (0, -1)] for axis in range(3)]
    return np.array(ends) & image.grid.spatial[:, None]


def field_of_view(image: Image, view: Grid) -> Grid:
    """Give the part of the file's grid `view` that is known: a prepared image, and the background cropped from it."""
    whole = image.grid.box_around(view.corners())
    ends = zip(whole, open_faces(image), image.grid.shape, strict=True)
    return image.grid.cropped(
        tuple(slice(part.start * first, part.stop if last else n) for part, (first, last), n in ends)
    )


def _varying_slices(image: Image) -> list[np.ndarray]:
    """Tell, along each axis, which slices have more than one value. A few lines settle that for most scans."""
    voxels, found = image.voxels, []
    for axis in range(3):
        slices = np.moveaxis(voxels, axis, 0)
        some = slices[:, :: -(-slices.shape[1] // _LINES), :: -(-slices.shape[2] // _LINES)]
        varying = some.min((1, 2)) < some.max((1, 2))
        for first, last in np.flatnonzero(np.diff(~varying, prepend=False, append=False)).reshape(-1, 2):
            run = voxels[(slice(None),) * axis + (slice(first, last),)]
            others = tuple(other for other in range(3) if other != axis)
            varying[first:last] = (run != run[tuple(slice(None if n == axis else 1) for n in range(3))]).any(others)
        found.append(varying)
    return found


def _varied(image: Image) -> Box:
    """Give the block from the first to the last slice, row and column that has more than one value."""
    found = map(np.flatnonzero, _varying_slices(image))
    ends = zip(found, image.grid.shape, strict=True)
    return tuple(slice(int(at[0]), int(at[-1]) + 1) if len(at) > 1 else slice(0, n) for at, n in ends)


def _gaps(image: Image) -> np.ndarray:
    """Mark the blank slices that have a cut on either side."""
    gaps = np.zeros((1, 1, 1), bool)
    lowest = cache(image.voxels.min)
    for axis, varying in enumerate(_varying_slices(image)):
        at, missing = np.flatnonzero(varying), np.zeros(len(varying), bool)
        for before in np.flatnonzero(np.diff(at) > 1):
            one, other = (image.voxels.take(side, axis) > lowest() for side in at[before : before + 2])
            if np.mean(one & other) > 0.1 and len(np.unique(image.voxels.take(at[before], axis))) > 16:
                missing[at[before] + 1 : at[before + 1]] = True
        if missing.any():
            gaps = gaps | missing.reshape([-1 if n == axis else 1 for n in range(3)])
    return gaps


def _ct_padding(image: Image) -> np.ndarray | None:
    """Mark the value, such as -3024, that a CT has outside its circle."""
    lowest = image.voxels.min()
    if lowest > _BELOW_AIR:
        return None
    content = image.voxels[image.voxels > lowest]
    if content.size == 0 or abs(np.percentile(content, 5) - _AIR) > 130:
        return None
    return image.voxels < _BELOW_AIR


def _is_empty_when_bright(image: Image) -> bool:
    """Tell whether a quiet, bright background surrounds the content, and the content fades into it."""
    low, high = np.percentile(_sample(image.voxels), [0.5, 99.5])
    if np.percentile(rim_of(image.voxels), 30) <= low + 0.7 * (high - low):
        return False
    soft = image.smoothed(image.grid.finest).voxels
    level = np.median(rim_of(soft))
    background = (
        filters.convolve(np.abs(soft - level) < 0.04 * (high - low), filters.box_taps(1 * image.grid.spatial)) > 0.99
    )
    if background.mean() < 0.1 or rim_of(background).mean() < 0.5:
        return False
    content = image.voxels < level - 0.1 * (high - low)
    edge = content & _beside(
        ~content & _beside(_beside(_beside(background, image.grid), image.grid), image.grid), image.grid
    )
    return bool(edge.any() and np.median(image.voxels[edge]) >= np.median(image.voxels[content]))


def _fill_of(image: Image, inner: Image) -> float | None:
    """Give the value of a plain background, or of blank slices, if much of the content lies below it."""
    values, counts = np.unique(_sample(rim_of(inner.voxels)), return_counts=True)
    fills = [values[counts.argmax()]] if counts.max() > _FILLED_RIM * counts.sum() else []
    ends = [image.voxels.take(end, axis) for axis in np.flatnonzero(image.grid.spatial) for end in (0, -1)]
    fills += [end.flat[0] for end in ends if end.min() == end.max()][:1]
    sample = _sample(inner.voxels)
    for fill in fills:
        if (content := sample[sample != fill]).size:
            low, high = np.percentile(content, [2, 99.5])
            if fill > low + 0.05 * (high - low):
                return float(fill)
    return None


def _emptied(image: Image, fill: float) -> Image:
    """Lower the plain regions of one value to below all else. Single voxels that have it by chance are content."""
    equal = image.voxels == np.float32(fill)
    plain = filters.convolve(equal, filters.box_taps([0, 1, 1])) > 0.99
    low, high = np.percentile(_sample(image.voxels[~equal]), [0.2, 99.5])
    floor = np.float32(min(low - 0.05 * (high - low), image.voxels.min() - 1e-3 * (high - low)))
    empty = equal & _beside(_beside(plain, image.grid), image.grid)
    return Image(image.grid, np.where(empty, floor, image.voxels))


def _beside(marks: np.ndarray, grid: Grid) -> np.ndarray:
    return filters.convolve(marks, filters.box_taps(1 * grid.spatial)) > 0.01


def _sample(voxels: np.ndarray) -> np.ndarray:
    step = int((voxels.size / _SAMPLE_VOXELS) ** (1 / voxels.ndim)) + 1
    return voxels[(slice(None, None, step),) * voxels.ndim].ravel()
