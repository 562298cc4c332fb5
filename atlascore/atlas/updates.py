"""Changing many files of a folder in one step.

The new files are gathered in a folder of their own, which one rename then makes the pending update. Readers prefer a
pending file to the folder's own, so they see all of the update while its files are moved into place one by one.
"""

import itertools
import os
import shutil
from collections.abc import Callable
from pathlib import Path

from atlascore.errors import InputError
from atlascore.io.ledger import STATE, Ledger, stamp_of

_PENDING = f"{STATE}/pending"
_REPLACED = f"{STATE}/replaced"
_INDEX = "atlas.json"
"""An update is made from it, so changes such as new label names carry over, and need not stop the update."""
_COPY = ".kept"
"""Ends the name of the user's copy of a changed file, which frees the file itself to be replaced."""


def current(folder: Path, name: str) -> Path:
    """Give the file that is now the folder's `name`."""
    pending = folder / _PENDING / name
    return pending if pending.is_file() else folder / name


def publish(files: Path, folder: Path, note: Callable[[str], None]) -> None:
    """Move everything in the folder `files` into `folder`, on the same disk. The caller holds the folder's lock."""
    _unvouched(_names(files), folder)
    files.rename(folder / _PENDING)
    settle(folder, note)


def settle(folder: Path, note: Callable[[str], None]) -> None:
    """Finish moving a pending update into place, if there is one."""
    pending, ledger = folder / _PENDING, Ledger(folder)
    if pending.is_symlink():
        raise InputError(f"{pending} is a link, which atlascore never makes. Remove it.")
    if not pending.is_dir():
        return
    names = _names(pending)
    if unvouched := _unvouched(names, folder):
        aside = next(path for n in itertools.count(1) if not os.path.lexists(path := folder / _REPLACED / str(n)))
        for name in unvouched:
            _inside(folder, aside / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(folder / name, aside / name)
        note(f"Files that may have been edited were copied to {aside} before the update.")
    for name in names:
        _inside(folder, folder / name).parent.mkdir(parents=True, exist_ok=True)
        ledger.enter(name, stamp_of(pending / name) or "")
        (pending / name).replace(folder / name)
    shutil.rmtree(pending)


def _names(files: Path) -> list[str]:
    """Subfolders go first, so that a program that knows nothing of updates finds no index of files yet to come."""
    found = [Path(parent, name) for parent, _, names in os.walk(files, topdown=False) for name in names]
    return [path.relative_to(files).as_posix() for path in found]


def _inside(folder: Path, path: Path) -> Path:
    if not path.parent.resolve().is_relative_to(folder.resolve()):
        raise InputError(f"{path.parent} leads out of {folder}. Put a copy in the place of the link.")
    return path


def _unvouched(names: list[str], folder: Path) -> list[str]:
    """Refuse to replace changed files, and give those to copy first, of which the ledger knows nothing."""
    known = Ledger(folder).stamps()
    found = {name: stamp for name in names if (stamp := stamp_of(_inside(folder, folder / name)))}
    if found.get(_INDEX) not in known.get(_INDEX, ()):
        known.pop(_INDEX, None)
    changed = [name for name, stamp in found.items() if stamp not in known.get(name, [stamp])]
    if unsaved := sorted(name for name in changed if stamp_of(folder / (name + _COPY)) != found[name]):
        raise InputError(
            "".join(f"{folder / name} has changed since it was written, and would be replaced.\n" for name in unsaved)
            + f"To go on, copy each to its own name with {_COPY} at the end, as {Path(unsaved[0]).name}{_COPY}, and "
            "run the same command again. The work so far is saved."
        )
    return [name for name in found if name not in known]
