"""Aligning a cohort by its labels and intensities together, after a method has aligned it blind to the labels."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from atlascore.config import Config
from atlascore.evaluation.overlap import mean_dice, outline_gap
from atlascore.geometry import Field, Grid, Image, LabelMap, Transform, resample_labels
from atlascore.geometry.grid import Box, apply_matrix
from atlascore.geometry.image import bounding_box
from atlascore.guidance.drawings import Shades, channels, drawn, mean_drawn, shades_of
from atlascore.guidance.focus import focus_of
from atlascore.guidance.gathering import Whereabouts, gathered
from atlascore.registration.engines import Engine
from atlascore.registration.pairs import Channel, Pair
from atlascore.tasks import Held, Runner, Stored
from atlascore.templates.averaging import Average, mean_image
from atlascore.templates.cohort import Cohort, Subject
from atlascore.templates.mean import sharpened_target
from atlascore.templates.probabilities import Votes

ROUNDS = 2
_FIRST_STEPS, _LAST_STEPS = [16, 14, 4], [7, 4]
"""Of the two rounds, for a subject whose outlines are close already. The first is quick, and takes half as many."""
_CLOSE = 0.6  # Voxels.
_ROOM = 4  # Voxels around the block.
_WELL_PLACED, _LOST, _FAR_BETTER = 0.65, 0.5, 0.1  # Dice with the most probable labels.
_LABEL_WEIGHT = 1.0  # Of a voxel's drawings against its intensity.


@dataclass(frozen=True)
class Labelled:
    """A subject with its labels, in its own space, and its transform so far."""

    subject: Subject
    labels: Stored[LabelMap] | None
    transform: Stored[Transform]


@dataclass(frozen=True)
class Goal:
    """What subjects are aligned to, on a block of the template around its focus."""

    image: Image
    """The template, sharpened."""
    focus: LabelMap
    votes: Votes
    labels: LabelMap
    """The most probable."""
    whole: Image
    """The template beyond the block too."""
    core: LabelMap

    @classmethod
    def of(cls, average: Stored[Average], votes: Votes) -> "Goal":
        """Cut the block out of an average and of the votes, which share a grid."""
        (image, core), labels = sharpened_target(average), votes.most_probable()[0]
        if not labels.voxels.any():  # The subjects agree nowhere yet.
            labels.voxels.reshape(-1)[votes.voxel] = votes.label
        focus = focus_of(labels, LabelMap(core.grid, core.voxels | (labels.voxels > 0)))
        box = bounding_box(focus.voxels > 0, 2)
        return cls(image.cropped(box), focus.cropped(box), _cropped(votes, box), labels.cropped(box), image, core)


def guide(
    cohort: Cohort,
    labels: Sequence[Stored[LabelMap] | None],
    transforms: list[Stored[Transform]],
    runner: Runner,
    config: Config,
) -> list[Stored[Transform]]:
    """Go on from `transforms`, in rounds of averaging and registering. Only the focus changes."""
    items = list(map(Labelled, cohort.subjects, labels, transforms))
    found = [own.load() for own in runner.map("Finding the structures", _whereabouts, items)]
    usual = Whereabouts.usual([own for own in found if own.centres] or found)
    blind = list(zip(transforms, found, strict=True))
    transforms = runner.map("Gathering the structures", partial(_gathered, usual), blind)
    runner.discard(transform for transform, _ in blind)
    for number in range(1, ROUNDS + 1):
        name = f"Aligning by labels, round {number} of {ROUNDS}"
        items = list(map(Labelled, cohort.subjects, labels, transforms))
        average = mean_image(runner, f"{name}: averaging", cohort.grid, cohort.subjects, transforms)
        warped = runner.map(
            f"{name}: carrying", partial(_on_template, cohort.grid), [item for item in items if item.labels]
        )
        goal = runner.keep(f"{name}: counting", partial(_goal, average, warped))
        transforms = runner.map(f"{name}: registering", partial(align_to, goal, config, quick=number < ROUNDS), items)
        runner.discard([average, *warped, goal, *(item.transform for item in items)])
    return transforms


def align_newcomer(goal: Stored[Goal], config: Config, item: Labelled) -> Transform:
    """Take one subject through both rounds, towards a goal that stays as it is."""
    return align_to(goal, config, replace(item, transform=Held(align_to(goal, config, item, quick=True))))


def align_to(stored: Stored[Goal], config: Config, item: Labelled, *, quick: bool = False) -> Transform:
    """Deform a subject further in the focus: by its intensities, and by those labels that both it and the goal have."""
    goal, start, labels = stored.load(), item.transform.load(), item.labels and item.labels.load()
    grid, more = goal.image.grid, tuple[Channel, ...]()
    if labels and (shared := set(labels.counts()) & set(goal.labels.counts())):
        shades = shades_of(shared)
        fixed = mean_drawn(goal.votes, shades)
        if (anew := _better_start(goal, labels, shades, start)) is not None:
            weight = _LABEL_WEIGHT * np.count_nonzero(goal.focus.voxels) / np.count_nonzero(goal.core.voxels)
            pair = item.subject.paired(goal.whole, goal.core.voxels, anew, quick=True)
            start = Engine(config)(replace(pair, channels=channels(fixed, drawn(labels, shades), weight)))
        carried = resample_labels(labels, grid.padded(_ROOM), start)
        more = channels(fixed, drawn(carried, shades), _LABEL_WEIGHT)
        wrong = resample_labels(carried, grid, linear=False).voxels != goal.labels.voxels
        if outline_gap(wrong, goal.labels.voxels, grid) < _CLOSE * grid.finest and not config.diffeo.iterations:
            config = config.updated({"diffeo.iterations": _FIRST_STEPS if quick else _LAST_STEPS})
    image = item.subject.on(grid.padded(_ROOM), start)[0]
    seen = goal.focus.voxels * item.subject.on(grid, start)[1]
    # From a start with a field, the engine works on its finest levels only.
    still = Transform.identity() if quick else Transform.of(Field.zero(grid.coarsened(4)))
    pair = Pair(goal.image, image, still, LabelMap(grid, seen), quick=quick, channels=more)
    if not seen.any() or (field := Engine(config)(pair).field) is None:
        return start
    moved = Transform.of(field.sealed()).then(start, _nodes(start, field.grid))
    return replace(moved, field=moved.field and moved.field.unfolded(), backward=None)


def _nodes(start: Transform, other: Grid) -> Grid | None:
    """Give the nodes of the start's field, and more of them where those do not reach over `other`."""
    if start.field is None:
        return None
    own = start.field.grid
    return own.cropped(own.box_around(np.r_[own.corners(), other.corners()]))


