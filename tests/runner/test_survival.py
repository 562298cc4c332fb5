"""Whole commands, broken off in every way."""

import json
import os
import signal
import subprocess
import sys
import typing

import pytest

import atlascore
from atlascore import Config, InputError
from atlascore.atlas.stored import Atlas
from atlascore.phantom import write_phantoms
from benchmarks.long_runs import ATLASCORE, differences, killed

METHODS = typing.get_args(Config.model_fields["method"].annotation)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def build_words(cohort, out):
    return [str(word) for word in ("build", cohort / "images", "--labels", cohort / "labels", "-o", out)]


def stopping_at(share):
    def progress(event):
        if share <= (event.fraction or 0) < 1:
            raise KeyboardInterrupt

    return progress


@pytest.mark.parametrize("method", METHODS)
def test_every_method_resumes_to_the_same_files_with_any_workers(method, quick_build, unbroken, tmp_path):
    for number, share in enumerate((0.1, 0.3, 0.5, 0.7, 0.85)):
        with pytest.raises(KeyboardInterrupt):
            quick_build(tmp_path, stopping_at(share), method=method, jobs=1 + number % 3)
        with pytest.raises(InputError, match="not a finished atlas"):
            Atlas.open(tmp_path)
    quick_build(tmp_path, method=method, jobs=2)
    assert differences(unbroken(method), tmp_path) == []


def test_a_batch_of_segmentations_resumes_to_the_same_files(atlas_2d, unseen_2d, tmp_path):
    def segment(out, jobs, progress):
        scans = sorted((unseen_2d / "images").iterdir())
        atlascore.segment(scans, atlas_2d, tmp_path / out, config=Config(jobs=jobs), progress=progress)

    segment("unbroken", 3, None)
    for share in (0.2, 0.5):
        with pytest.raises(KeyboardInterrupt):
            segment("broken", 1, stopping_at(share))
    segment("broken", 2, None)
    assert differences(tmp_path / "unbroken", tmp_path / "broken") == []


def test_volumes_that_are_split_over_cores_give_the_same_files(tmp_path):
    fixed, moving = sorted(write_phantoms(tmp_path / "large", [0, 1], size=64).glob("images/*"))
    for jobs in (1, 3):
        atlascore.register(fixed, moving, tmp_path / str(jobs), config=Config(preset="fast", jobs=jobs))
    assert differences(tmp_path / "1", tmp_path / "3") == []


@posix
def test_a_build_outlives_a_full_disk_a_kill_and_ctrl_c(cohort_2d, atlas_2d, tmp_path):
    import resource

    words = build_words(cohort_2d, tmp_path)
    command = [*ATLASCORE, *words, "--progress", "json"]

    # A limit on the size of files makes a write fail midway, as a full disk does.
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, before[1]))
    try:
        with pytest.raises(InputError, match="disk is full"):
            atlascore.build(cohort_2d / "images", tmp_path, labels=cohort_2d / "labels")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)

    assert killed(words, 0.25)

    child = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    next(line for line in child.stdout if (json.loads(line).get("fraction") or 0) >= 0.4)
    child.send_signal(signal.SIGINT)
    said, complaints = child.communicate()
    assert (child.returncode, complaints) == (1, "")
    assert "resume" in json.loads(said.splitlines()[-1])["message"]

    assert not (tmp_path / "atlas.json").exists()
    atlascore.build(cohort_2d / "images", tmp_path, labels=cohort_2d / "labels")
    assert differences(atlas_2d, tmp_path) == []


@posix
def test_a_command_ends_when_the_program_that_started_it_does(tmp_path):
    os.mkfifo(tmp_path / "never-written.toml")
    with subprocess.Popen([sys.executable, "-c", "input()"], stdin=subprocess.PIPE) as parent:
        command = [*ATLASCORE, "config", "--config", tmp_path / "never-written.toml"]
        child = subprocess.Popen(command, env=os.environ | {"ATLASCORE_PARENT": str(parent.pid)})
        with (tmp_path / "never-written.toml").open("w"):  # Returns once the command is waiting to read it.
            assert child.poll() is None
            parent.kill()
            assert child.wait(60) == 1
