"""Workers on a dask.distributed cluster. They read and write the run's folder themselves, so only paths travel."""

import io
import logging
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any, Protocol

from atlascore.errors import InputError
from atlascore.runner.cluster_worker import PAUSE_SHARE, SAME_CODE, SOURCE, Order, work
from atlascore.runner.folder import SetbackError
from atlascore.runner.resources import UNSEEN, Needs, in_words
from atlascore.runner.threads import Job

try:
    import cloudpickle
    import dask
    import distributed
except ImportError:
    raise InputError(
        "--scheduler needs dask.distributed. Install atlascore with its extra `cluster`, here and on the workers."
    ) from None

_CONNECT_SECONDS = 15
_LOOK_SECONDS = 2.0
_REMINDER_SECONDS = 600
_WAIT = "atlascore.worker-wait"
"""The key in dask's configuration that says how long a run waits once none of its workers can work."""
_RESUME = "run the same command to resume."


class Note(Protocol):
    """Tells the user something."""

    def __call__(self, message: str, *, warning: bool = False) -> None:
        """Tell it."""


class Cluster:
    """One run's use of a cluster. `connect` makes it."""

    def __init__(self, client: Any, turn: Path, note: Note) -> None:
        self._client, self._turn, self._note, self._needs = client, turn, note, UNSEEN
        self._patience = dask.utils.parse_timedelta(dask.config.get(_WAIT, "10 minutes"))
        self._stalled_since: float | None = None
        self._reminders = 0
        threads = client.nthreads()
        self._had_workers = bool(threads)
        waiting = "The scheduler has no workers yet. Waiting for one."
        note(f"Running on {len(threads)} workers with {sum(threads.values())} threads in all." if threads else waiting)

    def plan(self, needs: Needs) -> None:
        """Let the workers know what a job needs, and tell the user if they have too little."""
        self._needs = needs
        limited = [worker for worker in self._workers() if worker["memory_limit"]]
        if not (short := [w for w in limited if needs.memory(w["nthreads"]) > PAUSE_SHARE * w["memory_limit"]]):
            return
        limit, threads = min((worker["memory_limit"], worker["nthreads"]) for worker in short)
        fits = needs.memory(1) <= PAUSE_SHARE * limit
        self._note(
            f"A worker has {in_words(limit)} of memory, and dask pauses it at {PAUSE_SHARE:.0%} of that, so it "
            f"{'will leave threads idle' if fits else 'may stall or be killed'}. "
            f"Give it {in_words(needs.memory(threads) / PAUSE_SHARE)}.",
            warning=True,
        )

    def spread(self, jobs: Sequence[Job], on_done: Callable[[int], None]) -> None:
        """Run the jobs, and report each one's index as it ends."""
        orders = [_packed(_Call(self._turn.name, _packed(Order(job, self._turn, self._needs)))) for job in jobs]
        pending: dict[Any, int] = {}
        ended: SimpleQueue[Any] = SimpleQueue()

        def submit(indices: list[int]) -> None:
            # The scheduler sees only bytes and a built-in function, so it needs no atlascore.
            keys = [f"atlascore-{uuid.uuid4().hex}" for _ in indices]
            futures = self._client.map(pickle.loads, [orders[index] for index in indices], key=keys)
            pending.update(zip(futures, indices, strict=True))
            for future in futures:
                future.add_done_callback(ended.put)

        def withdraw() -> list[int]:
            for future in pending:
                future.release()
            return [pending.pop(future) for future in list(pending)]

        try:
            with _plain_cluster_errors():
                submit(list(range(len(jobs))))
            while pending:
                try:
                    future = ended.get(timeout=_LOOK_SECONDS)
                except Empty:
                    if self._is_held_up():
                        submit(withdraw())
                    continue
                if future in pending:
                    _raise_any_error(future)
                    future.release()  # Or the scheduler would run the task again on losing the worker that ran it.
                    self._had_workers, self._stalled_since = True, None
                    on_done(pending.pop(future))
        finally:
            withdraw()

    def _workers(self) -> list[dict[str, Any]]:
        with _plain_cluster_errors():
            if (scheduler := self._client.scheduler) is None:
                raise ConnectionError
            return list(self._client.sync(scheduler.identity)["workers"].values())

    def _is_held_up(self) -> bool:
        """Tell whether tasks wait on a paused worker while others are idle. If none can work, warn and then stop."""
        workers = self._workers()
        self._had_workers |= bool(workers)
        paused = [worker for worker in workers if worker["status"] == "paused"]
        busy = any(worker["metrics"].get("task_counts", {}).get("executing") for worker in workers)
        if busy or len(paused) < len(workers):
            self._stalled_since = None
            return bool(paused) and not busy
        if self._stalled_since is None:
            self._stalled_since, self._reminders = time.monotonic(), 0
        waited = time.monotonic() - self._stalled_since
        if paused:
            state = f"Every worker is paused, as dask does at {PAUSE_SHARE:.0%} of a worker's memory."
            remedy = "Start workers with more memory"
        else:
            state = "Every worker has been lost." if self._had_workers else "The scheduler still has no workers."
            remedy = "Start new workers"
        if self._had_workers and waited > self._patience:
            raise SetbackError(f"{state} {remedy}, and {_RESUME}")
        if waited >= _REMINDER_SECONDS * (self._reminders + (not self._had_workers)):
            self._reminders += 1
            end = f", or the run stops in {(self._patience - waited) / 60:.0f} min" * self._had_workers
            self._note(f"{state} {remedy}{end}. The work so far is saved.", warning=True)
        return False


