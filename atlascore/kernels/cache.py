"""Where compiled kernels are kept, when they are stale, and loading them without waking the compiler."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

_OPTIONS = f"{__package__}.jit"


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
def _digest(module: str) -> str:
    """Digest a file of kernels with those that it imports. Numba itself misses edits to all but a kernel's own file."""
    source = sys.modules[module]
    imported = {value.__name__ for value in vars(source).values() if isinstance(value, ModuleType)}
    parts = [_digest(name) for name in sorted({*imported, _OPTIONS} - {module}) if name.startswith(f"{__package__}.")]
    return hashlib.sha256(Path(str(source.__file__)).read_bytes() + "".join(parts).encode()).hexdigest()


def _improved(dispatcher: Any) -> Any:
    """Watch the imported kernels, and shorten the first call. Both lean on numba's private names, and can do without.

    Before it reads its cache, numba imports and registers everything that it can compile. That takes a quarter of a
    short command's time, and machine code that is compiled already needs only the memory runtime.
    """
    with suppress(AttributeError, ImportError, OSError):
        from numba.core.runtime import rtsys

        store = dispatcher._cache
        store._cache_file._source_stamp = store._cache_file._source_stamp, _digest(dispatcher.py_func.__module__)
        read, usual = store._load_overload, store.load_overload

        def load_overload(signature: Any, context: Any) -> Any:
            with suppress(Exception):
                rtsys.initialize(context)
                return read(signature, context)
            return usual(signature, context)

        store.load_overload = load_overload
    return dispatcher
