"""The saved results of a run: one file per task, in one folder."""

import hashlib
import re
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from atlascore.io.ledger import require_turn
from atlascore.runner import codec
from atlascore.runner.codec import Saved

PARTIAL = ".partial"
"""Suffix of a result that is still being written."""

_DISCARDED = ".discarded"


def save_result(task: Callable[[], Any], result: Saved) -> None:
    """Run a task and save what it gives, whole or not at all."""
    require_turn()
    value = task()
    require_turn()
    # A cluster may run one task twice at once, when it takes a slow worker for dead.
    temporary = result.path.with_suffix(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        with temporary.open("wb") as file:
            codec.write(value, file)
        require_turn()
        temporary.replace(result.path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise


class Store:
    """Names the results of stages, and knows which of them an earlier run has left."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder.absolute()
        self.folder.mkdir(exist_ok=True)
        self._left = {path.name for path in self.folder.iterdir()}
        self._stages: set[str] = set()
        for name in self._left:
            if name.endswith(PARTIAL):
                (self.folder / name).unlink(missing_ok=True)

    @property
    def bytes_left(self) -> int:
        """The size of what an earlier run has left."""
        return sum(path.stat().st_size for path in self.folder.iterdir() if path.name in self._left)

    def places(self, stage: str, count: int) -> list[Saved]:
        """Give the handles for the results of a new stage."""
        if stage in self._stages:
            raise ValueError(f"two stages of one run are named {stage!r}")
        self._stages.add(stage)
        words = re.sub(r"[^a-z0-9]+", "-", stage.lower())[:24]
        digest = hashlib.sha256(f"{stage} {count}".encode(errors="replace")).hexdigest()[:12]
        return [Saved(self.folder / f"{words}-{digest}-{index}") for index in range(count)]

    def is_done(self, result: Saved) -> bool:
        """Tell whether an earlier run finished this result's task."""
        name = result.path.name
        return name + _DISCARDED in self._left or (name in self._left and codec.is_whole(result.path))

    def discard(self, result: Saved) -> None:
        """Free a result's space, and remember that its task is done."""
        result.path.with_suffix(_DISCARDED).touch()
        result.path.unlink(missing_ok=True)
