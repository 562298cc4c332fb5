"""Telling the user why the first run is slow."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from numba.core import event

from atlascore.runner.clock import Clock
from atlascore.tasks import Progress

NOTE = "Compiling for this processor. Each part is compiled once, when it is first needed."


class _Listener(event.Listener):
    """Numba compiles under one lock, and only what it cannot find in its cache."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._told = clock, False
        self._starts: list[float] = []

    def on_start(self, happened: event.Event) -> None:
        self._starts.append(time.monotonic())
        if not self._told and happened.data["dispatcher"].py_func.__module__.startswith("atlascore."):
            self._told = True
            self._clock.tell(Progress("note", NOTE))

    def on_end(self, _: event.Event) -> None:
        if len(self._starts) == 1:
            self._clock.leave_out(time.monotonic() - self._starts[0])
        del self._starts[-1:]


@contextmanager
def announcing_compilation(clock: Clock) -> Iterator[None]:
    """Send one note if a kernel has to be compiled, and keep that time out of the time remaining."""
    with event.install_listener("numba:compile", _Listener(clock)):
        yield
