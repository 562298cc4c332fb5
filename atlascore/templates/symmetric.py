"""A space that is its own mirror image, about the middle of its grid from left to right.

A subject's mirror image is the same scan, reached through the reflection. So it joins every average as it is, and
needs no registration of its own: on a symmetric template, that would be the mirror image of the subject's.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.geometry import Field, Grid, Image, LabelMap, Transform, resample, resample_labels
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.image import Layer, bounding_box
from atlascore.geometry.pose import about, nearest_rotation
from atlascore.registration.engines import Engine
from atlascore.registration.metrics import similarity
from atlascore.registration.onwards import field_grid
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import shrunk_to
from atlascore.registration.starts import mass
from atlascore.tasks import Deferred, Held, Runner, Stored
from atlascore.templates.averaging import Average, mean_image, recentre
from atlascore.templates.cohort import Alignment, Cohort
from atlascore.templates.mean import register_to_target, sharpened_target

_ROUNDS = 2
_WORKING_VOXELS = 400_000
_LEAST_FIT = 0.25
_MARGIN = 3  # Voxels.


def check_symmetric(config: Config) -> None:
    """Refuse a method whose space cannot move."""
    if config.template.symmetric and config.method in ("target", "composition"):
        raise InputError(
            f"Setting template.symmetric changes the template's shape, which method {config.method} keeps fixed. "
            "Choose method mean, tree or absorb."
        )


def made_symmetric(cohort: Cohort, alignment: Alignment, runner: Runner, config: Config) -> tuple[Cohort, Alignment]:
    """Centre the space on the cohort's midplane, and go on in rounds of method mean."""
    count = len(cohort.subjects)
    runner.expect("Making the template symmetric", 0.3, (1 + 7 * _ROUNDS) * count)
    average = mean_image(runner, "Symmetry: averaging", cohort.grid, cohort.subjects, alignment.transforms)
    pose, grid, fit = runner.keep("Symmetry: finding the midplane", partial(_midplane, average)).load()
    if fit < _LEAST_FIT:
        runner.note(
            f"The cohort's mean is unlike its own mirror image: their fit is {fit:.2f}. A symmetric template suits "
            "only an anatomy that has a left and a right half. Check the result, and the scans' orientation.",
            warning=True,
        )
    cohort = replace(cohort, grid=grid)
    first = runner.keep("Symmetry: meeting the mirror image", partial(_halfway, average, pose, grid, Engine(config)))
    transforms = runner.map("Symmetry: moving", partial(_seen_through, first, grid), alignment.transforms)
    for number in range(1, _ROUNDS + 1):
        name = f"Symmetry, round {number} of {_ROUNDS}"
        centred = recentred(runner, f"{name}: shape", cohort, transforms, symmetric=True)
        both, mirrored = _doubled(cohort, centred)
        average = mean_image(runner, f"{name}: averaging", grid, both.subjects, mirrored)
        target = runner.keep(f"{name}: sharpening", partial(sharpened_target, average))
        task = partial(register_to_target, Engine(config), target, number < _ROUNDS)
        found = runner.map(f"{name}: registering", task, list(zip(cohort.subjects, centred, strict=True)))
        runner.discard([average, target, *transforms, *centred])
        transforms = found
    said = f" In {_ROUNDS} further rounds, the template was made symmetric from the subjects and their mirror images."
    return cohort, replace(alignment, transforms=transforms, description=alignment.description + said)


def recentred(
    runner: Runner, stage: str, cohort: Cohort, transforms: list[Stored[Transform]], *, symmetric: bool
) -> list[Stored[Transform]]:
    """Move the space to the mean shape of the subjects and, if `symmetric`, of their mirror images."""
    moved = recentre(runner, stage, *(_doubled(cohort, transforms) if symmetric else (cohort, transforms)))
    runner.discard(moved[len(transforms) :])
    return moved[: len(transforms)]


def _doubled(cohort: Cohort, transforms: list[Stored[Transform]]) -> tuple[Cohort, list[Stored[Transform]]]:
    """List the subjects' mirror images after them."""
    count, mirror = len(cohort.subjects), Held(Transform.affine(reflection(cohort.grid)))
    both = replace(cohort, subjects=2 * cohort.subjects, strays=cohort.strays + tuple(n + count for n in cohort.strays))
    return both, [*transforms, *(Deferred(partial(_seen_through, mirror, None, own)) for own in transforms)]


def reflection(grid: Grid) -> np.ndarray:
    """Give the matrix that reverses a grid's columns."""
    return about(np.eye(3) - 2 * np.outer(grid.axes[:, 2], grid.axes[:, 2]), grid.centre, grid.centre)


def flipped(image: Image) -> Image:
    """Give the mirror image, with its channels."""
    layers = {name: Layer(np.flip(own.voxels, -1), np.flip(own.known, -1)) for name, own in image.channels.items()}
    return Image(image.grid, np.flip(image.voxels, -1), layers)


