"""Reading the structures of an RT structure set, whose shapes are contours in millimetres."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from pydicom.dataset import Dataset

from atlascore.geometry import Grid
from atlascore.geometry.grid import apply_matrix
from atlascore.io.dicom import planes
from atlascore.io.dicom.headers import first_item, number, numbers, text, values
from atlascore.io.dicom.planes import ON_SLICE, Sheet
from atlascore.io.dicom.segments import code_in, stated_value
from atlascore.io.label_names import LabelName, default_colour, scaled_colour
from atlascore.io.labels.structures import Structure
from atlascore.io.terminology import Terminology

WIDEST_SPACING = 10.0
"""In millimetres. Planes further apart than this, with slices between them, are separate pieces."""

_CLOSED = ("CLOSED_PLANAR", "CLOSEDPLANAR_XOR")
_OUTLINE = re.compile(r"body|external|outer.?contour|(body|patient|skin).?(outline|contour)|couch.*", re.IGNORECASE)


class StructureSet:
    """The structures that have closed contours. Raises `ValueError` where the file is damaged."""

    noun = "RT structure set"

    def __init__(self, dataset: Dataset) -> None:
        if "ROIContourSequence" not in dataset:
            raise ValueError("no contours")
        shapes, remarks = (
            {number(item, "ReferencedROINumber"): item for item in values(dataset, key)}
            for key in ("ROIContourSequence", "RTROIObservationsSequence")
        )
        self.structures: list[Structure] = []
        self.frames: list[str] = []
        """Each structure's frame of reference."""
        self.notes: list[str] = []
        self._contours: list[list[Dataset]] = []
        regions = values(dataset, "StructureSetROISequence")
        for region in regions:
            shape, remark = (items.get(number(region, "ROINumber"), Dataset()) for items in (shapes, remarks))
            closed = [own for own in values(shape, "ContourSequence") if text(own, "ContourGeometricType") in _CLOSED]
            if closed:
                self.structures.append(_structure(region, shape, remark))
                self.frames.append(text(region, "ReferencedFrameOfReferenceUID"))
                self._contours.append(closed)
        if spare := len(regions) - len(self.structures):
            self.notes.append(f"Passed over, as points, lines or without contours: {spare} of its structures.")
        references = values(dataset, "ReferencedFrameOfReferenceSequence")
        studies = [study for frame in references for study in values(frame, "RTReferencedStudySequence")]
        series = [item for study in studies for item in values(study, "RTReferencedSeriesSequence")]
        self.series = {text(item, "SeriesInstanceUID") for item in series}
        holders = series + [contours[0] for contours in self._contours]
        images = [image for item in holders for image in values(item, "ContourImageSequence")]
        self.images = {text(image, "ReferencedSOPInstanceUID") for image in images}
        only = text(references[0], "FrameOfReferenceUID") if len(references) == 1 else ""
        self.frames = [frame or only or text(dataset, "FrameOfReferenceUID") for frame in self.frames]

    def sheets(self, index: int, grid: Grid, positions: np.ndarray | None) -> tuple[list[Sheet], set[str]]:
        """Fill a structure's contours for `grid`. Also gives what was remarkable about them."""
        polygons, sheets, remarks = self._polygons(index), [], set()
        if polygons and planes.reaches_beyond(grid, np.concatenate(polygons)):
            remarks.add("Cut off where the scan ends")
        for normal, parallel in _by_normal(polygons, grid):
            slices, step = planes.slice_heights(grid, positions, normal), np.abs(normal @ grid.to_world[:3, :3]).max()
            middles = np.array([points.mean(0) @ normal for points in parallel])
            heights, places = planes.levels(middles, min(ON_SLICE * step, 0.2))
            reach, how = _reaches(heights, slices, step)
            remarks |= how
            lattice = _lattice(grid, normal)
            for level, height in enumerate(heights):
                own = [points for points, place in zip(parallel, places, strict=True) if place == level]
                sheets += _sheet(lattice, height, own, (reach[level, 0], reach[level, 1]), grid)
        return sheets, remarks

    def own_grid(self, indices: Sequence[int]) -> Grid:
        """Make a fine grid around some structures, with a slice on each of their planes."""
        polygons = [points for index in indices for points in self._polygons(index)]
        normal, parallel = next(_by_normal(polygons, Grid.upright((2, 2, 2))))
        heights = planes.levels(np.array([points.mean(0) @ normal for points in parallel]), 0.02)[0]
        corners = np.concatenate(polygons)
        extent = np.ptp(corners, axis=0).max()
        pixel = max(extent / 1024, min(0.5, extent / 256))
        step = np.median(np.diff(heights)) if len(heights) > 1 else 1.0
        grid = Grid((2, 2, 2), np.array([step, pixel, pixel]), normal * heights[0], _axes(normal))
        return grid.cropped(grid.box_around(corners, 1))

    def _polygons(self, index: int) -> list[np.ndarray]:
        """Give each contour that has an area once, since a second copy would cancel the first."""
        distinct = {points.tobytes(): points for points in map(_points, self._contours[index])}
        return [points for points in distinct.values() if len(points) > 2 and _area(points).any()]


