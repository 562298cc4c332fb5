import json
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

from atlascore.geometry.grid import apply_matrix
from atlascore.phantom import phantom
from tests.slicer import scans
from tests.slicer.application import slicer, vtk

OBLIQUE = scans.rigid([12, -8, 15], [20, -30, 10])
TO_LPS = np.array([-1, -1, 1])


def choose(user, fixed, moving):
    user.tab("Register")
    user.choose("Fixed volume", fixed.GetName())
    user.choose("Moving volume", moving.GetName())
    user.click("Masks and starting point")


def register(user, fixed, moving):
    choose(user, fixed, moving)
    user.click("Register")
    user.wait()
    return moving.GetParentTransformNode()


def run_folder(node):
    return Path(node.GetAttribute("AtlasCore.Report")).parent


def rigidly(user):
    user.click("Advanced")
    user.choose("Alignment", "rigid")


def given(user, flag):
    """The file that the last command got after a flag."""
    words = json.loads((user.session.workspace / "request.json").read_text())["command"]
    return words[words.index(flag) + 1]


def add_points(name, points):
    node = slicer.mrmlScene.AddNewNodeByClass("vtkMRMLMarkupsFiducialNode", name)
    for point in points:
        node.AddControlPoint(*point)
    return node


def in_world(node, point):
    world = [0.0] * 3
    node.TransformPointToWorld(list(point), world)
    return np.array(world)


def test_slicers_transform_moves_points_as_simpleitk_does_on_an_oblique_grid(user):
    fixed, moving = scans.add_phantom(0, "fixed", OBLIQUE), scans.add_phantom(1, "moving", scans.rigid([-5, 6, 0], 0))
    node = register(user, fixed, moving)
    itk = sitk.ReadTransform(str(run_folder(node) / "to_fixed.h5"))
    labels = phantom(0, size=scans.SIZE)[1]
    indices = np.random.default_rng(0).choice(np.argwhere(labels.voxels), 300)[:, ::-1] + 0.3
    points = apply_matrix(OBLIQUE @ scans.ijk_to_ras(labels.grid), indices)
    expected = np.array([itk.TransformPoint(point * TO_LPS) for point in points]) * TO_LPS
    found = np.array([node.GetTransformFromParent().TransformPoint(point) for point in points])
    # Slicer interpolates the field cubically and ITK linearly, so they agree to a small share of a voxel.
    assert np.linalg.norm(found - expected, axis=1).max() < 0.1 * labels.grid.finest
    assert np.linalg.norm(points - expected, axis=1).mean() > 5 * labels.grid.finest


def test_volumes_under_one_parent_are_registered_where_they_are_seen(user):
    fixed, moving = scans.add_phantom(0, "fixed"), scans.add_phantom(1, "moving", scans.rigid([0, 0, 8], [15, 0, 0]))
    parent = scans.put_under(OBLIQUE, fixed, moving)
    register(user, fixed, moving)
    assert fixed.GetParentTransformNode() is parent
    assert parent.GetParentTransformNode() is None
    first = in_world(moving, (10, 20, 30))
    user.click("Register")
    user.wait()
    assert in_world(moving, (10, 20, 30)) == pytest.approx(first, abs=1e-3), "a second run starts where the first did"
    assert scans.count("Transform") == 2
    for value in (10, 49, 8):
        landed = in_world(moving, scans.true_centre(1, value, scans.rigid([0, 0, 8], [15, 0, 0])))
        assert np.linalg.norm(landed - scans.true_centre(0, value, OBLIQUE)) < scans.VOXEL


def test_masks_choose_what_is_aligned_and_a_second_run_replaces_both_outputs(user, tmp_path):
    """Two heads side by side have moved in opposite directions, and the masks mark one of them."""
    head = phantom(0, size=scans.SIZE)[0].voxels
    grid, volumes, marks = np.diag([scans.VOXEL] * 3 + [1]), [], []
    for name, step in (("fixed", 0), ("moving", 2)):
        voxels = np.concatenate([np.roll(head, step, 1), np.roll(head, -step, 1) * 2], 2)
        volumes.append(slicer.util.addVolumeFromArray(np.pad(voxels, 3), grid, name))
        marks.append(np.pad(np.concatenate([head >= 0, head < 0], 2), 3))
    fixed, moving = volumes
    scans.draw(fixed, {"All of it": marks[0], "Overlapping": marks[0] & (np.pad(np.tile(head, 2), 3) > 500)})
    mask = slicer.util.addVolumeFromArray(marks[1].astype(np.uint8), grid, "half", "vtkMRMLLabelMapVolumeNode")
    choose(user, fixed, moving)
    rigidly(user)
    user.choose("Fixed mask", "fixed drawn")
    user.choose("Moving mask", "half")
    user.choose("Output volume", "A new volume")
    for quality in ("Fast", "Standard"):
        user.click(quality)
        user.click("Register")
        user.wait()
        assert in_world(moving, (100, 100, 100)) == pytest.approx([100, 100 - 2 * scans.VOXEL, 100], abs=1.5)
    for flag, mark in zip(("--fixed-mask", "--moving-mask"), marks, strict=True):
        assert np.array_equal(sitk.GetArrayFromImage(sitk.ReadImage(given(user, flag))), mark)
    assert mask.GetParentTransformNode() is moving.GetParentTransformNode()
    assert (scans.count("Transform"), scans.count("ScalarVolume")) == (1, 4)
    assert user.chosen("Output volume") == "Replace moving to fixed resampled"
    resampled, still = (slicer.util.arrayFromVolume(n)[marks[0]] for n in (slicer.util.getNode("*resampled"), fixed))
    assert np.corrcoef(resampled, still)[0, 1] > 0.97
    user.menu("Report", "Save", answer=tmp_path / "kept")
    user.wait()
    assert "<html" in (tmp_path / "kept.html").read_text()


