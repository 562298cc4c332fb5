"""The one way to call any engine."""

from dataclasses import dataclass
from importlib import import_module

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.geometry import Transform
from atlascore.registration.pairs import Pair
from atlascore.registration.placing import Placement, place


def for_contrast(config: Config, *, unlike: bool) -> Config:
    """Give the settings for scans that may have been found to differ in contrast."""
    return config.updated({"metric": "mutual_information"}) if unlike and config.affine.optimiser == "local" else config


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

    def place(self, pair: Pair) -> Placement:
        """Find the pair's start and what both scans show. Prada and Grupp's rigid and affine fits get none."""
        staged = self.config.affine.optimiser == "staged" and not self.deformable
        return Placement(pair.start) if staged or self.config.engine == "midsagittal" else place(pair, self.config)

    def __call__(self, pair: Pair) -> Transform:
        """Give the map from points of the fixed image to points of the moving one, free of folds."""
        if pair.start is None:
            pair = self.place(pair).on(pair)
        module = (_DEFORMABLE | _LINEAR)[self.config.engine]
        config = for_contrast(self.config, unlike=pair.unlike and self.config.engine == "facet")
        return import_module(f"atlascore.{module}").register(pair, config)
