"""Registering a subject to a template that it had no part in."""

from dataclasses import dataclass, replace

from atlascore.config import Config
from atlascore.evaluation.doubts import Signs, doubts, remarks
from atlascore.geometry import LabelMap, Transform
from atlascore.registration.engines import Engine
from atlascore.registration.metrics import fit_of
from atlascore.tasks import Held, Stored
from atlascore.templates.averaging import Average, Target
from atlascore.templates.cohort import Subject

Template = Stored[Target]
"""The prepared template and its core."""

_NAMES = "the template", "the scan"


@dataclass(frozen=True)
class Newcomer:
    """A subject that has been registered to a template."""

    transform: Transform
    """From points of the template to points of the subject."""
    mask: LabelMap | None
    """What counts of the subject: its own mask, less whatever it or the template was stripped of."""
    stripped: bool
    """Whether the template lacks something that the subject shows."""
    unlike: bool
    notes: list[str]
    flags: list[str]

    def seen(self, subject: Subject) -> Subject:
        """Give the subject as further registrations to the atlas should take it."""
        return replace(subject, mask=None if self.mask is None else Held(self.mask), unlike=self.unlike)


def join(template: Template, config: Config, subject: Subject, start: Transform | None = None) -> Newcomer:
    """Place a subject on the template, and register it. From a `start`, that is done quickly and unchecked."""
    mean, core = template.load()
    fixed = Average(mean, core.voxels).sharpened()  # As the atlas's own subjects saw it.
    engine, pair = Engine(config), subject.paired(fixed, core.voxels, start)
    if start is not None:
        return Newcomer(engine(replace(pair, quick=True)), pair.moving_mask, False, subject.unlike, [], [])
    placement = engine.place(pair)
    transform = engine(placed := placement.on(pair))
    flags = doubts(Signs.of(placed, placement, transform), _NAMES, config, startable=False)
    mask, stripped = placement.moving_mask(pair, transform), placement.stripped == "fixed"
    return Newcomer(transform, mask, stripped, placement.unlike, remarks(placement, _NAMES), flags)


def fit_to(template: Template, metric: str, subject: Subject, transform: Transform) -> float:
    """Give a subject's similarity to the template, where its scan reaches."""
    fixed, core = template.load()
    warped, covered = subject.on(fixed.grid, transform)
    return fit_of(fixed, warped, core.voxels > 0, covered, metric, unlike=subject.unlike)[0]
