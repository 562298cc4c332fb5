"""Compiling by numba. This is imported only when machine code is not at hand."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import llvmlite.binding as llvm
import numba
import numpy as np
from llvmlite import ir
from numba.core import event

from atlascore.kernels import cache, machine, vectors  # noqa: F401  # Importing it defines the operators on lanes.
from atlascore.kernels.watching import watchers

_WORD, _STATUS = ir.IntType(64), ir.IntType(32)


class _Listener(event.Listener):
    def on_start(self, happened: event.Event) -> None:
        self._tell(happened, starting=True)

    def on_end(self, happened: event.Event) -> None:
        self._tell(happened, starting=False)

    def _tell(self, happened: event.Event, *, starting: bool) -> None:
        if happened.data["dispatcher"].py_func.__module__.startswith("atlascore."):
            for watcher in list(watchers):
                watcher(starting)


event.register("numba:compile", _Listener())


def dispatcher(loop: Callable[..., Any], **options: bool) -> Any:
    """Give numba's version of a loop. `parallel=True` is never used: it aborts when two threads call at once."""
    return numba.njit(nogil=True, fastmath=True, error_model="numpy", no_cfunc_wrapper=True, **options)(loop)


def cached_dispatcher(loop: Callable[..., Any], **options: bool) -> Any:
    """Give one whose code numba keeps. It is told of the imported kernels, whose edits it would miss."""
    settings: Any = numba.config
    if (folder := cache.writable_folder()) is None:
        return dispatcher(loop, **options)
    before, settings.CACHE_DIR = settings.CACHE_DIR, str(folder)
    try:
        found = dispatcher(loop, cache=True, **options)
    finally:
        settings.CACHE_DIR = before
    with suppress(AttributeError):
        index = found._cache._cache_file
        index._source_stamp = index._source_stamp, cache.digest(loop.__module__)
    return found


def machine_code(loop: Any, arguments: tuple[Any, ...], name: str) -> bytes:
    """Compile a dispatcher for arguments like these, as an object file whose function `name` `machine.load` can call.

    Raises `LookupError` if the code needs numba at run time, or if numba no longer passes arguments as is assumed.
    """
    signature = tuple(map(_type_of, arguments))
    loop.compile(signature)
    result, module = loop.overloads[signature], llvm.parse_assembly(loop.inspect_llvm(signature))
    inner = module.get_function(result.fndesc.mangled_name)
    entry = _entry(name, inner.name, arguments, result.signature.return_type)
    stated = [str(argument.type) for argument in inner.arguments][2:]
    passed = [str(kind) for kind in entry.get_global(inner.name).ftype.args][2:]
    if [kind if kind in _NUMBERS else "" for kind in stated] != [kind if kind in _NUMBERS else "" for kind in passed]:
        raise LookupError(f"{inner.name} takes {stated}")
    for part in (*module.functions, *module.global_variables):
        if part.is_declaration and not part.name.startswith("llvm.") and not machine.provides(part.name):
            raise LookupError(f"{inner.name} needs {part.name}")
    entry.triple, entry.data_layout = module.triple, module.data_layout
    module.link_in(llvm.parse_assembly(str(entry)))
    return machine.target().emit_object(module)


_NUMBERS = {"i8", "i16", "i32", "i64", "float", "double"}


def _type_of(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return numba.types.Array(numba.from_dtype(value.dtype), value.ndim, "C" if value.flags.c_contiguous else "A")
    return numba.typeof(value)


def _entry(name: str, inner: str, arguments: tuple[Any, ...], returned: Any) -> ir.Module:
    """Write the function that takes Python's arrays and plain numbers, and calls `inner` by numba's convention."""
    values = machine.flattened(arguments)
    pointer, double = _WORD.as_pointer(), ir.DoubleType()
    kinds = [pointer if isinstance(value, np.ndarray) else _scalar(np.asarray(value).dtype) for value in values]
    module = ir.Module()
    function = ir.Function(module, ir.FunctionType(_STATUS, [double.as_pointer(), *kinds]), name)
    builder, (out, *given) = ir.IRBuilder(function.append_basic_block()), function.args
    kind = _WORD if returned == numba.types.none else _scalar(np.dtype(str(returned)))
    passed = [builder.alloca(kind), builder.alloca(pointer)]  # For the result, and for an exception.
    for value, argument in zip(values, given, strict=True):
        passed += _array_parts(builder, argument, value) if isinstance(value, np.ndarray) else [argument]
    callee = ir.Function(module, ir.FunctionType(_STATUS, [part.type for part in passed]), inner)
    status = builder.call(callee, passed)
    if returned != numba.types.none:
        convert = builder.sitofp if isinstance(kind, ir.IntType) else builder.fpext
        builder.store(convert(builder.load(passed[0]), double), out)
    builder.ret(status)
    return module


def _scalar(kind: np.dtype) -> ir.Type:
    if kind.kind == "f":
        return ir.FloatType() if kind.itemsize == 4 else ir.DoubleType()
    return ir.IntType(8 * kind.itemsize)


def _array_parts(builder: ir.IRBuilder, array: ir.Value, like: np.ndarray) -> list[ir.Value]:
    """Read numpy's C struct, where data, ndim, shape and strides follow Python's header, into numba's own."""

    def word(start: ir.Value, index: int) -> ir.Value:
        return builder.load(builder.gep(start, [_WORD(index)]))

    data, shape, strides = (builder.inttoptr(word(array, object.__basicsize__ // 8 + n), array.type) for n in (0, 2, 3))
    sizes, steps, count = *([word(part, n) for n in range(like.ndim)] for part in (shape, strides)), _WORD(1)
    for size in sizes:
        count = builder.mul(count, size)
    return [array.type(None), array.type(None), count, _WORD(like.itemsize), data, *sizes, *steps]