@contextmanager
def connect(address: str, turn: Path, note: Note) -> Iterator[Cluster]:
    """Join a cluster. Its workers may write for this run only while the file `turn` exists."""
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # Each of dask's transports fails in its own way.
        if address.startswith(("tls:", "wss:")):
            remedy = (
                "TLS needs certificates: name them in dask's configuration, as distributed.comm.tls.ca-file, "
                "distributed.comm.tls.client.cert and distributed.comm.tls.client.key."
            )
        else:
            remedy = "Give the address that the scheduler printed, such as tcp://HOST:8786."
        raise InputError(f"Cannot reach a dask scheduler at {address}: {error}\n{remedy}") from None
    with _without_tracebacks(), client:
        with _plain_cluster_errors():
            cluster = Cluster(client, turn, note)
        yield cluster


@contextmanager
def _without_tracebacks() -> Iterator[None]:
    """The client logs a traceback for a lost connection, which `_plain_cluster_errors` explains in words."""

    def plain(record: logging.LogRecord) -> bool:
        return not record.exc_info

    log = logging.getLogger("distributed.client")
    log.addFilter(plain)
    try:
        yield
    finally:
        log.removeFilter(plain)


@contextmanager
def _plain_cluster_errors() -> Iterator[None]:
    try:
        yield
    except distributed.KilledWorker:
        raise SetbackError(
            "Several workers died on one task, most likely for lack of memory, or else at their jobs' time limit.\n"
            f"Give each worker thread more memory, and {_RESUME}"
        ) from None
    except (distributed.CancelledError, OSError, distributed.client.ClosedClientError):
        raise SetbackError(f"The connection to the scheduler was lost. Start it again, and {_RESUME}") from None


def _raise_any_error(future: Any) -> None:
    """`work` gives its job's error as a result, so whatever else is raised has kept `work` from starting."""
    try:
        with _plain_cluster_errors():
            said = future.result()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"A worker has no atlascore, or an older one ({error}).\n{SAME_CODE}") from None
    if said is None:
        return
    failure = pickle.loads(said)
    if isinstance(failure, OSError):
        raise SetbackError(
            f"A worker kept failing to read or write a file: {failure}\nCheck the shared file system, and {_RESUME}"
        ) from failure
    raise failure


@dataclass(frozen=True)
class _Call:
    """Calls `work` on being unpickled."""

    run: str
    order: bytes

    def __reduce__(self) -> tuple[Any, ...]:
        return work, (SOURCE, self.run, self.order)


class _Packer(cloudpickle.Pickler):
    """Makes paths absolute, since workers have a working directory of their own."""

    def reducer_override(self, value: Any) -> Any:
        return (Path, (str(value.absolute()),)) if isinstance(value, Path) else super().reducer_override(value)


def _packed(value: object) -> bytes:
    buffer = io.BytesIO()
    _Packer(buffer).dump(value)
    return buffer.getvalue()
