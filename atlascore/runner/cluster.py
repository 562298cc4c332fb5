"""Workers on a dask.distributed cluster. They read and write the run's folder themselves, so only paths travel."""

import io
import logging
import pickle
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from atlascore import __version__
from atlascore.errors import InputError
from atlascore.kernels.jit import using_cores
from atlascore.runner.folder import SetbackError
from atlascore.runner.threads import Job, limit_libraries

try:
    import cloudpickle
    import distributed
except ImportError:
    raise InputError(
        "--scheduler needs dask.distributed. Install atlascore with its extra `cluster`, here and on the workers."
    ) from None

_CONNECT_SECONDS = 15


@contextmanager
def connect(
    address: str, folder: Path, note: Callable[[str], None]
) -> Iterator[Callable[[Sequence[Job], Callable[[int], None]], None]]:
    """Give a function that runs jobs on the cluster, and reports each one's index as it ends."""
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot reach a dask scheduler at {address}: {error}\n"
            "Give the address that the scheduler printed, such as tcp://HOST:8786."
        ) from None
    with _without_tracebacks(), client:
        threads = client.nthreads()
        waiting = f"The scheduler at {address} has no workers yet. Waiting for one."
        note(f"Running on {len(threads)} workers with {sum(threads.values())} threads in all." if threads else waiting)
        yield partial(_spread, client, folder.absolute())


@contextmanager
def _without_tracebacks() -> Iterator[None]:
    """The client logs a traceback for a lost connection, which `_spread` explains in words."""

    def plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    log = logging.getLogger("distributed.client")
    log.addFilter(plain)
    try:
        yield
    finally:
        log.removeFilter(plain)


def _spread(client: Any, folder: Path, jobs: Sequence[Job], on_done: Callable[[int], None]) -> None:
    keys = [f"atlascore-{uuid.uuid4().hex}" for _ in jobs]
    index_of = {key: index for index, key in enumerate(keys)}
    futures = client.map(partial(_work, __version__, folder), [_packed(job) for job in jobs], key=keys)
    unfinished = distributed.as_completed(futures, loop=client.loop, with_results=False)
    try:
        for future in unfinished:
            future.result()
            future.release()  # Or the scheduler would run the task again on losing the worker that ran it.
            on_done(index_of[future.key])
    except distributed.KilledWorker:
        raise SetbackError(
            "Several workers died on one task, most likely for lack of memory.\n"
            "Give each worker thread more memory, and run the same command to resume."
        ) from None
    except (distributed.CancelledError, distributed.comm.CommClosedError):
        raise SetbackError(
            "The connection to the scheduler was lost. Start it again, and run the same command to resume."
        ) from None
    finally:
        for future in futures:
            future.release()


class _Packer(cloudpickle.Pickler):
    """Makes paths absolute, since workers have a working directory of their own."""

    def reducer_override(self, value: Any) -> Any:
        return (Path, (str(value.absolute()),)) if isinstance(value, Path) else super().reducer_override(value)


def _packed(job: Job) -> bytes:
    buffer = io.BytesIO()
    _Packer(buffer).dump(job)
    return buffer.getvalue()


def _work(version: str, folder: Path, job: bytes) -> None:
    if version != __version__:
        raise InputError(
            f"A worker has atlascore {__version__} and this run has {version}. Install one version on all."
        )
    if not folder.is_dir():
        raise InputError(f"A worker cannot see {folder}. Put inputs and output on a file system that all share.")
    unpacked = pickle.loads(job)
    import_module("SimpleITK")
    limit_libraries()
    with using_cores(1):
        unpacked()
