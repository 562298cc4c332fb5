import shutil
import threading
from types import SimpleNamespace

import pytest

from atlascore import Config
from atlascore.kernels import compiler
from atlascore.runner import resources
from atlascore.runner import run as runs
from atlascore.runner.clock import Clock
from atlascore.runner.compiling import NOTE, announcing_compilation
from atlascore.runner.resources import Needs, allowed_cores, allowed_memory

VERSION_2 = {
    "proc/self/cgroup": "0::/job/step\n",
    "sys/fs/cgroup/job/cpu.max": "250000 100000\n",
    "sys/fs/cgroup/job/memory.max": "5000000\n",
    "sys/fs/cgroup/job/step/cpu.max": "max 100000\n",
    "sys/fs/cgroup/job/step/memory.max": "max\n",
}
VERSION_1 = {
    "proc/self/cgroup": "4:memory:/docker/1\n2:cpu,cpuacct:/docker/1\n1:name=systemd:/\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us": "300000\n",
    "sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/cpu,cpuacct/docker/1/cpu.cfs_quota_us": "-1\n",
    "sys/fs/cgroup/cpu,cpuacct/docker/1/cpu.cfs_period_us": "100000\n",
    "sys/fs/cgroup/memory/memory.limit_in_bytes": "5000000\n",
}


@pytest.mark.parametrize("system", [VERSION_1, VERSION_2], ids=["version 1", "version 2"])
def test_the_limits_of_a_container_or_a_batch_job_hold(system, tmp_path, monkeypatch):
    monkeypatch.setattr(resources.os, "sched_getaffinity", lambda _: set(range(16)), raising=False)
    assert allowed_cores(tmp_path) == 16
    assert allowed_memory(tmp_path) > 5_000_000
    for name, text in system.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (allowed_cores(tmp_path), allowed_memory(tmp_path)) == (3, 5_000_000)


@pytest.fixture
def small_machine(monkeypatch):
    """Eight cores, and memory for two workers of a gigabyte."""
    monkeypatch.setattr(runs, "allowed_cores", lambda: 8)
    monkeypatch.setattr(runs, "allowed_memory", lambda: Needs(1e9, 1).memory(2) * 1.1)


def test_workers_are_as_many_as_fit_the_memory(small_machine, tmp_path):
    events, pair = [], threading.Barrier(2, timeout=30)
    with runs.open_run(tmp_path, "build", {}, Config(), events.append) as run:
        run.plan(Needs(1e9, 20, 5e9))
        names = run.map("Ask", lambda _: (pair.wait(), threading.current_thread().name)[1], range(20))
        assert len({name.load() for name in names}) == 2
    assert "with 2 workers" in events[0].message


def test_too_little_memory_or_disk_is_a_warning_before_the_work(small_machine, tmp_path, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(free=2e8))
    events = []
    with runs.open_run(tmp_path, "build", {}, Config(jobs=8), events.append) as run:
        run.plan(Needs(1e9, 20, 5e9))
    memory, disk = (event.message for event in events if event.kind == "warning")
    assert "Lower --jobs" in memory
    assert "200 MB of disk is free" in disk


def test_time_remaining_leaves_out_resumed_work_and_compiling():
    time, events = SimpleNamespace(now=0.0), []
    clock = Clock(events.append, lambda: time.now)
    clock.expect(0.2, 10)
    clock.advance("resumed", 10, resumed=True)
    assert events[-1].seconds_left is None
    clock.expect(0.4, 40)
    time.now += 60
    clock.leave_out(60)
    for _ in range(10):
        time.now += 2
        clock.advance("working", 1)
    assert events[-1].fraction == pytest.approx(0.3)
    assert events[-1].seconds_left == pytest.approx(70 * 2)


def test_compiling_is_announced_once_and_compiled_code_is_not():
    def double(number):
        return 2 * number

    double.__module__ = "atlascore.kernels"
    kernel, first, second = compiler.dispatcher(double), [], []
    with announcing_compilation(Clock(first.append)):
        kernel(1), kernel(1.0)
    with announcing_compilation(Clock(second.append)):
        kernel(2)
    assert ([event.message for event in first], second) == ([NOTE], [])