def _exchanged(labels: LabelMap, partners: Mapping[int, int]) -> LabelMap:
    """Give each label its partner's value. One without a partner is dropped."""
    values = np.array([0, *labels.counts()])
    table = np.array([partners.get(value, 0) for value in values.tolist()], np.uint32)
    return LabelMap(labels.grid, table[np.searchsorted(values, labels.voxels)])


def mirrored_labels(labels: LabelMap, partners: Mapping[int, int]) -> LabelMap:
    """Give the labels of the mirror image. One without a partner stays where it is."""
    alone = ~np.isin(labels.voxels, [0, *partners])
    return LabelMap(labels.grid, np.where(alone, labels.voxels, np.flip(_exchanged(labels, partners).voxels, -1)))


def untied(labels: LabelMap, partners: Mapping[int, int]) -> LabelMap:
    """Let ties among symmetric votes fall alike on both sides."""
    mirrored, paired = mirrored_labels(labels, partners).voxels, np.isin(labels.voxels, [0, *partners])
    second = np.arange(labels.grid.shape[2]) >= labels.grid.shape[2] / 2
    return LabelMap(labels.grid, np.where(second & np.flip(paired, -1), mirrored, labels.voxels))


def evened(grid: Grid, around: Grid) -> Grid:
    """Give a grid more columns on one side, so that its middle is that of `around`, which has the same lattice."""
    middle = apply_matrix(grid.to_index, around.centre)[2]
    extra = round(2 * middle) - (grid.shape[2] - 1)
    return grid.cropped((*(slice(0, n) for n in grid.shape[:2]), slice(min(extra, 0), grid.shape[2] + max(extra, 0))))


def _seen_through(first: Stored[Transform], grid: Grid | None, stored: Stored[Transform]) -> Transform:
    """Chain two transforms, with the field in the fixed space: on the second's nodes, or on such over `grid`."""
    own = stored.load()
    if own.field is None:
        return Transform.affine(own.matrix @ first.load().matrix)
    nodes = own.field.grid if grid is None else own.field.grid.cropped(own.field.grid.box_around(grid.corners()))
    moved = first.load().then(own, nodes)
    return Transform.deformable(moved.matrix, moved.field_on(nodes).unfolded())


def _halfway(stored: Stored[Average], pose: np.ndarray, grid: Grid, engine: Engine) -> Transform:
    """Bend the posed mean halfway to its mirror image. Merely averaging the two would double every lopsided edge."""
    if not engine.deformable:
        return Transform.affine(pose)
    average = stored.load()
    image = resample(average.filled(), grid, Transform.affine(pose))
    core = resample_labels(average.core, grid, Transform.affine(pose), linear=False).voxels
    both = LabelMap(grid, core & np.flip(core, -1))
    field = engine(Pair(flipped(image), image, Transform.identity(), both, quick=True)).field_on(
        field_grid(grid), np.eye(4)
    )
    return Transform.deformable(pose, Field(field.grid, field.shifts / 2))


def _midplane(stored: Stored[Average]) -> tuple[np.ndarray, Grid, float]:
    """Give a rigid map that lays the middle of a new grid on the mean's midplane, that grid, and the halves' fit."""
    average = stored.load()
    whole, core = replace(average.filled(), channels={}), average.core
    grid, mirror, across = whole.grid, reflection(whole.grid), whole.grid.axes[:, 2]
    fixed, moving = shrunk_to(whole, _WORKING_VOXELS), shrunk_to(flipped(whole), _WORKING_VOXELS)
    centre = mass(fixed)[0]
    start = Transform.affine(about(np.eye(3), centre, apply_matrix(mirror, centre)))
    pair, engine = (
        Pair(fixed, moving, start, core, LabelMap(grid, np.flip(core.voxels, -1))),
        Engine(Config(engine="rigid")),
    )
    planes = list[tuple[float, np.ndarray, np.ndarray]]()
    for found in (engine(pair), engine(replace(pair, start=None))):
        own = mirror @ found.matrix
        normal = np.linalg.eigh(own[:3, :3] + own[:3, :3].T)[1][:, 0]
        if not planes or abs(normal @ across) > np.sqrt(0.5):  # Any other plane parts front from back.
            planes.append((similarity(fixed, moving, found), normal, (centre + apply_matrix(own, centre)) / 2))
    fit, normal, point = max(planes, key=lambda plane: plane[0])
    halfway = across + np.copysign(1, normal @ across) * normal
    turn = nearest_rotation((np.eye(3) - 2 * np.outer(halfway, halfway) / (halfway @ halfway)) @ mirror[:3, :3])

    # With an even number of columns, no voxel lies on the midplane, where left and right would tie.
    grid = grid.cropped(tuple(slice(0, n + n % 2 * (axis == 2)) for axis, n in enumerate(grid.shape)))
    pose = about(turn, point - across * ((point - grid.centre) @ across), point)
    content = whole.grid.cropped(bounding_box((whole.voxels > 0.05) & (core.voxels > 0), _MARGIN)).corners()
    columns = grid.box_around(np.r_[grid.corners(), apply_matrix(np.linalg.inv(pose), content)])[2]
    return pose, evened(grid.cropped((*(slice(0, n) for n in grid.shape[:2]), columns)), grid), fit