def _structure(region: Dataset, shape: Dataset, remark: Dataset) -> Structure:
    place, value = int(number(region, "ROINumber") or 0), stated_value(text(region, "ROIDescription"))
    name, colour = text(region, "ROIName") or f"ROI {place}", numbers(shape, "ROIDisplayColor", 3)
    kind = text(remark, "RTROIInterpretedType").upper() or "EXTERNAL" * bool(_OUTLINE.fullmatch(name))
    coded = first_item(remark, "RTROIIdentificationCodeSequence")
    terminology = Terminology.of(
        code_in(remark, "SegmentedPropertyCategoryCodeSequence"),
        code_in(remark, "RTROIIdentificationCodeSequence"),
        code_in(coded, "SegmentedPropertyTypeModifierCodeSequence"),
    )
    label = LabelName(name, scaled_colour(c / 255 for c in colour) if colour else default_colour(place), terminology)
    return Structure(name, label, value or place, bool(value), re.sub(r"\W", "", kind))


def _points(contour: Dataset) -> np.ndarray:
    """Parse the bytes themselves: pydicom would make an object of every number, and leaves long lists unread."""
    element = contour.get_item("ContourData")
    content = b"" if element is None or element.value is None else element.value
    words = content.strip(b" \0").split(b"\\") if isinstance(content, bytes) and content else list(content)
    points = np.array(words, float).reshape(-1, 3)
    if len(points) < (number(contour, "NumberOfContourPoints") or 0) - 1 or not (np.abs(points) < 1e6).all():
        raise ValueError("a contour is incomplete")
    return points


def _area(points: np.ndarray) -> np.ndarray:
    """Give the vector that is normal to a polygon, and twice as long as its area."""
    centred = points - points[0]
    return np.cross(centred[:-1], centred[1:]).sum(0)


def _by_normal(polygons: list[np.ndarray], grid: Grid) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
    """Group parallel contours. The largest give the normals, or the grid does where they lie flat in its slices."""
    normals: list[np.ndarray] = []
    groups = defaultdict(list)
    for points in sorted(polygons, key=lambda points: -float(np.linalg.norm(_area(points)))):
        own = _area(points) / np.linalg.norm(_area(points))
        options = [*normals, *(planes.normal_of(grid, axis) for axis in range(3))]
        flat = (n for n, to in enumerate(options) if abs(own @ to) > 0.7 and np.ptp(points @ to) <= 0.2 * grid.finest)
        if (place := next(flat, len(options))) >= len(normals):
            normals.append(options[place] if place < len(options) else own * np.sign(own[np.abs(own).argmax()]))
        groups[min(place, len(normals) - 1)].append(points)
    return ((normals[place], own) for place, own in groups.items())


