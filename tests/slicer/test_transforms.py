import numpy as np
import pytest
import SimpleITK as sitk

from atlascore.geometry.grid import apply_matrix
from atlascore.phantom import phantom
from tests.slicer import scans
from tests.slicer.application import slicer, vtk

OBLIQUE = scans.rigid([12, -8, 15], [20, -30, 10])
TO_LPS = np.array([-1, -1, 1])


def register(user, fixed, moving):
    user.tab("Register")
    user.choose("Fixed volume", fixed.GetName())
    user.choose("Moving volume", moving.GetName())
    user.click("Register")
    user.wait()
    return moving.GetParentTransformNode()


def in_world(node, point):
    world = [0.0] * 3
    node.TransformPointToWorld(list(point), world)
    return np.array(world)


def test_slicers_transform_moves_points_as_simpleitk_does_on_an_oblique_grid(user):
    fixed, moving = scans.add_phantom(0, "fixed", OBLIQUE), scans.add_phantom(1, "moving", scans.rigid([-5, 6, 0], 0))
    node = register(user, fixed, moving)
    itk = sitk.ReadTransform(str(user.session.report("register").with_name("to_fixed.h5")))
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
    assert sum(not node.GetHideFromEditors() for node in slicer.util.getNodesByClass("vtkMRMLTransformNode")) == 2
    for value in (10, 49, 8):
        landed = in_world(moving, scans.true_centre(1, value, scans.rigid([0, 0, 8], [15, 0, 0])))
        assert np.linalg.norm(landed - scans.true_centre(0, value, OBLIQUE)) < scans.VOXEL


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
