"""How a method spreads its work without knowing about threads, files or clusters.

A method is a deterministic program of named stages. A runner saves each task's result, so a resumed run replays the
program and skips what is saved. That holds as long as:

- every stage of a run has its own name;
- a task is a module-level function, or a `functools.partial` of one, and depends only on its arguments;
- a result is plain data: arrays, numbers, text, None, and tuples, lists, dicts and atlascore's own
  dataclasses of those;
- large arguments travel as `Stored` handles, which a task loads for itself.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, Literal, Protocol, TypeVar

import numpy as np

from atlascore.errors import Failure, InputError

Item = TypeVar("Item")
Result = TypeVar("Result")
Value_co = TypeVar("Value_co", covariant=True)


@dataclass(frozen=True)
class Progress:
    """One event of a run: a step forward, or a message for the user."""

    kind: Literal["progress", "note", "warning"]
    message: str
    fraction: float | None = None
    """Share of the whole run that is done, from 0 to 1."""
    seconds_left: float | None = None


OnProgress = Callable[[Progress], None]


class Stored(Protocol[Value_co]):
    """A small handle to a value that may be on disk."""

    def load(self) -> Value_co:
        """Fetch the value. Callers must not change it in place."""


@dataclass(frozen=True)
class Held(Generic[Value_co]):
    """A `Stored` value that is simply in memory."""

    value: Value_co

    def load(self) -> Value_co:
        """Give the value."""
        return self.value


@dataclass(frozen=True)
class Deferred(Generic[Value_co]):
    """A `Stored` value that a task makes afresh whenever it is wanted. It may be an argument, but not a result."""

    load: Callable[[], Value_co]


class Runner(Protocol):
    """Runs the stages of a method. A stage's name is shown to the user, as in "Round 2: registering"."""

    def map(self, stage: str, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Stored[Result]]:
        """Run `task` on every item, in parallel, and keep each result."""

    def keep(self, stage: str, task: Callable[[], Result]) -> Stored[Result]:
        """Run one task in the calling process, with every core, and keep its result."""

    def sum(
        self, stage: str, task: Callable[[Item], tuple[np.ndarray, ...]], items: Sequence[Item]
    ) -> Stored[tuple[np.ndarray, ...]]:
        """Add up the arrays that `task` gives for each item, in an order that no number of workers changes."""

    def discard(self, results: Iterable[Stored[Any]]) -> None:
        """Free the space of results that only finished tasks have loaded. A replay must never load them."""

    def expect(self, stage: str, share: float, tasks: int) -> None:
        """Announce that the next `tasks` tasks, roughly, make up `share` of the run's time."""

    def note(self, message: str, *, warning: bool = False) -> None:
        """Tell the user something."""


def all_sound(results: Iterable[Stored[Result | Failure]]) -> list[Result]:
    """Load small results. If any task has failed, raise one `InputError` with the causes of all."""
    loaded = [result.load() for result in results]
    if causes := [result.cause for result in loaded if isinstance(result, Failure)]:
        raise InputError("\n".join(causes))
    return [result for result in loaded if not isinstance(result, Failure)]
