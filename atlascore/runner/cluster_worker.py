"""What happens in a cluster's worker around each job."""

import ctypes
import gc
import hashlib
import pickle
import threading
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from importlib import import_module
from pathlib import Path

import psutil

import atlascore
from atlascore.errors import InputError
from atlascore.io.ledger import during_turn
from atlascore.io.trouble import patiently
from atlascore.kernels.jit import using_cores
from atlascore.runner.resources import Needs
from atlascore.runner.threads import Job, limit_libraries

PAUSE_SHARE = 0.8
"""Dask starts no task on a worker that uses more than this share of its memory."""
SAME_CODE = "Install the same atlascore everywhere, restart the workers, and run the same command again."

_SOURCES = (".py", ".html", ".css", ".js")


@dataclass(frozen=True)
class Order:
    """A job, with what its worker must know of the run."""

    job: Job
    turn: Path
    """A file that exists for as long as the run wants its jobs' results."""
    needs: Needs


def source_digest(package: Path = Path(atlascore.__file__).parent) -> str:
    """Digest the package's source, whatever its place and line ends. The version stays the same between releases."""
    files = {path.relative_to(package).as_posix(): path for path in package.rglob("*") if path.suffix in _SOURCES}
    total = hashlib.sha256()
    for name in sorted(name for name in files if not name.startswith(".") and "/." not in name):
        total.update(f"{name}\0".encode() + files[name].read_bytes().replace(b"\r\n", b"\n"))
    return total.hexdigest()[:12]


SOURCE = source_digest()
"""Of the code that this process has loaded. Files that are installed later do not change that code."""

_room = threading.Condition()
_running = 0


def work(source: str, run: str, packed: bytes) -> bytes | None:
    """Carry out a packed `Order`, and give any error pickled, so that the scheduler never has to understand it.

    A worker of any age must get as far as the comparison of sources: keep this function's name and arguments.
    """
    try:
        if other := {SOURCE, _installed(run)} - {source}:
            raise InputError(
                f"A worker's atlascore has source {other.pop()}, and this run's has {source}.\n{SAME_CODE}"
            )
        _carry_out(pickle.loads(packed))
    except Exception as error:
        if not isinstance(error, InputError):
            error.add_note(f"On a worker:\n{traceback.format_exc()}")
        with suppress(Exception):
            pickle.loads(said := pickle.dumps(error))
            return said
        return pickle.dumps(RuntimeError(traceback.format_exc()))
    return None


@lru_cache(maxsize=8)
def _installed(run: str) -> str:
    """Look again for each run, since modules are loaded as they are needed."""
    return source_digest()


def _carry_out(order: Order) -> None:
    try:
        patiently(order.turn.read_bytes, shared=True)
    except OSError:
        folder = order.turn.parents[1]
        raise InputError(
            f"A worker cannot see {folder}. Put inputs and output on a file system that all share."
        ) from None
    import_module("SimpleITK")
    limit_libraries()
    with _within_memory(order.needs), using_cores(1), during_turn(order.turn):
        order.job()


@contextmanager
def _within_memory(needs: Needs) -> Iterator[None]:
    """Run no more jobs at once than fit below the pause, and give back what they leave, lest it keep the pause on."""
    from distributed import get_worker

    global _running
    limit = PAUSE_SHARE * (get_worker().memory_manager.memory_limit or psutil.virtual_memory().total)
    with _room:
        _room.wait_for(lambda: _running < needs.workers_within(limit))
        _running += 1
    try:
        yield
    finally:
        if psutil.Process().memory_info().rss > limit / 2:
            gc.collect()
            with suppress(OSError, AttributeError, TypeError):  # Only glibc has it, and only glibc needs it.
                ctypes.CDLL(None).malloc_trim(0)
        with _room:
            _running -= 1
            _room.notify_all()