def _reaches(heights: np.ndarray, slices: np.ndarray, step: float) -> tuple[np.ndarray, set[str]]:
    """Join neighbouring planes unless slices were left empty between them, and other gaps show that to be meant."""
    gaps, on_slices = np.diff(heights), planes.slice_reaches(heights, slices)
    within = (
        (heights >= slices[0] - step / 2) & (heights <= slices[-1] + step / 2) if len(slices) else heights < -np.inf
    )
    between = np.searchsorted(slices, heights[1:] - ON_SLICE * step) - np.searchsorted(
        slices, heights[:-1] + ON_SLICE * step
    )
    close = (gaps < 1.5 * step) | (within[1:] & within[:-1] & (between == 0))
    recurs = (np.abs(gaps[:, None] - gaps) <= ON_SLICE * gaps[:, None]).sum(1)
    smallest = gaps <= (1 + ON_SLICE) * gaps.min(initial=np.inf)
    in_a_run = np.zeros(len(gaps), bool)
    for n in range(len(gaps) - 2):
        in_a_run[n : n + 3] |= np.ptp(gaps[n : n + 3]) <= ON_SLICE * gaps[n]
    regular = ((smallest & (recurs > 1)) | in_a_run) & (gaps <= (1 + ON_SLICE) * WIDEST_SPACING)
    joined = close | regular
    usual = np.median(gaps[joined]) if joined.any() else step
    remarks = set()
    if not len(slices) or (len(slices) > 1 and np.isnan(on_slices[within]).any()):
        remarks.add("Drawn off the scan's slices, so that each voxel took the nearest contour")
    elif (regular & ~close).any():
        remarks.add("Drawn on some slices only, so that those between took the nearest contour")
    alone = usual / 2 if np.isnan(on_slices[within]).any() else np.where(np.isnan(on_slices), usual / 2, on_slices)
    return planes.reaches(heights, joined, np.asarray(alone)), remarks


def _axes(normal: np.ndarray) -> np.ndarray:
    along = np.eye(3)[np.abs(normal).round(3).argmin()]
    down = np.cross(normal, along) / np.linalg.norm(np.cross(normal, along))
    return np.c_[normal, down, np.cross(down, normal)]


def _lattice(grid: Grid, normal: np.ndarray) -> Grid:
    """Give the pixels to fill contours on: the grid's own if its slices are parallel to them, or else finer ones."""
    if (axis := planes.axis_along(grid, normal)) is None:
        return Grid((1, 1, 1), np.r_[1, grid.finest / 2, grid.finest / 2], grid.origin, _axes(normal))
    others = [other for other in range(3) if other != axis]
    return Grid((1, 1, 1), np.r_[1, grid.spacing[others]], grid.origin, np.c_[normal, grid.axes[:, others]])


def _sheet(
    lattice: Grid, height: float, polygons: list[np.ndarray], reach: tuple[float, float], grid: Grid
) -> list[Sheet]:
    """Fill the contours of one plane, as far as the grid can see them."""
    normal = lattice.axes[:, 0]
    plane = replace(lattice, origin=lattice.origin + (height - lattice.origin @ normal) * normal)
    seen = apply_matrix(plane.to_index, grid.corners())
    if seen[:, 0].min() > reach[1] + 0.1 or seen[:, 0].max() < -reach[0] - 0.1:
        return []
    flat = [apply_matrix(plane.to_index, points)[:, 1:] for points in polygons]
    start = np.floor(np.maximum(np.concatenate(flat).min(0), seen[:, 1:].min(0))).astype(int)
    stop = np.ceil(np.minimum(np.concatenate(flat).max(0), seen[:, 1:].max(0))).astype(int) + 1
    if (stop <= start).any():
        return []
    picture = planes.filled([points - start for points in flat], tuple(stop - start))
    return [Sheet(plane.cropped((slice(0, 1), *map(slice, start.tolist(), stop.tolist()))), picture, reach)]
