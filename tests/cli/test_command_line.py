import json
import re
import subprocess
import sys
import tomllib
import typing

import pytest
from typer.testing import CliRunner

import atlascore
from atlascore import Config, Progress
from atlascore.evaluation.overlap import mean_dice
from atlascore.io.images.volumes import read_labels
from atlascore.kernels import machine
from atlascore_cli import options
from atlascore_cli.display import Bar, Outcome, time_left
from atlascore_cli.main import app

COMMANDS = ["demo", "build", "add", "export", "segment", "register", "apply", "select", "evaluate", "import", "config"]


def run(*words):
    return CliRunner().invoke(app, [str(word) for word in words])


@pytest.fixture
def build_with(monkeypatch):
    """Put a function of the progress callback in the place of `atlascore.build`."""

    def replace(body):
        def build(cohort, out, *, labels, masks, channels, config, progress):
            body(progress)
            return out

        monkeypatch.setitem(vars(atlascore), "build", build)

    return replace


def chatter(progress):
    progress(Progress("note", "a note"))
    progress(Progress("progress", "Round [1]", 0.25, 600))
    progress(Progress("warning", "größe"))


def test_help_loads_no_heavy_library():
    script = "from atlascore_cli.main import app; import sys; app(['-h'], standalone_mode=False); print(*sys.modules)"
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "Usage" in said
    assert not {"numpy", "pydantic", "rich", "numba", "SimpleITK"} & set(said.splitlines()[-1].split())


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_takes_the_shared_flags(command):
    shown = run(command, "--help").stdout
    assert all(flag in shown for flag in ("--config", "--set", "--jobs", "--scheduler", "--progress"))


@pytest.mark.parametrize("name", ["Preset", "Method", "Engine", "Fusion"])
def test_help_lists_the_choices_of_the_schema_with_the_default_first(name):
    field = Config.model_fields[name.lower()]
    words = re.findall(r"\w+", typing.get_args(getattr(options, name))[1].help.replace("(default)", ""))
    assert set(words) - {"or"} == set(typing.get_args(field.annotation))
    assert words[0] == field.default


def test_flags_outrank_set_which_outranks_the_file(tmp_path):
    (tmp_path / "my.toml").write_text("seed = 1\njobs = 1\nengine = 'rigid'\n[diffeo]\nstep = 0.1")
    said = run("config", "--config", tmp_path / "my.toml", "--set", "diffeo.step=0.2", "--set", "jobs=2", "--jobs", 3)
    settings = tomllib.loads(said.stdout)
    assert (settings["engine"], settings["diffeo"]["step"], settings["jobs"]) == ("rigid", 0.2, 3)


def test_the_schema_is_json_with_the_help_of_each_setting():
    assert "random" in json.loads(run("config", "--schema").stdout)["properties"]["seed"]["description"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--set", "diffeo.stepp=1"], "Did you mean diffeo.step?"),
        (["--set", "seed"], "KEY=VALUE"),
        (["--engine", "syn"], "'diffeo'"),
        (["--jobs", "0"], "jobs cannot be 0"),
        (["--config", "nowhere.toml"], "nowhere.toml"),
        (["--progress", "loud"], "loud"),
        ([], "no-cohort"),
    ],
)
def test_bad_input_gives_status_2_a_plain_message_and_no_folder(words, message, tmp_path):
    said = run("build", tmp_path / "no-cohort", "-o", tmp_path / "out", *words)
    assert said.exit_code == 2
    assert message in said.stderr
    assert "Traceback" not in said.stderr
    assert not list(tmp_path.iterdir())


def test_json_progress_is_one_object_per_line_and_ends_with_the_result(build_with, tmp_path, monkeypatch):
    build_with(chatter)
    monkeypatch.chdir(tmp_path)
    said = run("build", "cohort", "-o", "atlas", "--progress", "json")
    assert said.stdout.isascii()
    assert [json.loads(line) for line in said.stdout.splitlines()] == [
        {"kind": "note", "message": "a note"},
        {"kind": "progress", "message": "Round [1]", "fraction": 0.25, "seconds_left": 600},
        {"kind": "warning", "message": "größe"},
        {"kind": "result", "message": "Atlas: atlas", "folder": str(tmp_path / "atlas")},
    ]