@pytest.mark.parametrize("start", ["A transform", "A transform that it is under", "Landmarks"])
def test_a_start_brings_back_a_volume_that_is_upside_down(user, start):
    turned = scans.rigid([170, 20, 100], [200, -90, 40])
    fixed, moving = scans.add_phantom(0, "fixed"), scans.add_phantom(0, "moving", turned)
    choose(user, fixed, moving)
    rigidly(user)
    user.choose("Start from", start.removesuffix(" that it is under"))
    user.click("Register")
    user.wait("failed")
    if start == "Landmarks":
        assert "0 fixed and 0 moving landmarks" in user.reads()
        for side, placement in (("Fixed", None), ("Moving", turned)):
            add_points(side, [scans.true_centre(0, value, placement) + 2 for value in (8, 47, 11, 53)])
            user.choose(f"{side} landmarks", side)
    else:
        rough = scans.rigid([3, 0, 0], [4, 0, 0]) @ np.linalg.inv(turned)
        user.choose("Starting transform", scans.put_under(rough, *[moving] * ("under" in start)).GetName())
    user.click("Register")
    user.wait()
    there, here = (scans.true_centre(0, 10, placement) for placement in (turned, None))
    assert np.linalg.norm(in_world(moving, there) - here) < 1.5
    if start == "Landmarks":
        pairs = np.loadtxt(given(user, "--initial"), delimiter=",", skiprows=1, encoding="utf-8-sig")
        assert pairs[0] == pytest.approx(np.ravel([(scans.true_centre(0, 8, p) + 2) * TO_LPS for p in (None, turned)]))
    else:
        rough = sitk.ReadTransform(given(user, "--initial")).TransformPoint(here * TO_LPS)
        assert np.linalg.norm(rough - there * TO_LPS) < 6


def test_an_output_of_the_users_own_is_replaced_only_after_a_question_and_never_the_fixed_volumes(user):
    fixed, moving = scans.add_phantom(0, "fixed"), scans.add_phantom(1, "moving")
    holder, own = scans.put_under(OBLIQUE, fixed), scans.put_under(OBLIQUE, moving)
    choose(user, fixed, moving)
    user.choose("Output transform", f"Replace {holder.GetName()}")
    user.click("Register")
    user.wait("failed")
    user.choose("Output transform", f"Replace {own.GetName()}")
    user.click("Register")
    assert "will be lost" in user.answer("Do nothing")
    assert slicer.util.arrayFromTransformMatrix(own) == pytest.approx(OBLIQUE)
    user.click("Register")
    user.answer("Replace it")
    user.wait()
    assert moving.GetParentTransformNode() is own
    assert np.linalg.norm(in_world(moving, scans.true_centre(1, 10)) - scans.true_centre(0, 10, OBLIQUE)) < scans.VOXEL


def test_a_volume_under_a_warp_is_written_warped_and_whole(user, tmp_path):
    from AtlasCoreLib import export

    labels = scans.add_phantom(0, "labels", labels=True)
    before = slicer.util.arrayFromVolume(labels).copy()
    spline, ends = vtk.vtkThinPlateSplineTransform(), (vtk.vtkPoints(), vtk.vtkPoints())
    for corner in [*np.random.default_rng(0).uniform(-150, 150, (12, 3))]:
        ends[0].InsertNextPoint(corner)
        ends[1].InsertNextPoint(corner + np.array([90, 0, 0]) + 4 * np.sin(corner / 50))
    spline.SetBasisToR()
    spline.SetSourceLandmarks(ends[0])
    spline.SetTargetLandmarks(ends[1])
    scans.put_under(np.eye(4), labels).SetAndObserveTransformFromParent(spline.GetInverse())
    centres = scans.centres_in_file(export.write_volume(export.in_world(labels), tmp_path / "warped.nrrd"))
    for value in (2, 41):
        assert centres[value] == pytest.approx(spline.TransformPoint(scans.true_centre(0, value)), abs=2)
    assert set(centres) <= set(np.unique(before))
    assert np.array_equal(slicer.util.arrayFromVolume(labels), before)
