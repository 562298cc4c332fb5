"""A run that saves each task's result in its output folder, and so can resume."""

import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.io.trouble import FULL, may_pass, patiently, system_codes
from atlascore.kernels.jit import using_cores
from atlascore.runner.clock import Clock
from atlascore.runner.codec import Saved
from atlascore.runner.compiling import announcing_compilation
from atlascore.runner.folder import Folder, SetbackError
from atlascore.runner.helpers import helpers_for_a_run
from atlascore.runner.record import Record
from atlascore.runner.resources import UNSEEN, Needs, allowed_cores, allowed_memory, in_words
from atlascore.runner.store import Store, save_result
from atlascore.runner.sums import add_up, groups_of
from atlascore.runner.threads import Job, Threads, limited_libraries
from atlascore.tasks import Item, OnProgress, Progress, Result, Stored
from atlascore.wording import counted

if TYPE_CHECKING:
    from atlascore.runner.cluster import Cluster

Spread = Callable[[Sequence[Job], Callable[[int], None]], None]
"""Runs jobs somewhere, and reports the index of each as it ends."""

_WORTH_KEEPING = 0.1  # A run refused before this share of its work leaves nothing in the way of the corrected one.
_NEARLY_FULL_BYTES = 1e6


class Run:
    """The `tasks.Runner` of one command. `open_run` makes it."""

    def __init__(self, folder: Folder, record: Record, config: Config, clock: Clock) -> None:
        self.digests = record.inputs
        """A SHA-256 digest of each input's files, by the input's name."""
        self.finished = record.outputs is not None
        """Whether the folder already holds this very run's result. The caller should then return at once."""
        self.draft = folder.work.absolute() / "draft"
        """A place for files that are not to be seen yet. It lasts as long as the saved results."""
        self._folder, self._config, self._clock = folder, config, clock
        self._store, self._reserved = Store(folder.work), 0.0
        self._threads = Threads(config.jobs or allowed_cores())
        if config.jobs is None:
            self._threads.workers = min(self._threads.cores, UNSEEN.workers_within(allowed_memory()))
        self._helpers = helpers_for_a_run()
        self._cluster: Cluster | None = None

    def staff(self, needs: Needs) -> tuple[int, int]:
        """Fit the workers and helpers to the memory, and give their numbers."""
        memory, threads = allowed_memory(), self._threads
        if self._config.jobs is None:
            threads.workers = min(threads.cores, needs.workers_within(memory))
        workers = 1 if self._config.scheduler else min(threads.workers, needs.tasks)
        return workers, self._helpers.start(needs.helpers_within(memory, workers))

    def plan(self, needs: Needs) -> None:
        """Staff the run, state its needs, and warn if they may not be met."""
        workers, helpers = self.staff(needs)
        needed, memory = needs.memory(workers, helpers), allowed_memory()
        where = "per worker thread" if self._config.scheduler else f"with {counted(workers, 'worker')}"
        self.note(f"Expect about {in_words(needed)} of memory {where}, and {in_words(needs.disk)} of disk at the peak.")
        if self._cluster:
            self._cluster.plan(needs)
        if needed > memory:
            remedy = "Lower --jobs" if workers > 1 else "Close other programs, or use coarser scans,"
            self.note(f"Only {in_words(memory)} of memory is free. {remedy} if the run is killed.", warning=True)
        free = shutil.disk_usage(self._folder.path).free
        if needs.disk - self._store.bytes_left > free:
            self.note(f"Only {in_words(free)} of disk is free. If it fills up, make room and resume.", warning=True)

    def map(self, stage: str, task: Callable[[Item], Result], items: Sequence[Item]) -> list[Stored[Result]]:
        """Run `task` on every item, in parallel, and keep each result."""
        places = self._store.places(stage, len(items))
        self._run(stage, [partial(task, item) for item in items], places, [1] * len(items), self._spread)
        return list(places)

    def keep(self, stage: str, task: Callable[[], Result]) -> Stored[Result]:
        """Run one task in the calling process, with every core, and keep its result."""
        places = self._store.places(stage, 1)
        self._run(stage, [task], places, [1], self._threads.run)
        return places[0]

    def keep_all(self, stage: str, tasks: Sequence[Callable[[], Any]]) -> None:
        """Run several tasks side by side in the calling process, each with every core."""
        places, threads = self._store.places(stage, len(tasks)), self._threads
        self._run(stage, tasks, places, [1] * len(tasks), partial(threads.run, shared=True))

    def sum(
        self, stage: str, task: Callable[[Item], tuple[np.ndarray, ...]], items: Sequence[Item]
    ) -> Stored[tuple[np.ndarray, ...]]:
        """Add up the arrays that `task` gives for each item, in an order that no number of workers changes."""
        groups = groups_of(items)
        *parts, total = self._store.places(stage, len(groups) + 1)
        tasks = [partial(add_up, task, group) for group in groups]
        self._run(stage, tasks, parts, [len(group) for group in groups], self._spread)
        if not self._store.is_done(total):
            save_result(partial(add_up, Saved.load, parts), total)
        self.discard(parts)
        return total

    def discard(self, results: Iterable[Stored[Any]]) -> None:
        """Free the space of results that only finished tasks have loaded."""
        for result in results:
            if isinstance(result, Saved):
                self._store.discard(result)

    def expect(self, stage: str, share: float, tasks: int) -> None:
        """Announce that the next `tasks` tasks make up `share` of the run's time. Each item of a sum is a task."""
        self._clock.expect(share * (1 - self._reserved), tasks)
        self._clock.advance(stage)

    def reserve(self, share: float) -> None:
        """Set `share` of the run aside for later: from now on, `expect` divides up the rest."""
        self._reserved = share

    def note(self, message: str, *, warning: bool = False) -> None:
        """Tell the user something."""
        self._clock.tell(Progress("warning" if warning else "note", message))

    def _spread(self, jobs: Sequence[Job], on_done: Callable[[int], None]) -> None:
        if self._cluster:
            self._cluster.spread(jobs, on_done)
        else:
            self._threads.run([partial(self._helpers.run, job) for job in jobs], on_done)

    def _run(
        self, stage: str, tasks: Sequence[Callable[[], Any]], places: list[Saved], items: list[int], spread: Spread
    ) -> None:
        pending = [index for index, place in enumerate(places) if not self._store.is_done(place)]
        total, done, shared = sum(items), 0, self._cluster is not None

        def count(more: int, *, resumed: bool = False) -> None:
            nonlocal done
            done += more
            self._clock.advance(f"{stage} ({done} of {total})" if total > 1 else stage, more, resumed=resumed)

        def on_done(job: int) -> None:
            if shared:  # Another machine's new file can take a moment to show here.
                patiently(places[pending[job]].path.stat, shared=True)
            count(items[pending[job]])

        count(total - sum(items[index] for index in pending), resumed=True)
        if pending:
            with limited_libraries():  # Again, for the libraries that have been loaded since the run began.
                saving = [partial(save_result, tasks[index], places[index]) for index in pending]
                jobs = [partial(self._folder.ledger.run, partial(patiently, job, shared=shared)) for job in saving]
                spread(jobs, on_done)


