"""The region that matters, and the second placing of a scan on it."""

from dataclasses import replace
from functools import partial

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Image, LabelMap, Transform
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.image import bounding_box
from atlascore.kernels import filters
from atlascore.registration.engines import Engine
from atlascore.tasks import Held
from atlascore.templates.averaging import Average
from atlascore.templates.cohort import Subject
from atlascore.templates.newcomers import Template, fit_to

_MARGIN = 0.4  # Of the radius of a ball with the structures' volume.
_LEAST_MARGIN = 6  # Voxels of the finest axis.
_NEARLY_ALL = 0.4
_AGREEING = 1.5  # Voxels.
_CONVINCING = 0.4  # A fit.


def focus_of(labels: LabelMap, core: LabelMap) -> LabelMap:
    """Mark the template's most probable structures and a margin around them, within its core."""
    grid, inside = labels.grid, labels.voxels > 0
    volume = np.count_nonzero(inside) * grid.voxel_volume
    radius = (volume / (np.pi if grid.ndim == 2 else 4.19)) ** (1 / grid.ndim)
    reach = np.rint(max(_MARGIN * radius, _LEAST_MARGIN * grid.finest) / grid.spacing) * grid.spatial
    return LabelMap(grid, (filters.convolve(inside, filters.box_taps(reach)) > 0) & (core.voxels > 0))


def share_of(focus: LabelMap, template: Image, core: LabelMap) -> float:
    """Give how much of what the template shows lies in the focus."""
    content = (template.voxels > 0.05) & (core.voxels > 0)
    return float(focus.voxels[content].mean()) if content.any() else 1.0


def refocus(
    template: Template, focus: LabelMap, config: Config, subject: Subject, whole: Transform, *, quick: bool = False
) -> Transform:
    """Register a subject again, to the focus alone. The result means nothing far from the focus.

    What surrounds a structure can lead the `whole` registration astray. So it is continued, and also begun anew from
    its own pose in the focus. Unless both confirm it and fit well, a search is added. The best fit there wins.
    """
    mean, core = template.load()
    if not focus.voxels.any() or share_of(focus, mean, core) > _NEARLY_ALL:
        return whole
    box = bounding_box(focus.voxels > 0, 2)
    mean, core, focus = mean.cropped(box), core.cropped(box), focus.cropped(box)
    pair = subject.paired(Average(mean, core.voxels).sharpened(), focus.voxels, whole, quick=quick)
    points = apply_matrix(focus.grid.to_world, np.argwhere(focus.voxels)[::7])
    centre = points.mean(0)
    matrix = whole.matrix.copy()
    matrix[:3, 3] = whole.points(centre[None])[0] - matrix[:3, :3] @ centre
    affine = Engine(config.updated({"engine": "affine"}))(replace(pair, start=Transform.affine(matrix), quick=True))
    found = [Engine(config)(replace(pair, start=start)) for start in (whole, affine)]
    fit = partial(fit_to, Held((mean, focus)), config.metric, subject)
    apart = [(each.points(points) - whole.points(points)) @ focus.grid.to_index[:3, :3].T for each in found]
    best = max(found, key=fit)
    if np.median(np.linalg.norm(apart, axis=2), 1).max() <= _AGREEING and fit(best) >= _CONVINCING:
        return best
    return max(best, Engine(config)(replace(pair, start=None)), key=fit)
