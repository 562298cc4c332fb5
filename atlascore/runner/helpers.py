"""Child processes that take jobs off the worker threads.

On small scans a kernel lasts microseconds, and threads spend their time handing Python's lock to and fro. A helper has
a lock of its own. It only ever saves time: a job that it does not finish, for whatever reason, is run again by the
thread, where an error surfaces as usual.
"""

import os
import pickle
import subprocess
import sys
import threading
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import IO, cast

from atlascore import runner
from atlascore.kernels.jit import cores, using_cores
from atlascore.kernels.watching import watching
from atlascore.runner.resources import allowed_cores
from atlascore.runner.threads import Job

_DONE, _DECLINED = b"+", b"-"


class Helpers:
    """The helpers of one run. There are none until `start`, and none at all without `runner.helper_module`."""

    def __init__(self) -> None:
        self._all: list[subprocess.Popen[bytes]] = []
        self._idle: SimpleQueue[subprocess.Popen[bytes]] = SimpleQueue()

    def start(self, count: int) -> int:
        """Start up to `count` in all, without waiting for them, and give their number. With 0, end any."""
        if count == 0:
            self.close()
        environment = os.environ | {"ITK_GLOBAL_DEFAULT_NUMBER_OF_THREADS": "1"}
        # It must find the same packages, and Slicer's launcher would put its own before PYTHONPATH.
        program = f"import sys; sys.path[:] = sys.argv[1:]; from {runner.helper_module} import main; main()"
        with suppress(OSError):
            while runner.helper_module and len(self._all) < count:
                helper = subprocess.Popen(
                    [sys.executable, "-c", program, *sys.path],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    env=environment,
                    creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
                )
                self._all.append(helper)
                threading.Thread(target=self._await, args=(helper,), daemon=True).start()
        return len(self._all)

    def run(self, job: Job) -> None:
        """Run a job in an idle helper, or else here. One that has several cores stays here."""
        if cores() > 1 or not self._handed_over(job):
            job()

    def close(self) -> None:
        """End them all."""
        for helper in self._all:
            with suppress(OSError), helper:
                helper.kill()
        self._all, self._idle = [], SimpleQueue()

    def _handed_over(self, job: Job) -> bool:
        try:
            helper = self._idle.get_nowait()
        except Empty:
            return False
        try:
            packed = pickle.dumps(job)
        except (pickle.PicklingError, AttributeError, TypeError):
            self._idle.put(helper)
            return False
        try:
            pipe = cast(IO[bytes], helper.stdin)
            pickle.dump(packed, pipe)
            pipe.flush()
        except OSError:
            return False
        return self._await(helper)

    def _await(self, helper: subprocess.Popen[bytes]) -> bool:
        """Wait for an answer. A helper that gives none has died, and gets no more jobs."""
        answer = b""
        with suppress(OSError, ValueError):
            answer = cast(IO[bytes], helper.stdout).read(1)
        if answer in (_DONE, _DECLINED):
            self._idle.put(helper)
        return answer == _DONE


_early: list[Helpers] = []


def start_early() -> None:
    """Start a helper for the next run, so that it loads while this process does."""
    if allowed_cores() > 1:
        _early.append(helpers := Helpers())
        helpers.start(1)


def helpers_for_a_run() -> Helpers:
    """Give those that were started early, or none yet."""
    return _early.pop() if _early else Helpers()


def _refuse_compiling(starting: bool) -> None:
    """Leave it to the parent, which announces it and alone writes the cache."""
    if starting:
        raise RuntimeError("not compiled yet")


def serve() -> None:
    """Be a helper: run the jobs that arrive on standard input, and end the moment that it closes."""
    answers = os.dup(1)
    os.dup2(2, 1)
    jobs: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        try:
            while True:
                jobs.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)

    threading.Thread(target=listen, daemon=True).start()
    with using_cores(1), watching(_refuse_compiling):
        os.write(answers, _DONE)
        while True:
            answer = _DECLINED
            with suppress(Exception):
                pickle.loads(jobs.get())()
                answer = _DONE
            os.write(answers, answer)
