"""Method mean: register to the template, move it to the mean shape, average, and repeat (Guimond et al. 2000)."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from atlascore.config import Config
from atlascore.findings import Chart, Section, Series
from atlascore.geometry import Transform
from atlascore.registration.engines import Engine
from atlascore.tasks import Held, Runner, Stored
from atlascore.templates.averaging import Average, Target, mean_image, recentre
from atlascore.templates.cohort import Alignment, Cohort, Subject


class _Effort(NamedTuple):
    most_rough: int
    detailed: int


_EFFORTS = {"fast": _Effort(1, 1), "default": _Effort(24, 1), "best": _Effort(40, 2)}
_SETTLED, _SETTLED_SHARE = 1.5, 0.2
"""A change in percent of the intensity range, and as a share of the first, below which rough rounds may end."""
_SETTLED_GAIN = 0.05
_NO_SPREAD = 1e-3


@dataclass(frozen=True)
class Change:
    """What a round has done."""

    template: float
    """Root mean square change, in percent of the intensity range."""
    gain: float
    """The share by which the subjects' spread about the template has fallen."""


def align(cohort: Cohort, engine: Engine, runner: Runner, config: Config) -> Alignment:
    """Start from the affine mean, which favours no subject. Go on roughly until it settles, and then at full detail."""
    subjects, effort = cohort.subjects, _EFFORTS[config.preset]
    transforms: list[Stored[Transform]] = [Held(Transform.affine(subject.matrix)) for subject in subjects]
    runner.expect("First template", 0.02, len(subjects) + 1)
    average = mean_image(runner, "First template", cohort.grid, subjects)
    rounds, history, left = config.mean.rounds or effort.most_rough + effort.detailed, list[Change](), 0.68
    while True:
        number, name = len(history), f"Round {len(history) + 1}"
        quick, last = number < rounds - effort.detailed, number == rounds - 1
        share = left / (min(rounds - effort.detailed - number, 3) + 3 * effort.detailed if quick else rounds - number)
        left -= share
        runner.expect(name, share if last else 0.8 * share, len(subjects) + 1)
        target = runner.keep(f"{name}: sharpening", partial(sharpened_target, average))
        items = list(zip(subjects, transforms, strict=True))
        found = runner.map(f"{name}: registering", partial(register_to_target, engine, target, quick), items)
        runner.discard([target, *transforms])
        if last:
            runner.discard([average])
            return Alignment(found, _DESCRIPTION.format(rounds=rounds), [_REFERENCE], _convergence(history))
        runner.expect(name, 0.2 * share, 3 * len(subjects) + 3)
        transforms = recentre(runner, f"{name}: shape", cohort, found)
        previous, average = average, mean_image(runner, f"{name}: averaging", cohort.grid, subjects, transforms)
        history.append(runner.keep(f"{name}: change", partial(_change, previous, average)).load())
        runner.discard([previous, *found])
        if quick and config.mean.rounds is None and has_settled(history):
            rounds = len(history) + effort.detailed


def has_settled(history: list[Change]) -> bool:
    """Tell whether the last round has neither changed the template much, nor brought the subjects much closer to it."""
    if len(history) < 2:
        return False
    first, before, last = history[0].template, history[-2].template, history[-1].template
    return history[-1].gain < _SETTLED_GAIN and not max(_SETTLED, _SETTLED_SHARE * first) < last < before


def sharpened_target(stored: Stored[Average]) -> Target:
    """Give what subjects are registered to."""
    average = stored.load()
    return average.sharpened(), average.core


def register_to_target(
    engine: Engine, target: Stored[Target], quick: bool, item: tuple[Subject, Stored[Transform]]
) -> Transform:
    """Register a subject to a sharpened target, going on from its transform so far."""
    (subject, start), (template, core) = item, target.load()
    return engine(subject.paired(template, core.voxels, start.load(), quick=quick))


def _change(before: Stored[Average], after: Stored[Average]) -> Change:
    old, new = before.load(), after.load()
    both = (old.core.voxels & new.core.voxels) > 0
    change = 100 * np.sqrt(np.mean((new.image.voxels[both] - old.image.voxels[both]) ** 2, dtype=np.float64))
    return Change(float(change), (old.spread - new.spread) / max(old.spread, _NO_SPREAD))


def _convergence(history: list[Change]) -> list[Section]:
    if not history:
        return []
    series = Series("", [float(number + 1) for number in range(len(history))], [each.template for each in history])
    text = (
        "How much each round but the last changed the template, as a root mean square in percent of the intensity "
        "range. Unless mean.rounds fixes their number, rounds go on until the change is small."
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
