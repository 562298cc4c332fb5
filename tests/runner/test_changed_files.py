"""What the user has changed in an output folder outlives every command."""

import shutil

import pytest

import atlascore
from atlascore import Config, InputError
from atlascore.atlas.stored import Atlas
from atlascore.intake import inputs_of
from atlascore.io.cohorts.finding import find_scans
from atlascore.io.files import atomic
from atlascore.io.ledger import during_turn
from atlascore.io.tables import write_csv
from atlascore.runner.folder import Folder
from atlascore.runner.run import open_run
from atlascore.workflows import demo
from benchmarks.long_runs import differences
from tests.io.dicom_series import classic, noise, save

FAST = Config(preset="fast", jobs=1)


@pytest.fixture
def atlas(atlas_2d, tmp_path):
    return shutil.copytree(atlas_2d, tmp_path / "atlas")


def edit(path):
    """Change a file's last byte, which keeps its size."""
    content = path.read_bytes()
    path.write_bytes(content := content[:-1] + (b" " if content[-1:] != b" " else b"\n"))
    return content


def warnings_in(events):
    return [event.message for event in events if event.kind == "warning"]


@pytest.mark.parametrize(
    ("command", "changed", "gone"),
    [
        ("segment", "phantom10/labels.nii.gz", "report.html"),
        ("build", "quality.csv", "report.html"),
        ("register", "warped.nii.gz", "report.html"),
        ("select", "ranking.csv", "distances.csv"),
        ("evaluate", "report.html", "summary.json"),
        ("import", "volumes.csv", "1_MR.nii.gz"),
    ],
)
def test_a_repeated_command_makes_what_is_gone_and_keeps_what_has_changed(
    command, changed, gone, atlas_2d, cohort_2d, unseen_2d, tmp_path
):
    scans = sorted((unseen_2d / "images").iterdir())
    save(tmp_path / "dicom", classic(noise(), SeriesNumber=1, SeriesDescription="MR"))
    function, *inputs = {
        "segment": (atlascore.segment, scans[0], atlas_2d),
        "build": (atlascore.build, unseen_2d / "images"),
        "register": (atlascore.register, *scans),
        "select": (atlascore.select, cohort_2d / "images"),
        "evaluate": (atlascore.evaluate, unseen_2d / "labels", unseen_2d / "labels"),
        "import": (atlascore.import_dicom, tmp_path / "dicom"),
    }[command]
    out, events = tmp_path / "out", []
    function(*inputs, out, config=FAST)
    mine = edit(out / changed)
    (out / gone).unlink()
    function(*inputs, out, config=FAST, progress=events.append)
    assert (out / changed).read_bytes() == mine
    assert (out / gone).exists()
    assert [text.split()[0] for text in warnings_in(events) if "was kept" in text] == [str(out / changed)]


def test_a_resumed_run_replaces_its_own_files_but_not_changed_ones(tmp_path):
    def program(text):
        def write(name):
            with atomic(tmp_path / name) as partial:
                partial.write_text(text)

        with open_run(tmp_path, "build", {}, FAST) as run:
            run.map(f"Write {text}", write, ["ours", "edited", "deep/edited"])
            if text == "first":
                raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        program("first")
    for name in ("edited", "deep/edited"):
        (tmp_path / name).write_text("frist")
    program("second")
    assert [(tmp_path / name).read_text() for name in ("ours", "edited", "deep/edited")] == ["second", "frist", "frist"]


def test_add_stops_at_a_changed_file_until_the_user_has_a_copy(atlas, unseen_2d, tmp_path):
    mine = edit(atlas / "quality.csv")
    before = shutil.copytree(atlas, tmp_path / "before")
    with pytest.raises(InputError, match=r"quality\.csv has changed since it was written"):
        atlascore.add(unseen_2d / "images", atlas, config=FAST)
    assert all(name.startswith(".atlascore") for name in differences(before, atlas))
    shutil.copy(atlas / "quality.csv", atlas / "quality.csv.kept")
    index = atlas / "atlas.json"
    index.write_text(index.read_text().replace("Left thalamus", "Thalamus links"))
    atlascore.add(unseen_2d / "images", atlas, config=FAST)
    assert len(Atlas.open(atlas).subjects) == 8
    assert (atlas / "quality.csv.kept").read_bytes() == mine
    assert "Thalamus links" in index.read_text()


def test_add_copies_what_it_replaces_in_an_atlas_without_checksums(atlas, unseen_2d):
    shutil.rmtree(atlas / ".atlascore")
    mine = edit(atlas / "quality.csv")
    atlascore.add(unseen_2d / "images", atlas, config=FAST)
    assert (atlas / ".atlascore/replaced/1/quality.csv").read_bytes() == mine


@pytest.mark.parametrize("record", ['{"command": "bui', "", "[]"])
def test_a_damaged_record_costs_no_result(record, atlas, cohort_2d, unseen_2d):
    (atlas / ".atlascore/run.json").write_text(record)
    with pytest.raises(InputError, match="unharmed") as refusal:
        atlascore.build(cohort_2d / "images", atlas)
    assert "delete" not in str(refusal.value).lower()
    atlascore.add(unseen_2d / "images", atlas, config=Config(engine="affine"))
    assert len(Atlas.open(atlas).subjects) == 8


@pytest.mark.parametrize("out", ["cohort/s1/result", "cohort/result"])
def test_results_inside_the_input_folder_are_no_part_of_the_input(out, tmp_path):
    for name in ("s1", "s2"):
        save(tmp_path / "cohort" / name, classic(noise(), PatientID=name))
    for is_repeat in (False, True):
        inputs = inputs_of(find_scans([tmp_path / "cohort"], FAST.input))
        with open_run(tmp_path / out, "segment", inputs, FAST) as run:
            assert run.finished == is_repeat
            save(tmp_path / out / "s1", classic(noise(), PatientID="s1"))


def test_the_demo_keeps_a_changed_scan(tmp_path, monkeypatch):
    monkeypatch.setattr(demo, "_SIZE", 16)
    _, _, truth = demo.write_demo_scans(tmp_path)
    mine = edit(truth)
    (tmp_path / "new/label_names.csv").unlink()
    demo.write_demo_scans(tmp_path)
    assert truth.read_bytes() == mine
    assert (tmp_path / "new/label_names.csv").exists()


def test_a_killed_runs_job_loses_its_turn_once_the_next_run_begins(tmp_path):
    killed = Folder(tmp_path)
    killed.state.mkdir()
    never_left = killed.turn()
    turn = never_left.__enter__()
    with during_turn(turn):
        write_csv(killed.state / "early.csv", ["stale"], [])
    with open_run(tmp_path, "build", {}, FAST), pytest.raises(InputError, match="taken over"), during_turn(turn):
        write_csv(tmp_path / "late.csv", ["stale"], [])
    assert [path.name for path in tmp_path.rglob("*.csv")] == ["early.csv"]
