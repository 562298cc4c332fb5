"""Telling the user why the first run is slow."""

import time
from collections.abc import Iterator
from contextlib import contextmanager

from atlascore.kernels.watching import watching
from atlascore.runner.clock import Clock
from atlascore.tasks import Progress

NOTE = "Compiling for this processor. Each part is compiled once, when it is first needed."


@contextmanager
def announcing_compilation(clock: Clock) -> Iterator[None]:
    """Send one note if a kernel has to be compiled, and keep that time out of the time remaining."""
    starts, told = list[float](), False

    def watch(starting: bool) -> None:
        nonlocal told
        if starting:
            starts.append(time.monotonic())
            if not told:
                told = True
                clock.tell(Progress("note", NOTE))
        elif starts and (start := starts.pop()) and not starts:
            clock.leave_out(time.monotonic() - start)

    with watching(watch):
        yield
