import json
import tomllib

from atlascore.config import Config
from atlascore.config.text import dotted
from tests.slicer import application
from tests.slicer.pythonqt import QtWidgets


def control(user, key):
    return user.root.findChild(QtWidgets.QTabWidget).currentWidget().findChild(QtWidgets.QWidget, key)


def test_every_setting_has_a_control_with_its_help_and_only_the_main_ones_show(user):
    user.tab("Build")
    offered = set(dotted(Config().model_dump())) - {"scheduler", "segment.surfaces"}
    assert all(control(user, key) is not None for key in offered)
    assert control(user, "scheduler") is None
    assert Config.model_fields["metric"].description in control(user, "metric").toolTip()
    assert [box.objectName() for box in user.visible(QtWidgets.QComboBox)] == ["method", "engine", "preset"]


def test_a_setting_that_the_panels_have_never_heard_of_appears(arrive, tmp_path):
    record = application.install_without_pip(tmp_path / "data")
    content = json.loads(record.read_text())
    novel = {"enum": ["gentle", "harsh"], "default": "gentle", "description": "Is new.", "type": "string"}
    content["schema"]["$defs"]["MeanSettings"]["properties"]["new_manner"] = novel
    record.write_text(json.dumps(content))
    user = arrive()
    user.tab("Build")
    user.click("More settings")
    user.click("Mean")
    user.choose("New manner", "harsh")
    assert "Is new." in control(user, "mean.new_manner").toolTip()
    assert user.session.state["settings"] == {"mean.new_manner": "harsh"}


def test_settings_go_to_and_from_the_command_lines_file_unchanged(user, tmp_path):
    changes = {"method": "tree", "seed": 2**32 - 1, "bias_correction": True, "affine.search": "none"}
    changes |= {"diffeo.step": 0.123456789, "diffeo.iterations": [3, 2], "input.series": 'T1, "é"'}
    (tmp_path / "in.toml").write_text(Config().updated(changes).to_toml(), encoding="utf-16")
    user.tab("Build")
    user.click("More settings")
    user.click("Load…", answer=tmp_path / "in.toml")
    user.wait()
    assert control(user, "method").currentText() == "tree"
    assert control(user, "bias_correction").isChecked()
    user.click("Diffeo")
    user.type("Iterations", "9, 8, 7")
    user.click("Save…", answer=tmp_path / "out.toml")
    user.wait()
    saved = Config(**tomllib.loads((tmp_path / "out.toml").read_text("utf-8")))
    assert saved == Config().updated(changes | {"diffeo.iterations": [9, 8, 7]})


def test_the_settings_of_one_task_leave_the_others_alone(user):
    user.tab("Segment")
    user.choose("Engine", "affine")
    user.tab("Register")
    user.choose("Metric", "mutual_information")
    assert control(user, "engine").currentText() == "diffeo"
    user.tab("Build")
    assert control(user, "engine").currentText() == "diffeo"
    assert user.session.state["settings"] == {}


def test_a_scheduler_in_a_file_or_a_saved_scene_is_never_used(user, tmp_path):
    (tmp_path / "in.toml").write_text('scheduler = "of the cluster"')
    user.tab("Build")
    user.click("More settings")
    user.click("Load…", answer=tmp_path / "in.toml")
    user.wait()
    assert "Only the command line uses scheduler" in user.reads()
    assert user.session.state["settings"] == {}
    user.session.command("Building", "build", settings={"scheduler": "of the cluster"})
    assert "scheduler=" not in (user.session.workspace / "request.json").read_text()


def test_a_value_out_of_range_gets_a_plain_message(user, tmp_path):
    user.tab("Build")
    user.click("More settings")
    user.type("Jobs", "0")
    user.click("Save…", answer=tmp_path / "out.toml")
    user.wait("failed")
    assert "Setting jobs cannot be" in user.reads()
    assert "Traceback" not in user.reads()
    assert not (tmp_path / "out.toml").exists()
