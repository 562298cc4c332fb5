"""From the votes on a scan to its labels: the fusion, and what corrects it."""

from dataclasses import dataclass, field, replace

import numpy as np

from atlascore.atlas.correction import NAME, AnyCorrection, read_correction
from atlascore.atlas.stored import Atlas
from atlascore.config import Config
from atlascore.fusion.balance import balanced
from atlascore.fusion.effort import is_close_match
from atlascore.fusion.islands import without_islands
from atlascore.fusion.methods import fuse
from atlascore.fusion.votes import Fused, Vote
from atlascore.fusion.voting import majority
from atlascore.geometry import Grid, resample
from atlascore.geometry.pose import rigid_part
from atlascore.io.images.volumes import read_image
from atlascore.learning.claims import Evidence
from atlascore.learning.correction import Correction
from atlascore.learning.expectation import signs_of
from atlascore.segmentation.library import Library
from atlascore.segmentation.placing import Placed


@dataclass(frozen=True)
class Decision:
    """A scan's labels."""

    fused: Fused
    expected: dict[int, float] = field(default_factory=dict)
    """By label, the Dice to expect, where the atlas has learned that."""


def correction_for(atlas: Atlas, config: Config) -> AnyCorrection | None:
    """Read the atlas's correction, if it has one and the settings are those whose errors it knows."""
    suits = config.fusion == "joint" and is_close_match(config)
    if suits and config.segment.correction and atlas.file(NAME).is_file():
        return read_correction(atlas.file(NAME), atlas.ndim)
    return None


def decide(library: Library, correction: AnyCorrection | None, scan: Placed, votes: list[Vote]) -> Decision:
    """Fuse the votes, apply the learned correction or else settle the close ones, and drop stray islands."""
    values, correction = library.values, None if scan.unlike else correction  # It knows one contrast.
    if isinstance(correction, Correction):
        evidence = evidence_of(library, scan, votes)
        fused = corrected(library, correction, evidence)
        signs, expectation = signs_of(fused, evidence.counted, len(values) + 2)[2:], correction.expectation
        assert expectation is not None
        known = [n for n in range(len(values)) if values[n] in correction.labels]
        return Decision(fused, {values[n]: expectation.dice(values[n], signs[n]) for n in known})
    fused = fuse(scan.grid, scan.texture, votes, library.config, scan.channels)
    if library.config.fusion == "single":  # One voter is always sure, so take the subjects' agreement on the template.
        agreement = resample(read_image(library.atlas.file("probability.nii.gz")), scan.grid, scan.to_template)
        return Decision(replace(fused, shares=fused.shares * agreement.voxels))
    if library.config.fusion not in ("joint", "weighted"):  # Those that only count votes stay as their names say.
        return Decision(fused)
    if correction is not None:
        return Decision(correction.apply(scan.grid, scan.texture, fused, values))
    return Decision(_settled(library, fused, scan.grid))


def corrected(library: Library, correction: Correction, evidence: Evidence) -> Fused:
    """Apply a correction's networks or, if none proved of use, the fixed rule."""
    if not correction.networks:
        return _settled(library, evidence.fused, evidence.scan.grid)
    return without_islands(correction.apply(evidence, library.values), evidence.scan.grid, library.whole)


def _settled(library: Library, fused: Fused, grid: Grid) -> Fused:
    subjects = library.atlas.labelled
    volumes = [np.median([own.volumes.get(n, 0) for own in subjects if n not in own.undrawn]) for n in library.values]
    return without_islands(balanced(fused, np.array(volumes) / grid.voxel_volume), grid, library.whole)


def evidence_of(library: Library, scan: Placed, votes: list[Vote]) -> Evidence:
    """Fuse the votes, and gather what else a correction looks at."""
    fused, counted = (
        fuse(scan.grid, scan.texture, votes, library.config, scan.channels),
        majority(votes, len(library.values) + 2),
    )
    usual = np.zeros(scan.grid.shape, np.int32)
    for vote in votes:
        usual += vote.texture
    oddness = np.clip(scan.texture - usual // len(votes), -32767, 32767).astype(np.int16)
    pose = rigid_part(scan.to_template.matrix, scan.grid.centre)[:3, :3]
    return Evidence(scan.block(), scan.levels, oddness, fused, counted, pose)
