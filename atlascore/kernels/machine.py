"""Calling a kernel's machine code without numba, which takes longer to import than a small pair takes to register."""

import ctypes
import os
import platform
import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numpy as np

_SUCCESS = (0, -2)  # The statuses of numba's functions: a value was returned, or None.


def is_usable() -> bool:
    """Tell whether this is the platform on which this was tested, and numba has not been given settings of its own."""
    plain = all(name == "NUMBA_CACHE_DIR" or not name.startswith("NUMBA_") for name in os.environ)
    return plain and (sys.platform, platform.machine(), sys.maxsize) == ("linux", "x86_64", 2**63 - 1)


@cache
def identity() -> str:
    """Describe all that machine code depends on, apart from its source."""
    return f"{llvm.get_host_cpu_name()} {_features()} {llvmlite.__version__} {object.__basicsize__}"


def target() -> Any:
    """Give LLVM's description of this processor."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        llvm.get_host_cpu_name(), _features(), opt=3, reloc="static", codemodel="jitdefault", jit=True
    )


def provides(symbol: str) -> bool:
    """Tell whether every Python process has this function, as it has those of the C library."""
    return hasattr(ctypes.CDLL(None), symbol)


def flattened(arguments: tuple[Any, ...]) -> list[Any]:
    """Put the items of each tuple in its place."""
    return [value for argument in arguments for value in (argument if isinstance(argument, tuple) else (argument,))]


def load(code: bytes, name: str, arguments: tuple[Any, ...]) -> Callable[..., float]:
    """Give the function `name` of `compiler.machine_code`, for arguments like these. It runs without Python's lock."""
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), target())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    kinds = [
        ctypes.py_object if isinstance(value, np.ndarray) else np.ctypeslib.as_ctypes_type(np.asarray(value).dtype)
        for value in flattened(arguments)
    ]
    function = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.POINTER(ctypes.c_double), *kinds)(
        engine.get_function_address(name)
    )
    nested = any(isinstance(argument, tuple) for argument in arguments)

    def call(*values: Any, _owner: Any = engine) -> float:
        result = ctypes.c_double()
        if function(result, *(flattened(values) if nested else values)) not in _SUCCESS:
            raise ValueError(f"kernel {name} was given arrays that do not fit each other")
        return result.value

    return call


@cache
def _features() -> str:
    return llvm.get_host_cpu_features().flatten()
