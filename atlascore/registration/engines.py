"""The one way to call any engine."""

from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.geometry import Image, LabelMap, Transform


@dataclass(frozen=True)
class Channel:
    """A further pair of prepared images, each on any grid in the space of its main image."""

    fixed: Image
    moving: Image
    weight: float = 1.0
    """Against the main images, which count 1."""
    fixed_mask: LabelMap | None = None
    """Where the channel is known, if not wherever its main image is."""
    moving_mask: LabelMap | None = None


@dataclass(frozen=True)
class Pair:
    """What an engine is asked to align. Both images are `prepared`: about 0 to 1, with the background near 0."""

    fixed: Image
    moving: Image
    start: Transform | None = None
    """Where to go on from, in place of the engine's own affine search. The result includes it."""
    fixed_mask: LabelMap | None = None
    """Only non-zero voxels count. A mask may lie on any grid in its image's space."""
    moving_mask: LabelMap | None = None
    quick: bool = False
    """A rough answer in a fraction of the time will do, as in the early rounds of a method."""
    channels: tuple[Channel, ...] = ()
    """They drive engine diffeo together with the main images. The other engines, and the placing, ignore them."""

    @property
    def matrix(self) -> np.ndarray:
        """The affine part of the start."""
        return np.eye(4) if self.start is None else self.start.matrix


# Each module has `register(pair, config) -> Transform`, and is imported only when chosen.
_DEFORMABLE = {
    "diffeo": "registration.diffeo",
    "tps": "registration.tps",
    "demons": "registration.demons",
    "facet": "facet.engine",
    "mesh": "registration.mesh",
}
_LINEAR = {"rigid": "registration.affine", "affine": "registration.affine", "midsagittal": "registration.midsagittal"}


@dataclass(frozen=True)
class Engine:
    """The configured engine. A deformable one always gets a start: the pair's own, or an affine fit."""

    config: Config

    @property
    def deformable(self) -> bool:
        """Whether its transforms have a field."""
        return self.config.engine in _DEFORMABLE

    @property
    def counts_folds(self) -> bool:
        """Whether its transforms say how many folds it repaired."""
        return self.config.engine == "facet"

    def require_deformable(self, purpose: str) -> None:
        """Refuse a linear engine. `purpose` begins a sentence on what needs a deformable one."""
        if not self.deformable:
            raise InputError(
                f"{purpose}, and engine {self.config.engine} bends nothing.\n"
                "Choose a deformable engine, such as diffeo."
            )

    def __call__(self, pair: Pair) -> Transform:
        """Give the map from points of the fixed image to points of the moving one, free of folds."""
        if self.deformable and pair.start is None:
            pair = replace(pair, start=self._run(_LINEAR["affine"], pair))
        return self._run((_DEFORMABLE | _LINEAR)[self.config.engine], pair)

    def _run(self, module: str, pair: Pair) -> Transform:
        return import_module(f"atlascore.{module}").register(pair, self.config)