@pytest.mark.parametrize(("error", "status"), [(atlascore.InputError("why"), 2), (KeyError("why"), 1)])
def test_json_progress_ends_with_the_error(error, status, build_with):
    def fail(_):
        raise error

    build_with(fail)
    said = run("build", "cohort", "-o", "atlas", "--progress", "json")
    line = json.loads(said.stdout)
    assert (said.exit_code, line["kind"], line["status"]) == (status, "error", status)
    assert "why" in line["message"]
    assert ("Traceback" in said.stderr) == (status == 1)


@pytest.mark.parametrize(
    ("style", "lines"),
    [("bar", ["a note", " 25% Round [1]  10 min left", "Warning: größe"]), ("none", ["Warning: größe"])],
)
def test_a_log_gets_plain_lines_and_the_result_goes_to_standard_output(style, lines, build_with):
    build_with(chatter)
    said = run("build", "cohort", "-o", "atlas", "--progress", style)
    assert (said.stderr.splitlines(), said.stdout) == (lines, "Atlas: atlas\n")


def test_a_terminal_gets_a_bar_with_the_time_remaining(capsys, monkeypatch):
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.setenv(name, "1")
    monkeypatch.setenv("TERM", "xterm")
    bar = Bar()
    chatter(bar)
    bar.result(Outcome("done"))
    said = capsys.readouterr()
    assert all(text in said.err for text in ("25%", "10 min left", "Round [1]", "größe"))
    assert said.out == "done\n"


def test_time_remaining_is_said_in_a_fitting_unit():
    assert [time_left(seconds) for seconds in (None, 0.2, 200, 9000)] == ["", "1 s left", "3 min left", "2.5 h left"]


def test_the_commands_hand_their_files_on_to_each_other(cohort_2d, unseen_2d, tmp_path):
    def result(*words):
        said = run(*words, "--progress", "json", "--set", "preset=fast")
        assert said.exit_code == 0, said.output
        return json.loads(said.stdout.splitlines()[-1])

    atlas = result("build", unseen_2d / "images", "--labels", unseen_2d / "labels", "-o", tmp_path / "atlas")["folder"]
    result("add", cohort_2d / "images", "--atlas", atlas, "--update-template")
    subjects = json.loads((tmp_path / "atlas/atlas.json").read_bytes())["subjects"]
    assert [(s["labelled"], s["in_template"]) for s in subjects] == [(True, True)] * 2 + [(False, True)] * 6

    fixed, moving = sorted((cohort_2d / "images").iterdir())[:2]
    result("register", fixed, moving, "-o", tmp_path / "pair")
    words = ("--transform", tmp_path / "pair/to_fixed.h5", "--like", fixed, "-o", tmp_path / "moved.nii.gz", "--labels")
    moved = result("apply", cohort_2d / "labels" / moving.name, *words)["path"]
    assert mean_dice(read_labels(moved), read_labels(cohort_2d / "labels" / fixed.name)) > 0.7


def test_a_file_flag_given_twice_warns_and_the_last_counts(build_with, tmp_path):
    build_with(lambda progress: None)
    (settings := tmp_path / "empty.toml").touch()
    said = run("build", "scans", "-o", "first", "--out", "second", "--config", "missing", "--config", settings)
    assert (said.exit_code, said.stdout) == (0, "Atlas: second\n")
    assert re.findall(r"Warning: (\S+) was given 2 times", said.stderr) == ["--out", "--config"]
    assert "Warning" not in run("build", "scans", "-o", "first").stderr


def test_once_compiled_a_registration_loads_neither_numba_nor_itk(cohort_2d, tmp_path):
    if not machine.is_usable():
        pytest.skip("machine code is loaded directly on Linux for x86-64 only")
    program = "import sys, atlascore; atlascore.register(*sys.argv[1:]); print(*sys.modules)"
    pair = sorted((cohort_2d / "images").iterdir())[:2]
    for name in ("first", "second"):
        said = subprocess.check_output([sys.executable, "-c", program, *pair, tmp_path / name], text=True)
    assert not {"numba", "SimpleITK", "scipy"} & set(said.split())
