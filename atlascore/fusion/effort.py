"""What the settings mean for segmenting."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args

from atlascore.config import Config
from atlascore.config.core import DiffeoSettings
from atlascore.registration.engines import Engine

Manner = Literal["usual", "gentle", "stiff"]
"""How subjects are refined on a scan. Which serves best depends on the organ, so a build tries them."""
MANNERS: tuple[Manner, ...] = get_args(Manner)
_MANNERS: dict[Manner, dict[str, Any]] = {
    "usual": {"field_sigma": 0.8},
    # Keeps the detail that the way through the template has.
    "gentle": {"iterations": [0, 5], "step": 0.5, "field_sigma": 0.5, "gradient_sigma": 2.5},
    # Moves outlines far, and ignores what varies within them.
    "stiff": {"iterations": [18, 4], "field_sigma": 1.6, "gradient_sigma": 2.8},
}

_FEWEST_TO_LEARN_FROM, _ENOUGH_TO_LEARN_FROM, _MOST_TO_LEARN_FROM = 3, 4, 40
_VOXELS_TO_LEARN_FROM = 10_000_000
_FEWEST_EXAMPLES, _MOST_EXAMPLES, _VOXELS_PER_EXAMPLE, _EXAMPLES_PER_LABEL = 150_000, 600_000, 12, 12_000
_LARGE = 1_000_000  # Voxels. In so much detail, the way through the template leaves more to refine.


def is_close_match(config: Config) -> bool:
    """Tell whether scans have the atlas's contrast and are deformed to fit it, as the atlas's own subjects were."""
    return Engine(config).deformable and config.metric == "correlation"


def subjects_to_learn_from(sizes: Sequence[tuple[int, int]], config: Config) -> int:
    """Give how many labelled subjects a build learns from, or 0. `sizes` are the voxels of each scan and its block."""
    if not (len(sizes) >= _FEWEST_TO_LEARN_FROM and config.segment.correction and is_close_match(config)):
        return 0
    affordable = max(
        _VOXELS_TO_LEARN_FROM * len(sizes) // sum(scan // 6 + block for scan, block in sizes), _ENOUGH_TO_LEARN_FROM
    )
    return min(len(sizes), affordable, _MOST_TO_LEARN_FROM)


def examples_to_draw(sizes: Sequence[tuple[int, int]], labels: int) -> int:
    """Give how many examples a correction is trained on: more for more labels, and where the build is long anyway."""
    wanted = max(sum(scan for scan, _ in sizes) // _VOXELS_PER_EXAMPLE, labels * _EXAMPLES_PER_LABEL)
    return min(max(wanted, _FEWEST_EXAMPLES), _MOST_EXAMPLES)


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


def refining(config: Config, voxels: int, manner: Manner) -> Config | None:
    """Give the settings for refining a subject on a scan of so many voxels, or None for no refining.

    Engine diffeo takes its steps at half and at full resolution. The user's own settings for it outrank the manner.
    """
    small, large = {"fast": ([0], [0]), "default": ([4, 4], [10, 7]), "best": ([4, 4], [14, 14])}[config.preset]
    steps = config.diffeo.iterations or (large if voxels > _LARGE else small)
    if not any(steps):
        return None
    own = _MANNERS[manner] if config.diffeo == DiffeoSettings() else {}
    return config.updated({f"diffeo.{name}": value for name, value in ({"iterations": steps} | own).items()})
