"""Converting RT structure sets and SEGs to Slicer segmentations, each on the grid of its volume."""

import itertools
import string
from collections.abc import Iterator, Sequence
from pathlib import Path

from atlascore.errors import InputError
from atlascore.io.dicom.assembly import provenance_of
from atlascore.io.dicom.label_files import BY_FRAME, LabelFile, open_all
from atlascore.io.dicom.survey import Survey, Volume
from atlascore.io.labels.slicer_outputs import Segment, write_layers
from atlascore.io.labels.slicer_segments import FROM_DICOM
from atlascore.io.labels.structures import in_layers
from atlascore.io.raw import Raw, flattened

Planned = list[tuple[Path, str]]
"""A volume's label files, each with the name that it is written under."""


def plan_labels(found: Survey, volumes: Sequence[Volume]) -> tuple[dict[str, Planned], list[str]]:
    """Give each label file, by the volume's name, to those of `volumes` that it fits best. Also gives warnings."""
    plans, warnings, seen = {volume.name: Planned() for volume in volumes}, [], set()
    scans = {volume.name: provenance_of(volume.stack.frames) for volume in volumes if not volume.refusal}
    names = {name: _file_names(name, set(plans)) for name in plans}
    for path in found.label_files:
        try:
            file = LabelFile.open(path, found.root)
        except InputError:
            warnings.append(f"{found.shown(path)} is a truncated or damaged label file. Copy or export it again.")
            continue
        if file.uid in seen:
            continue
        seen.add(file.uid)
        fits = {name: file.fit(scan) for name, scan in scans.items()}
        best = [name for name, fit in fits.items() if fit and fit == max(fits.values())]
        # Careless anonymisers give several patients the same UIDs.
        best = [own.name for own in volumes if own.name in best and own.series.patient == file.patient] or best
        what = f"The {file.content.noun} {found.shown(path)}"
        if not best:
            warnings.append(f"{what} belongs to none of the converted volumes, and was passed over.")
        elif len(best) > 1 and fits[best[0]] == BY_FRAME:
            warnings.append(f"{what} shares its frame of reference with {', '.join(best)}, and was put on each.")
        for name in best:
            plans[name].append((path, next(names[name])))
    return plans, warnings


def convert_labels(found: Survey, image: Raw, path: Path, target: Path) -> tuple[str, list[str]]:
    """Write all structures of a label file on the grid of `image`, not yet flattened. Gives their names, and notes."""
    assert image.provenance is not None
    (file,) = open_all(found.root, [path], image.provenance.file)
    shapes, notes = file.shapes(image.grid, image.provenance)
    if not shapes:
        raise InputError(f"{file.name} marks no voxel of its volume, and was passed over.")
    values = [shape.structure.number for shape in shapes]
    if len(set(values)) < len(values) or not 0 < min(values) <= max(values) < 2**32:
        values = list(range(1, len(values) + 1))
    layers, places = in_layers(image.grid, shapes, values)
    segments = []
    for shape, value, layer in zip(shapes, values, places, strict=True):
        own = shape.structure
        tag = f"{own.kind},{'value' if own.is_value and own.number == value else 'place'}"
        segments.append(Segment(value, own.label, shape.box, layer, {FROM_DICOM: tag}))
    write_layers(flattened(Raw(image.voxels, image.grid)).grid, layers, segments, target)
    return ", ".join(segment.label.name for segment in segments), notes


def _file_names(volume: str, volumes: set[str]) -> Iterator[str]:
    """Tell a volume's further files apart by letters: in a cohort, one with a number would be another subject's."""
    yield f"{volume}.seg.nrrd"
    endings = (
        "".join(letters) for n in itertools.count(1) for letters in itertools.product(string.ascii_lowercase, repeat=n)
    )
    for ending in itertools.islice(endings, 1, None):
        if f"{volume}_{ending}".lower() not in map(str.lower, volumes):
            yield f"{volume}_{ending}.seg.nrrd"
