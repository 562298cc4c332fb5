"""Method composition: segment, register and model a cohort at once (Petrović et al. 2007)."""

from dataclasses import replace
from functools import partial

import numpy as np

from atlascore.composition.intensity import Mixture
from atlascore.composition.model import Composition, Member, change, reconstruction
from atlascore.composition.poses import settle
from atlascore.composition.results import results
from atlascore.composition.tissues import Tissues
from atlascore.config import Config
from atlascore.errors import Failure, InputError
from atlascore.geometry import Grid, Transform
from atlascore.registration.engines import Engine
from atlascore.tasks import Held, Runner, all_sound
from atlascore.templates.averaging import recentre
from atlascore.templates.cohort import Alignment, Cohort, Subject
from atlascore.templates.repairs import note_repairs
from atlascore.wording import counted

_ROUNDS = {"fast": 3, "default": 5, "best": 8}
_SKETCH_VOXELS = 200_000
_PROJECTION_STIFFNESS = 1.6
"""A radiograph lays ribs over organs, and following them too closely drags the organs apart."""


def align(cohort: Cohort, engine: Engine, runner: Runner, config: Config) -> Alignment:
    """Fit each subject's tissues, average them, and register each subject to that average in its own intensities."""
    limit, sketch_grid = config.composition.rounds or _ROUNDS[config.preset], _sketch_grid(cohort.grid)
    if config.composition.model == "absorption":
        stiffer = min(_PROJECTION_STIFFNESS * engine.config.diffeo.field_sigma, 5)
        engine = Engine(engine.config.updated({"diffeo.field_sigma": stiffer}))
    runner.expect("Segmenting", 0.08, 4 * len(cohort.subjects))
    members, flags = _segmented(cohort.subjects, runner, config)
    members, cohort, pulled = settle(members, cohort, sketch_grid, runner, config)
    flags |= {id_: f"{flags.get(id_, '')} {_PULLED_BACK}".strip() for id_ in pulled}
    members, sketch = _refitted(members, sketch_grid, runner, "Start")

    changes: list[float] = []
    for number in range(1, limit + 1):
        name = f"Round {number}"
        last = number == limit or (bool(changes) and changes[-1] < config.composition.tolerance)
        runner.expect(name, 0.58 * (3 if last else 1) / (limit + 2), 7 * len(members))
        composition = Composition.of(members, cohort.grid, runner, f"{name}: composing")
        found = runner.map(f"{name}: registering", partial(_register, engine, composition, not last), members)
        if last:
            note_repairs(runner, f"{name}: counting repaired folds", engine, found)
        transforms = recentre(runner, f"{name}: shape", cohort, found)
        runner.discard([composition.sums, *found, *(member.transform for member in members)])
        members = [replace(member, transform=moved) for member, moved in zip(members, transforms, strict=True)]
        previous, (members, sketch) = sketch, _refitted(members, sketch_grid, runner, name)
        changes.append(change(previous.mean(), sketch.mean()))
        if last:
            break

    converged = min(changes) < config.composition.tolerance
    if not converged:
        runner.note(_NOT_CONVERGED.format(rounds=limit, change=min(changes)))
    runner.expect("Mapping tissues", 0.04, 5 * len(members))
    sections, maps = results(members, Composition.of(members, cohort.grid, runner, "Composing"), changes, runner)
    transforms = [member.transform for member in members]
    return Alignment(
        transforms, _description(config, len(changes), converged), [_REFERENCE], sections, False, maps, flags
    )


def _sketch_grid(grid: Grid) -> Grid:
    """Give a grid just fine enough for histograms and for comparing where tissues lie."""
    return grid.coarsened(int(np.ceil((grid.size / _SKETCH_VOXELS) ** (1 / grid.ndim))))


def _segmented(subjects: list[Subject], runner: Runner, config: Config) -> tuple[list[Member], dict[str, str]]:
    """Fit every scan's intensity model, and flag the scans that show too few tissues."""
    fits = all_sound(runner.map("Fitting intensity models", partial(_fit, config), subjects))
    members = [Member(subject, Held(subject.affine), Held(fit)) for subject, fit in zip(subjects, fits, strict=True)]
    warning = _TOO_FEW.format(tissues=config.composition.tissues)
    return members, {member.subject.id: warning for member in members if member.tissues.load().too_few}


def _fit(config: Config, subject: Subject) -> Tissues | Failure:
    try:
        return Tissues.of(subject, config.composition)
    except InputError as error:
        return Failure(str(error))


def _refitted(members: list[Member], grid: Grid, runner: Runner, name: str) -> tuple[list[Member], Composition]:
    """Fit the intensity models in the reference frame, and match their tissues to the others' (steps 1 to 3)."""
    sketch = Composition.of(members, grid, runner, f"{name}: sketching")
    known = [member.tissues.load() for member in members]
    shares = [tissues.model.shares[tissues.classes] for tissues in known if isinstance(tissues.model, Mixture)]
    usual = np.median(shares, axis=0) if shares else None
    fits = runner.map(f"{name}: segmenting", partial(_refit, sketch, usual), members)
    return [replace(member, tissues=fit) for member, fit in zip(members, fits, strict=True)], sketch


def _refit(sketch: Composition, shares: np.ndarray | None, member: Member) -> Tissues:
    place = member.subject, member.transform.load(), sketch.grid
    return member.tissues.load().matched(*place, sketch.mean(without=member)).refitted(*place, shares)


def _register(engine: Engine, composition: Composition, quick: bool, member: Member) -> Transform:
    """Register a subject to the others' composition, drawn in its own intensities (steps 5 and 6)."""
    others = composition.mean(without=member)
    fixed = reconstruction(others, member.tissues.load(), composition.grid)
    return engine(member.subject.paired(fixed, others.covered, member.transform.load(), quick=quick))


def _description(config: Config, rounds: int, converged: bool) -> str:
    settings = config.composition
    model = "a two-class absorption model"
    if settings.model == "gaussian":
        model = f"{settings.tissues} Gaussian tissues and their partial-volume mixtures"
    return (
        f"Each scan's histogram was described by {model}. In {counted(rounds, 'round')}, each scan was "
        "registered to the other scans' mean tissue fractions, drawn in its own intensities, and the reference frame "
        "was moved to the mean shape (Petrović et al. 2007). "
        + ("The composition converged." if converged else "The rounds ended at their limit, before convergence.")
    )


_TOO_FEW = (
    "Its histogram shows fewer than {tissues} distinct tissues, so its tissue maps and volumes are uncertain. "
    "If most scans are like this, use method mean, or fewer composition.tissues if there are more than two."
)
_NOT_CONVERGED = (
    "The composition had not converged by round {rounds}: the smallest change of a round was {change:.1%}. "
    "Raise composition.rounds to go on."
)
_PULLED_BACK = "Its affine fit strayed from the group's and was pulled back. Check its alignment."
_REFERENCE = (
    "Petrović V, Cootes T, Twining C, Mills A, Taylor C (2007). Automated analysis of deformable structure in groups "
    "of images. Proceedings of the British Machine Vision Conference."
)
