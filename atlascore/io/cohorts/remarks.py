"""What turns up while a cohort is listed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path


@dataclass(frozen=True)
class Remarks:
    """Problems stop a command, once all of them are known. Notes do not."""

    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def only_one(self, paths: Sequence[Path], subject: str, role: str) -> Path | None:
        """Give the first of the files that could have a role for a subject. A second one is a problem."""
        if len(paths) > 1:
            self.problems.append(f"{subject}: both {paths[0]} and {paths[1]} could be its {role}. Keep one.")
        return paths[0] if paths else None
