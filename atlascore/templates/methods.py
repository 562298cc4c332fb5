"""The one way to call any method."""

from dataclasses import replace
from importlib import import_module
from types import ModuleType

from atlascore.config import Config
from atlascore.registration.engines import Engine
from atlascore.tasks import Runner
from atlascore.templates.cohort import Alignment, Cohort
from atlascore.templates.repairs import note_repairs
from atlascore.templates.symmetric import check_symmetric

# Each module has `align(cohort, engine, runner, config)`, and `check(ids, engine, config)` if it refuses anything.
# It is imported only when chosen.
_METHODS = {
    "mean": "templates.mean",
    "target": "selection.target",
    "tree": "bundling.tree",
    "absorb": "bundling.absorb",
    "composition": "composition.method",
}


def check_method(ids: list[str], config: Config) -> None:
    """Refuse, before any scan is read, the subjects or settings that the configured method cannot work with."""
    check_symmetric(config)
    if check := getattr(_module(config), "check", None):
        check(ids, Engine(config), config)


def align_cohort(cohort: Cohort, runner: Runner, config: Config) -> Alignment:
    """Run the configured method with the configured engine, once they have passed `check_method`."""
    engine = Engine(config)
    alignment = _module(config).align(cohort, engine, runner, config)
    note_repairs(runner, "Counting repaired folds", engine, alignment.transforms)
    flags = {name: " ".join(filter(None, (cohort.flags.get(name), alignment.flags.get(name)))) for name in cohort.ids}
    return replace(alignment, flags={name: flag for name, flag in flags.items() if flag})


def _module(config: Config) -> ModuleType:
    return import_module(f"atlascore.{_METHODS[config.method]}")
