"""An unbiased template of one person's scans: it lies midway between them, in pose and in shape."""

import hashlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Field, Grid, Image, LabelMap, Transform
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.image import Layer
from atlascore.geometry.pose import nearest_rotation
from atlascore.registration.engines import Engine
from atlascore.registration.metrics import similarity
from atlascore.registration.pairs import Pair
from atlascore.registration.subtle import nodes_of, subtle_shift
from atlascore.tasks import Held
from atlascore.templates.cohort import Subject
from atlascore.templates.probabilities import Votes

_SUBTLE_ROUNDS = 2


@dataclass(frozen=True)
class Midway:
    """The space of a person's template."""

    grid: Grid
    transforms: list[Transform]
    """From its points to each scan's. Apart from their rigid parts, they add up to no move at all."""
    fits: list[float]
    """Each scan's similarity to the mean of the others."""


def align_visits(scans: Sequence[Subject]) -> Midway:
    """Align two or more scans of one anatomy and contrast. Their order and their names make no difference."""
    digests = [hashlib.sha256(scan.image.load().voxels.data).digest() for scan in scans]
    order = sorted(range(len(scans)), key=digests.__getitem__)
    found = _aligned([replace(scans[n], image=Held(replace(scans[n].image.load(), channels={}))) for n in order])
    back = np.argsort(order)
    return Midway(found.grid, [found.transforms[n] for n in back], [found.fits[n] for n in back])


def _aligned(scans: list[Subject]) -> Midway:
    """Align rigidly, then by engine diffeo for what has changed by voxels, and then for the last fraction of one."""
    first, rigid = scans[0], Engine(Config(engine="rigid"))
    to_first = (
        Pair(first.image.load(), own.image.load(), None, first.load_mask(), own.load_mask()) for own in scans[1:]
    )
    matrices = [np.eye(4), *(rigid(pair).matrix for pair in to_first)]
    grid = _grid_between([scan.image.load().grid for scan in scans], matrices)
    nodes, share = nodes_of(grid), np.float32(1 - 1 / len(scans))

    def transforms(shifts: np.ndarray) -> list[Transform]:
        """A scan goes only part of its way to the others, since they come to meet it."""
        fields = (Field(nodes, share * own).unfolded() for own in shifts - shifts.mean(0))
        return list(map(Transform.deformable, matrices, fields))

    pairs = _with_others(scans, grid, list(map(Transform.affine, matrices)))
    shifts = np.array([Engine(Config())(pair).field_on(nodes).shifts for pair in pairs])
    for number in range(_SUBTLE_ROUNDS):
        shifts -= shifts.mean(0)
        pairs = _with_others(scans, grid, transforms(shifts))
        for own, pair in zip(shifts[: 1 if len(scans) == 2 else None], pairs, strict=False):
            own += subtle_shift(pair, own if number == 0 else None).shifts
        if len(scans) == 2:  # The other's would be the exact opposite.
            shifts[1] = -shifts[0]
    found = transforms(shifts)
    return Midway(grid, found, list(map(_fit, _with_others(scans, grid, found))))


def _grid_between(grids: list[Grid], matrices: list[np.ndarray]) -> Grid:
    """Lay a grid over all scans, turned and shifted midway between theirs, so that all are interpolated alike."""
    moved = []
    for grid, back in zip(grids, map(np.linalg.inv, matrices), strict=True):
        own = replace(grid, origin=apply_matrix(back, grid.origin), axes=back[:3, :3] @ grid.axes)
        moved.append(own.reordered(grids[0].axes))
    axes = nearest_rotation(np.mean([own.axes for own in moved], 0))
    spacings = np.array([own.spacing for own in moved])
    # Stacks of thick slices in different planes must not make a grid that is fine along every axis.
    spacing = spacings.min(0) * (spacings.prod(1).min() / spacings.min(0).prod()) ** (grids[0].spatial / grids[0].ndim)
    frame = Grid(grids[0].shape, spacing, np.mean([own.centre for own in moved], 0), axes)
    nearest = [apply_matrix(own.to_world, np.round(apply_matrix(own.to_index, frame.origin))) for own in moved]
    phases = np.exp(2j * np.pi * apply_matrix(frame.to_index, nearest)).mean(0)
    frame = replace(frame, origin=apply_matrix(frame.to_world, np.angle(phases) / (2 * np.pi)))
    corners = np.round(apply_matrix(frame.to_index, np.concatenate([own.corners() for own in moved])))
    return frame.cropped(frame.box_around(apply_matrix(frame.to_world, corners)))


def _with_others(scans: list[Subject], grid: Grid, transforms: list[Transform]) -> Iterator[Pair]:
    """Pair each scan, on the grid, with the mean of the others. In a mean with itself, it would find its own noise."""
    seen = [scan.on(grid, transform) for scan, transform in zip(scans, transforms, strict=True)]
    total = sum(image.voxels * covered for image, covered in seen)
    count = sum(covered.astype(np.float32) for _, covered in seen)
    for image, covered in seen:
        others = count - covered
        mean = np.where(others > 0, (total - image.voxels * covered) / np.maximum(others, 1), image.voxels)
        yield Pair(Image(grid, mean), image, Transform.identity(), LabelMap(grid, covered & (others > 0)), quick=True)


def _fit(pair: Pair) -> float:
    inside = pair.fixed.smoothed(2 * pair.fixed.grid.finest).voxels > 0.15  # The noise in air never matches.
    return similarity(pair.fixed, pair.moving, mask=inside & (pair.fixed_mask is None or pair.fixed_mask.voxels > 0))


def mean_of(seen: Sequence[tuple[Image, np.ndarray]]) -> tuple[Image, np.ndarray]:
    """Average images on one grid, with their channels, each over the voxels that it covers. Also marks those."""

    def mean(layers: list[Layer]) -> Layer:
        # In double precision, the order of a few terms does not show.
        total = np.sum([own.voxels * own.known for own in layers], 0, np.float64)
        count = np.sum([own.known for own in layers], 0, np.uint16)
        return Layer((total / np.maximum(count, 1)).astype(np.float32), np.asarray(count > 0))

    main, channels = mean([Layer(image.voxels, covered) for image, covered in seen]), dict[str, list[Layer]]()
    for image, covered in seen:
        for name, own in image.channels.items():
            channels.setdefault(name, []).append(Layer(own.voxels, own.known & covered))
    return Image(seen[0][0].grid, main.voxels, {name: mean(channels[name]) for name in sorted(channels)}), main.known


def majority_of(drawn: Sequence[tuple[LabelMap, np.ndarray]]) -> LabelMap:
    """Merge label maps on one grid, each with the voxels that it covers."""
    return Votes.none(drawn[0][0].grid).plus(drawn).most_probable()[0]


def by_person(persons: Sequence[str | None]) -> list[list[int]]:
    """Group the places in a list by who they are of. One without a person is a group of its own."""
    groups: dict[str | int, list[int]] = {}
    for place, person in enumerate(persons):
        groups.setdefault(person or place, []).append(place)
    return list(groups.values())
