"""Press every button on generated scans, and say in a few lines how it went."""

import platform
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

import slicer

from AtlasCoreLib import desktop
from AtlasCoreLib.panels import dialogs
from AtlasCoreLib.selftest.hand import Hand
from AtlasCoreLib.selftest.stops import Stops
from AtlasCoreLib.session import Session

_HIDDEN_ONCE_INSTALLED = "Update atlascore"
_LIBRARIES = ("numpy", "numba", "SimpleITK", "pydicom")
_LONGEST_CAUSE = 300


@dataclass(frozen=True)
class Verdict:
    """The text names no scan and no folder of the user's."""

    passed: bool
    text: str


def run(session: Session, root: Any, show: Callable[[str], None]) -> Verdict:
    """Clear the scene and go through every task. The user's atlases and DICOM database are left alone."""
    slicer.mrmlScene.Clear()
    folder, began = Path(tempfile.mkdtemp(dir=session.workspace)), time.monotonic()
    hand, lines, errors = Hand(session, root), [], []
    stops = Stops(session, hand, folder)
    with _apart(session, folder, hand, stops.opened, errors):
        for stop in stops.in_order():
            show("\n".join(["The self-test is running. Please leave the mouse alone.", *lines]))
            try:
                stop()
            except Exception as error:
                errors.append(error)
                session.jobs.cancel()
            cause = " ".join(f"{type(error).__name__}: {error}" for error in errors[:1])
            lines.append(f"{stop.__doc__.rstrip('.')}: " + (f"FAILED. {_short(cause, folder)}" if errors else "ok"))
            errors.clear()
    pressed, missed = hand.tally()
    missed = [text for text in missed if text != _HIDDEN_ONCE_INSTALLED]
    passed = not missed and all(line.endswith(": ok") for line in lines)
    versions = session.installation.versions
    heading = [
        f"AtlasCore self-test {'passed' if passed else 'FAILED'} in {time.monotonic() - began:.0f} s",
        f"{desktop.versions()}, Python {platform.python_version()}, {platform.system()} {platform.machine()}",
        ", ".join([f"Source {session.installation.digest[:8]}", *(f"{n} {versions.get(n, '?')}" for n in _LIBRARIES)]),
    ]
    count = f"Buttons pressed: {len(pressed)} of {len(pressed) + len(missed)}"
    return Verdict(passed, "\n".join([*heading, *lines, count + f". Not {', '.join(missed[:8])}" * bool(missed)]))


@contextmanager
def _apart(session: Session, folder: Path, hand: Hand, opened: list[Path], errors: list[Any]) -> Iterator[None]:
    """Stand in for what would wait for a person, and catch what PythonQt would only print."""
    layout = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLLayoutNode")
    with ExitStack() as stack:
        stack.callback(layout.SetViewArrangement, layout.GetViewArrangement())
        stack.callback(session.settle_in, session.home)
        stack.callback(slicer.mrmlScene.Clear)
        session.settle_in(folder, small_demo=True)
        stack.enter_context(desktop.own_database(folder / "database"))
        stack.enter_context(patch.object(desktop, "open_file", opened.append))
        stack.enter_context(patch.object(sys, "excepthook", lambda _, error, __: errors.append(error)))
        for name in ("ask_file", "ask_folder"):
            stack.enter_context(patch.object(dialogs, name, lambda *_, **__: hand.answers.pop()))
        yield


def _short(cause: str, folder: Path) -> str:
    for path, stand_in in ((folder.parent, "…"), (Path.home(), "~")):
        cause = cause.replace(str(path), stand_in)
    return re.sub(r"\s+", " ", cause)[:_LONGEST_CAUSE]
