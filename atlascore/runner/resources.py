"""The cores and memory that this process may use, and what a run will need."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil

_PROCESS_BYTES = 120e6
_HELPED_TASKS = 4  # Fewer are soon done.


@dataclass(frozen=True)
class Needs:
    """What a run takes at its peak, in bytes. `runner.estimates` works them out."""

    each: float
    """The memory of one worker."""
    tasks: int
    """How many workers it can keep busy."""
    disk: float = 0
    """The size of the output folder, saved work included."""

    def memory(self, workers: int, helpers: int = 0) -> float:
        """Give the memory of all processes, with so many workers and helpers."""
        return (1 + helpers) * _PROCESS_BYTES + workers * self.each

    def workers_within(self, memory: float) -> int:
        """Give the most workers that fit, and at least one."""
        return max(int((memory - _PROCESS_BYTES) / max(self.each, 1)), 1)

    def helpers_within(self, memory: float, workers: int) -> int:
        """Give the number of helper processes that are worth starting beside so many workers, and that fit."""
        if self.tasks < _HELPED_TASKS:
            return 0
        return int(max(min(workers - 1, (memory - self.memory(workers)) / _PROCESS_BYTES), 0))


UNSEEN = Needs(each=600e6, tasks=1)
"""Until the scans have been read, they are taken for whole CTs."""


def allowed_cores(root: Path = Path("/")) -> int:
    """Count the cores that the affinity mask and the control groups' quotas allow."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    for group in _control_groups("cpu", root):
        words = _words(group / "cpu.max") or _words(group / "cpu.cfs_quota_us") + _words(group / "cpu.cfs_period_us")
        if len(words) == 2 and all(word.isdigit() for word in words):
            limits.append(math.ceil(int(words[0]) / int(words[1])))
    return max(min(limits), 1)


def allowed_memory(root: Path = Path("/")) -> int:
    """Give the bytes that this process may grow to, within the machine's free memory and the control groups' limits."""
    limits = [psutil.virtual_memory().available + psutil.Process().memory_info().rss]
    for group in _control_groups("memory", root):
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            limits += [int(word) for word in _words(group / name) if word.isdigit()]
    return min(limits)


def in_words(size: float) -> str:
    """Give a number of bytes as people say it."""
    return f"{size / 1e9:.1f} GB" if size >= 1e9 else f"{max(size / 1e6, 1):.0f} MB"


def _control_groups(controller: str, root: Path) -> Iterator[Path]:
    """Give the folders of this process's groups, version 1 or 2, and of their parents: SLURM limits the whole job."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, name = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            group = Path(name.lstrip("/"))
            yield from (root / "sys/fs/cgroup" / controllers / level for level in (group, *group.parents))


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
