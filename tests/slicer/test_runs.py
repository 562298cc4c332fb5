"""Whole runs, through the real command line in real child processes."""

import json
import unittest

import numpy as np
import psutil
import pytest
import SimpleITK as sitk

from atlascore.phantom import LABELS, phantom
from tests.slicer import scans
from tests.slicer.application import DicomDatabase, logic, slicer
from tests.slicer.pythonqt import QtCore, QtWidgets


def layers():
    composite = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLSliceCompositeNode")
    ids = composite.GetBackgroundVolumeID(), composite.GetForegroundVolumeID()
    return [slicer.mrmlScene.GetNodeByID(name) if name else None for name in ids]


def start_build(user, cohort, out):
    user.menu("Add subjects", "Folder", answer=cohort)
    user.wait()
    user.tab("Build")
    user.click("Browse…", answer=out)
    user.click("Build the atlas")


def open_atlas(user, atlas, scan):
    user.tab("Segment")
    user.click("Browse…", answer=atlas)
    user.wait()
    user.choose("Scan", scan.GetName())


def test_from_a_dicom_folder_to_a_segmented_patient(user, cohort_3d, tmp_path):
    for seed in range(4):
        scans.write_series(seed, tmp_path / "cohort é" / f"phantom{seed:02}")
    scans.write_series(10, tmp_path / "database")
    slicer.dicomDatabase = DicomDatabase(tmp_path / "database")
    user.menu("Add subjects", "Folder", answer=tmp_path / "cohort é")
    user.wait()
    user.menu("Labels", "For all", answer=cohort_3d / "labels")
    user.wait()
    assert [row[2] for row in user.rows()] == [f"phantom{seed:02}.nii.gz" for seed in range(4)]

    user.tab("Build")
    user.choose("Preset", "fast")
    user.click("Browse…", answer=tmp_path / "my atlas")
    user.click("Build the atlas")
    user.wait_until(lambda: (user.session.jobs.fraction or 0) > 0.3 or not user.session.jobs.busy)
    assert user.visible(QtWidgets.QProgressBar)[0].value() >= 300
    user.wait()
    assert json.loads((tmp_path / "my atlas" / "atlas.json").read_text())["settings"]["preset"] == "fast"

    user.tab("Review")
    assert sorted(row[0] for row in user.rows()) == [f"phantom{seed:02}" for seed in range(4)]
    user.click_row("phantom02")
    user.wait()
    template, subject = (slicer.util.arrayFromVolume(node).ravel() for node in layers())
    assert np.corrcoef(template, subject)[0, 1] > 0.95
    user.choose("Over it", "Probability of Left thalamus")
    user.wait()
    probability = slicer.util.arrayFromVolume(layers()[1])
    most_probable = sitk.GetArrayFromImage(sitk.ReadImage(str(tmp_path / "my atlas" / "labels.nii.gz")))
    assert set(most_probable[probability > 0.5]) == {10}
    assert len(slicer.util.getNodesByClass("vtkMRMLScalarVolumeNode")) == 2
    user.click("Plot the subjects")
    user.wait()
    (chart,) = slicer.util.getNodesByClass("vtkMRMLPlotChartNode")
    assert logic.GetSelectionNode().GetActivePlotChartID() == chart.GetID()
    assert sum(table.GetNumberOfRows() for table in slicer.util.getNodesByClass("vtkMRMLTableNode")) == 4
    user.click("Open the report")
    assert user.opened == [str(tmp_path / "my atlas" / "report.html")]

    user.tab("Segment")
    user.click("DICOM…")
    user.pick("series 10")
    user.click("Segment")
    user.wait()
    node = user.session.state.node_of("segmentation")
    segments = list(map(node.GetSegmentation().GetSegment, node.GetSegmentation().GetSegmentIDs()))
    colours = {segment.GetName(): tuple(round(255 * part) for part in segment.GetColor()) for segment in segments}
    assert colours == dict(LABELS.values())
    assert all(segment.GetRepresentation("Closed surface").GetNumberOfPolys() > 0 for segment in segments)
    assert np.linalg.norm(scans.found_centre(node, "Left thalamus") - scans.true_centre(10, 10)) < scans.VOXEL
    assert np.array_equal(slicer.util.arrayFromVolume(layers()[0]), phantom(10, size=scans.SIZE)[0].voxels)
    assert user.session.state.node_of("volumes").GetNumberOfRows() == len(LABELS)

    user.click_row("Left thalamus")
    boxes = slicer.util.getNodesByClass("vtkMRMLMarkupsROINode")
    (shown,) = (box for box in boxes if box.GetDisplayVisibility())
    assert len(boxes) == len(LABELS)
    assert shown.IsPointInROIWorld(scans.true_centre(10, 10).tolist())
    assert not shown.IsPointInROIWorld(scans.true_centre(10, 49).tolist())
    user.click("Show the full table")
    layout = slicer.mrmlScene.GetFirstNodeByClass("vtkMRMLLayoutNode")
    assert "vtkMRMLTableViewNode" in layout.GetCurrentLayoutDescription()
    assert logic.GetSelectionNode().GetActiveTableID() == user.session.state.node_of("volumes").GetID()


