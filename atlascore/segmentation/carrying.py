"""Bringing the atlas's subjects onto a scan."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress

import numpy as np

from atlascore.config import Config
from atlascore.evaluation.misfits import misfits
from atlascore.fusion.channels import textures_like
from atlascore.fusion.effort import Manner, refining
from atlascore.fusion.texture import texture_like
from atlascore.fusion.votes import ABSENT, BACKGROUND, Vote, abstaining
from atlascore.geometry import Grid, Image, LabelMap, Transform, resample, resample_labels
from atlascore.geometry.content import field_of_view
from atlascore.geometry.intensity import in_contrast_of
from atlascore.geometry.pose import rigid_part
from atlascore.geometry.resampling import coverage
from atlascore.registration.engines import Engine, for_contrast
from atlascore.registration.metrics import similarity
from atlascore.registration.moments import blanked
from atlascore.registration.pairs import Pair
from atlascore.segmentation.placing import Placed
from atlascore.tasks import Stored


@dataclass(frozen=True)
class Exemplar:
    """A labelled subject of the atlas, in its own space."""

    image: Image
    """Prepared."""
    codes: LabelMap
    mask: LabelMap | None
    view: Grid
    """The scan's whole field of view. What it has beyond `image` is plain background."""
    from_template: Transform
    """From points of the template to points of the subject."""
    undrawn: tuple[int, ...] = ()
    """Codes on which it has no vote."""


@dataclass(frozen=True)
class Ballot:
    """A scan and the votes on it. None stands for a scan that was not placed, or a subject that was not carried."""

    scan: Stored[Placed | None]
    votes: list[Stored[Vote | None]]
    """In the order of `Placed.subjects`."""

    def counted(self) -> dict[int, Vote]:
        """Load the votes that are `trusted`, each with no say on what was not drawn in its subject."""
        votes = trusted(vote.load() for vote in self.votes)
        return dict(zip(votes, abstaining(list(votes.values())), strict=True))


def carry(scan: Placed, exemplar: Exemplar, config: Config, manner: Manner | None, *, rough: bool = False) -> Vote:
    """Go through the template, refine from there in a `manner` if any, and resample the subject on the scan's block."""
    block, config = scan.block(), for_contrast(config, unlike=scan.unlike)
    transform = scan.to_template.then(exemplar.from_template, block.grid.coarsened(2))
    if manner:
        transform = _refined(scan, block, exemplar, transform, config, manner, rough)
    image, codes = (
        blanked(resample(exemplar.image, block.grid, transform), scan.mask),
        resample_labels(exemplar.codes, block.grid, transform),
    )
    if exemplar.view.size > exemplar.image.grid.size and not codes.voxels.all():
        known = coverage(field_of_view(exemplar.image, exemplar.view), block.grid, transform)
        codes.voxels[(codes.voxels == ABSENT) & known] = BACKGROUND
    covered = codes.voxels != ABSENT
    fit = similarity(block, image, None, config.metric, covered)
    difference, channels = 0.0, textures_like(image, scan.channels, covered)
    if config.segment.boxes == "lowest_ssd":
        from atlascore.fusion.boxes import squared_difference

        difference = squared_difference(block, image)
    if config.metric == "mutual_information":
        image = in_contrast_of(block, image, covered)
    return Vote(
        texture_like(image, scan.texture, covered), codes.voxels, fit, difference, exemplar.undrawn, channels=channels
    )


def trusted(votes: Iterable[Vote | None]) -> dict[int, Vote]:
    """Keep, by their place, the votes whose registration has not failed, judging by the others'."""
    cast = {place: vote for place, vote in enumerate(votes) if vote is not None}
    if not cast:
        return {}
    fits = np.array([vote.fit for vote in cast.values()])
    covered = np.array([np.count_nonzero(vote.codes != ABSENT) for vote in cast.values()])
    # A fit is measured only where the subject reaches, and a sliver can match by luck.
    best = fits[2 * covered >= covered.max()].max()
    # This rule catches what `misfits` cannot: failures among few subjects, or in most of them.
    sound = fits >= best - abs(best) / 2
    sound[misfits(fits.tolist())] = False
    return dict(compress(cast.items(), sound))


def _refined(
    scan: Placed, block: Image, exemplar: Exemplar, start: Transform, config: Config, manner: Manner, rough: bool
) -> Transform:
    if not Engine(config).deformable:  # A linear fit has too few parameters to be misled, and needs the whole scan.
        pair = Pair(scan.image, exemplar.image, _linear_start(start, block.grid, config), scan.mask, exemplar.mask)
        return Engine(config)(pair)
    if exemplar.from_template.field is None:  # The atlas is a linear one, so all of the deformation is yet to be found.
        start = Transform.affine(start.matrix)
    elif settings := refining(config, scan.image.grid.size, manner):
        config = settings
    else:
        return start
    return Engine(config)(Pair(block, exemplar.image, start, scan.mask, exemplar.mask, coarse=rough))


def _linear_start(start: Transform, block: Grid, config: Config) -> Transform | None:
    """Give no start to Prada and Grupp's searches, which find their own, and no change of size to a rigid fit."""
    if config.engine == "midsagittal" or config.affine.optimiser == "staged":
        return None
    return Transform.affine(rigid_part(start.matrix, block.centre) if config.engine == "rigid" else start.matrix)
