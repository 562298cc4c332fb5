"""Progress, the log and the ending of runs, in real child processes."""

import json
import sys

import psutil

from tests.slicer import application  # It skips the tests where Slicer is missing.
from tests.slicer.pythonqt import QtCore, QtWidgets


def start_build(user, cohort, out):
    user.tab("Build an atlas")
    user.menu("Add subjects", "Folder", answer=cohort)
    user.wait()
    user.click("Browse…", answer=out)
    user.click("Build the atlas")


def start_script(user, tmp_path, *lines):
    """Run a child that prints some lines, and ends once there is a file named go."""
    from AtlasCoreLib.jobs import Command

    def steps():
        program = "import os, sys, time\nprint(*sys.argv[2:], sep='\\n')\n"
        program += "while not os.path.exists(sys.argv[1]): time.sleep(0.05)"
        yield Command([sys.executable, "-c", program, str(tmp_path / "go"), *lines], "Working")

    user.session.jobs.start(steps())


def progress(message, fraction):
    return json.dumps({"kind": "progress", "message": message, "fraction": fraction, "seconds_left": 12})


def test_a_long_run_shows_its_log_and_words_that_agree_with_the_bar(user, tmp_path, monkeypatch):
    monkeypatch.setattr("AtlasCoreLib.jobs.LONG_SECONDS", 0)
    first = [progress(f"Reading ({n} of 6)", n / 15) for n in range(7)]
    warning = json.dumps({"kind": "warning", "message": "A slice is missing."})
    start_script(user, tmp_path, "Collecting numpy", *first, warning, progress("Registering (0 of 6)", 0.4))
    user.wait_until(lambda: user.session.jobs.message == "Registering")
    (log,), (bar,) = user.visible(QtWidgets.QPlainTextEdit), user.visible(QtWidgets.QProgressBar)
    assert [line.split("  ")[1] for line in log.toPlainText().splitlines()] == [
        "Working",
        "Collecting numpy",
        "Reading: 6 of 6 done",
        "Warning: A slice is missing.",
        "Registering",
    ]
    assert bar.text() == "40% of the run, 12 s left"
    assert "0 of 6" not in user.reads()

    user.click("Cancel")
    assert "End this run?" in user.answer("Keep running")
    user.click("Cancel")
    (tmp_path / "go").touch()
    user.wait_until(lambda: not user.session.jobs.busy)
    assert user.session.jobs.ending == "done"
    assert user.reads().count("End this run?") == 0, "the question goes with its run"
    assert not log.isVisible()
    assert "A slice is missing." in user.reads()


def test_a_short_run_is_cancelled_without_a_question(user, tmp_path, monkeypatch):
    monkeypatch.setattr("AtlasCoreLib.jobs.LONG_SECONDS", 1000)
    start_script(user, tmp_path)
    user.click("Cancel")
    assert user.session.jobs.ending == "cancelled"


def test_closing_the_scene_ends_the_run_and_says_so(user, tmp_path, caplog):
    start_script(user, tmp_path, progress("Registering", 0.4))
    user.wait_until(lambda: user.session.jobs.fraction is not None)
    process = user.session.jobs._child.process
    application.slicer.mrmlScene.Clear()
    user.settle()
    assert process.poll() is not None
    assert "Closing the scene ended the run" in user.reads()
    assert "Closing the scene ended the run" in caplog.text


def test_the_window_stays_alive_and_cancel_ends_every_process_and_the_next_run_resumes(
    user, cohort_3d, tmp_path, monkeypatch
):
    monkeypatch.setattr("AtlasCoreLib.jobs.LONG_SECONDS", 0)
    ticks, timer = [], QtCore.QTimer()
    timer.timeout.connect(lambda: ticks.append(1))
    timer.start(10)
    start_build(user, cohort_3d / "images", tmp_path / "atlas")
    user.wait_until(lambda: "Round" in user.session.jobs.message or not user.session.jobs.busy)
    family = [child for child in psutil.Process().children(recursive=True) if "launch.py" in str(child.cmdline())]
    assert len(family) == 2
    family[1].suspend()  # So that the short build cannot end before the answer.
    user.click("Cancel")
    user.answer("End it")
    user.wait("cancelled")
    assert len(ticks) > 10
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(family, timeout=2)[1])
    assert not (tmp_path / "atlas" / "atlas.json").exists()

    user.tab("Segment")
    user.click("Best")
    user.tab("Build an atlas")
    user.click("Build the atlas")
    user.wait()
    assert "Resuming" in "".join(user.session.jobs.log)
    assert (tmp_path / "atlas" / "atlas.json").exists()


def test_a_refused_a_killed_and_an_abandoned_run_each_end_cleanly(user, cohort_3d, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "thesis.txt").write_text("precious")
    start_build(user, cohort_3d / "images", tmp_path / "mine")
    user.wait("failed")
    assert "such as thesis.txt" in user.reads()
    assert "Traceback" not in user.reads()

    user.click("Browse…", answer=tmp_path / "atlas")
    user.click("Build the atlas")
    user.wait_until(lambda: user.session.jobs.fraction is not None)
    psutil.Process(user.session.jobs._child.process.pid).children()[0].kill()
    user.wait("failed")
    assert "If memory ran out" in user.reads()

    user.click("Build the atlas")
    user.wait_until(lambda: user.session.jobs.fraction is not None)
    process = user.session.jobs._child.process
    user.module.cleanup()
    assert process.poll() is not None
    assert not user.session.workspace.exists()
