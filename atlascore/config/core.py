"""Settings of the default engines and the default method."""

from typing import Literal

from pydantic import Field, NonNegativeInt

from atlascore.config.section import Settings


class AffineSettings(Settings):
    """Engines rigid and affine, and the affine start of every other engine."""

    optimiser: Literal["local", "staged"] = "local"
    """local follows the metric from several starts; staged is Prada and Grupp's sequence by global correlation."""
    search: Literal["none", "near", "wide"] = "near"
    """Turns that placing tries: none; all, favouring the headers' pose; or more of them, without that favour."""


class DiffeoSettings(Settings):
    """Engine diffeo."""

    iterations: list[NonNegativeInt] | None = Field(None, min_length=1, max_length=8)
    """Steps per level, coarse to fine; the last level has the scan's resolution. Unset: from the preset."""
    step: float = Field(1.05, gt=0, le=1.5)
    """Length of the first steps of a level, in voxels of the level."""
    gradient_sigma: float = Field(1.2, ge=0.5, le=10)
    """Smoothing of each step, in voxels of the level."""
    field_sigma: float = Field(0.94, ge=0.5, le=5)
    """Smoothing of the whole deformation after each step, in voxels of the level. Higher is stiffer."""


class MeanSettings(Settings):
    """Method mean."""

    rounds: int | None = Field(None, ge=1, le=50)
    """Rounds of registering and averaging. Unset: until the template has settled, or two with preset fast."""


class TemplateSettings(Settings):
    """The template."""

    symmetric: bool = False
    """Make it its own mirror image from left to right, from the subjects and their mirror images."""


class OutputSettings(Settings):
    """Optional files of an atlas."""

    log_jacobians: bool = False
    """Write each subject's log-Jacobian map on the template: positive where the subject is larger. Also list them
    in log_jacobians.csv."""
