"""The affine start of every method: a common space of mean size and typical pose, and a grid in it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlascore.config import Config
from atlascore.evaluation.doubts import placing_doubts, remarks, rival_doubts
from atlascore.evaluation.misfits import misfits
from atlascore.geometry import Grid, LabelMap, Transform, resample
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.image import bounding_box
from atlascore.geometry.pose import about, nearest_rotation, typical_rotation
from atlascore.geometry.resampling import coverage, kept_by
from atlascore.registration.engines import Engine
from atlascore.registration.metrics import similarity
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import shrunk_to
from atlascore.registration.starts import mass
from atlascore.tasks import Deferred, Runner, Stored
from atlascore.templates.averaging import Average, Target, mean_image
from atlascore.templates.cohort import Cohort, Subject

_SKETCH_VOXELS = 4000
_COARSE_VOXELS = 150_000
_UPRIGHT_WITHIN = np.cos(np.radians(10))
_THICK = 1.5
_FEW = 0.25  # Of the subjects.
Fit = tuple[float, np.ndarray]


@dataclass(frozen=True)
class _Placed:
    """A subject on the first reference."""

    matrix: np.ndarray
    score: float
    mask: LabelMap | None
    """What counts of it, if that is less than its own mask."""
    unlike: bool
    notes: list[str]
    flags: list[str]


def common_space(subjects: list[Subject], runner: Runner, config: Config) -> Cohort:
    """Place all on the most typical scan, fit them to their mean, and lay a grid around them.

    Each subject gets its matrix, and whatever placing has found out about its outline and contrast.
    """
    linear = linear_engine(config)
    reference = _most_typical(subjects, runner)
    centre, grid = runner.keep("Choosing a first reference", partial(_anchor, reference)).load()
    placed = runner.map("Affine alignment", partial(_place, linear, reference), subjects)
    subjects, scores, flags = list(subjects), [], {}
    for index, stored in enumerate(placed):
        own, subject = stored.load(), subjects[index]
        mask = subject.mask if own.mask is None else Deferred(partial(_mask_of, stored))
        subjects[index] = replace(subject, matrix=own.matrix, mask=mask, unlike=own.unlike)
        scores.append(own.score)
        flags[subject.id] = " ".join(own.flags)
        for note in own.notes:
            runner.note(f"{subject.id}: {note}")
    # The reference's perfect score says nothing about the others.
    others = [score for subject, score in zip(subjects, scores, strict=True) if subject.id != reference.id]
    sound = [
        subject for subject, score in zip(subjects, scores, strict=True) if score >= np.median(others or [0]) * 0.6
    ]

    average = mean_image(runner, "Affine mean", grid, sound)
    target = runner.keep("Loading the affine mean", partial(_mean_target, average))
    fits = _loaded(runner.map("Affine alignment to the mean", partial(_fit, linear, target), subjects))

    scores = [fit for fit, _ in fits]
    strays = misfits(scores, margin=0.6)
    usual = [index for index in range(len(subjects)) if index not in strays]
    from_common, middle = _mean_frame([fits[index][1] for index in usual], centre)
    subjects = _placed(subjects, [(score, matrix @ from_common) for score, matrix in fits])
    grid = _grid_around([subjects[index] for index in usual], middle, runner)
    return Cohort(subjects, grid, int(np.argmax(scores)), tuple(strays), flags)


def linear_engine(config: Config) -> Engine:
    """Give the engine for the start: affine, unless the chosen engine may not change sizes."""
    engine = "rigid" if config.engine in ("rigid", "midsagittal") else "affine"
    return Engine(config.updated({"engine": engine, "metric": config.metric}))  # The other engine may have implied it.


def _most_typical(subjects: list[Subject], runner: Runner) -> Subject:
    """Choose the scan that looks most like the others once centres of mass coincide, whatever their order."""
    radii = [radius for radius, _ in _loaded(runner.map("Measuring the scans", _extent, subjects))]
    sketches = runner.map("Sketching the scans", partial(_sketch, float(np.median(radii))), subjects)
    total = sum(sketch.load() for sketch in sketches)
    return subjects[int(np.argmax([np.vdot(sketch.load(), total) for sketch in sketches]))]


def _extent(subject: Subject) -> tuple[float, np.ndarray]:
    centre, radius = mass(subject.image.load())
    return radius, centre


def _sketch(radius: float, subject: Subject) -> np.ndarray:
    image = shrunk_to(subject.image.load(), 8 * _SKETCH_VOXELS)
    ndim = image.grid.ndim
    side = round(_SKETCH_VOXELS ** (1 / ndim))
    grid = Grid.upright((side,) * ndim, 3.5 * radius / np.sqrt(ndim) / side)
    values = resample(image, grid, Transform.affine(about(np.eye(3), grid.centre, mass(image)[0]))).voxels.astype(float)
    values -= values.mean()
    return values / max(np.linalg.norm(values), 1e-9)


def _anchor(reference: Subject) -> tuple[np.ndarray, Grid]:
    image = shrunk_to(reference.image.load(), _COARSE_VOXELS)
    return mass(image)[0], image.grid.padded(np.array(image.grid.shape) // 10)


def _place(engine: Engine, reference: Subject, subject: Subject) -> _Placed:
    pair = Pair(reference.image.load(), subject.image.load(), None, reference.load_mask(), subject.load_mask(), True)
    placement = engine.place(pair)
    start = placement.start or engine(pair)
    fixed, moving = (shrunk_to(image, _COARSE_VOXELS) for image in (pair.fixed, pair.moving))
    score = similarity(fixed, moving, start, engine.config.metric, kept_by(pair.fixed_mask, fixed.grid))
    mask, names = placement.outline and placement.moving_mask(pair, start), (f"subject {reference.id}", "it")
    flags = placing_doubts(replace(placement, kept=(1, placement.kept[1])), names) or rival_doubts(placement, names)
    return _Placed(start.matrix, score, mask, placement.unlike, remarks(placement, names), flags)


def _mask_of(stored: Stored[_Placed]) -> LabelMap:
    mask = stored.load().mask
    assert mask is not None
    return mask


def _mean_target(stored: Stored[Average]) -> Target:
    average = stored.load()
    return average.filled(), average.core


def _fit(engine: Engine, target: Stored[Target], subject: Subject) -> Fit:
    fixed, core = target.load()
    moving = shrunk_to(subject.image.load(), 2 * _COARSE_VOXELS)
    found = engine(Pair(fixed, moving, subject.affine, core, subject.load_mask(), quick=True, unlike=subject.unlike))
    return similarity(fixed, moving, found, engine.config.metric, core.voxels, unlike=subject.unlike), found.matrix


def _mean_frame(matrices: list[np.ndarray], centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Give the map from the common space to the space that `matrices` start from, and where `centre` comes to lie."""
    linears = np.array([matrix[:3, :3] for matrix in matrices])
    change = np.eye(3)
    for _ in range(4):
        stretches = [nearest_rotation(linear).T @ linear for linear in linears @ change]
        change = change @ np.linalg.inv(np.mean(stretches, 0))
    change = change @ typical_rotation(np.array([nearest_rotation(linear) for linear in linears @ change])).T
    middle = np.median([apply_matrix(matrix, centre) for matrix in matrices], 0)
    return about(change, middle, centre), middle


