"""A loop that is compiled, or loaded, when it is first called with arguments of a kind."""

import hashlib
import threading
from collections.abc import Callable
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from atlascore.kernels import cache, machine

_ARRAY = np.ndarray
_preparing = threading.RLock()


class Loop:
    """Python calls it, and so may other loops. One that allocates nothing is called directly where that is possible."""

    def __init__(self, source: Callable[..., Any], **options: bool) -> None:
        self.source, self._options = source, options
        self._ready: dict[tuple[Any, ...], Callable[..., Any]] = {}

    def __call__(self, *arguments: Any) -> Any:
        """Run the loop. A direct call gives any result as a float."""
        kinds = tuple([(a.dtype, a.ndim, a.flags.c_contiguous) if type(a) is _ARRAY else _kind(a) for a in arguments])
        if kinds not in self._ready:
            with _preparing:
                if kinds not in self._ready:
                    self._ready[kinds] = self._direct(kinds, arguments) or self._through_numba
        return self._ready[kinds](*arguments)

    @cached_property
    def dispatcher(self) -> Any:
        """The loop as other loops call it."""
        return _compiler().dispatcher(self.source, no_cpython_wrapper=True, **self._options)

    @property
    def _numba_type_(self) -> Any:
        return self.dispatcher._numba_type_

    @cached_property
    def _through_numba(self) -> Any:
        return _compiler().cached_dispatcher(self.source, **self._options)

    def _direct(self, kinds: tuple[Any, ...], arguments: tuple[Any, ...]) -> Callable[..., Any] | None:
        if self._options.get("_nrt", True) or not machine.is_usable():
            return None
        module = self.source.__module__
        name = f"{module.rpartition('.')[2]}.{self.source.__name__}"
        key = hashlib.sha256(f"{cache.digest(module)} {machine.identity()} {kinds}".encode()).hexdigest()
        if (code := cache.read(file := f"{name}-{key[:20]}.code")) is None:
            try:
                code = _compiler().machine_code(self.dispatcher, arguments, name)
            except (LookupError, AttributeError):
                return None
            cache.write(file, code)
        return machine.load(code, name, arguments)


def _kind(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous
    return tuple(map(type, value)) if isinstance(value, tuple) else type(value)


def _compiler() -> Any:
    return import_module(f"{__package__}.compiler")
