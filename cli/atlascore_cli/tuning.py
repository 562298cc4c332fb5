"""Settings of the whole process, which a program may make and a library may not."""

import gc
import os
import sys


def tune_process() -> None:
    """Set up the libraries' threads, the garbage collector and the allocator, before anything large is loaded."""
    # Runs limit these libraries anyway. Saying so before they load spares them starting a thread per core.
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", VECLIB_MAXIMUM_THREADS="1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # Looking for them reads every package's metadata.
    gc.set_threshold(200_000, 20, 20)  # Loading makes many objects and no garbage; arrays are freed without it.
    _keep_freed_memory()


def _keep_freed_memory() -> None:
    """Stop glibc from handing each freed image back to the system, and clearing its pages again for the next."""
    if sys.platform == "linux":
        import ctypes

        trim_threshold, map_threshold = -1, -3
        if tune := getattr(ctypes.CDLL(None), "mallopt", None):
            tune(trim_threshold, 2**26)
            tune(map_threshold, 2**25)
