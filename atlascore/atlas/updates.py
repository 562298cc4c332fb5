"""Changing many files of a folder in one step.

The new files are gathered in a folder of their own, which one rename then makes the pending update. Readers prefer a
pending file to the folder's own, so they see all of the update while its files are moved into place one by one.
"""

import os
import shutil
from pathlib import Path

from atlascore.errors import InputError

_PENDING = ".atlascore/pending"


def current(folder: Path, name: str) -> Path:
    """Give the file that is now the folder's `name`."""
    pending = folder / _PENDING / name
    return pending if pending.is_file() else folder / name


def publish(files: Path, folder: Path) -> None:
    """Move everything in the folder `files` into `folder`, on the same disk. The caller holds the folder's lock."""
    files.rename(folder / _PENDING)
    settle(folder)


def settle(folder: Path) -> None:
    """Finish moving a pending update into place, if there is one."""
    pending = folder / _PENDING
    if pending.is_symlink():
        raise InputError(f"{pending} is a link, which atlascore never makes. Remove it.")
    if not pending.is_dir():
        return
    # Subfolders go first, so that a program that knows nothing of updates finds no index of files yet to come.
    for parent, _, names in os.walk(pending, topdown=False):
        target = folder / Path(parent).relative_to(pending)
        if not target.resolve().is_relative_to(folder.resolve()):
            raise InputError(f"{target} leads out of {folder}. Put a copy in the place of the link.")
        target.mkdir(parents=True, exist_ok=True)
        for name in names:
            (Path(parent) / name).replace(target / name)
    shutil.rmtree(pending)
