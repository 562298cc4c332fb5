"""A real scheduler and two worker processes, all on loopback."""

import errno
import json
import os
import shutil
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

import atlascore
from atlascore import Config, InputError
from atlascore.io.tables import write_csv
from atlascore.runner import cluster_worker
from atlascore.runner.cluster_worker import source_digest
from atlascore.runner.resources import Needs
from atlascore.runner.run import open_run
from benchmarks.long_runs import differences

distributed = pytest.importorskip("distributed")
dask = pytest.importorskip("dask")
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@contextmanager
def running(program, *words, folder):
    """The scheduler has no atlascore."""
    start = f"from distributed.cli.dask_{program} import main; main()"
    hide = "import sys; sys.modules['atlascore'] = None; " * (program == "scheduler")
    command = [sys.executable, "-c", hide + start, *LOOPBACK, *words]
    process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield process
    finally:
        process.kill()
        process.wait()


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    """The tests share it in their order: the later ones kill its processes."""
    folder = tmp_path_factory.mktemp("cluster")
    file = folder / "scheduler.json"
    worker = ("worker", "--scheduler-file", file, "--nthreads", "1", "--no-nanny", "--local-directory", folder)
    with (
        running("scheduler", "--port", "0", "--scheduler-file", file, folder=folder) as scheduler,
        running(*worker, folder=folder) as first,
        running(*worker, folder=folder) as second,
    ):
        with distributed.Client(scheduler_file=str(file), timeout=300, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=300)
        config = Config(scheduler=json.loads(file.read_text())["address"])
        yield SimpleNamespace(config=config, scheduler=scheduler, workers=[first, second])


@pytest.fixture
def on_workers(cluster, monkeypatch):
    """Give a function that calls its first argument in every worker."""
    monkeypatch.setattr("atlascore.runner.cluster._LOOK_SECONDS", 0.1)
    with distributed.Client(cluster.config.scheduler, set_as_default=False) as client:
        yield client.run


def until(condition):
    for _ in range(1200):
        if condition():
            return
        time.sleep(0.05)
    raise TimeoutError


