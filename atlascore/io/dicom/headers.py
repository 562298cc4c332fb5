"""Reading DICOM headers without letting their values into warnings or errors."""

import math
import warnings
from pathlib import Path
from typing import Any

import pydicom
from pydicom.dataset import Dataset
from pydicom.multival import MultiValue
from pydicom.uid import ExplicitVRLittleEndian, ImplicitVRLittleEndian

from atlascore.io.archives import opened
from atlascore.io.trouble import is_out_of_memory, may_pass

# pydicom warns of every value that breaks the standard by quoting it, names and birth dates included. The filter is
# set once, because `warnings.catch_warnings` is not safe among threads.
warnings.filterwarnings("ignore", category=UserWarning, module=r"pydicom\b")


def read_dataset(path: Path, *, pixels: bool = False) -> Dataset | None:
    """Read a file, or give None if it is too damaged for that."""
    with opened(path) as file:
        try:
            dataset = pydicom.dcmread(file, stop_before_pixels=not pixels, force=True)
            if "TransferSyntaxUID" not in dataset.file_meta:
                implicit = dataset.original_encoding[0]
                dataset.file_meta.TransferSyntaxUID = ImplicitVRLittleEndian if implicit else ExplicitVRLittleEndian
        except Exception as error:  # pydicom lets through whatever a damaged file causes.
            if is_out_of_memory(error) or may_pass(error):
                raise
            return None
    return dataset


def values(dataset: Dataset, key: str | int) -> list[Any]:
    """Give the values or sequence items of an element, and none if it is absent, empty or malformed."""
    try:
        value = dataset[key].value if key in dataset else None
    except MemoryError:
        raise
    except Exception:  # Elements are parsed on first use.
        return []
    if isinstance(value, MultiValue | pydicom.Sequence | list):
        return list(value)
    return [] if value is None or value == "" else [value]


def first_item(dataset: Dataset, key: str) -> Dataset:
    """Give the first item of a sequence, or an empty one."""
    return next(iter(values(dataset, key)), Dataset())


def text(dataset: Dataset, key: str | int) -> str:
    """Give an element as one line of text."""
    return " ".join(" ".join(map(str, values(dataset, key))).split())


def numbers(dataset: Dataset, key: str | int, count: int) -> tuple[float, ...] | None:
    """Give an element's values, if they are `count` finite numbers."""
    try:
        found = tuple(map(float, values(dataset, key)))
    except (TypeError, ValueError):
        return None
    return found if len(found) == count and all(map(math.isfinite, found)) else None


def number(dataset: Dataset, key: str | int) -> float | None:
    """Give an element's value, if it is one finite number."""
    return (numbers(dataset, key, 1) or [None])[0]
