import csv
import shutil
from pathlib import Path

import numpy as np
import pytest

from atlascore.phantom import LABELS, phantom
from tests.slicer import application, scans
from tests.slicer.application import logic, slicer
from tests.slicer.pythonqt import QtWidgets
from tests.slicer.scans import repaint, segments_of, voxels_of


def open_atlas(user, atlas):
    user.click("Browse…", answer=atlas)
    user.wait()


def segment(user, ending="done"):
    user.click("Segment")
    user.wait(ending)
    return user.session.state.node_of("segmentation")


def test_the_module_opens_on_the_volume_in_view_and_the_last_atlas(user, arrive, atlas_3d):
    assert user.button("Try the demo")
    open_atlas(user, atlas_3d)
    user.leave()
    scans.add_phantom(0, "first")
    scans.show(scans.add_phantom(1, "in view"))
    user = arrive()
    assert (user.chosen("Volume"), user.chosen("Atlas")) == ("in view", "atlas")
    assert "It has 4 subjects and 17 structures." in user.reads()
    scans.show(scans.add_phantom(2, "loaded next"))
    assert user.chosen("Volume") == "loaded next"
    user.choose("Volume", "first")
    assert scans.layers()[0].GetName() == "first"
    scans.show(slicer.util.getNode("in view"))
    assert user.chosen("Volume") == "first", "a choice by hand stands"


def test_a_result_has_names_volumes_boxes_and_surfaces_on_demand_and_a_second_run_replaces_it(user, atlas_3d, tmp_path):
    volume = scans.show(scans.add_phantom(10, "patient"))
    open_atlas(user, atlas_3d)
    node = segment(user)
    colours = {name: tuple(round(255 * part) for part in one.GetColor()) for name, one in segments_of(node).items()}
    assert colours == dict(LABELS.values())
    assert np.linalg.norm(scans.found_centre(node, "Left thalamus") - scans.true_centre(10, 10)) < scans.VOXEL
    (size,) = (row[1] for row in user.rows() if row[0] == "Left thalamus")
    assert size == f"{voxels_of(node, 'Left thalamus', volume).sum() * scans.VOXEL**3:,.0f} mm³"

    user.click_row("Left thalamus")
    (shown,) = (box for box in slicer.util.getNodesByClass("vtkMRMLMarkupsROINode") if box.GetDisplayVisibility())
    assert shown.IsPointInROIWorld(scans.true_centre(10, 10).tolist())
    assert not shown.IsPointInROIWorld(scans.true_centre(10, 49).tolist())
    user.click("Full table")
    assert slicer.mrmlScene.GetNodeByID(logic.GetSelectionNode().GetActiveTableID()).GetNumberOfRows() == len(LABELS)
    user.menu("Report", "Save", answer=tmp_path / "kept.html")
    user.wait()

    assert not any(one.GetRepresentation("Closed surface") for one in segments_of(node).values())
    user.click("Show 3D")
    user.wait()
    assert all(one.GetRepresentation("Closed surface").GetNumberOfPolys() for one in segments_of(node).values())

    assert user.chosen("Output") == "Replace patient segmentation"
    user.click("Structures")
    user.click("None")
    segment(user, "failed")
    assert "Tick at least one structure" in user.reads()
    user.visible(QtWidgets.QLineEdit)[0].setText("thal")
    user.click("All")
    assert segment(user) is node
    assert sorted(segments_of(node)) == sorted(row[0] for row in user.rows()) == ["Left thalamus", "Right thalamus"]
    assert [scans.count(kind) for kind in ("Segmentation", "MarkupsROI", "Table")] == [1, 2, 1]
    assert all(one.GetRepresentation("Closed surface").GetNumberOfPolys() for one in segments_of(node).values())
    user.click("Show 3D")
    assert not node.GetSegmentation().ContainsRepresentation("Closed surface")

    scans.show(scans.add_phantom(11, "next patient"))
    assert user.chosen("Output") == "A new segmentation"
    scans.show(volume)
    rows = user.rows()
    assert slicer.mrmlScene.WriteToMRB(str(tmp_path / "scene.mrb"))
    slicer.mrmlScene.Clear()
    assert slicer.mrmlScene.ReadFromMRB(str(tmp_path / "scene.mrb"))
    assert user.rows() == rows
    assert "were edited" not in user.reads()
    user.leave()
    assert "patient" in (tmp_path / "kept.html").read_text()


