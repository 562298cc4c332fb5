"""How a command ends: exit statuses, signals, and a parent that goes away."""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NoReturn

import typer

import atlascore
from atlascore_cli.display import Display

FAILED, BAD_INPUT = 1, 2

PARENT_VARIABLE = "ATLASCORE_PARENT"
"""Names the id of a process, such as Slicer, that this one must not outlive."""


@contextmanager
def reporting(display: Display) -> Iterator[None]:
    """Turn a failure into one message and an exit status."""
    try:
        with _stopping_at_once(display):
            yield
    except atlascore.InputError as error:
        display.error(str(error), BAD_INPUT)
        raise typer.Exit(BAD_INPUT) from None
    except MemoryError as error:
        cause = str(error) if str(error).startswith("Out of memory") else "Out of memory."
        display.error(f"{cause} Allow more, or lower --jobs, and run the same command to resume.", FAILED)
        raise typer.Exit(FAILED) from None
    except BrokenPipeError:
        leave(FAILED)
    except Exception as error:
        display.close()
        traceback.print_exc()
        display.error(f"atlascore failed, and the fault is its own. {type(error).__name__}: {error}", FAILED)
        raise typer.Exit(FAILED) from None


def leave(status: int) -> NoReturn:
    """End the process now. Every write is atomic, so nothing is gained by waiting for workers or for numba."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError, ValueError, RuntimeError, AttributeError):
            stream.flush()
    os._exit(status)


def follow_parent() -> None:
    """End this process when the one that `PARENT_VARIABLE` names has ended."""
    if (parent := os.environ.get(PARENT_VARIABLE, "")).isdecimal():
        threading.Thread(target=_leave_after, args=(int(parent),), daemon=True).start()


def _leave_after(process_id: int) -> None:
    import psutil

    with suppress(psutil.NoSuchProcess):
        parent = psutil.Process(process_id)
        while parent.is_running() and parent.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.5)
    os._exit(FAILED)


@contextmanager
def _stopping_at_once(display: Display) -> Iterator[None]:
    def stop(*_: object) -> None:
        try:
            display.error("Stopped. Run the same command to resume.", FAILED)
        finally:
            leave(FAILED)

    before = {number: signal.signal(number, stop) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
