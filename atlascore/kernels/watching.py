"""Who wants to know when a kernel is compiled."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

Watcher = Callable[[bool], None]
"""Gets True when the compiling of a loop starts, and False when it ends. Those of the loops it calls lie between."""

watchers: list[Watcher] = []


@contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Keep a watcher informed for a while."""
    watchers.append(watcher)
    try:
        yield
    finally:
        watchers.remove(watcher)
