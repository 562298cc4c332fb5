import pytest

from tests.slicer import application, pythonqt, scans


def test_the_self_test_presses_every_button_and_leaves_the_users_things_alone(user, tmp_path):
    scans.write_series(1, tmp_path / "database")
    database = application.open_database(tmp_path / "database")
    user.click("If something does not work")
    user.click("Run the self-test")
    assert "closes the scene" in user.answer("Close the scene and test")
    user.wait_until(lambda: "AtlasCore self-test" in user.reads())
    user.click("Copy for a bug report")
    text = pythonqt.application.clipboard().text()
    print(text)
    assert text.startswith("AtlasCore self-test passed"), text
    assert f"Slicer 5.12.4, Qt {pythonqt.QtCore.qVersion()}" in text
    assert len(text.splitlines()) < 20
    assert len(database._find("SeriesInstanceUID")) == 1
    assert [path.name[:6] for path in (tmp_path / "data" / "AtlasCore").iterdir()] == ["python"]


def test_a_failed_stop_and_a_forgotten_button_fail_it_and_name_no_folder(user, monkeypatch):
    from AtlasCore import AtlasCoreTest
    from AtlasCoreLib.selftest.stops import Stops

    def stumble():
        """Stumble."""
        raise OSError(f"{user.session.workspace}/scan is gone")

    for stops, words in (([stumble], "Stumble: FAILED. OSError: …/scan is gone"), ([], "Buttons pressed: 0 of")):
        monkeypatch.setattr(Stops, "in_order", lambda _, stops=stops: stops)
        with pytest.raises(AssertionError, match="self-test FAILED"):
            AtlasCoreTest("runTest").runTest()
        assert words in user.reads()
    monkeypatch.setattr(Stops, "in_order", lambda stops: [stumble])
    user.click("If something does not work")
    user.click("Run the self-test")
    user.answer("Close the scene and test")
    user.wait_until(lambda: "Stumble: FAILED" in user.reads())