def test_tasks_run_in_both_workers_and_find_a_relative_path(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("scan").write_text("voxels")
    with open_run("out", "build", {}, cluster.config) as run:
        results = run.map("Read", lambda path: (path.read_text(), os.getpid()), [Path("scan")] * 8)
        assert {result.load() for result in results} == {("voxels", worker.pid) for worker in cluster.workers}


def test_a_workers_complaint_reaches_the_user_as_it_is(cluster, tmp_path):
    def complain(name):
        raise InputError(f"{name} is blank")

    with pytest.raises(InputError, match=r"^s07 is blank$"), open_run(tmp_path, "build", {}, cluster.config) as run:
        run.map("Read", complain, ["s07"])


def test_a_worker_with_other_source_is_refused_though_its_version_is_the_same(cluster, tmp_path, monkeypatch):
    copy = shutil.copytree(Path(atlascore.__file__).parent, tmp_path / "copy", ignore=shutil.ignore_patterns("__py*"))
    assert source_digest(copy) == source_digest()
    with (copy / "fusion" / "votes.py").open("a") as file:
        file.write("# mended")
    monkeypatch.setattr("atlascore.runner.cluster.SOURCE", source_digest(copy))
    with pytest.raises(InputError, match="restart the"), open_run(tmp_path / "out", "build", {}, cluster.config) as run:
        run.map("Work", Path.touch, [tmp_path / "ran"])
    assert not (tmp_path / "ran").exists()


def test_a_worker_without_this_atlascore_is_named_as_the_cause(cluster, on_workers, tmp_path):
    name = "atlascore.runner.cluster_worker"
    on_workers(lambda: sys.modules.update({name: None}))
    try:
        with pytest.raises(InputError, match="no atlascore"), open_run(tmp_path, "build", {}, cluster.config) as run:
            run.map("Work", abs, [1])
    finally:
        on_workers(lambda: sys.modules.pop(name))


@pytest.mark.parametrize("code", [errno.ESTALE, errno.ENOENT])
def test_a_task_outlives_a_passing_file_error(cluster, tmp_path, code):
    def fail_once(mark):
        if not mark.exists():
            mark.touch()
            raise OSError(code, os.strerror(code))
        return "done"

    with open_run(tmp_path / "out", "build", {}, cluster.config) as run:
        assert run.map("Work", fail_once, [tmp_path / "failed"])[0].load() == "done"


def test_a_cancelled_runs_task_writes_nothing_into_the_next_run(cluster, on_workers, tmp_path, monkeypatch):
    out, started, go = tmp_path / "out", [tmp_path / "a", tmp_path / "b"], tmp_path / "go"

    def task(number):
        started[number].touch()
        while not go.exists():
            time.sleep(0.02)
        if number == 0:
            write_csv(out / "table.csv", ["stale"], [])
        return "stale"

    def cancel(*_):
        until(lambda: all(map(Path.exists, started)))
        raise KeyboardInterrupt

    monkeypatch.setattr("atlascore.runner.cluster.Cluster._is_held_up", cancel)
    with pytest.raises(KeyboardInterrupt), open_run(out, "build", {}, cluster.config) as run:
        run.map("Work", task, [0, 1])
    shutil.rmtree(out)
    with open_run(out, "build", {}, Config(seed=1)) as run:
        results = run.map("Work", str, ["new", "new"])
        go.touch()
        until(lambda: not any(on_workers(lambda dask_worker: len(dask_worker.active_keys)).values()))
        assert [result.load() for result in results] == ["new", "new"]
    assert not (out / "table.csv").exists()


def test_a_run_whose_workers_are_all_paused_says_so_and_goes_on_with_them(cluster, on_workers, tmp_path):
    def pause_at(share):
        on_workers(lambda dask_worker: setattr(dask_worker.memory_manager, "memory_pause_fraction", share))

    def resume(event):
        if event.kind == "warning":
            warnings.append(event.message)
            pause_at(0.8)

    warnings = []
    pause_at(1e-6)
    until(lambda: set(on_workers(lambda dask_worker: dask_worker.status.name).values()) == {"paused"})
    with open_run(tmp_path, "build", {}, cluster.config, resume) as run:
        assert run.map("Work", abs, [-1])[0].load() == 1
        run.plan(Needs(1e12, 2))
    assert "Every worker is paused" in warnings[0]
    assert "dask pauses it at 80%" in warnings[1]


@pytest.mark.parametrize("method", ["target", "tree", "absorb", "composition"])
def test_every_other_method_gives_the_local_result(method, cluster, quick_build, unbroken, tmp_path):
    quick_build(tmp_path, method=method, scheduler=cluster.config.scheduler)
    assert differences(unbroken(method), tmp_path) == []


def test_adding_and_segmenting_give_the_local_result(cluster, atlas_2d, unseen_2d, tmp_path):
    for name, config in (("here", Config()), ("there", cluster.config)):
        atlas = shutil.copytree(atlas_2d, tmp_path / name / "atlas")
        atlascore.segment(unseen_2d / "images", atlas, tmp_path / name / "found", config=config)
        atlascore.add(unseen_2d / "images", atlas, update_template=True, config=config)
    assert differences(tmp_path / "here", tmp_path / "there") == []


def test_an_atlas_equals_the_local_one_though_a_worker_is_killed(cluster, cohort_2d, atlas_2d, tmp_path):
    def kill_midway(event):
        if (event.fraction or 0) > 0.4 and "(1 of" in event.message:
            cluster.workers[0].kill()

    options = {"labels": cohort_2d / "labels", "config": cluster.config, "progress": kill_midway}
    atlascore.build(cohort_2d / "images", tmp_path, **options)
    assert cluster.workers[0].poll() is not None
    assert differences(atlas_2d, tmp_path) == []


def test_a_run_that_loses_every_worker_warns_and_then_stops_with_its_work_saved(cluster, on_workers, tmp_path):
    def program(config, task):
        with open_run(tmp_path, "build", {}, config, events.append) as run:
            first = run.map("First", lambda _: os.getpid(), [0])
            run.map("Second", task, [0])
            return first[0].load()

    events = []
    with dask.config.set({"atlascore.worker-wait": "0.5 s"}), pytest.raises(InputError, match="has been lost"):
        program(cluster.config, os._exit)
    assert any("has been lost" in event.message for event in events if event.kind == "warning")
    assert program(Config(), abs) in [worker.pid for worker in cluster.workers]


def test_a_run_that_loses_its_scheduler_says_so_and_resumes_locally(cluster, tmp_path):
    def kill_scheduler(event):
        if event.message.startswith("Second"):
            cluster.scheduler.kill()

    def program(config, progress):
        with open_run(tmp_path, "build", {}, config, progress) as run:
            first = run.keep("First", lambda: "saved" if progress else "made again")
            run.map("Second", abs, [0])
            return first.load()

    with pytest.raises(InputError, match="scheduler was lost"):
        program(cluster.config, kill_scheduler)
    assert program(Config(), None) == "saved"


@pytest.mark.parametrize(("protocol", "remedy"), [("tcp", "Give the address"), ("tls", "TLS needs certificates")])
def test_an_address_where_no_scheduler_answers_is_refused(tmp_path, monkeypatch, protocol, remedy):
    monkeypatch.setattr("atlascore.runner.cluster._CONNECT_SECONDS", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        config = Config(scheduler=f"{protocol}://127.0.0.1:{silent.getsockname()[1]}")
        with pytest.raises(InputError, match=remedy), open_run(tmp_path / "out", "build", {}, config):
            pass
    assert not list(tmp_path.iterdir())


def test_a_worker_runs_no_more_jobs_at_once_than_fit_below_the_pause(monkeypatch):
    needs, inside, most = Needs(each=8e8, tasks=1), [], []
    worker = SimpleNamespace(memory_manager=SimpleNamespace(memory_limit=needs.memory(2)))
    monkeypatch.setattr(distributed, "get_worker", lambda: worker)

    def job(number):
        with cluster_worker._within_memory(needs):
            inside.append(number)
            time.sleep(0.02)
            most.append(len(inside))
            inside.remove(number)

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(job, range(4)))
    assert most == [1] * 4
