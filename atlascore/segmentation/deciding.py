"""From the votes on a scan to its labels: the fusion, and what corrects it."""

from dataclasses import replace

import numpy as np

from atlascore.atlas.correction import NAME, read_correction
from atlascore.atlas.stored import Atlas
from atlascore.config import Config
from atlascore.fusion.balance import balanced
from atlascore.fusion.correction import Correction
from atlascore.fusion.effort import is_close_match
from atlascore.fusion.methods import fuse
from atlascore.fusion.votes import Fused, Vote
from atlascore.geometry import resample
from atlascore.io.images.volumes import read_image
from atlascore.segmentation.library import Library
from atlascore.segmentation.placing import Placed


def correction_for(atlas: Atlas, config: Config) -> Correction | None:
    """Read the atlas's correction, if it has one and the settings are those whose errors it knows."""
    suits = config.fusion == "joint" and is_close_match(config)
    if suits and config.segment.correction and atlas.file(NAME).is_file():
        return read_correction(atlas.file(NAME), atlas.ndim)
    return None


def decide(library: Library, correction: Correction | None, scan: Placed, votes: list[Vote]) -> Fused:
    """Fuse the votes, and apply the learned correction or else settle the close ones."""
    fused, values = fuse(scan.grid, scan.texture, votes, library.config, scan.channels), library.values
    if library.config.fusion == "single":  # One voter is always sure, so take the subjects' agreement on the template.
        agreement = resample(read_image(library.atlas.file("probability.nii.gz")), scan.grid, scan.to_template)
        return replace(fused, shares=fused.shares * agreement.voxels)
    if correction is not None:
        return correction.apply(scan.grid, scan.texture, fused, values)
    if library.config.fusion not in ("joint", "weighted"):  # Those that only count votes stay as their names say.
        return fused
    volumes = [[subject.volumes.get(value, 0) for value in values] for subject in library.atlas.labelled]
    return balanced(fused, np.median(volumes, 0) / scan.grid.voxel_volume)
