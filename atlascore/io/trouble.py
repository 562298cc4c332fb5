"""Failures of the machine that look like faults of a file: too little memory, and a file system's passing errors."""

import errno
import math
import re
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial, wraps
from typing import ParamSpec, TypeVar

from atlascore.errors import InputError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

WAITS_SECONDS = (0.2, 1.0, 3.0, 10.0)
"""Before each further try."""

FULL = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_PASSING = (errno.EIO, errno.ESTALE, errno.EAGAIN, errno.EBUSY, errno.ETIMEDOUT, errno.ENOTCONN, errno.EHOSTDOWN)
_LIBRARY_BYTES, _BYTES_PER_VALUE = 32e6, 24  # Three copies in float64.
_NO_MEMORY = re.compile(
    r"bad.alloc|out of memory|(insufficient|not enough) memory|(failed to|unable to|couldn't|cannot|can't) allocate"
    r"|allocation failed|failed to map segment",
    re.IGNORECASE,
)
"""How ITK, HDF5, the decoders and the loader of libraries say it."""


def causes(error: BaseException | None) -> Iterator[BaseException]:
    """Give an error and those that led to it, hidden ones included."""
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__


def system_codes(error: BaseException) -> set[int]:
    """Give the operating system's error numbers behind an error."""
    return {cause.errno for cause in causes(error) if isinstance(cause, OSError) and cause.errno}


def is_out_of_memory(error: BaseException) -> bool:
    """Tell whether a lack of memory lies behind an error."""
    foreign = [cause for cause in causes(error) if not isinstance(cause, InputError)]
    said = any(isinstance(cause, MemoryError) or _NO_MEMORY.search(str(cause)) for cause in foreign)
    return said or errno.ENOMEM in system_codes(error)


def blame_memory(error: BaseException, values: int) -> None:
    """Raise `MemoryError` if that may be why a library failed to read so many values. Many fail without saying why."""
    if is_out_of_memory(error) or _room_under_cap() < _LIBRARY_BYTES + _BYTES_PER_VALUE * values:
        raise MemoryError from None


def _room_under_cap() -> float:
    """Give the bytes left under `ulimit -v` and `-d`. A control group's cap ends the process, and fails no call."""
    if sys.platform != "linux":
        return math.inf
    import resource

    import psutil

    used = psutil.Process().memory_info()
    caps = (
        (resource.getrlimit(resource.RLIMIT_AS)[0], used.vms),
        (resource.getrlimit(resource.RLIMIT_DATA)[0], used.data),
    )
    return min(math.inf if cap == resource.RLIM_INFINITY else cap - taken for cap, taken in caps)


def may_pass(error: BaseException) -> bool:
    """Tell whether an error is of the kinds that a network file system gives for a moment."""
    return not system_codes(error).isdisjoint(_PASSING)


def patiently(action: Callable[[], Result], *, shared: bool = False) -> Result:
    """Try again after a passing file error. With `shared`, any may pass: another machine's new file shows late."""
    for seconds in WAITS_SECONDS:
        try:
            return action()
        except Exception as error:
            if not (may_pass(error) or (shared and system_codes(error).difference(FULL))):
                raise
        time.sleep(seconds)
    return action()


def with_patience(read: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Make a reader try again by itself, before its error is taken for the file's fault."""
    return wraps(read)(lambda *given, **named: patiently(partial(read, *given, **named)))