@contextmanager
def open_run(
    out: str | os.PathLike[str],
    command: str,
    inputs: Mapping[str, Sequence[Path]],
    config: Config,
    progress: OnProgress | None = None,
    *,
    extends: bool = False,
) -> Iterator[Run]:
    """Guard and lock the folder `out`, and start or resume a run in it. Leaving without an error finishes the run.

    `inputs` gives the files behind each name that the user knows, such as a subject's id. With `extends`, the
    folder holds a result that the caller has checked and will add to. Whatever is written into the folder through
    `files.atomic`, by the caller or by a task, never replaces a file that has changed since it was written.
    """
    folder, clock = Folder(Path(out)), Clock(progress)
    with _plain_disk_errors(folder.path), ExitStack() as stack:
        if not extends:
            folder.require_ours()
        stack.enter_context(folder.locked())
        stack.enter_context(folder.ledger.in_force())
        earlier = folder.record()
        if earlier is None and not extends:
            folder.require_no_results()
        record = _start(folder, earlier, Record.of(command, inputs, config, allowed_cores()), clock, extends)
        run = Run(folder, record, config, clock)
        stack.callback(run._helpers.close)
        if config.engine == "demons" or config.bias_correction:
            import_module("SimpleITK")  # So that its threads are limited too.
        for context in (using_cores(run._threads.cores), limited_libraries(), announcing_compilation(clock)):
            stack.enter_context(context)
        try:
            if config.scheduler and not run.finished:
                from atlascore.runner.cluster import connect

                turn = stack.enter_context(folder.turn())
                run._cluster = stack.enter_context(connect(config.scheduler, turn, run.note))
            yield run
        except InputError as error:
            setback = isinstance(error, SetbackError) or may_pass(error) or _is_full(error, folder.path)
            if record is not earlier and clock.fraction < _WORTH_KEEPING and not setback:
                folder.withdraw(earlier)
            raise
        for name in folder.finish(record):
            run.note(
                f"{folder.path / name} is not as atlascore wrote it, and was kept. The other results may not reflect "
                "the change. To have it made anew, move it elsewhere and run the same command again.",
                warning=True,
            )
    clock.tell(Progress("progress", "Done", 1.0, 0.0))


