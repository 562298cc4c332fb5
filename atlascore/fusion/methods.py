"""The one way to call any fusion."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from atlascore.config import Config
from atlascore.fusion.channels import Textures, stacked
from atlascore.fusion.effort import Effort
from atlascore.fusion.patches import Reach, fuse_patches
from atlascore.fusion.scale import coarse_vote, coarsening, enlarged, shrunk
from atlascore.fusion.votes import Fused, Vote
from atlascore.fusion.voting import majority, staple
from atlascore.geometry import Grid


def fuse(
    grid: Grid, texture: np.ndarray, votes: Sequence[Vote], config: Config, channels: Textures | None = None
) -> Fused:
    """Merge the votes on a scan, given its grid and textures. Fusion single is a vote of the template alone."""
    kinds = max(int(np.max(vote.codes)) for vote in votes) + 1
    if config.fusion in ("vote", "single"):
        return majority(votes, kinds)
    if config.fusion == "staple":
        return staple(votes, kinds)
    texture, votes = stacked(texture, channels or {}, votes, config)
    effort = Effort.of(config, grid.ndim, thick=grid.spacing.max() > 2 * grid.finest)
    factors = coarsening(grid, votes)
    reach = Reach.on(grid.coarsened(factors), effort.patch_radius, effort.search_radius)
    by_patches = partial(fuse_patches, kinds=kinds, reach=reach, joint=config.fusion == "joint")
    if (factors == 1).all():
        return by_patches(texture, votes)
    coarse = by_patches(shrunk(texture, factors), [coarse_vote(vote, factors) for vote in votes])
    return enlarged(coarse, votes, factors, kinds)
