"""The last rounds of method absorb, which add the detail that the graph's rough registrations have left."""

from dataclasses import replace
from functools import partial

import numpy as np

from atlascore.bundling.group import Group
from atlascore.geometry import Transform
from atlascore.registration.engines import Engine
from atlascore.registration.onwards import continued, field_grid, start_applied
from atlascore.tasks import Stored
from atlascore.templates.averaging import mean_image, recentre
from atlascore.templates.cohort import Aligned
from atlascore.templates.mean import Target, sharpened_target

_STIFFNESS = 2


def without_detail(engine: Engine) -> Engine:
    """Give the engine for moves that refinements will follow.

    Those keep all that the moves did, and chance likenesses of detail between neighbours would add up over the moves.
    """
    sigma = min(_STIFFNESS * engine.config.diffeo.field_sigma, 5)
    return replace(engine, config=engine.config.updated({"diffeo.field_sigma": sigma}))


def refine_on_mean(group: Group, engine: Engine, rounds: int, share: float) -> None:
    """Register every scan, as the graph has left it, to the group's mean, which is sharp by now."""
    cohort, runner = group.cohort, group.runner
    for number in range(1, rounds + 1):
        stage = f"Refinement {number} of {rounds}"
        runner.expect(stage, share / rounds, 5 * len(cohort.subjects) + 5)
        centred = recentre(runner, f"{stage}: shape", cohort, group.transforms)
        average = mean_image(runner, f"{stage}: averaging", cohort.grid, cohort.subjects, centred)
        target = runner.keep(f"{stage}: sharpening", partial(sharpened_target, average))
        items = list(zip(cohort.subjects, centred, strict=True))
        found = runner.map(f"{stage}: registering", partial(_refined, engine, target), items)
        runner.discard([average, target, *centred])
        group.registrations += len(found)
        group.update(stage, dict(enumerate(found)))


def _refined(engine: Engine, target: Stored[Target], aligned: Aligned) -> Transform:
    """Register the warped scan from rest, and compose. An engine would smooth a start away as if it were its own."""
    (template, core), subject, start = target.load(), aligned[0], aligned[1].load()
    found = engine(replace(start_applied(subject.paired(template, core.voxels, start)), start=Transform.identity()))
    step = found.field_on(field_grid(template.grid), np.eye(4)).unfolded()
    return replace(continued(start, step, template.grid), repaired_folds=found.repaired_folds)
