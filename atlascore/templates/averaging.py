"""The mean intensity and the mean shape of aligned subjects."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from atlascore.geometry import Field, Grid, Image, LabelMap, Transform
from atlascore.geometry.image import Layer
from atlascore.geometry.pose import rigid_part
from atlascore.kernels import filters
from atlascore.tasks import Held, Runner, Stored
from atlascore.templates.cohort import Cohort, Subject

_FINE_SHAPE_VOXELS = 30_000
"""On a larger grid the mean shape, which is smooth, is taken at every second voxel."""
_SHARPENING = 0.7

Target = tuple[Image, LabelMap]
"""A prepared template and its core."""


@dataclass(frozen=True)
class Average:
    """A mean image, with the share of the subjects that cover each voxel."""

    image: Image
    coverage: np.ndarray
    spread: float = 0.0
    """Root mean square difference of the subjects from the mean."""

    @property
    def core(self) -> LabelMap:
        """Where enough subjects meet for the mean to be worth registering to."""
        return core_of(Image(self.image.grid, self.coverage), 1)

    def filled(self) -> Image:
        """Give the mean, continued a little way into what no scan covers, so that an engine sees no edge there."""
        grid, known = self.image.grid, self.coverage > 0
        values, taps = self.image.voxels * known, filters.box_taps(1 * grid.spatial)
        for _ in range(3):
            weight = filters.convolve(known, taps)
            rim = (weight > 0) & ~known
            values[rim] = filters.convolve(values, taps)[rim] / weight[rim]
            known = known | rim
        layers = self.image.channels.items()
        channels = {
            name: Layer(Average(Image(grid, own.voxels), own.known).filled().voxels, own.known) for name, own in layers
        }
        return Image(grid, values, channels)

    def sharpened(self) -> Image:
        """Fill the mean, and undo the blur of interpolating and averaging, which would grow from round to round."""
        return self.filled().changed(_sharpened)


def _sharpened(image: Image) -> np.ndarray:
    detail = image.voxels - image.smoothed(image.grid.finest).voxels
    return np.clip(image.voxels + _SHARPENING * detail, 0, 1.25)


def core_of(coverage: Image, everyone: float) -> LabelMap:
    """Mark the voxels that at least 40% of `everyone` cover or, if there are none, the best covered."""
    return LabelMap(coverage.grid, coverage.voxels >= min(0.4 * everyone, coverage.voxels.max()))


def mean_image(
    runner: Runner, stage: str, grid: Grid, subjects: list[Subject], transforms: list[Stored[Transform]] | None = None
) -> Stored[Average]:
    """Average the subjects under their transforms, or their affine maps. Each counts only where its scan reaches."""
    items = list(zip(subjects, transforms or [Held(Transform.affine(s.matrix)) for s in subjects], strict=True))
    names = sorted({name for subject in subjects for name in subject.channels})
    sums = runner.sum(stage, partial(_weighted, grid, names), items)
    average = runner.keep(f"{stage}: mean", partial(_divided, grid, names, sums, len(subjects)))
    runner.discard([sums])
    return average


def _weighted(grid: Grid, names: list[str], item: tuple[Subject, Stored[Transform]]) -> tuple[np.ndarray, ...]:
    subject, transform = item
    image, covered = subject.on(grid, transform.load())
    terms = [image.voxels * covered, covered.astype(np.float32)]
    terms.append(np.square(terms[0]).sum(dtype=np.float64, keepdims=True))
    for name in names:
        layer = image.channels.get(name) or Layer(image.voxels, np.zeros_like(covered))
        terms += [layer.voxels * (covered & layer.known), (covered & layer.known).astype(np.float32)]
    return tuple(terms)


def _divided(grid: Grid, names: list[str], sums: Stored[tuple[np.ndarray, ...]], count: int) -> Average:
    total, weight, squares, *rest = sums.load()
    channels = {
        name: Layer(rest[2 * n] / np.maximum(rest[2 * n + 1], 1), rest[2 * n + 1] > 0) for n, name in enumerate(names)
    }
    mean = total / np.maximum(weight, 1)
    variance = (squares.sum() - (mean * total).sum(dtype=np.float64)) / max(weight.sum(dtype=np.float64), 1)
    return Average(Image(grid, mean, channels), weight / np.float32(count), float(np.sqrt(max(variance, 0))))


def recentre(
    runner: Runner, stage: str, cohort: Cohort, transforms: list[Stored[Transform]]
) -> list[Stored[Transform]]:
    """Move the fixed space to the mean shape, size included: afterwards the subjects' displacements add up to zero.

    Only each subject's rotation and position are left out of the mean, and so are the cohort's strays.
    """
    grid = cohort.grid.coarsened(2) if cohort.grid.size > _FINE_SHAPE_VOXELS else cohort.grid
    counted = [transform for index, transform in enumerate(transforms) if index not in cohort.strays]
    sums = runner.sum(stage, partial(_displacement, grid), counted)
    update = runner.keep(f"{stage}: inverse", partial(_shape_update, grid, sums, len(counted)))
    moved = runner.map(f"{stage}: moving", partial(_updated, update), transforms)
    runner.discard([sums, update])
    return moved


def _displacement(grid: Grid, stored: Stored[Transform]) -> tuple[np.ndarray, np.ndarray]:
    """Give the subject's shape as matrix(x) + shift(x), in the pose of the common space."""
    transform = stored.load()
    stretch = np.linalg.solve(rigid_part(transform.matrix, grid.centre), transform.matrix)
    if transform.field is None:
        return stretch, Field.zero(grid).shifts
    mixing = (grid.to_index @ stretch @ grid.to_world)[:3, :3].astype(np.float32)
    return stretch, np.tensordot(mixing, transform.field_on(grid).shifts, 1)


def _shape_update(grid: Grid, sums: Stored[tuple[np.ndarray, ...]], count: int) -> Transform:
    stretches, shifts = sums.load()
    undo = np.linalg.inv(stretches / count)
    if not shifts.any():
        return Transform.affine(undo)
    mixing = (grid.to_index @ undo @ grid.to_world)[:3, :3].astype(np.float32) / count
    mean = Transform.deformable(stretches / count, Field(grid, np.tensordot(mixing, shifts, 1)).unfolded())
    return mean.inverse()


def _updated(update: Stored[Transform], stored: Stored[Transform]) -> Transform:
    transform, first = stored.load(), update.load()
    moved = first.then(transform, None if transform.field is None else transform.field.grid)
    return moved if moved.field is None else Transform(moved.before, moved.field.unfolded(), moved.after)
