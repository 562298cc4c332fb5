import shutil

import pytest
import SimpleITK as sitk

from atlascore.phantom import phantom
from tests.slicer import scans
from tests.slicer.application import open_database, slicer
from tests.slicer.pythonqt import QtWidgets
from tests.slicer.scans import draw


@pytest.fixture(autouse=True)
def on_the_tab(user):
    user.tab("Build an atlas")


def exported(user):
    """Give the files that a build would get, and the names of their labels."""
    from AtlasCoreLib.steps import cohort

    steps = cohort.write_files(user.session)
    while True:
        try:
            next(steps)
        except StopIteration as stop:
            return stop.value


def test_each_row_of_a_table_shows_its_own_problem_and_stops_the_build(user, cohort_3d, cohort_2d, tmp_path):
    good = cohort_3d / "images" / "phantom00.nii.gz"
    (tmp_path / "cut.nii.gz").write_bytes(good.read_bytes()[:3000])
    lines = [
        "id,image,labels",
        f"good,{good},{cohort_3d / 'labels' / good.name}",
        f"also good,{cohort_3d / 'images' / 'phantom01.nii.gz'},",
        "cut,cut.nii.gz,",
        "lost,lost.nii.gz,",
        f"flat,{cohort_2d / 'images' / good.name},",
        f"<b>id,{cohort_3d / 'images' / 'phantom02.nii.gz'},",
    ]
    (tmp_path / "table.csv").write_text("\n".join(lines))
    user.menu("Add subjects", "CSV table", answer=tmp_path / "table.csv")
    user.wait("failed")
    assert [row[3] for row in user.rows()] == ["OK"] * 2 + ["Problem"] * 4
    for name, words in {"cut": "cut.nii.gz", "lost": "does not exist", "flat": "It is 2D", "<b>id": "folder"}.items():
        user.click_row(name)
        assert words in user.reads()

    user.type("Atlas folder", tmp_path / "atlas")
    user.click("Build the atlas")
    user.wait("failed")
    assert "4 of 6 subjects cannot be used" in user.reads()
    assert not (tmp_path / "atlas").exists()

    for name in ("lost", "flat"):
        user.click_row(name)
        user.click("Remove")
    shutil.copy(good, tmp_path / "cut.nii.gz")
    user.click_row("<b>id").setText("GOOD")
    user.wait()
    assert [(row[0], row[3]) for row in user.rows()] == [
        (name, "OK") for name in ("good", "also good", "cut", "GOOD_2")
    ]


def test_segments_drawn_in_any_order_get_one_number_per_name_where_the_volume_is_seen(user):
    moved = scans.rigid([10, 0, 20], [30, -5, 12])
    for seed, names in ((0, {"Left": 10, "Right": 49}), (1, {"right": 49, "Left": 10})):
        volume, truth = scans.add_phantom(seed, f"{seed}: T1"), phantom(seed, size=scans.SIZE)[1].voxels
        scans.put_under(moved, volume, draw(volume, {name: truth == value for name, value in names.items()}))
    user.menu("Add subjects", "Volumes in the scene")
    user.pick("T1")
    user.wait()
    assert user.rows() == [[f"{n}_T1", f"{n}: T1", f"{n}: T1 drawn", "OK"] for n in range(2)]
    for seed, row in enumerate(exported(user)[0]):
        centres = scans.centres_in_file(row["labels"])
        assert centres[1] == pytest.approx(scans.true_centre(seed, 10, moved), abs=0.01)
        assert centres[2] == pytest.approx(scans.true_centre(seed, 49, moved), abs=0.01)
        assert sitk.ReadImage(str(row["image"])).GetOrigin() == pytest.approx(
            sitk.ReadImage(str(row["labels"])).GetOrigin()
        )


def test_overlapping_segments_and_deleted_volumes_are_problems_of_their_rows(user):
    volume, other = scans.add_phantom(0, "one"), scans.add_phantom(1, "two")
    truth = phantom(0, size=scans.SIZE)[1].voxels
    draw(volume, {"Brain": truth > 0, "Thalamus": truth == 10})
    user.menu("Add subjects", "Volumes in the scene")
    user.pick("one", "two")
    user.wait("failed")
    assert "Brain and Thalamus overlap" in user.reads()
    slicer.mrmlScene.RemoveNode(other)
    user.click("Check again")
    user.wait("failed")
    user.click_row("two")
    assert "no longer in the scene" in user.reads()


def test_series_of_the_database_take_labels_from_the_scene_and_leave_no_name_behind(user, tmp_path):
    for seed in (1, 2):
        scans.write_series(seed, tmp_path / "dicom" / str(seed))
    open_database(tmp_path / "dicom")
    user.menu("Add subjects", "DICOM database")
    user.pick("Generated Head")
    user.wait()
    draw(scans.add_phantom(1, "loaded"), {"Thalamus": phantom(1, size=scans.SIZE)[1].voxels == 10})
    scans.add_phantom(2, "shifted labels", scans.rigid([0, 0, 0], [2.5, 0, 0]), labels=True)
    first, second = (row[0] for row in user.rows())
    for name, labels, ending in ((first, "loaded drawn", "done"), (second, "shifted labels", "failed")):
        user.click_row(name)
        user.menu("Labels", "in the scene")
        user.pick(labels)
        user.wait(ending)
    assert [row[1:] for row in user.rows()] == [
        ["MR series 1 T1", "loaded drawn", "OK"],
        ["MR series 2 T1", "shifted labels", "Problem"],
    ]
    assert "generated" not in str(user.session.state["cohort"]).lower()


def test_cohort_and_settings_survive_saving_the_scene(user, tmp_path):
    scans.add_phantom(0, "kept")
    user.menu("Add subjects", "Volumes in the scene")
    user.pick("kept")
    user.wait()
    user.click("Advanced")
    user.choose("Method", "absorb")
    user.type("Atlas folder", tmp_path / "a; <b> & 'c'")
    assert slicer.mrmlScene.WriteToMRB(str(tmp_path / "scene.mrb"))
    slicer.mrmlScene.Clear()
    assert "(mean)" in user.chosen("Method")

    scans.add_phantom(1, "takes its id")
    assert slicer.mrmlScene.ReadFromMRB(str(tmp_path / "scene.mrb"))
    assert "(absorb)" in user.chosen("Method")
    assert user.field("Atlas folder", QtWidgets.QLineEdit).text() == str(tmp_path / "a; <b> & 'c'")
    assert user.rows() == [["kept", "kept", "none", "OK"]]
