"""The affine start of every method: a common space of mean size and typical pose, and a grid in it."""

from dataclasses import replace
from functools import partial

import numpy as np

from atlascore.config import Config
from atlascore.evaluation.misfits import misfits
from atlascore.geometry import Grid, Image, LabelMap, Transform, resample
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.pose import about, nearest_rotation, typical_rotation
from atlascore.registration.engines import Engine, Pair
from atlascore.registration.metrics import similarity
from atlascore.registration.pyramid import shrunk_to
from atlascore.registration.starts import mass
from atlascore.tasks import Runner, Stored
from atlascore.templates.averaging import Average, mean_image
from atlascore.templates.cohort import Cohort, Subject

_SKETCH_VOXELS = 4000
_COARSE_VOXELS = 150_000
_UPRIGHT_WITHIN = np.cos(np.radians(10))
_THICK = 1.5
Fit = tuple[float, np.ndarray]
Target = tuple[Image, LabelMap | None]


def common_space(subjects: list[Subject], runner: Runner, config: Config) -> Cohort:
    """Align all to the most typical scan, then to their mean, and lay a grid around them. Replaces their matrices."""
    linear = linear_engine(config)
    reference = _most_typical(subjects, runner)
    centre, grid = runner.keep("Choosing a first reference", partial(_anchor, reference)).load()
    target = runner.keep("Loading the first reference", partial(_own_target, reference))
    fits = _loaded(runner.map("Affine alignment", partial(_fit, linear, target, False), subjects))
    # The reference's perfect score says nothing about the others.
    others = [fit for subject, (fit, _) in zip(subjects, fits, strict=True) if subject is not reference]
    subjects = _placed(subjects, fits)
    sound = [subject for subject, (fit, _) in zip(subjects, fits, strict=True) if fit >= np.median(others or [0]) * 0.6]

    average = mean_image(runner, "Affine mean", grid, sound)
    target = runner.keep("Loading the affine mean", partial(_mean_target, average))
    fits = _loaded(runner.map("Affine alignment to the mean", partial(_fit, linear, target, True), subjects))
    poor = misfits([fit for fit, _ in fits], spread=1.5, margin=0.15)
    wide = Engine(linear.config.updated({"affine.search": "wide"}))
    again = runner.map("Searching wider for poor fits", partial(_fit, wide, target, False), [subjects[i] for i in poor])
    for index, fit in zip(poor, _loaded(again), strict=True):
        fits[index] = max(fits[index], fit, key=lambda fit: fit[0])

    scores = [fit for fit, _ in fits]
    strays = misfits(scores, margin=0.6)
    counted = [index for index in range(len(subjects)) if index not in strays]
    from_common, middle = _mean_frame([fits[index][1] for index in counted], centre)
    subjects = _placed(subjects, [(score, matrix @ from_common) for score, matrix in fits])
    grid = _grid_around([subjects[index] for index in counted], middle, runner)
    return Cohort(subjects, grid, int(np.argmax(scores)), tuple(strays))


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


def _own_target(reference: Subject) -> Target:
    return shrunk_to(reference.image.load(), _COARSE_VOXELS), reference.load_mask()


def _mean_target(stored: Stored[Average]) -> Target:
    average = stored.load()
    return average.filled(), average.core


def _fit(engine: Engine, target: Stored[Target], resume: bool, subject: Subject) -> Fit:
    fixed, mask = target.load()
    moving = shrunk_to(subject.image.load(), 2 * _COARSE_VOXELS)
    start = Transform.affine(subject.matrix) if resume else None
    found = engine(Pair(fixed, moving, start, mask, subject.load_mask(), quick=True))
    within = mask.voxels if mask is not None and mask.grid.same_as(fixed.grid) else None
    return similarity(fixed, moving, found, engine.config.metric, within), found.matrix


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
    grids, nearest, outlines = zip(*found, strict=True)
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
    return frame.cropped(frame.box_around(apply_matrix(frame.to_world, [low, high]), margin))


def _outline(middle: np.ndarray, subject: Subject) -> tuple[Grid, np.ndarray, np.ndarray]:
    """Give, in the common space, the scan's grid, its voxel nearest to `middle`, and points on its outline."""
    image, back = subject.image.load(), np.linalg.inv(subject.matrix)
    content = image.voxels > 0
    z, y = np.nonzero(content.any(2))
    ends = content.argmax(2)[z, y], content.shape[2] - 1 - content[..., ::-1].argmax(2)[z, y]
    points = apply_matrix(back @ image.grid.to_world, np.concatenate([np.stack([z, y, x], 1) for x in ends]))
    turned = replace(image.grid, axes=nearest_rotation(back[:3, :3]) @ image.grid.axes).reordered()
    directions = np.indices((5, 5, 5)).reshape(3, -1) - 2
    nearest = np.round(apply_matrix(image.grid.to_index @ subject.matrix, middle))
    return turned, apply_matrix(back @ image.grid.to_world, nearest), points[np.unique((points @ directions).argmax(0))]


def _placed(subjects: list[Subject], fits: list[Fit]) -> list[Subject]:
    return [replace(subject, matrix=matrix) for subject, (_, matrix) in zip(subjects, fits, strict=True)]


def _loaded(results: list[Stored]) -> list:
    return [result.load() for result in results]