def _start(folder: Folder, earlier: Record | None, asked: Record, clock: Clock, extends: bool) -> Record:
    """Give the record to go on with: the earlier one where its work or its result stands."""
    changes = [] if earlier is None else asked.changes_since(earlier)
    listed = "".join(f"\n  {change}" for change in changes)
    if earlier is None:
        pass
    elif changes and not extends:
        state = "an unfinished" if earlier.outputs is None else "a finished"
        remedy = "Go back to what it began with to resume it, choose" if earlier.outputs is None else "Choose"
        raise InputError(
            f"{folder.path} holds {state} run that differs from this one:{listed}\n"
            f"{remedy} another folder, or move this one out of the way."
        )
    elif changes and earlier.outputs is None:
        clock.tell(Progress("note", f"Dropping the work of an unfinished run that differs from this one:{listed}"))
    elif earlier.outputs is None:
        clock.tell(Progress("note", f"Resuming the unfinished run in {folder.path}."))
        folder.sweep()
        return earlier
    elif not changes and folder.is_complete(earlier):
        clock.tell(Progress("note", f"{folder.path} already holds the result for these inputs and settings."))
        return earlier
    folder.begin(asked)
    return asked


@contextmanager
def _plain_disk_errors(out: Path) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if _is_full(error, out):
            raise SetbackError(
                f"{out}: the disk is full, or its quota is used up.\nMake room, and run the same command to resume."
            ) from error
        if isinstance(error, OSError) and may_pass(error):
            raise SetbackError(f"The file system keeps failing: {error}\nRun the same command to resume.") from error
        if isinstance(error, OSError) and error.filename and _concerns(Path(os.fsdecode(error.filename)), out):
            raise InputError(f"{error.filename}: {error.strerror}. Check that you can write to {out}.") from error
        raise


def _concerns(path: Path, out: Path) -> bool:
    return path.absolute().is_relative_to(out.absolute()) or out.absolute().is_relative_to(path.absolute())


def _is_full(error: BaseException, out: Path) -> bool:
    if system_codes(error).intersection(FULL):
        return True
    # ITK and HDF5 fail to write without saying why.
    return not isinstance(error, InputError) and out.is_dir() and shutil.disk_usage(out).free < _NEARLY_FULL_BYTES
