import json
import tomllib

from atlascore.config import Config
from atlascore.config.text import dotted
from tests.slicer import application
from tests.slicer.pythonqt import QtWidgets

TABS = ("Segment", "Build an atlas", "Register")


def control(user, key):
    return user.root.findChild(QtWidgets.QTabWidget).currentWidget().findChild(QtWidgets.QWidget, key)


def in_sight(user):
    return {widget.objectName() for widget in user.visible(QtWidgets.QWidget)} & set(dotted(Config().model_dump()))


def advanced(user, tab):
    user.tab(tab)
    user.click("Advanced")


def test_each_task_shows_only_its_quality_and_every_setting_that_can_work_has_a_control(user):
    missing = set(dotted(Config().model_dump()))
    for tab in TABS:
        user.tab(tab)
        assert [button.text() for button in user.visible(QtWidgets.QRadioButton)] == ["Fast", "Standard", "Best"]
        assert user.button("Standard").isChecked()
        assert not in_sight(user)
        missing = {key for key in missing if control(user, key) is None}
    by_other_means = {"preset", "segment.structures", "segment.surfaces", "segment.rtstruct"}
    assert {key for key in missing if not key.startswith(("evaluate.", "apply."))} - by_other_means == {"scheduler"}


def test_every_choice_says_what_it_is_for_and_only_the_chosen_ones_settings_show(user):
    from AtlasCoreLib import tasks

    schema = user.session.task(tasks.BUILD).settings | user.session.task(tasks.SEGMENT).settings
    assert {key: set(words) for key, words in tasks.CHOICES.items()} == {
        key: set(schema[key].choices) for key in tasks.CHOICES
    }
    advanced(user, "Build an atlas")
    assert {"diffeo.step", "mean.rounds"} <= in_sight(user)
    assert not {"demons.field_sigma", "absorb.levels", "selection.target", "fusion"} & in_sight(user)
    user.type("Step", "not a number")
    user.choose("Alignment", "demons")
    user.choose("Method", "tree")
    assert tasks.CHOICES["engine"]["demons"][1] in user.reads()
    assert {"demons.field_sigma", "absorb.levels"} <= in_sight(user)
    assert not {"diffeo.step", "mean.rounds"} & in_sight(user)
    assert user.session.settings(tasks.BUILD) == {"engine": "demons", "method": "tree"}


def test_a_setting_that_the_panels_have_never_heard_of_appears(arrive, tmp_path):
    record = application.install_without_pip(tmp_path / "data")
    content = json.loads(record.read_text())
    novel = {"enum": ["gentle", "harsh"], "default": "gentle", "description": "Is new.", "type": "string"}
    content["schema"]["$defs"]["MeanSettings"]["properties"]["new_manner"] = novel
    record.write_text(json.dumps(content))
    user = arrive()
    advanced(user, "Build an atlas")
    user.choose("New manner", "harsh")
    assert "Is new." in user.field("New manner", QtWidgets.QWidget).toolTip()
    assert user.session.state["settings"] == {"mean.new_manner": "harsh"}


def test_settings_go_to_and_from_the_command_lines_file_unchanged_but_for_a_scheduler(user, tmp_path):
    changes = {"method": "tree", "seed": 2**32 - 1, "bias_correction": True, "affine.optimiser": "staged"}
    changes |= {"diffeo.step": 0.123456789, "diffeo.iterations": [3, 2], "input.series": 'T1, "é"', "preset": "best"}
    written = Config().updated(changes | {"scheduler": "of the cluster"}).to_toml()
    (tmp_path / "in.toml").write_text(written, encoding="utf-16")
    advanced(user, "Build an atlas")
    user.click("Load…", answer=tmp_path / "in.toml")
    user.wait()
    assert "Not used here: scheduler." in user.reads()
    assert "(tree)" in user.chosen("Method")
    assert control(user, "bias_correction").isChecked()
    assert user.button("Best").isChecked()
    user.session.state["settings"] |= {"scheduler": "in an old scene"}
    user.click("Save…", answer=tmp_path / "out.toml")
    user.wait()
    saved = Config(**tomllib.loads((tmp_path / "out.toml").read_text("utf-8")))
    assert dotted(saved.model_dump()) == dotted(Config().updated(changes).model_dump())


def test_the_settings_of_one_task_leave_the_others_alone(user):
    from AtlasCoreLib import tasks

    advanced(user, "Segment")
    user.choose("Alignment", "affine")
    assert user.chosen("Comparison") == "As in the atlas"
    user.choose("Comparison", "correlation")
    advanced(user, "Register")
    user.choose("Comparison", "mutual_information")
    user.click("Fast")
    assert [user.session.settings(task) for task in (tasks.SEGMENT, tasks.REGISTER, tasks.BUILD)] == [
        {"engine": "affine", "metric": "correlation"},
        {"metric": "mutual_information", "preset": "fast"},
        {},
    ]


def test_a_value_out_of_range_gets_a_plain_message(user, tmp_path):
    advanced(user, "Register")
    user.type("Workers", "0")
    user.click("Save…", answer=tmp_path / "out.toml")
    user.wait("failed")
    assert "Setting jobs cannot be" in user.reads()
    assert "Traceback" not in user.reads()
    assert not (tmp_path / "out.toml").exists()
