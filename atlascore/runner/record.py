"""What a run was asked to do, so that the next run on its folder can tell whether it is the same."""

import hashlib
import json
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from atlascore import __version__
from atlascore.config import Config
from atlascore.config.schema import MACHINE_SETTINGS
from atlascore.config.text import dotted
from atlascore.errors import InputError
from atlascore.io.archives import opened
from atlascore.io.files import walk

_MOST_NAMED = 12


@dataclass(frozen=True)
class Record:
    """Inputs are known by their contents, so they may move. No path is kept: it could hold a patient's name."""

    command: str
    version: str
    settings: dict[str, Any]
    inputs: dict[str, str]
    """A SHA-256 digest by the input's name, in the run's order."""
    outputs: list[str] | None = None
    """The files of the finished run, within its folder. None while it is unfinished."""

    @classmethod
    def of(cls, command: str, inputs: Mapping[str, Sequence[Path]], config: Config, workers: int) -> "Record":
        """Describe a run that is about to start."""
        with ThreadPoolExecutor(workers) as pool:
            digests = dict(zip(inputs, pool.map(digest_of, inputs.values()), strict=True))
        settings = dotted(config.model_dump(mode="json", exclude=set(MACHINE_SETTINGS)))
        if series := config.input.series:  # A series description could hold a patient's name, too.
            settings["input.series"] = f"digest {hashlib.sha256(series.encode(errors='replace')).hexdigest()[:12]}"
        if table := config.input.structure_table:
            settings["input.structures"] = f"digest {digest_of([Path(table)])[:12]}"
        if names := config.input.label_names:
            settings["input.label_names"] = f"digest {digest_of([Path(names)])[:12]}"
        return cls(command, __version__, settings, digests)

    def changes_since(self, earlier: "Record") -> list[str]:
        """Name what differs, one phrase each."""
        if self.command != earlier.command:
            return [f"the command was {earlier.command} and is now {self.command}"]
        if self.version != earlier.version:
            return [f"atlascore was version {earlier.version} and is now {self.version}"]
        changes = [
            f"setting {name} was {_shown(earlier.settings.get(name))} and is now {_shown(value)}"
            for name, value in self.settings.items()
            if value != earlier.settings.get(name)
        ]
        for name in earlier.inputs | self.inputs:
            was, now = earlier.inputs.get(name), self.inputs.get(name)
            if was != now:
                changes.append(f"input {name} {'is new' if was is None else 'is gone' if now is None else 'changed'}")
        if not changes and list(self.inputs) != list(earlier.inputs):
            changes.append("the inputs come in another order")
        if len(changes) > _MOST_NAMED:
            changes[_MOST_NAMED:] = [f"and {len(changes) - _MOST_NAMED} more"]
        return changes


def digest_of(paths: Sequence[Path]) -> str:
    """Digest the contents of files and folders. What cannot be read is left for its reader to explain."""
    total = hashlib.sha256()
    for path in map(Path, paths):
        for file in sorted(walk(path)) if path.is_dir() else [path]:
            try:
                with opened(file) as stream:
                    total.update(hashlib.file_digest(stream, "sha256").digest())  # type: ignore[call-overload]
            except InputError:
                total.update(b"unreadable")
    return total.hexdigest()


def _shown(value: Any) -> str:
    return "unset" if value is None else json.dumps(value, ensure_ascii=False)
