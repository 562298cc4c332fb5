"""Telling how many folds the engine had to repair."""

from atlascore.geometry import Transform
from atlascore.registration.engines import Engine
from atlascore.tasks import Runner, Stored


def note_repairs(runner: Runner, stage: str, engine: Engine, transforms: list[Stored[Transform]]) -> None:
    """Sum up the subjects' counts. A shape update drops them, so `transforms` must not have been through one."""
    if engine.counts_folds and any(counts := [count.load() for count in runner.map(stage, _count, transforms)]):
        runner.note(f"The engine repaired {sum(counts)} folded cells, at most {max(counts)} in one subject.")


def _count(transform: Stored[Transform]) -> int:
    return transform.load().repaired_folds