def _grid_around(subjects: list[Subject], middle: np.ndarray, runner: Runner) -> Grid:
    """Take the scans' usual spacing and slicing, and span all their content with a margin."""
    found = _loaded(runner.map("Choosing the template's grid", partial(_outline, middle), subjects))
    scans, grids, nearest, outlines = zip(*found, strict=True)
    # Axes are matched to those of the most usual grid. Matched to the world's, oblique stacks would disagree.
    shapes = np.array([grid.axes / grid.spacing @ grid.axes.T for grid in grids])
    usual = grids[int(np.argmin([np.linalg.norm(shapes - own, axis=(1, 2)).sum() for own in shapes]))]
    grids = tuple(grid.reordered(usual.axes) for grid in grids)
    upright, spacing = Grid.upright(grids[0].shape), np.median([grid.spacing for grid in grids], 0)
    axes, real = typical_rotation(np.array([grid.axes for grid in grids])), spacing[upright.spatial]
    if np.diag(upright.axes.T @ axes).min() > _UPRIGHT_WITHIN and real.max() < _THICK * real.min():
        axes = upright.axes
    frame = Grid(upright.shape, spacing, middle, axes)
    # Slices halfway between the scans' own would each blend two, which ruins a stack of few thick ones.
    phases = np.exp(2j * np.pi * apply_matrix(frame.to_index, nearest)).mean(0)
    frame = replace(frame, origin=apply_matrix(frame.to_world, np.angle(phases) / (2 * np.pi)))
    indices = [apply_matrix(frame.to_index, points) for points in outlines]
    lows, highs = np.array([own.min(0) for own in indices]), np.array([own.max(0) for own in indices])
    low, high = np.median(lows, 0), np.median(highs, 0)
    # One whole-body scan among heads must not blow up the grid.
    low, high = np.maximum(lows.min(0), low - (high - low) / 2), np.minimum(highs.max(0), high + (high - low) / 2)
    margin = np.ceil(2 + 0.02 * (high - low))
    grid = frame.cropped(frame.box_around(apply_matrix(frame.to_world, [low, high]), margin))
    return _where_they_meet(grid, scans, subjects)


