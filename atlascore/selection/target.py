"""Method target: the atlas on one subject, chosen as the least biased or named by the user (Park et al. 2005)."""

import difflib
from functools import partial

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.geometry import Grid, Transform
from atlascore.registration.engines import Engine
from atlascore.selection.ranking import REFERENCE, check_selectable, description, select_target
from atlascore.selection.sections import selection_sections
from atlascore.tasks import Runner
from atlascore.templates.cohort import Alignment, Cohort, Subject


def check(ids: list[str], engine: Engine, config: Config) -> None:
    """Refuse a named target that is not in the cohort, or a choice that cannot be made."""
    if (name := config.selection.target) is None:
        check_selectable(len(ids), engine)
    elif name not in ids:
        similar = difflib.get_close_matches(name, ids, 3, 0.3) or ids[:3]
        raise InputError(
            f"Setting selection.target is {name!r}, but the cohort has no such subject.\n"
            f"Give a subject's id, such as {', '.join(similar)}, or leave the setting out to have a target chosen."
        )


def align(cohort: Cohort, engine: Engine, runner: Runner, config: Config) -> Alignment:
    """Bring every subject onto the target, as its affine map places it in the common space."""
    if config.selection.target is not None:
        return _on_named(config.selection.target, cohort, engine, runner)
    selection, distances = select_target(cohort, engine, runner, config, share=0.7, keep_transforms=True)
    target = selection.order[0]
    runner.note(f"The target is {cohort.ids[target]}.")
    return Alignment(
        distances.onto(target, cohort, runner),
        f"{description(selection, config)} The atlas was built on that subject, from the same registrations.",
        [REFERENCE],
        selection_sections(selection),
        recentre=False,
        flags=selection.flags,
    )


def _on_named(name: str, cohort: Cohort, engine: Engine, runner: Runner) -> Alignment:
    runner.expect("Registering to the target", 0.7, len(cohort.subjects))
    task = partial(_register, engine, cohort.grid, cohort.subjects[cohort.ids.index(name)])
    return Alignment(
        runner.map("Registering to the target", task, cohort.subjects),
        f"Every scan was registered to {name}, which the user had named as the target.",
        recentre=False,
    )


def _register(engine: Engine, grid: Grid, target: Subject, subject: Subject) -> Transform:
    return subject.affine if subject.id == target.id else engine(subject.paired(*target.on(grid), subject.affine))
