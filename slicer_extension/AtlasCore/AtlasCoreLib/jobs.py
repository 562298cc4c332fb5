"""Run one job at a time without blocking the window.

A job is a generator. It yields a `Command`, and gets that child process's result back or its `Problem` raised; or a
`Question`, and goes on only after a yes; or a sentence, which is shown while the window catches up. What it returns is
shown at the end.
"""

import json
import logging
import os
import re
import signal
import subprocess
import sys
import time
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import qt

REPAIR = "If every run fails, press Reinstall atlascore."

LONG_SECONDS = 5
"""A job that has run for this long shows its log, and is not cancelled without a question."""

_POLL_MILLISECONDS = 50
_LOG_LINES = 1000
_COUNTED = re.compile(r"(.*) \((\d+) of (\d+)\)")


class Problem(Exception):
    """Something to tell the user in plain words. A command may have given a `result` all the same."""

    def __init__(self, message: str, result: dict[str, Any] | None = None) -> None:
        super().__init__(message)
        self.result = result


@dataclass(frozen=True)
class Command:
    """A child process that writes atlascore's JSON lines."""

    arguments: list[str]
    title: str
    on_event: Callable[[dict[str, Any]], None] | None = None
    advice: str = f"If memory ran out, lower Workers under Advanced. Run it again to resume. {REPAIR}"
    """What to say if the process fails without a message of its own."""


@dataclass(frozen=True)
class Question:
    """What to ask before something that cannot be undone, and the words on the two buttons."""

    text: str
    yes: str
    no: str = "Do nothing"


Steps = Generator[Command | Question | str, Any, Any]

_END_THE_RUN = Question(
    "End this run? Starting it again goes on from the work that was saved.", "End it", "Keep running"
)


class _Child:
    """Output goes through a file, which neither side can block on."""

    def __init__(self, command: Command, log: Path) -> None:
        self.command, self.other_lines = command, list[str]()
        self.last: dict[str, dict[str, Any]] = {}
        self._log, self._position = log, 0
        # atlascore ends by itself when this parent does, so a crash of Slicer leaves nothing running.
        environment = os.environ | {"ATLASCORE_PARENT": str(os.getpid()), "PYTHONUNBUFFERED": "1"}
        with log.open("wb") as output:
            self.process = subprocess.Popen(
                command.arguments,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.STDOUT,
                cwd=log.parent,
                env=environment,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
            )

    def events(self) -> list[dict[str, Any]]:
        """Give the events of the whole lines that are new. Plain text, such as pip's, has the kind "text"."""
        with self._log.open("rb") as file:
            file.seek(self._position)
            *lines, _ = file.read().split(b"\n")
        self._position += sum(len(line) + 1 for line in lines)
        events = []
        for line in filter(None, (line.decode(errors="replace").strip() for line in lines)):
            try:
                event = json.loads(line)
                self.last[event["kind"]] = event
                events.append(event)
            except (ValueError, KeyError, TypeError):
                self.other_lines.append(line)
                events.append({"kind": "text", "message": line})
        return events

    def outcome(self) -> dict[str, Any] | Problem:
        """Give the result of the ended process, or what went wrong."""
        if self.process.returncode == 0:
            return self.last.get("result", {})
        if self.other_lines:
            logging.warning("%s:\n%s", self.command.title, "\n".join(self.other_lines))
        if error := self.last.get("error"):
            advice = f"\n{REPAIR}" * (error["status"] == 1 and REPAIR in self.command.advice)
            return Problem(error["message"] + advice, self.last.get("result"))
        cause = "".join(f"\n{line}" for line in self.other_lines[-1:])
        return Problem(f"{self.command.title} failed (status {self.process.returncode}). {self.command.advice}{cause}")

    def kill(self) -> None:
        """End the whole tree: PythonSlicer is only a launcher. atlascore's writes are atomic, so no harm is done."""
        if self.process.poll() is not None:
            return
        if sys.platform == "win32":
            tree = ["taskkill", "/F", "/T", "/PID", str(self.process.pid)]
            subprocess.run(tree, capture_output=True, check=False, creationflags=subprocess.CREATE_NO_WINDOW)
            self.process.kill()
        else:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
        self.process.wait()