def _where_they_meet(grid: Grid, scans: tuple[Grid, ...], subjects: list[Subject]) -> Grid:
    """Cut away the ends that few scans reach. The corners of some tilted stacks would treble the grid's depth."""
    coarse = grid.coarsened(np.maximum(np.array(grid.shape) // 48, 1))
    count = sum(coverage(own, coarse, subject.affine).astype(int) for own, subject in zip(scans, subjects, strict=True))
    shared = coarse.cropped(bounding_box(np.asarray(count) >= _FEW * len(subjects)))
    margin = np.ceil(1 + 0.04 * np.array(shared.shape) * shared.spacing / grid.spacing)
    return grid.cropped(grid.clipped(grid.box_around(shared.corners(), margin)))


def _outline(middle: np.ndarray, subject: Subject) -> tuple[Grid, Grid, np.ndarray, np.ndarray]:
    """Give the scan's grid and, in the common space: that grid, its voxel nearest to `middle`, and its outline."""
    image, back = subject.image.load(), np.linalg.inv(subject.matrix)
    content = image.voxels > 0
    z, y = np.nonzero(content.any(2))
    ends = content.argmax(2)[z, y], content.shape[2] - 1 - content[..., ::-1].argmax(2)[z, y]
    points = apply_matrix(back @ image.grid.to_world, np.concatenate([np.stack([z, y, x], 1) for x in ends]))
    turned = replace(image.grid, axes=nearest_rotation(back[:3, :3]) @ image.grid.axes).reordered()
    directions = np.indices((5, 5, 5)).reshape(3, -1) - 2
    nearest = np.round(apply_matrix(image.grid.to_index @ subject.matrix, middle))
    return (
        image.grid,
        turned,
        apply_matrix(back @ image.grid.to_world, nearest),
        points[np.unique((points @ directions).argmax(0))],
    )


def _placed(subjects: list[Subject], fits: list[Fit]) -> list[Subject]:
    return [replace(subject, matrix=matrix) for subject, (_, matrix) in zip(subjects, fits, strict=True)]


def _loaded(results: list[Stored]) -> list:
    return [result.load() for result in results]
