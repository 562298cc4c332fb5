"""Where compiled kernels are kept, and when they are stale."""

import hashlib
import os
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from types import ModuleType

_HERE = Path(__file__).parent
_SHAPING_ALL = ("compiler", "vectors")
_CHECKSUM_BYTES = 32


def read(name: str) -> bytes | None:
    """Give what `write` has kept, if it is whole."""
    for folder in _folders():
        with suppress(OSError):
            content = (folder / name).read_bytes()
            if hashlib.sha256(content[_CHECKSUM_BYTES:]).digest() == content[:_CHECKSUM_BYTES]:
                return content[_CHECKSUM_BYTES:]
    return None


def write(name: str, content: bytes) -> None:
    """Keep compiled code, if there is anywhere to keep it."""
    if folder := writable_folder():
        partial = folder / f"{uuid.uuid4().hex}.partial"
        with suppress(OSError):
            try:
                partial.write_bytes(hashlib.sha256(content).digest() + content)
                partial.replace(folder / name)
            finally:
                partial.unlink(missing_ok=True)


@cache
def writable_folder() -> Path | None:
    """Give the first of the folders that takes a file."""
    for folder in _folders():
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def _folders() -> Iterator[Path]:
    """Give the chosen folder or the one beside the source, the user's, and one for a container without a home."""
    yield Path(os.environ.get("NUMBA_CACHE_DIR") or _HERE / "__pycache__")
    with suppress(RuntimeError):
        own = os.environ.get("LOCALAPPDATA" if sys.platform == "win32" else "XDG_CACHE_HOME")
        yield Path(own or Path.home() / ".cache", "atlascore")
    with suppress(OSError):
        yield _private_folder()


def _private_folder() -> Path:
    """Cached code is run, so nobody else may be able to write it."""
    if sys.platform == "win32":  # There the temporary folder is the user's own.
        return Path(tempfile.gettempdir(), "atlascore-kernels")
    folder = Path(tempfile.gettempdir(), f"atlascore-kernels-{os.getuid()}")
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    if found.st_uid != os.getuid() or found.st_mode & 0o077:
        raise PermissionError(folder)
    return folder


@cache
def digest(module: str) -> str:
    """Digest a file of kernels with those that it imports, and with the files that say how all are compiled."""
    source = sys.modules[module]
    imported = {value.__name__ for value in vars(source).values() if isinstance(value, ModuleType)} - {module}
    parts = [digest(name).encode() for name in sorted(imported) if name.startswith(f"{__package__}.")]
    files = [Path(str(source.__file__)), *(_HERE / f"{name}.py" for name in _SHAPING_ALL)]
    return hashlib.sha256(b"".join(parts + [file.read_bytes() for file in files])).hexdigest()
