"""Method mean: register to the template, move it to the mean shape, average, and repeat (Guimond et al. 2000)."""

from functools import partial

import numpy as np

from atlascore.config import Config
from atlascore.findings import Chart, Section, Series
from atlascore.geometry import Image, LabelMap, Transform
from atlascore.registration.engines import Engine, Pair
from atlascore.tasks import Held, Runner, Stored
from atlascore.templates.averaging import Average, mean_image, recentre
from atlascore.templates.cohort import Alignment, Cohort, Subject

_ROUNDS = {"fast": 2, "default": 3, "best": 6}
_SHARPENING = 0.7
Target = tuple[Image, LabelMap]


def align(cohort: Cohort, engine: Engine, runner: Runner, config: Config) -> Alignment:
    """Start from the affine mean, which favours no subject. Only the last round, or two, works at full detail."""
    rounds, subjects = config.mean.rounds or _ROUNDS[config.preset], cohort.subjects
    transforms: list[Stored[Transform]] = [Held(Transform.affine(subject.matrix)) for subject in subjects]
    runner.expect("First template", 0.02, len(subjects) + 1)
    average = mean_image(runner, "First template", cohort.grid, subjects)
    quick = [number < rounds - (2 if config.preset == "best" else 1) for number in range(rounds)]
    costs = [1 if rough else 3 for rough in quick]
    history = []
    for number in range(rounds):
        name = f"Round {number + 1} of {rounds}"
        runner.expect(name, 0.6 * costs[number] / sum(costs), len(subjects) + 1)
        target = runner.keep(f"{name}: sharpening", partial(sharpened_target, average))
        items = list(zip(subjects, transforms, strict=True))
        found = runner.map(f"{name}: registering", partial(register_to_target, engine, target, quick[number]), items)
        runner.discard([target, *transforms])
        transforms = found
        if number < rounds - 1:
            runner.expect(name, 0.08 / (rounds - 1), 3 * len(subjects) + 3)
            transforms = recentre(runner, f"{name}: shape", cohort, found)
            previous, average = average, mean_image(runner, f"{name}: averaging", cohort.grid, subjects, transforms)
            history.append(runner.keep(f"{name}: change", partial(_change, previous, average)).load())
            runner.discard([previous, *found])
    return Alignment(transforms, _DESCRIPTION.format(rounds=rounds), [_REFERENCE], _convergence(history))


def sharpened_target(stored: Stored[Average]) -> Target:
    """Undo the blur of interpolating and averaging, which would otherwise grow from round to round."""
    average = stored.load()
    return average.filled().changed(_sharpened), average.core


def _sharpened(image: Image) -> np.ndarray:
    detail = image.voxels - image.smoothed(image.grid.finest).voxels
    return np.clip(image.voxels + _SHARPENING * detail, 0, 1.25)


def register_to_target(
    engine: Engine, target: Stored[Target], quick: bool, item: tuple[Subject, Stored[Transform]]
) -> Transform:
    """Register a subject to a sharpened target, going on from its transform so far."""
    (subject, start), (template, core) = item, target.load()
    return engine(Pair(template, subject.image.load(), start.load(), core, subject.load_mask(), quick))


def _change(before: Stored[Average], after: Stored[Average]) -> float:
    old, new = before.load(), after.load()
    both = (old.core.voxels & new.core.voxels) > 0
    return float(100 * np.sqrt(np.mean((new.image.voxels[both] - old.image.voxels[both]) ** 2, dtype=np.float64)))


def _convergence(history: list[float]) -> list[Section]:
    if not history:
        return []
    series = Series("", [float(number + 1) for number in range(len(history))], history)
    text = (
        "How much each round but the last changed the template, as a root mean square in percent of the intensity "
        "range. If the last change is not much smaller than the first, raise mean.rounds."
    )
    return [Section("Convergence", text, [Chart("Change of the template", "Round", "Change (%)", [series])])]


_DESCRIPTION = (
    "An unbiased template was built in {rounds} rounds of registration, shape update and coverage-weighted averaging "
    "(Guimond et al. 2000), starting from the affine mean and sharpening the template between rounds."
)
_REFERENCE = (
    "Guimond A, Meunier J, Thirion J-P (2000). Average brain models: a convergence study. "
    "Computer Vision and Image Understanding 77(2), 192-210."
)
