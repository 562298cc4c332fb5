"""How kernels are declared and spread over cores."""

import math
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from atlascore.kernels.loops import Loop


def kernel(loop: Callable[..., Any]) -> Any:
    """Compile a loop that may allocate. Calling it imports numba, so keep these out of the default commands."""
    return Loop(loop)


def bare_kernel(loop: Callable[..., Any]) -> Any:
    """Compile a loop that allocates nothing. Slicing a row then costs no atomic count for threads to fight over."""
    return Loop(loop, _nrt=False)


def inline(loop: Callable[..., Any]) -> Any:
    """Compile a small helper into the kernels that call it. Nothing else may call it."""
    return Loop(loop, _nrt=False, forceinline=True)


_SMALLEST_SHARE = 40_000  # Voxels. Waking a thread for fewer costs more than it saves.
_LARGE_SHARE = 300_000
_Result = TypeVar("_Result")
_thread = threading.local()
_pool = ThreadPoolExecutor(max_workers=256, thread_name_prefix="atlascore-slab")


def cores() -> int:
    """Give the number of cores that the calling thread may use."""
    if allowed := getattr(_thread, "cores", 0):
        return allowed
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def using_cores(count: int) -> Iterator[None]:
    """Limit the kernels that the calling thread starts to `count` cores."""
    before, _thread.cores = cores(), max(1, count)
    try:
        yield
    finally:
        _thread.cores = before


def threads_for(voxels: int) -> int:
    """Give the number of threads among which a job of this size is worth sharing."""
    return 1 if voxels < 2 * _SMALLEST_SHARE else min(cores(), voxels // _SMALLEST_SHARE)


def over_slabs(
    loop: Callable[..., Any], count: int, *args: Any, voxels: int, scratch: tuple[int, ...] | None = None
) -> None:
    """Call `loop(first, last, *args)` on parts of `range(count)`, on all the cores that may be used.

    The loop must give the same result for any split, so it writes sums per slab and leaves adding them to the caller.
    `voxels` is the size of the whole job. With `scratch`, each part gets a float32 array of that shape as well.
    """
    threads = min(threads_for(voxels), count)
    if threads <= 1:
        _work(loop, [(0, count)], args, scratch)
        return
    # Slabs differ in their background, so a large job comes in more pieces than threads, for whichever is free.
    pieces = min(count, threads * min(max(voxels // (threads * _LARGE_SHARE), 1), 6))
    _share_out(loop, list(pairwise(count * piece // pieces for piece in range(pieces + 1))), threads, args, scratch)


def side_by_side(tasks: Sequence[Callable[[], _Result]]) -> list[_Result]:
    """Give the results of independent tasks, which share the cores that may be used.

    On a small image that gains more than splitting each of their loops does.
    """
    threads, results = min(cores(), len(tasks)), dict[int, _Result]()
    share = cores() // max(threads, 1)

    def run(index: int, _: int) -> None:
        with using_cores(share):
            results[index] = tasks[index]()

    _share_out(run, [(index, index + 1) for index in range(len(tasks))], threads, (), None)
    return [results[index] for index in range(len(tasks))]


def _share_out(
    loop: Callable[..., Any],
    slabs: list[tuple[int, int]],
    threads: int,
    args: tuple[Any, ...],
    scratch: tuple[int, ...] | None,
) -> None:
    left = iter(slabs)
    others = [_pool.submit(_work, loop, left, args, scratch) for _ in range(1, threads)]
    try:
        _work(loop, left, args, scratch)
    finally:
        started = [other for other in others if not other.cancel()]
        for other in started:
            other.exception()
    for other in started:
        other.result()


def _work(
    loop: Callable[..., Any], slabs: Iterable[tuple[int, int]], args: tuple[Any, ...], scratch: tuple[int, ...] | None
) -> None:
    if scratch is not None:
        args = *args, _scratch(scratch)
    for first, last in slabs:
        loop(first, last, *args)


def _scratch(shape: tuple[int, ...]) -> np.ndarray:
    """Give the calling thread's own array."""
    size, held = math.prod(shape), getattr(_thread, "scratch", None)
    if held is None or len(held) < size:
        held = _thread.scratch = aligned(size)
    return held[:size].reshape(shape)


def aligned(size: int) -> np.ndarray:
    """Make at least `size` floats that start on a line of the processor's cache, where writing is fastest."""
    spare = np.zeros(size + 16, np.float32)
    return spare[-spare.ctypes.data // 4 % 16 :]
