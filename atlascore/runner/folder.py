"""An output folder: whose it is, who is working in it, and how far they got."""

import json
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, replace
from pathlib import Path

from filelock import FileLock, Timeout

from atlascore.errors import InputError
from atlascore.io.files import holds_results
from atlascore.io.ledger import STATE, Ledger
from atlascore.runner.record import Record

_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "lost+found"}
_TURN = "turn-"
_UNFINISHED = ".partial-"


class SetbackError(InputError):
    """Trouble with the machines and not with the input: the saved work stays, and the same command resumes it."""


class Folder:
    """Where one command writes."""

    def __init__(self, path: Path) -> None:
        self.path, self.state = path, path / STATE
        self.work = self.state / "work"
        self.ledger = Ledger(path.absolute())
        self._record = self.state / "run.json"
        self._existed = os.path.lexists(path)

    def require_ours(self) -> None:
        """Refuse anything but a new folder, an empty one, or one that a run has recorded itself in."""
        if not self._existed or self._record.exists():
            return
        if not self.path.is_dir():
            raise InputError(f"{self.path} is a file, and the results need a folder. Choose another name.")
        # The record is looked at again because a run that has just started writes it before anything else.
        if (others := self._contents()) and not self._record.exists():
            raise InputError(
                f"{self.path} holds files that are not from this run, such as {others[0]}, so it is left alone.\n"
                "Choose a new or an empty folder."
            )

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep other runs out. The system frees the lock when the process ends, however it ends."""
        self.state.mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.state / "lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"{self.path} is in use by another atlascore run. Wait for it to end, or choose another folder."
            ) from None
        try:
            for turn in self.state.glob(f"{_TURN}*"):  # A killed run's, whose jobs may still be running on a cluster.
                turn.unlink(missing_ok=True)
            yield
        finally:
            lock.release()

    @contextmanager
    def turn(self) -> Iterator[Path]:
        """Give a file that exists until this run ends or the next begins, for `ledger.during_turn`."""
        path = self.state.absolute() / f"{_TURN}{uuid.uuid4().hex}"
        path.touch()
        try:
            yield path
        finally:
            path.unlink(missing_ok=True)

    def record(self) -> Record | None:
        """Give what the last run here was asked to do, if its record is there and can be read."""
        try:
            record = Record(**json.loads(self._record.read_bytes()))
        except (FileNotFoundError, ValueError, TypeError):
            return None
        kinds = (record.settings, dict), (record.inputs, dict), (record.outputs or [], list)
        return record if all(isinstance(value, kind) for value, kind in kinds) else None

    def require_no_results(self) -> None:
        """Refuse a folder whose results no record explains: a run could not tell them from its own."""
        if self._files():
            raise InputError(
                f"{self._record} is damaged or from a newer atlascore, so it is not known which run made {self.path}.\n"
                "The results there are unharmed and can be used. To run this command, choose another folder."
            )

    def is_complete(self, record: Record) -> bool:
        """Tell whether the run finished and all its files are still there."""
        return record.outputs is not None and all((self.path / name).exists() for name in record.outputs)

    def begin(self, record: Record) -> None:
        """Start a run from nothing."""
        if self.work.exists():
            shutil.rmtree(self.work)
        self._write(record)
        self.sweep()

    def sweep(self) -> None:
        """Remove the half-written files that a killed run has left."""
        for path in self._files(unfinished=True):
            path.unlink(missing_ok=True)

    def finish(self, record: Record) -> list[str]:
        """Mark the run as finished and remove its saved work. Gives the changed files that it has left as they were."""
        self.sweep()
        kept = self.ledger.close()
        if record.outputs is None:
            outputs = sorted(path.relative_to(self.path).as_posix() for path in self._files())
            self._write(replace(record, outputs=outputs))
        shutil.rmtree(self.work, ignore_errors=True)
        return kept

    def withdraw(self, earlier: Record | None) -> None:
        """Undo `begin`, unless the run has written results."""
        shutil.rmtree(self.work, ignore_errors=True)
        if earlier is not None:
            self._write(earlier)
        elif not any(files for name in self._contents() for files in _files_of(self.path / name)):
            for name in self._contents():
                shutil.rmtree(self.path / name)
            self._record.unlink()
            shutil.rmtree(self.state, ignore_errors=True)
            if not self._existed:
                with suppress(OSError):
                    self.path.rmdir()

    def _files(self, *, unfinished: bool = False) -> list[Path]:
        """List the results, or else the half-written files. Another command's folder inside this one is its own."""
        found = []
        for parent, folders, names in os.walk(self.path):
            folders[:] = [n for n in folders if (unfinished or n != STATE) and not holds_results(Path(parent, n))]
            found += [Path(parent, n) for n in names if n not in _LITTER and n.startswith(_UNFINISHED) == unfinished]
        return found

    def _contents(self) -> list[str]:
        return sorted({path.name for path in self.path.iterdir()} - _LITTER - {STATE})

    def _write(self, record: Record) -> None:
        temporary = self._record.with_suffix(".new")
        with temporary.open("w", encoding="utf-8") as file:
            json.dump(asdict(record), file, indent=1)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(self._record)


def _files_of(path: Path) -> list[Path]:
    return [inner for inner in (path, *path.rglob("*")) if not inner.is_dir()]