def _better_start(goal: Goal, labels: LabelMap, shades: Shades, start: Transform) -> Transform | None:
    """Give a pose that fits the labels far better than `start`: no deformation finds what that has missed."""

    def overlap(transform: Transform) -> float:
        return mean_dice(resample_labels(labels, goal.labels.grid, transform, linear=False), goal.labels, shades)

    if (so_far := overlap(start)) >= _WELL_PLACED:
        return None
    own = labels.cropped(bounding_box(labels.voxels > 0, _ROOM))
    fixed, moving = _merged(drawn(goal.labels, shades)), _merged(drawn(own, shades))
    matrix = start.matrix.copy()
    matrix[:3, 3] = _centre(moving) - matrix[:3, :3] @ _centre(fixed)
    engine = Engine(Config(engine="rigid").updated({"affine.search": "wide"}))
    found = engine(Pair(fixed, moving, Transform.affine(matrix), quick=True))
    if max(so_far, overlap(found)) < _LOST and overlap(anew := engine(Pair(fixed, moving, quick=True))) > _LOST:
        found = anew
    return found if overlap(found) > so_far + _FAR_BETTER else None


def _merged(drawings: list[Image]) -> Image:
    return Image(drawings[0].grid, np.sum([image.voxels / (1 + n) for n, image in enumerate(drawings)], 0))


def _centre(image: Image) -> np.ndarray:
    profiles = [image.voxels.sum(axes, np.float64) for axes in ((1, 2), (0, 2), (0, 1))]
    return apply_matrix(image.grid.to_world, [np.average(np.arange(len(each)), weights=each) for each in profiles])


def _whereabouts(item: Labelled) -> Whereabouts:
    return Whereabouts.of(item.labels.load(), item.transform.load()) if item.labels else Whereabouts({}, 0)


def _gathered(usual: Whereabouts, item: tuple[Stored[Transform], Whereabouts]) -> Transform:
    return gathered(item[0].load(), item[1], usual)


def _on_template(grid: Grid, item: Labelled) -> tuple[LabelMap, np.ndarray]:
    assert item.labels is not None
    transform = item.transform.load()
    return resample_labels(item.labels.load(), grid, transform), item.subject.on(grid, transform)[1]


def _goal(average: Stored[Average], warped: list[Stored[tuple[LabelMap, np.ndarray]]]) -> Goal:
    return Goal.of(average, Votes.none(average.load().image.grid).plus(stored.load() for stored in warped))


def _cropped(votes: Votes, box: Box) -> Votes:
    grid = votes.grid.cropped(box)
    indices = np.column_stack(np.unravel_index(votes.voxel, votes.grid.shape)) - [part.start for part in box]
    kept = ((indices >= 0) & (indices < grid.shape)).all(1)
    voxel = np.ravel_multi_index(tuple(indices[kept].T), grid.shape)
    return Votes(grid, voxel, votes.label[kept], votes.count[kept], votes.voters[box].copy())
