"""Eight numbers at a time, for the loops that the compiler does not vectorise well: lookups, and short rows.

Within a kernel, lanes take `+ - * /`, comparisons, `& |`, `abs`, `min` and `max`, with each other or with a number.
They become LLVM's portable vectors, so no processor is named here. Arrays must be contiguous, and are addressed by
flat offset whatever their shape. Nothing checks bounds.

The functions on lanes are defined in `vectors`, which needs numba and is therefore imported only for compiling.
"""

from importlib import import_module
from typing import Any

from atlascore.kernels.jit import inline

WIDTH = 8
Lanes = Any
"""Eight floats, integers or flags. They exist only in compiled code."""


def __getattr__(name: str) -> Any:
    if name.startswith("_"):
        raise AttributeError(name)
    return getattr(import_module(f"{__package__}.vectors"), name)


@inline
def kept_within(start: int, count: int) -> int:
    """Move the last lanes of a run of `count` back, so that they repeat some work instead of reaching past its end."""
    return max(min(start, count - WIDTH), 0)
