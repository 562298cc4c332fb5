"""Reading the segments of a 3D Slicer .seg.nrrd file."""

import itertools
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from atlascore.errors import InputError
from atlascore.geometry import Grid
from atlascore.io.label_names import LabelName, default_colour, scaled_colour
from atlascore.io.raw import Raw, damaged


def merge_segments(path: Path, layers: np.ndarray, grid: Grid, header: Mapping[str, str]) -> Raw:
    """Make one label map of `layers` (slice, row, column, layer), with the segments' names and colours.

    A segment keeps its label value, unless an earlier segment in another layer has taken it.
    """
    try:
        segments = [
            _segment(header, n) for n in itertools.takewhile(lambda n: f"Segment{n}_ID" in header, range(2**16))
        ]
        voxels, names = np.zeros(grid.shape, np.uint32), dict[int, LabelName]()
        unused = itertools.count(max(value or 0 for _, value, _ in segments) + 1)
        for layer, stored, entry in segments:
            value = stored if stored and stored not in names else next(unused)
            names[value] = entry
            if layers.shape[-1] > 1 or stored is None:
                inside = layers[..., layer] == stored if stored else layers[..., layer] != 0
                _refuse_overlap(path, voxels[inside], entry, names)
                voxels[inside] = value
    except (ValueError, IndexError) as error:
        raise damaged(path, "its list of segments does not fit its voxels") from error
    shared = layers.shape[-1] == 1 and segments[0][1] is not None
    return Raw(layers[..., 0] if shared else voxels, grid, label_names=names)


def _segment(header: Mapping[str, str], n: int) -> tuple[int, int | None, LabelName]:
    """Give layer, label value and name. Before Slicer 4.11 each segment had its own layer, and no value."""
    layer, value, name, colour = (header.get(f"Segment{n}_{key}") for key in ("Layer", "LabelValue", "Name", "Color"))
    entry = LabelName(
        (name or header[f"Segment{n}_ID"]).encode(errors="replace").decode(),
        scaled_colour(map(float, colour.split())) if colour else default_colour(n + 1),
    )
    return int(layer or (0 if value else n)), int(value) if value else None, entry


def _refuse_overlap(path: Path, below: np.ndarray, entry: LabelName, names: Mapping[int, LabelName]) -> None:
    if below.any():
        other = int(below.max())
        raise InputError(
            f"{path}: segments {names[other].name!r} and {entry.name!r} overlap in {(below == other).sum()} voxels, "
            "but a voxel can have only one label. Subtract one from the other in Slicer's Segment Editor."
        )
