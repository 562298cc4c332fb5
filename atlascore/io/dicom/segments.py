"""Reading the structures of a DICOM Segmentation, whose shapes are pictures: binary, fractional or a label map."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
from pydicom.dataset import Dataset

from atlascore.geometry import Grid
from atlascore.geometry.grid import Box
from atlascore.geometry.image import bounding_box
from atlascore.io.dicom import planes
from atlascore.io.dicom.assembly import frame_grid
from atlascore.io.dicom.frames import frames_of
from atlascore.io.dicom.headers import first_item, number, numbers, read_dataset, text, values
from atlascore.io.dicom.pixels import UndecodableError, stored_pictures
from atlascore.io.dicom.planes import ON_SLICE, Sheet
from atlascore.io.dicom.stacks import is_placed
from atlascore.io.label_names import LabelName, default_colour
from atlascore.io.labels.structures import Structure
from atlascore.io.terminology import Code, Terminology

VALUE_STATEMENT = "Label value {}"
"""The description by which a segment or structure that atlascore wrote keeps its value."""


class Segmentation:
    """The segments that have frames. Raises `ValueError` where the file is damaged."""

    noun = "SEG"

    def __init__(self, path: Path, dataset: Dataset) -> None:
        self._path, self._type = path, text(dataset, "SegmentationType")
        self._frames = frames_of(path, dataset)
        shared, own = (values(dataset, f"{key}FunctionalGroupsSequence") for key in ("Shared", "PerFrame"))
        groups = [[group, *shared] for group in own] or [shared]
        if self._type not in ("BINARY", "FRACTIONAL", "LABELMAP") or len(groups) != self._frames[0].count:
            raise ValueError("its frames are not described")
        self._owners = [_first(items, "SegmentIdentificationSequence", "ReferencedSegmentNumber") for items in groups]
        self._stated_gap = _first(groups[0], "PixelMeasuresSequence", "SpacingBetweenSlices")
        self._thickness = _first(groups[0], "PixelMeasuresSequence", "SliceThickness")
        self._full = number(dataset, "MaximumFractionalValue") or 255
        segments = {int(number(item, "SegmentNumber") or 0): item for item in values(dataset, "SegmentSequence")}
        if len(segments) == 1 and not any(self._owners):
            self._owners = [next(iter(segments))] * len(groups)
        if self._type == "LABELMAP":
            self._numbers = [n for n in segments if n != (number(dataset, "PixelPaddingValue") or 0)]
        elif not set(self._owners) <= set(segments):
            raise ValueError("a frame belongs to no segment")
        else:
            self._numbers = [n for n in segments if n in self._owners]
        self.structures = [_structure(segments[n], n, self._type == "LABELMAP") for n in self._numbers]
        self.frames = [text(dataset, "FrameOfReferenceUID")] * len(self.structures)
        """Each structure's frame of reference."""
        self.notes = ["The SEG is fractional: voxels of one half or more were taken."] * (self._type == "FRACTIONAL")
        series = values(dataset, "ReferencedSeriesSequence")
        self.series = {text(item, "SeriesInstanceUID") for item in series}
        images = [image for item in series for image in values(item, "ReferencedInstanceSequence")]
        derivations = [item for items in groups for group in items for item in values(group, "DerivationImageSequence")]
        images += [image for item in (dataset, *derivations) for image in values(item, "SourceImageSequence")]
        self.images = {text(image, "ReferencedSOPInstanceUID") for image in images}

    def sheets(self, index: int, grid: Grid, positions: np.ndarray | None) -> tuple[list[Sheet], set[str]]:
        """Place a segment's pictures for `grid`. Also gives what was remarkable about them."""
        pictures, remarks = self._pictures[self._numbers[index]], set[str]()
        if not all(map(is_placed, self._frames)):
            if grid.shape != (1, *self._frames[0].shape):
                raise UndecodableError("has frames without a position. Give it with its own 2D image", self._path)
            return [Sheet(grid.cropped(box), picture, (0.5, 0.5)) for _, box, picture in pictures], remarks
        normal, heights, places, gap = self._planes
        slices = planes.slice_heights(grid, positions, normal)
        reach = planes.slice_reaches(heights, slices)
        if np.isnan(reach).any() or gap > (1 + ON_SLICE) * np.diff(slices).max():
            reach = planes.reaches(heights, np.diff(heights) <= (1 + ON_SLICE) * gap, np.array(gap / 2))
        sheets = [
            Sheet(frame_grid(self._frames[n]).cropped(box), picture, (reach[places[n], 0], reach[places[n], 1]))
            for n, box, picture in pictures
        ]
        if any(planes.reaches_beyond(grid, sheet.grid.corners()) for sheet in sheets):
            remarks.add("Cut off where the scan ends")
        return sheets, remarks

    def own_grid(self, indices: Sequence[int]) -> Grid:
        """Give the grid of the frames, with an empty slice at both ends."""
        first = frame_grid(self._frames[0])
        if not all(map(is_placed, self._frames)) or len(self.images) == len(self._planes[1]) == 1:
            return first
        _, heights, _, gap = self._planes
        grid = replace(
            first, shape=(2, *first.shape[1:]), spacing=np.r_[np.diff(heights).min(initial=gap), first.spacing[1:]]
        )
        return grid.cropped(grid.box_around(np.vstack([frame_grid(own).corners() for own in self._frames]), (1, 0, 0)))

    @cached_property
    def _planes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """The frames' normal, their distinct heights, each frame's place among those, and their spacing."""
        grids = [frame_grid(frame) for frame in self._frames]
        normal = grids[0].axes[:, 0]
        if any(grid.axes[:, 0] @ normal < 0.9999 for grid in grids):
            raise UndecodableError("has frames that are not parallel. Export it again on one series", self._path)
        heights, places = planes.levels(np.array([grid.origin @ normal for grid in grids]), 0.05 * grids[0].finest)
        # Empty frames are left out, so the gaps alone may overstate the spacing.
        gap = abs(self._stated_gap) or np.diff(heights).min(initial=self._thickness or np.inf)
        return normal, heights, places, float(gap) if np.isfinite(gap) else 1.0

    @cached_property
    def _pictures(self) -> dict[int, list[tuple[int, Box, np.ndarray]]]:
        """By segment number, each frame that it marks, with the block around the marks and their mask."""
        found = defaultdict(list)
        for n, stored in enumerate(self._stored()):
            if self._type == "LABELMAP":
                masks = {value: stored == value for value in np.unique(stored).tolist() if value in self._numbers}
            else:
                masks = {int(self._owners[n]): stored >= (1 if self._type == "BINARY" else self._full / 2)}
            for segment, mask in masks.items():
                if mask.any():
                    box = bounding_box(mask[None])
                    found[segment].append((n, box, mask[box[1:]].copy()))
        return found

    def _stored(self) -> Iterator[np.ndarray]:
        dataset, shape = read_dataset(self._path, pixels=True), self._frames[0].shape
        if dataset is None or "PixelData" not in dataset:
            raise ValueError("no pixels")
        if dataset.BitsAllocated > 1 or dataset.file_meta.TransferSyntaxUID.is_compressed:
            yield from stored_pictures(self._path, dataset, list(range(len(self._frames))))
            return
        packed, size = np.frombuffer(dataset.PixelData, np.uint8), shape[0] * shape[1]
        for start in range(0, size * len(self._frames), size):  # A frame may begin within a byte.
            bits = np.unpackbits(packed[start // 8 : (start + size + 7) // 8], bitorder="little")
            yield bits[start % 8 : start % 8 + size].reshape(shape)


def stated_value(description: str) -> int | None:
    """Read a description that follows `VALUE_STATEMENT`."""
    found = re.fullmatch(VALUE_STATEMENT.format(r"(\d{1,10})"), description)
    return int(found[1]) if found else None


def code_in(dataset: Dataset, key: str) -> Code | None:
    """Give the first code of a sequence."""
    item = first_item(dataset, key)
    value = text(item, "CodeValue") or text(item, "LongCodeValue")
    return Code.of(text(item, "CodingSchemeDesignator"), value, text(item, "CodeMeaning"))


def _first(groups: list[Dataset], sequence: str, key: str) -> float:
    return next(filter(None, (number(item, key) for group in groups for item in values(group, sequence))), 0)


def _structure(segment: Dataset, place: int, is_value: bool) -> Structure:
    codes = [code_in(segment, "SegmentedPropertyCategoryCodeSequence")]
    for key in ("SegmentedPropertyType", "AnatomicRegion"):
        sequence, modifiers = (f"{key}{more}{'Code' * key.endswith('Type')}Sequence" for more in ("", "Modifier"))
        codes += [code_in(segment, sequence), code_in(first_item(segment, sequence), modifiers)]
    name = text(segment, "SegmentLabel") or (codes[1].meaning if codes[1] else f"Segment {place}")
    value, colour = stated_value(text(segment, "SegmentDescription")), default_colour(place)
    if lab := numbers(segment, "RecommendedDisplayCIELabValue", 3):
        from highdicom.color import CIELabColor

        colour = CIELabColor.from_dicom_value([int(part) for part in lab]).to_rgb(clip=True)
    return Structure(name, LabelName(name, colour, Terminology.of(*codes)), value or place, is_value or bool(value))
