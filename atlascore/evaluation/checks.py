"""Checks of any registration, after Chen (2002, section 4.2): label overlap, mosaic, movement and local correlation."""

from dataclasses import dataclass, replace

import numpy as np
from PIL import Image as Bitmap
from PIL import ImageDraw

from atlascore.evaluation.overlap import overlaps
from atlascore.findings import Cell, Gallery, Picture, Section, Table
from atlascore.geometry import Grid, Image, LabelMap, Transform, resample
from atlascore.geometry.content import content_box
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.image import bounding_box
from atlascore.geometry.intensity import Window
from atlascore.geometry.views import PLANES
from atlascore.kernels import filters

CORRELATION_RADIUS = 3
"""Half the width of the window of local correlation, in voxels."""

_FLAT_VARIANCE = 1e-5  # Of intensities from 0 to 1. Below it a window has no contrast to correlate.
_TILES = 8
_ARROWS = 20
_CANVAS = 400


@dataclass(frozen=True)
class Percentages:
    """Equations 4.1 and 4.2 for one label, both in percent of its true volume."""

    overlap: float
    """The part of the true region that was found."""
    misclassified: float
    """What was found outside the true region. It can exceed 100."""

    @property
    def consistency(self) -> float:
        """Overlap less misclassified: 100 for a perfect match, and negative for a bad one."""
        return self.overlap - self.misclassified


def overlap_percentages(found: LabelMap, truth: LabelMap) -> dict[int, Percentages]:
    """Score every label of `truth`. Both maps lie on one grid."""
    return {
        label: Percentages(100 * count.both / count.truth, 100 * (count.found - count.both) / count.truth)
        for label, count in overlaps(found, truth).items()
        if count.truth
    }


def overlap_table(found: LabelMap, truth: LabelMap) -> Table:
    """Give `overlap_percentages` as a table of the report."""
    rows: list[list[Cell]] = [
        [label, round(score.overlap, 1), round(score.misclassified, 1), round(score.consistency, 1)]
        for label, score in overlap_percentages(found, truth).items()
    ]
    return Table("Overlap of the carried labels", ["label", "overlap %", "misclassified %", "difference"], rows)


def local_correlation(fixed: Image, warped: Image) -> Image:
    """Correlate two images on one grid, both from 0 to about 1, in a window around each voxel. Flat windows give 0."""
    a, b = fixed.voxels, warped.voxels
    taps = filters.box_taps(CORRELATION_RADIUS * fixed.grid.spatial)
    mean_a, mean_b, aa, bb, ab = filters.convolve(np.stack([a, b, a * a, b * b, a * b]), taps)
    variances = np.maximum(aa - mean_a**2, _FLAT_VARIANCE) * np.maximum(bb - mean_b**2, _FLAT_VARIANCE)
    return Image(fixed.grid, np.clip((ab - mean_a * mean_b) / np.sqrt(variances), -1, 1))


