"""What atlascore has written into an output folder, so that it never replaces a file that has changed since.

A file is known by its stamp: its size and checksum. While a run lasts, each write leaves a slip, a tiny file of its
own, since workers on many machines cannot safely append to one. A finished run gathers the slips into one list.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path

from atlascore.errors import InputError

STATE = ".atlascore"
"""The subfolder with a run's record, lock, ledger and saved work. It marks the folder as ours."""

_WITHHELD = "withheld"
"""In place of a stamp: the run's own version was dropped, to keep the file that was there."""

_in_force: list["Ledger"] = []
_turn = ContextVar[Path | None]("turn", default=None)


class TurnOverError(BaseException):
    """A job has outlived its run. No handler for bad input or a passing error may catch it."""


@dataclass(frozen=True)
class Ledger:
    """The ledger of one output folder. Names are relative to the folder, with forward slashes."""

    folder: Path

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """Make every `place` in this process that leads into the folder go by the ledger."""
        _in_force.append(self)
        try:
            yield
        finally:
            _in_force.remove(self)

    def run(self, job: Callable[[], None]) -> None:
        """Run a job with the ledger in force, in whichever process it has come to."""
        with self.in_force():
            job()

    def enter(self, name: str, stamp: str) -> None:
        """Record a file that is about to get its name."""
        self._slips.mkdir(exist_ok=True)
        self._slip(name, stamp).write_bytes(os.fsencode(name))

    def stamps(self) -> dict[str, set[str]]:
        """Give, by name, the stamps of all that was written there."""
        known = {name: {stamp} for name, stamp in self._gathered().items()}
        for name, stamp in self._read_slips():
            if stamp != _WITHHELD:
                known.setdefault(name, set()).add(stamp)
        return known

    def close(self) -> list[str]:
        """Gather the slips, and name the files that were kept in place of the run's own."""
        known, slips = self._gathered(), self._read_slips()
        written: dict[str, list[str]] = {}
        for name, stamp in slips:
            if stamp != _WITHHELD:
                written.setdefault(name, []).append(stamp)
        for name, stamps in written.items():
            now = stamp_of(self.folder / name) if len(stamps) > 1 else None
            known[name] = now if now and now in stamps else stamps[0]
        if written:
            temporary = self._list.with_suffix(".new")
            temporary.write_text(json.dumps(known, indent=1, sort_keys=True), "utf-8")
            temporary.replace(self._list)
        shutil.rmtree(self._slips, ignore_errors=True)
        return sorted(name for name, stamp in slips if stamp == _WITHHELD)

    def admits(self, name: str, stamp: str) -> bool:
        """Tell whether a file of this stamp may take the name, and record the answer."""
        path = self.folder / name
        if os.path.lexists(path) and (now := stamp_of(path)) != stamp:
            is_ours = now and (self._slip(name, now).exists() or self._gathered().get(name) == now)
            if not is_ours:
                self.enter(name, _WITHHELD)
                return False
        self._slip(name, _WITHHELD).unlink(missing_ok=True)
        self.enter(name, stamp)
        return True

    @property
    def _slips(self) -> Path:
        return self.folder / STATE / "written"

    @property
    def _list(self) -> Path:
        return self.folder / STATE / "written.json"

    def _slip(self, name: str, stamp: str) -> Path:
        return self._slips / f"{hashlib.sha256(os.fsencode(name)).hexdigest()[:16]}.{stamp}"

    def _read_slips(self) -> list[tuple[str, str]]:
        slips = [(os.fsdecode(slip.read_bytes()), slip.suffix[1:]) for slip in sorted(self._slips.glob("*.*"))]
        return [(name, stamp) for name, stamp in slips if name]  # A kill can leave one empty.

    def _gathered(self) -> dict[str, str]:
        """A list that is lost or damaged vouches for no file."""
        with suppress(FileNotFoundError, ValueError, AttributeError):
            return {name: str(stamp) for name, stamp in json.loads(self._list.read_bytes()).items()}
        return {}


@contextmanager
def during_turn(turn: Path) -> Iterator[None]:
    """Let this thread's files take effect only while the file `turn` exists: a cluster cannot stop a running job."""
    token = _turn.set(turn)
    try:
        yield
    except TurnOverError:
        raise InputError(f"{turn.parents[1]} was removed, or taken over by another run. Start again.") from None
    finally:
        _turn.reset(token)


def require_turn() -> None:
    """Stop a job whose run has ended. The next run ends the turn before it sweeps, so no file slips past both."""
    try:
        if turn := _turn.get():
            turn.read_bytes()  # Opening, unlike a look at the listing, asks a network file system's server.
    except FileNotFoundError:
        raise TurnOverError from None


def place(finished: Path, path: Path) -> None:
    """Give a file its name. In a running command's folder, one that the command cannot vouch for stays instead."""
    require_turn()
    target = Path(os.path.abspath(path))  # noqa: PTH100 - links must stay as they are
    for ledger in list(_in_force):
        folder = Path(os.path.abspath(ledger.folder))  # noqa: PTH100
        if folder in target.parents and folder / STATE not in target.parents:
            if not ledger.admits(target.relative_to(folder).as_posix(), stamp_of(finished) or ""):
                return
            break
    finished.replace(path)


def stamp_of(path: Path) -> str | None:
    """Give a file's size and CRC-32, or None for anything but a file. It tells edits, and is no guard against fraud."""
    from isal import isal_zlib

    if not path.is_file():
        return None
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            checksum = isal_zlib.crc32(block, checksum)
        return f"{file.tell()}-{checksum:08x}"
