"""What the settings mean for segmenting."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from atlascore.config import Config
from atlascore.registration.engines import Engine

FEWEST_TO_LEARN_FROM = 6

_MOST_TO_LEARN_FROM = 40
_VOXELS_TO_LEARN_FROM = 10_000_000
_LARGE = 1_000_000  # Voxels. In so much detail, the way through the template leaves more to refine.


def is_close_match(config: Config) -> bool:
    """Tell whether scans have the atlas's contrast and are deformed to fit it, as the atlas's own subjects were."""
    return Engine(config).deformable and config.metric == "correlation"


def subjects_to_learn_from(sizes: Sequence[int], config: Config) -> int:
    """Give how many labelled subjects, with scans of `sizes` voxels, a build learns its correction from. 0 for none.

    The limit on voxels rules out whole brains, where minutes of learning gain nothing on their many borders.
    """
    if not (sizes and config.segment.correction and is_close_match(config)):
        return 0
    count = min(len(sizes), _VOXELS_TO_LEARN_FROM * len(sizes) // sum(sizes), _MOST_TO_LEARN_FROM)
    return count if count >= FEWEST_TO_LEARN_FROM else 0


@dataclass(frozen=True)
class Effort:
    """The settings of `config.segment`, with those that are unset filled in."""

    subjects: int
    search_radius: float
    patch_radius: int = 1

    @classmethod
    def of(cls, config: Config, ndim: int, *, thick: bool = False) -> "Effort":
        """Take the preset's values where the user has set none."""
        effort = {"fast": cls(15, 1.5), "default": cls(20, 3), "best": cls(30, 4)}[config.preset]
        if ndim == 2:  # A patch needs about as many pixels as there are subjects to tell apart, and pixels are cheap.
            effort = replace(effort, patch_radius=3)
        elif thick:  # Its patch lies within one slice.
            effort = replace(effort, patch_radius=2)
        given = config.segment.model_dump(include={"subjects", "search_radius", "patch_radius"}, exclude_none=True)
        return replace(effort, **given)


def refining_steps(config: Config, voxels: int) -> list[int]:
    """Give engine diffeo's steps at half and at full resolution, for refining a subject on a scan of so many voxels."""
    small, large = {"fast": ([0], [0]), "default": ([6, 6], [20, 12]), "best": ([6, 6], [25, 25])}[config.preset]
    return config.diffeo.iterations or (large if voxels > _LARGE else small)
