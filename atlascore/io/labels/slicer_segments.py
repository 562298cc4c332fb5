"""Reading the segments of a 3D Slicer .seg.nrrd file."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from atlascore.config.input import InputSettings
from atlascore.geometry import Grid
from atlascore.geometry.image import bounding_box
from atlascore.io.label_names import LabelName, default_colour, scaled_colour
from atlascore.io.labels.choosing import choose
from atlascore.io.labels.structures import Choice, Shape, Structure, merged
from atlascore.io.raw import Raw, damaged
from atlascore.io.terminology import from_slicer

FROM_DICOM = "atlascore.FromDicom"
"""The tag of a segment that was converted from DICOM. It holds the structure's kind, and whether its value is one."""


def merge_segments(
    path: Path,
    layers: np.ndarray,
    grid: Grid,
    header: Mapping[str, str],
    settings: InputSettings,
    choice: Choice | None,
) -> Raw:
    """Make one label map of `layers` (slice, row, column, layer), with the segments' names and colours.

    Without a `choice`, segments that do not overlap are all kept.
    """
    try:
        structures = segments_of(header)
        if not (choice or settings.structure_table) and layers.shape[-1] == 1 and header.get("Segment0_LabelValue"):
            return Raw(layers[..., 0], grid, label_names={own.number: own.label for own in structures})
        shapes = [_shape(header, n, structure, layers) for n, structure in enumerate(structures)]
    except (ValueError, IndexError) as error:
        raise damaged(path, "its list of segments does not fit its voxels") from error
    if choice or settings.structure_table or overlap(layers):
        structures = [shape.structure for shape in shapes if shape.mask.any()]
        return merged(grid, structures, shapes, choice or choose([structures], settings, {})[0])
    voxels = np.zeros(grid.shape, np.uint32)
    for shape in shapes:
        voxels[shape.box][shape.mask] = shape.structure.number
    return Raw(voxels, grid, label_names={own.number: own.label for own in structures})


def segments_of(header: Mapping[str, str]) -> list[Structure]:
    """List the segments. Each keeps its label value, unless an earlier segment in another layer has taken it."""
    count = next(n for n in itertools.count() if f"Segment{n}_ID" not in header)
    structures = [_structure(header, n) for n in range(count)]
    unused, taken = itertools.count(max((own.number for own in structures), default=0) + 1), {0}
    for n, structure in enumerate(structures):
        if structure.number in taken:
            structures[n] = replace(structure, number=next(unused), is_value=False)
        taken.add(structures[n].number)
    return structures


def drawn_segments(header: Mapping[str, str]) -> list[Structure]:
    """List the segments but for those that the header shows to be empty."""
    empty = ["0", "-1"] * 3
    return [own for n, own in enumerate(segments_of(header)) if header.get(f"Segment{n}_Extent", "").split() != empty]


def overlap(layers: np.ndarray) -> bool:
    """Tell whether a voxel is marked in more than one layer."""
    return layers.shape[-1] > 1 and any((np.count_nonzero(plane, axis=-1) > 1).any() for plane in layers)


def _structure(header: Mapping[str, str], n: int) -> Structure:
    value, name, colour, tags = (header.get(f"Segment{n}_{key}", "") for key in ("LabelValue", "Name", "Color", "Tags"))
    tagged = dict(tag.partition(":")[::2] for tag in tags.encode(errors="replace").decode().split("|"))
    label = LabelName(
        (name or header[f"Segment{n}_ID"]).encode(errors="replace").decode(),
        scaled_colour(map(float, colour.split())) if colour else default_colour(n + 1),
        from_slicer(tagged.get("TerminologyEntry", "")),
    )
    kind, _, numbering = tagged.get(FROM_DICOM, ",value").partition(",")
    return Structure(label.name, label, int(value or 0), numbering == "value", kind)


def _shape(header: Mapping[str, str], n: int, structure: Structure, layers: np.ndarray) -> Shape:
    """Before Slicer 4.11 each segment had its own layer, and no value."""
    value = int(header.get(f"Segment{n}_LabelValue") or 0)
    layer = layers[..., int(header.get(f"Segment{n}_Layer") or (0 if value else n))]
    inside = layer == value if value else layer != 0
    box = bounding_box(inside) if inside.any() else (slice(0, 0),) * 3
    return Shape(structure, box, inside[box].copy())
