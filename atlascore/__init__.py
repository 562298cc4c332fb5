"""Build unbiased anatomical atlases from scans, and segment new scans with them.

The names in `__all__` are the public API. Every submodule is private and may change in any release.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_with_help = True
"""Whether settings get their help from their docstrings. A program that shows none spares the parsing of the source."""

# Imported on first use, so that `atlascore --help` does not wait for numba and SimpleITK.
_HOMES = {
    "Config": "config",
    "InputError": "errors",
    "Progress": "tasks",
    "add": "workflows.add",
    "apply": "workflows.apply",
    "build": "workflows.build",
    "demo": "workflows.demo",
    "evaluate": "workflows.evaluate",
    "export": "workflows.export",
    "import_dicom": "workflows.import_dicom",
    "register": "workflows.register",
    "segment": "workflows.segment",
    "select": "workflows.select",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'atlascore' has no attribute {name!r}")
    return getattr(import_module(f"atlascore.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
