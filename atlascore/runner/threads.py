"""Workers as threads of this process."""

import sys
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController

from atlascore.kernels.jit import using_cores

Job = Callable[[], None]


@lru_cache(maxsize=1)
def _libraries(modules_loaded: int) -> ThreadpoolController:
    """Find the loaded BLAS and OpenMP libraries. That is slow, and only an import can change the answer."""
    return ThreadpoolController()


def limit_libraries() -> Any:
    """Give BLAS, OpenMP and ITK one thread each, since their sums depend on how the work is split.

    Only loaded libraries are limited. Most commands never need ITK, which takes as long to load as a small registration.
    """
    if itk := _loaded_itk():
        itk.SetGlobalDefaultNumberOfThreads(1)
    return _libraries(len(sys.modules)).limit(limits=1)


@contextmanager
def limited_libraries() -> Iterator[None]:
    """Limit the libraries for a while."""
    itk = _loaded_itk()
    before = itk and itk.GetGlobalDefaultNumberOfThreads()
    try:
        with limit_libraries():
            yield
    finally:
        if itk:
            itk.SetGlobalDefaultNumberOfThreads(before)


def _loaded_itk() -> Any:
    return getattr(sys.modules.get("SimpleITK"), "ProcessObject", None)


def core_shares(jobs: int, workers: int, cores: int) -> list[int]:
    """Give each job's cores. The jobs of a last, short wave share those that idle workers leave."""
    last_wave = jobs % workers
    return [max(cores // (last_wave if job >= jobs - last_wave else workers), 1) for job in range(jobs)]


class Threads:
    """Up to `workers` jobs at a time, on `cores` cores in all."""

    def __init__(self, cores: int) -> None:
        self.cores = self.workers = cores

    def run(self, jobs: Sequence[Job], on_done: Callable[[int], None], *, shared: bool = False) -> None:
        """Run the jobs, and report each one's index from the calling thread. No job outlives this call.

        With `shared`, each job may use all the cores, which suits a few of unequal length.
        """
        shares = [self.cores] * len(jobs) if shared else core_shares(len(jobs), self.workers, self.cores)
        if min(len(jobs), self.workers) <= 1:
            for index, job in enumerate(jobs):
                _run_on(job, shares[index])
                on_done(index)
            return
        pool = ThreadPoolExecutor(self.workers, thread_name_prefix="atlascore-worker")
        try:
            pending = {pool.submit(_run_on, job, shares[index]): index for index, job in enumerate(jobs)}
            for future in as_completed(pending):
                future.result()
                on_done(pending[future])
        finally:
            pool.shutdown(cancel_futures=True)


def _run_on(job: Job, cores: int) -> None:
    with using_cores(cores):
        job()