def test_chosen_structures_of_a_volume_under_a_transform_lie_where_it_is_seen(user, atlas_3d):
    moved, volume = scans.rigid([8, 0, -12], [80, 40, -60]), scans.add_phantom(10, "patient")
    scans.put_under(moved, volume)
    open_atlas(user, atlas_3d, volume)
    user.click("None")
    user.click("Segment")
    user.wait("failed")
    assert "Tick at least one structure" in user.reads()
    user.type("Structures", "thal")
    user.click("All")
    user.click("Segment")
    user.wait()
    assert [row[0] for row in user.rows()] == ["Left thalamus", "Right thalamus"]
    node = user.session.state.node_of("segmentation")
    assert node.GetParentTransformNode() is None
    assert np.linalg.norm(scans.found_centre(node, "Right thalamus") - scans.true_centre(10, 49, moved)) < scans.VOXEL


def test_the_labels_of_a_single_coronal_slice_lie_on_that_slice(user, atlas_2d):
    image, labels = phantom(10, size=80, ndim=2)
    placement = scans.rigid([90, 0, 0], [0, 35, 0]) @ scans.ijk_to_ras(image.grid)
    open_atlas(user, atlas_2d, slicer.util.addVolumeFromArray(image.voxels, placement, "slice"))
    user.click("Segment")
    user.wait()
    truth = placement @ [*np.argwhere(labels.voxels == 10).mean(0)[::-1], 1]
    found = scans.found_centre(user.session.state.node_of("segmentation"), "Left thalamus")
    assert np.linalg.norm(found - truth[:3]) < 2


def test_a_scan_that_does_not_fit_is_shown_with_its_warning(user, atlas_3d):
    noise = np.random.default_rng(0).uniform(1, 1000, (35, 40, 35)).astype(np.float32)
    open_atlas(user, atlas_3d, slicer.util.addVolumeFromArray(noise, np.diag([5.4, 5.4, 5.4, 1]), "noise"))
    user.click("Segment")
    user.wait("failed")
    assert "fit" in user.session.jobs.message
    assert user.session.state.node_of("segmentation") is not None


def test_the_window_stays_alive_and_cancel_ends_every_process_and_the_next_run_resumes(user, cohort_3d, tmp_path):
    ticks, timer = [], QtCore.QTimer()
    timer.timeout.connect(lambda: ticks.append(1))
    timer.start(10)
    start_build(user, cohort_3d / "images", tmp_path / "atlas")
    user.wait_until(lambda: "Round" in user.session.jobs.message or not user.session.jobs.busy)
    family = [child for child in psutil.Process().children(recursive=True) if "launch.py" in str(child.cmdline())]
    assert len(family) == 2
    user.click("Cancel")
    user.wait("cancelled")
    assert len(ticks) > 10
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in psutil.wait_procs(family, timeout=5)[1])
    assert not (tmp_path / "atlas" / "atlas.json").exists()

    user.tab("Segment")
    user.choose("Engine", "affine")
    user.tab("Build")
    user.click("Build the atlas")
    user.wait()
    assert "Resuming" in user.reads()
    assert (tmp_path / "atlas" / "atlas.json").exists()


def test_a_refused_and_a_killed_run_each_end_in_a_plain_message(user, cohort_3d, tmp_path):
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
    assert user.button("Build the atlas").isEnabled()


def test_closing_the_module_ends_the_run_and_removes_the_copies_of_scans(user, cohort_3d, tmp_path):
    start_build(user, cohort_3d / "images", tmp_path / "atlas")
    user.wait_until(lambda: user.session.jobs.fraction is not None)
    process = user.session.jobs._child.process
    user.module.cleanup()
    assert process.poll() is not None
    assert not user.session.workspace.exists()


@pytest.mark.usefixtures("user")
def test_the_modules_self_test_passes():
    from AtlasCore import AtlasCoreTest

    result = unittest.TestResult()
    AtlasCoreTest("runTest").run(result)
    assert (result.errors, result.failures, result.skipped) == ([], [], [])