def test_the_doubtful_structures_come_first_with_their_expected_dice(user, atlas_2d):
    image, _ = phantom(10, size=80, ndim=2)
    scans.show(slicer.util.addVolumeFromArray(image.voxels, scans.ijk_to_ras(image.grid), "slice"))
    open_atlas(user, atlas_2d)
    segment(user)
    user.menu("Report", "Open")
    with Path(user.opened[0]).with_name("volumes.csv").open(encoding="utf-8-sig") as file:
        expected = sorted((float(row["expected_dice"]), row["name"]) for row in csv.DictReader(file))
    assert [row[2] for row in user.rows()] == [f"{dice:.2f}" for dice, _ in expected]
    assert user.rows()[0][0] in [name for dice, name in expected if dice == expected[0][0]]
    assert "Expected Dice estimates" in user.reads()


def test_a_correction_is_not_lost_unasked_and_once_added_to_the_atlas_it_helps_the_next_scan(user, atlas_3d, tmp_path):
    """The atlas's subjects all lack a structure, which the user draws on one scan, under a transform."""
    atlas = shutil.copytree(atlas_3d, tmp_path / "atlas")
    moved, volume = scans.rigid([8, 0, -12], [80, 40, -60]), scans.show(scans.add_phantom(10, "Jane Doe"))
    scans.put_under(moved, volume)
    open_atlas(user, atlas)
    node = segment(user)
    assert node.GetParentTransformNode() is None
    assert np.linalg.norm(scans.found_centre(node, "Right thalamus") - scans.true_centre(10, 49, moved)) < scans.VOXEL

    user.click("Correct…")
    user.wait()
    editor = application.widgets["SegmentEditor"].editor
    assert (application.visited[-1], editor.segmentation, editor.volume) == ("SegmentEditor", node, volume)
    image, labels = phantom(10, size=scans.SIZE)
    scalp = (image.voxels > 300) & (labels.voxels == 0)
    repaint(node, "Scalp", volume, scalp)
    user.module.enter()
    assert "were edited" in user.reads()
    user.click("Segment")
    assert "They will be lost" in user.answer("Do nothing")
    assert voxels_of(node, "Scalp", volume).sum() == scalp.sum()

    user.click("Add to atlas")
    assert "New to the atlas: Scalp." in user.answer("Add it")
    user.wait()
    assert "It has 5 subjects and 18 structures." in user.reads()
    assert not [
        path for path in atlas.rglob("*") if "Doe" in path.name or (path.is_file() and b"Jane" in path.read_bytes())
    ]
    user.click("Add to atlas")
    user.wait("failed")
    assert "in the atlas already" in user.reads()

    following = scans.show(scans.add_phantom(11, "next"))
    image, labels = phantom(11, size=scans.SIZE)
    found, truth = voxels_of(segment(user), "Scalp", following) > 0, (image.voxels > 300) & (labels.voxels == 0)
    assert 2 * (found & truth).sum() / (found.sum() + truth.sum()) > 0.5


def test_the_labels_of_a_single_coronal_slice_lie_on_that_slice(user, atlas_2d):
    image, labels = phantom(10, size=80, ndim=2)
    placement = scans.rigid([90, 0, 0], [0, 35, 0]) @ scans.ijk_to_ras(image.grid)
    scans.show(slicer.util.addVolumeFromArray(image.voxels, placement, "slice"))
    open_atlas(user, atlas_2d)
    truth = placement @ [*np.argwhere(labels.voxels == 10).mean(0)[::-1], 1]
    assert scans.found_centre(segment(user), "Left thalamus") == pytest.approx(truth[:3], abs=2)


def test_a_scan_that_does_not_fit_is_shown_with_a_warning_that_stays(user, atlas_3d):
    noise = np.random.default_rng(0).uniform(1, 1000, (35, 40, 35)).astype(np.float32)
    scans.show(slicer.util.addVolumeFromArray(noise, np.diag([5.4, 5.4, 5.4, 1]), "noise"))
    open_atlas(user, atlas_3d)
    assert segment(user, "failed") is not None
    user.click("Browse…", answer=atlas_3d.parent)
    user.wait("failed")
    assert "is not an atlas" in user.reads()
    assert "noise needs a look" in user.reads()
    assert user.chosen("Atlas") == "atlas"
