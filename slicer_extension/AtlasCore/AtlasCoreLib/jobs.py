"""Run one job at a time without blocking the window.

A job is a generator. It yields a `Command`, and gets that child process's result back or its `Problem` raised; or it
yields a sentence, which is shown while the window catches up. What it returns is shown at the end.
"""

import json
import logging
import os
import signal
import subprocess
import sys
from collections.abc import Callable, Generator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import qt

REPAIR = "If every run fails, press Reinstall atlascore."

_POLL_MILLISECONDS = 100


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
    advice: str = f"If memory ran out, lower the setting Jobs. Run it again to resume. {REPAIR}"
    """What to say if the process fails without a message of its own."""


Steps = Generator[Command | str, Any, Any]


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
        """Give the events of the whole lines that are new."""
        with self._log.open("rb") as file:
            file.seek(self._position)
            *lines, _ = file.read().split(b"\n")
        self._position += sum(len(line) + 1 for line in lines)
        events = []
        for line in (line.decode(errors="replace").strip() for line in lines):
            try:
                event = json.loads(line)
                self.last[event["kind"]] = event
                events.append(event)
            except (ValueError, KeyError, TypeError):
                self.other_lines += [line] * bool(line)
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
        self.notes: list[str] = []
        self._log, self._on_change = log, on_change
        self._steps: Steps | None = None
        self._child: _Child | None = None
        self._timer = qt.QTimer()
        # Restarted after each tick, so that a step during which Slicer handles events is never entered twice.
        self._timer.setSingleShot(True)
        self._timer.connect("timeout()", self._tick)

    @property
    def busy(self) -> bool:
        """Whether a job is running."""
        return self._steps is not None

    def start(self, steps: Steps) -> None:
        """Begin a job, unless one is running."""
        if not self.busy:
            self._steps, self.ending, self.notes = steps, "", []
            self._say("Starting")
            self._timer.start(0)

    def cancel(self) -> None:
        """End the job and its processes now."""
        if self._steps is not None and not self._steps.gi_running:
            if self._child:
                self._child.kill()
            self._steps.close()
            self._end("cancelled", "Cancelled. Start it again to go on from the work that was saved.")

    def _tick(self) -> None:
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
            self._timer.start(_POLL_MILLISECONDS if self._child else 0)

    def _listen(self, child: _Child) -> None:
        ended = child.process.poll() is not None
        for event in child.events():
            if event["kind"] == "progress":
                self._say(event["message"], event["fraction"], event["seconds_left"])
            elif event["kind"] in ("note", "warning"):
                self.notes.append(f"Warning: {event['message']}" if event["kind"] == "warning" else event["message"])
                self._on_change()
            elif child.command.on_event:
                child.command.on_event(event)
        if ended:
            self._child = None
            self._advance(child.outcome())

    def _advance(self, answer: dict[str, Any] | Problem | None) -> None:
        assert self._steps is not None
        step = self._steps.throw(answer) if isinstance(answer, Problem) else self._steps.send(answer)
        if isinstance(step, Command):
            self._child = _Child(step, self._log)
        self._say(step.title if isinstance(step, Command) else step)

    def _say(self, message: str, fraction: float | None = None, seconds_left: float | None = None) -> None:
        self.message, self.fraction, self.seconds_left = message, fraction, seconds_left
        self._on_change()

    def _end(self, ending: str, message: str) -> None:
        self._timer.stop()
        if self._child:
            self._child.kill()
        self._steps, self._child, self.ending = None, None, ending
        self._say(message)
