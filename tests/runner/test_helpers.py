import os
import pickle
import subprocess
import time
from contextlib import suppress
from functools import partial
from pathlib import Path

import psutil
import pytest

import atlascore
from atlascore import Config, InputError, runner
from atlascore.kernels import compiler
from atlascore.kernels.jit import using_cores
from atlascore.phantom import write_phantoms
from atlascore.runner.helpers import Helpers, helpers_for_a_run, start_early
from atlascore.runner.resources import Needs
from benchmarks.long_runs import ATLASCORE, differences


def sign(path):
    path.write_text(str(os.getpid()))


def refuse():
    raise InputError("a.nii is empty")


def die_unless(process_id, path):
    if os.getpid() != process_id:
        os._exit(1)
    sign(path)


def compile_and_sign(path):
    def one():
        return 1

    one.__module__ = "atlascore.kernels"
    compiler.dispatcher(one)()
    sign(path)


@pytest.fixture
def helpers(monkeypatch, tmp_path):
    """Helpers of which one has reported for work, and its process id."""
    monkeypatch.setattr(runner, "helper_module", "atlascore_cli.helper")
    monkeypatch.syspath_prepend(Path(__file__).parents[2])
    helpers, path, deadline = Helpers(), tmp_path / "first", time.monotonic() + 120
    helpers.start(1)
    with using_cores(1):
        while signer(helpers, sign, path) == os.getpid():
            assert time.monotonic() < deadline
            time.sleep(0.05)
        yield helpers, int(path.read_text())
    helpers.close()


def signer(helpers, task, path):
    helpers.run(partial(task, path))
    return int(path.read_text())


def test_errors_and_compiling_fall_to_the_caller_and_the_helper_goes_on(helpers, tmp_path):
    helpers, helper = helpers
    with pytest.raises(InputError, match="is empty"):
        helpers.run(refuse)
    assert signer(helpers, compile_and_sign, tmp_path / "a") == os.getpid()
    assert signer(helpers, lambda path: sign(path), tmp_path / "a") == os.getpid()
    with using_cores(2):
        assert signer(helpers, sign, tmp_path / "a") == os.getpid()
    assert signer(helpers, sign, tmp_path / "a") == helper
    helpers.close()
    assert not psutil.pid_exists(helper)


def test_a_helper_that_dies_loses_no_job(helpers, tmp_path):
    assert signer(helpers[0], partial(die_unless, os.getpid()), tmp_path / "a") == os.getpid()
    assert signer(helpers[0], sign, tmp_path / "b") == os.getpid()


def test_a_helper_ends_in_mid_job_once_its_parent_is_gone(helpers):
    process = helpers[0]._all[0]
    process.stdin.write(pickle.dumps(pickle.dumps(partial(time.sleep, 600))))
    process.stdin.close()
    assert process.wait(60) == 0


def test_the_command_line_with_helpers_writes_what_the_library_does_with_one_worker(tmp_path):
    cohort = write_phantoms(tmp_path / "cohort", range(10), size=64, ndim=2)
    atlascore.build(cohort / "images", tmp_path / "alone", labels=cohort / "labels", config=Config(jobs=1))
    words = ["build", cohort / "images", "--labels", cohort / "labels", "-o", tmp_path / "helped", "--jobs", "2"]
    with subprocess.Popen([*ATLASCORE, *words, "--progress", "json"], stdout=subprocess.PIPE) as command:
        children = set()
        for _ in command.stdout:
            with suppress(psutil.NoSuchProcess):
                children.update(psutil.Process(command.pid).children())
    assert (command.returncode, [child.is_running() for child in children]) == (0, [False])
    assert differences(tmp_path / "alone", tmp_path / "helped") == []


def test_the_library_alone_starts_none(monkeypatch):
    monkeypatch.setattr(runner, "helper_module", None)
    assert Helpers().start(2) == 0


def test_only_many_tasks_get_helpers_and_only_as_memory_allows():
    crops = Needs(each=1e7, tasks=30)
    assert [crops.helpers_within(memory, 8) for memory in (8e9, 4e8, 1e8)] == [7, 1, 0]
    assert Needs(each=1e7, tasks=3).helpers_within(8e9, 8) == crops.helpers_within(8e9, 1) == 0


def test_a_helper_that_was_started_early_serves_the_next_run_or_is_ended(monkeypatch):
    monkeypatch.setattr(runner, "helper_module", "atlascore_cli.helper")
    monkeypatch.setattr("atlascore.runner.helpers.allowed_cores", lambda: 2)
    start_early()
    helpers = helpers_for_a_run()
    (process,) = helpers._all
    assert (helpers.start(1), helpers._all, helpers_for_a_run()._all) == (1, [process], [])
    assert helpers.start(0) == 0
    assert process.poll() is not None
