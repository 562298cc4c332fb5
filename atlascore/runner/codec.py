"""Results as plain data: one line of JSON that describes a value, then the bytes of its arrays.

Nothing is pickled. Reading builds only arrays, Python's own containers and atlascore's own records.
"""

import dataclasses
import json
import math
import os
from importlib import import_module
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from atlascore.errors import InputError

_CONTAINERS = {"tuple": tuple, "list": list, "set": set, "frozenset": frozenset}


@dataclasses.dataclass(frozen=True)
class Saved:
    """A `Stored` value in a file. Handles within it refer to files of the same folder."""

    path: Path

    def load(self) -> Any:
        """Read the value."""
        try:
            with self.path.open("rb") as file:
                header = json.loads(file.readline())
                arrays = [_read_array(file, dtype, shape) for dtype, shape in header["arrays"]]
        except (FileNotFoundError, ValueError) as error:
            raise InputError(
                f"The saved work in {self.path} is missing or damaged, as after a power cut.\n"
                f"Run the same command again. If this recurs, delete {self.path.parent}, which holds no results."
            ) from error
        return _rebuild(header["value"], arrays, self.path.parent)


def write(value: Any, file: BinaryIO) -> None:
    """Write a value for `Saved` to read."""
    arrays: list[np.ndarray] = []
    header = {"value": describe(value, arrays), "arrays": [(array.dtype.str, array.shape) for array in arrays]}
    file.write(json.dumps(header).encode() + b"\n")
    for array in arrays:
        file.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def is_whole(path: Path) -> bool:
    """Tell whether a file has the length that it states. After a power cut even a renamed file may not."""
    try:
        with path.open("rb") as file:
            arrays = json.loads(file.readline())["arrays"]
            stated = sum(np.dtype(dtype).itemsize * math.prod(shape) for dtype, shape in arrays)
            return file.tell() + stated == os.fstat(file.fileno()).st_size
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        return False


def describe(value: Any, arrays: list[np.ndarray]) -> Any:
    """Give a value as JSON data, moving its arrays to `arrays`. Raise TypeError for what is not plain data."""
    kind = type(value)
    if value is None or kind in (bool, int, float, str):
        return value
    if isinstance(value, np.ndarray | np.generic | bytes):
        array = np.frombuffer(value, np.uint8) if kind is bytes else np.asarray(value)
        if array.dtype.kind not in "biufcSU":
            raise TypeError(f"a task's result cannot hold an array of {array.dtype}")
        arrays.append(array)
        return ["bytes" if kind is bytes else "scalar" if isinstance(value, np.generic) else "array", len(arrays) - 1]
    if kind in _CONTAINERS.values():
        return [kind.__name__, [describe(item, arrays) for item in value]]
    if isinstance(value, dict):
        return ["dict", [describe(pair, arrays) for pair in value.items()]]
    if isinstance(value, slice):
        return ["slice", [describe(bound, arrays) for bound in (value.start, value.stop, value.step)]]
    if isinstance(value, Path):
        return ["path", str(value)]
    if isinstance(value, Saved):
        return ["saved", value.path.name]
    if not _is_record(kind):
        raise TypeError(f"a task's result must be plain data, and {kind.__module__}.{kind.__qualname__} is not")
    names = kind._fields if isinstance(value, tuple) else [f.name for f in dataclasses.fields(kind) if f.init]
    return ["record", [kind.__module__, kind.__name__, {n: describe(getattr(value, n), arrays) for n in names}]]


def _is_record(kind: Any) -> bool:
    return (
        isinstance(kind, type)
        and kind.__module__.startswith("atlascore.")
        and (dataclasses.is_dataclass(kind) or (issubclass(kind, tuple) and hasattr(kind, "_fields")))
    )


def _read_array(file: Any, dtype: str, shape: list[int]) -> np.ndarray:
    if np.dtype(dtype).hasobject:
        raise ValueError(f"{file.name} is not plain data")
    array = np.empty(shape, dtype)
    if file.readinto(array.reshape(-1).view(np.uint8).data) != array.nbytes:
        raise ValueError(f"{file.name} is cut short")
    return array


def _rebuild(data: Any, arrays: list[np.ndarray], folder: Path) -> Any:
    if not isinstance(data, list):
        return data
    tag, body = data
    match tag:
        case "array":
            return arrays[body]
        case "scalar":
            return arrays[body][()]
        case "bytes":
            return arrays[body].tobytes()
        case "path":
            return Path(body)
        case "saved":
            return Saved(folder / Path(body).name)
        case "record":
            module, name, fields = body
            kind: Any = getattr(import_module(module), name, None) if module.startswith("atlascore.") else None
            if not _is_record(kind):
                raise ValueError(f"{module}.{name} is not one of atlascore's records")
            return kind(**{field: _rebuild(inner, arrays, folder) for field, inner in fields.items()})
    items = [_rebuild(item, arrays, folder) for item in body]
    return slice(*items) if tag == "slice" else dict(items) if tag == "dict" else _CONTAINERS[tag](items)
