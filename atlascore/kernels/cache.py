"""Where compiled kernels are kept, when they are stale, and loading them without waking the compiler."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numba

_SHARED_PARTS = ("jit.py", "lanes.py", "trilinear.py")
"""Files whose code ends up in other files' kernels. Numba itself notices only edits to a kernel's own file."""


def cached(compiler: Callable[..., Any], loop: Callable[..., Any]) -> Any:
    """Compile a loop on its first call, and keep the code.

    Numba keeps it beside the source or else in the user's cache folder. Where it can write to neither, as in a container
    without a home, a private temporary folder takes their place.
    """
    with suppress(RuntimeError):
        return _improved(compiler(cache=True)(loop))
    settings: Any = numba.config
    before = settings.CACHE_DIR
    try:
        settings.CACHE_DIR = _private_folder()
        return _improved(compiler(cache=True)(loop))
    except (RuntimeError, OSError):
        return compiler()(loop)
    finally:
        settings.CACHE_DIR = before


def _private_folder() -> str:
    """Cached code is run, so nobody else may be able to write it."""
    if sys.platform == "win32":  # There the temporary folder is the user's own.
        return str(Path(tempfile.gettempdir(), "atlascore-kernels"))
    folder = Path(tempfile.gettempdir(), f"atlascore-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(folder)
    return str(folder)


@cache
def _shared_digest() -> str:
    return hashlib.sha256(b"".join(Path(__file__).with_name(name).read_bytes() for name in _SHARED_PARTS)).hexdigest()


def _improved(dispatcher: Any) -> Any:
    """Watch the shared parts, and shorten the first call. Both lean on numba's private names, and can do without.

    Before it reads its cache, numba imports and registers everything that it can compile. That takes a quarter of a
    short command's time, and machine code that is compiled already needs only the memory runtime.
    """
    with suppress(AttributeError, ImportError, OSError):
        from numba.core.runtime import rtsys

        store = dispatcher._cache
        store._cache_file._source_stamp = store._cache_file._source_stamp, _shared_digest()
        read, usual = store._load_overload, store.load_overload

        def load_overload(signature: Any, context: Any) -> Any:
            with suppress(Exception):
                rtsys.initialize(context)
                return read(signature, context)
            return usual(signature, context)

        store.load_overload = load_overload
    return dispatcher
