"""Registering a subject to a template that it had no part in."""

from atlascore.config import Config
from atlascore.geometry import Image, LabelMap, Transform
from atlascore.registration.engines import Engine
from atlascore.registration.metrics import fit_of
from atlascore.tasks import Held, Stored
from atlascore.templates.averaging import Average
from atlascore.templates.cohort import Subject
from atlascore.templates.mean import sharpened_target

Template = Stored[tuple[Image, LabelMap]]
"""The prepared template and its core."""

_DOUBTFUL = 0.9  # Of the usual fit. A deformable engine gets even an upside-down head to 0.8 of it.


def join(template: Template, usual_fit: float, metric: str, config: Config, subject: Subject) -> Transform:
    """Give the map from the template to the subject. After a doubtful fit by `metric`, try every quarter turn."""
    mean, core = template.load()
    fixed, _ = sharpened_target(Held(Average(mean, core.voxels)))  # As the atlas's own subjects saw it.
    pair = subject.paired(fixed, core.voxels, None)
    found = Engine(config)(pair)
    fit = fit_to(template, metric, subject, found)
    if fit >= _DOUBTFUL * usual_fit or config.affine.search == "wide":
        return found
    again = Engine(config.updated({"affine.search": "wide"}))(pair)
    return again if fit_to(template, metric, subject, again) > fit else found


def fit_to(template: Template, metric: str, subject: Subject, transform: Transform) -> float:
    """Give a subject's similarity to the template, where its scan reaches."""
    fixed, core = template.load()
    warped, covered = subject.on(fixed.grid, transform)
    return fit_of(fixed, warped, core.voxels > 0, covered, metric)[0]