def mosaic(first: np.ndarray, second: np.ndarray, aspect: float = 1.0) -> np.ndarray:
    """Show two pictures in the alternate squares of a chessboard. `aspect` is a pixel's height over its width."""
    rows, columns = np.ogrid[: first.shape[0], : first.shape[1]]
    side = max(first.shape[0] * aspect, first.shape[1]) / _TILES
    return np.where((rows * aspect // side + columns // side) % 2 == 0, first, second)


def registration_checks(fixed: Image, warped: Image, transform: Transform | None = None) -> Section:
    """Draw the mosaic, the movement and the local correlation on the central planes of the fixed image's content.

    Intensities may have any unit. `warped` is the moving image in the fixed space, and `transform` maps fixed points
    to moving points. Without a transform there are no arrows.
    """
    planes = _central_planes(fixed)
    slabs = list(zip(_cut(fixed, planes), _cut(warped, planes), strict=True))
    mosaics, arrows, correlations, inside = [], [], [], []
    for plane, (own, other) in zip(planes, slabs, strict=True):
        middle = plane.slab.shape[0] // 2
        grey, correlation = np.clip(own.voxels[middle], 0, 1), local_correlation(own, other).voxels[middle]
        mosaics.append(plane.picture(mosaic(grey, np.clip(other.voxels[middle], 0, 1), plane.aspect)))
        correlations.append(plane.picture(_diverging(correlation)))
        inside.append(correlation[grey > 0])
        if transform is not None:
            arrows.append(_movement_picture(plane, grey, transform))
    values = np.concatenate(inside)
    text = (
        "The mosaic alternates squares of the fixed and the warped image: a border that breaks between squares is "
        f"misaligned. The correlation is taken in windows of {2 * CORRELATION_RADIUS + 1} voxels: white is 1, black 0 "
        f"and blue negative. Its mean over the foreground of these planes is {values.mean() if values.size else 0:.2f}."
    )
    galleries = [Gallery("Mosaic", mosaics), Gallery("Local correlation", correlations)]
    if arrows:
        galleries.insert(1, Gallery("Movement", arrows))
        text += " Each arrow leads from a point of the fixed image towards its match in the moving image."
    return Section("Checks of the registration", text, [*galleries])


@dataclass(frozen=True)
class _Plane:
    """A few slices around a view, as a grid whose rows run down the picture and whose columns run to its right."""

    name: str
    slab: Grid
    sides: tuple[str, str] = ("", "")

    @property
    def aspect(self) -> float:
        return float(self.slab.spacing[1] / self.slab.spacing[2])

    def picture(self, pixels: np.ndarray) -> Picture:
        return Picture(self.name, pixels, self.aspect, self.sides)


def _central_planes(fixed: Image) -> list[_Plane]:
    if fixed.grid.ndim == 2:
        return [_Plane("", fixed.grid.cropped(content_box(fixed)).reordered())]
    every_other = fixed.voxels[::2, ::2, ::2]
    box = tuple(slice(2 * s.start, 2 * s.stop) for s in bounding_box(every_other > every_other.min(), 2))
    content = fixed.grid.cropped(fixed.grid.clipped(box))
    left, back, up = np.eye(3)
    views = [((up, back, left), ("R", "L")), ((back, -up, left), ("R", "L")), ((left, -up, back), ("A", "P"))]
    planes = []
    for name, (axes, sides) in zip(PLANES, views, strict=True):
        grid = content.reordered(np.stack(axes, 1))
        middle, (_, rows, columns) = grid.shape[0] // 2, grid.shape
        around = slice(middle - CORRELATION_RADIUS, middle + CORRELATION_RADIUS + 1)
        planes.append(_Plane(name, grid.cropped((around, slice(0, rows), slice(0, columns))), sides))
    return planes


def _cut(image: Image, planes: list[_Plane]) -> list[Image]:
    """Give the image on each plane's slab, scaled by one window that their middle slices set."""
    slabs = [resample(image, plane.slab) for plane in planes]
    shown = np.concatenate([slab.voxels[len(slab.voxels) // 2].ravel() for slab in slabs])
    window = Window.of(Image(Grid.upright((1, shown.size)), shown[None]))
    return [window.apply(slab) for slab in slabs]


def _diverging(values: np.ndarray) -> np.ndarray:
    positive, negative = np.maximum(values, 0)[..., None], np.maximum(-values, 0)[..., None]
    return positive + negative * np.array([0.15, 0.45, 1], np.float32)


def movement(transform: Transform, points: np.ndarray) -> np.ndarray:
    """Give how far world points (n, 3) move: beyond the affine part or, without a field, beyond their common shift."""
    moved = transform.points(points)
    if transform.field is not None and not np.allclose(transform.matrix, np.eye(4)):
        return apply_matrix(np.linalg.inv(transform.matrix), moved) - points
    # A field alone may hold an affine part too, and a shift between scanners' origins would hide all else.
    return moved - points - np.median(moved - points, axis=0)


def _movement_picture(plane: _Plane, grey: np.ndarray, transform: Transform) -> Picture:
    extent = np.array(grey.shape) * plane.slab.spacing[1:]
    pitch, pixels_per_mm = extent.max() / _ARROWS, _CANVAS / extent.max()
    lattice = [np.arange(min(pitch, length) / 2, length, pitch) for length in extent]
    tails = np.stack(np.meshgrid(*lattice, indexing="ij"), -1).reshape(-1, 2)
    indices = np.c_[np.full(len(tails), plane.slab.shape[0] // 2), tails / plane.slab.spacing[1:] - 0.5]
    moves = movement(transform, apply_matrix(plane.slab.to_world, indices)) @ plane.slab.axes[:, 1:]
    lengths = np.linalg.norm(moves, axis=1)
    gain = _gain(float(np.percentile(lengths, 95)) / pitch)

    height, width = np.maximum(np.round(extent * pixels_per_mm), 1).astype(int).tolist()
    canvas = Bitmap.fromarray((grey * 190).astype(np.uint8)).resize((width, height), Bitmap.Resampling.BILINEAR)
    canvas = canvas.convert("RGB")
    pen = ImageDraw.Draw(canvas)
    # As complex numbers, with x real and y imaginary, a barb is the shaft turned by a product.
    for tail, shaft in zip(tails @ [1j, 1] * pixels_per_mm, moves @ [1j, 1] * (gain * pixels_per_mm), strict=True):
        head, barb = tail + shaft, shaft * min(0.5, 5 / max(abs(shaft), 1))
        stroke = [tail, head, head - barb * (0.9 + 0.45j), head, head - barb * (0.9 - 0.45j)]
        pen.line([(point.real, point.imag) for point in stroke], fill=(255, 200, 40))

    kind = "deformation" if transform.field is not None else "rotation, scale and shear"
    drawn = "to scale" if gain == 1 else f"at {gain:g} times its length"
    caption = f"{kind}, up to {float(f'{lengths.max():.2g}'):g} mm in this plane, drawn {drawn}"
    picture = plane.picture(np.asarray(canvas, np.float32) / 255)
    return replace(picture, caption=f"{plane.name}: {caption}" if plane.name else caption, aspect=1.0)


def _gain(length: float) -> float:
    """Choose a round magnification for arrows whose length is given in steps of their lattice."""
    return next((gain for gain in (5, 2, 1, 0.5, 0.2) if gain * length <= 1.5), 0.1)