class Jobs:
    """The running or the last job. `on_change` is called whenever there is something new to show."""

    def __init__(self, log: Path, on_change: Callable[[], None]) -> None:
        self.message, self.ending = "", ""
        """`ending` is done, failed or cancelled, and empty until a job has ended."""
        self.fraction: float | None = None
        self.seconds_left: float | None = None
        self.warnings: list[str] = []
        self.log: list[str] = []
        self.question: Question | None = None
        self.number = 0
        """How many jobs have been started."""
        self.long = False
        self._file, self._on_change = log, on_change
        self._began, self._stage = 0.0, ""
        self._steps: Steps | None = None
        self._child: _Child | None = None
        self._timer = qt.QTimer()
        # Restarted after each tick, so that a step during which Slicer handles events is never entered twice.
        self._timer.setSingleShot(True)
        self._timer.connect("timeout()", self._tick)

    @property
    def busy(self) -> bool:
        """Whether a job is running, or waiting for an answer."""
        return self._steps is not None

    def start(self, steps: Steps) -> None:
        """Begin a job, unless one is running."""
        if not self.busy:
            self._steps, self.ending, self.warnings, self.log, self.long = steps, "", [], [], False
            self.number += 1
            self.message, self._began, self._stage = "Starting", time.monotonic(), ""
            self._on_change()
            self._timer.start(0)

    def ask_to_cancel(self) -> None:
        """Cancel a short job at once. A long one goes on until the user has confirmed."""
        if not self.long:
            self.cancel()
        elif self.busy and not self.question:
            self.question = _END_THE_RUN
            self._on_change()

    def answer(self, yes: bool) -> None:
        """Answer the question."""
        question, self.question = self.question, None
        if question is _END_THE_RUN:
            if yes:
                self.cancel()
        elif question and yes:
            self._began = time.monotonic()
            self._timer.start(0)
        elif question:
            self.cancel("Nothing was changed.")
        self._on_change()

    def cancel(self, message: str = "Cancelled. Start it again to go on from the work that was saved.") -> None:
        """End the job and its processes now."""
        if self._steps is not None and not self._steps.gi_running:
            if self._child:
                self._child.kill()
            self._steps.close()
            self._end("cancelled", message)

    def _tick(self) -> None:
        if not self.long and time.monotonic() - self._began >= LONG_SECONDS:
            self.long = True
            self._on_change()
        try:
            if self._child is None:
                self._advance(None)
            else:
                self._listen(self._child)
        except StopIteration as stop:
            self._end("done", stop.value or "")
        except Problem as problem:
            self._end("failed", str(problem))
        except OSError as error:
            self._end("failed", f"{error.filename or 'A file'}: {error.strerror or error}.")
        except Exception as error:
            logging.exception("AtlasCore failed")
            self._end("failed", f"AtlasCore failed, and the fault is its own: {error!r}. Slicer's error log has more.")
        else:
            if self.question in (None, _END_THE_RUN):
                self._timer.start(_POLL_MILLISECONDS if self._child else 0)

    def _listen(self, child: _Child) -> None:
        ended = child.process.poll() is not None
        for event in child.events():
            if event["kind"] == "progress":
                self._say(event["message"], event["fraction"], event["seconds_left"])
            elif event["kind"] in ("note", "text"):
                self._write(event["message"])
            elif event["kind"] == "warning":
                self.warnings.append(event["message"])
                self._write(f"Warning: {event['message']}")
            elif child.command.on_event:
                child.command.on_event(event)
        if ended:
            self._child = None
            self._advance(child.outcome())

    def _advance(self, answer: dict[str, Any] | Problem | None) -> None:
        assert self._steps is not None
        step = self._steps.throw(answer) if isinstance(answer, Problem) else self._steps.send(answer)
        if isinstance(step, Question):
            self.question = step
            self._on_change()
            return
        if isinstance(step, Command):
            self._child = _Child(step, self._file)
        self._say(step.title if isinstance(step, Command) else step)

    def _say(self, message: str, fraction: float | None = None, seconds_left: float | None = None) -> None:
        """The bar is the whole run's. A stage's own count would contradict it, and so is shown only in the log."""
        counted = _COUNTED.fullmatch(message)
        stage = counted[1] if counted else message
        self.message, self.fraction, self.seconds_left = stage, fraction, seconds_left
        if stage == self._stage:
            self.log.pop()
        self._write(f"{stage}: {counted[2]} of {counted[3]} done" if counted and int(counted[2]) else stage)
        self._stage = stage

    def _write(self, line: str) -> None:
        minutes, seconds = divmod(int(time.monotonic() - self._began), 60)
        self.log, self._stage = [*self.log[-_LOG_LINES:], f"{minutes}:{seconds:02}  {line}"], ""
        self._on_change()

    def _end(self, ending: str, message: str) -> None:
        self._timer.stop()
        if self._child:
            self._child.kill()
        self._steps, self._child, self.question, self.ending = None, None, None, ending
        self.message, self.fraction, self.seconds_left = message, None, None
        self._write(message or "Done.")
