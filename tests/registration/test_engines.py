"""Engines rigid, affine and diffeo against known maps, and `register` and `apply` from files."""

from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import Config, InputError
from atlascore.geometry import Grid, Image, LabelMap, Transform, resample
from atlascore.geometry.content import prepared
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.itk import from_itk, to_itk
from atlascore.geometry.pose import about
from atlascore.phantom import phantom
from atlascore.registration.bias import bias_corrected
from atlascore.registration.engines import Engine
from atlascore.registration.pairs import Pair
from tests.helpers import moved_by_itk, small_affine, smooth_field, turn, voxel_centres

SIZES = {2: 96, 3: 48}


def head(seed, ndim):
    return phantom(seed, size=SIZES[ndim], ndim=ndim)


def error_in_voxels(truth, ndim, *, contrast=None, fixed_mask=None, **settings):
    """Register a head to a copy of itself that `truth` has moved, and give the mean error in its brain."""
    image, labels = head(0, ndim)
    fixed = resample(image, image.grid, truth, outside=0)
    moving = image if contrast is None else Image(image.grid, contrast(image.voxels / image.voxels.max()))
    pair = Pair(prepared(fixed), prepared(moving), fixed_mask=fixed_mask)
    found = Engine(Config().updated(settings))(pair)
    points = truth.inverse().points(voxel_centres(image.grid, labels.voxels))
    return np.linalg.norm(found.points(points) - truth.points(points), axis=1).mean() / image.grid.finest, found


def bent(ndim):
    random, grid = np.random.default_rng(1), head(0, ndim)[0].grid
    return Transform.deformable(small_affine(random, grid, 0.04), smooth_field(random, grid.padded(12), 5, sigma=7))


@pytest.mark.parametrize("ndim", [2, 3])
def test_rigid_recovers_a_turn_and_changes_no_length(ndim):
    centre = head(0, ndim)[0].grid.centre
    error, found = error_in_voxels(
        Transform.affine(about(turn(25, ndim), centre, centre + np.array([6, -4, 0]))), ndim, engine="rigid"
    )
    assert error < 0.15
    np.testing.assert_allclose(found.matrix[:3, :3].T @ found.matrix[:3, :3], np.eye(3), atol=1e-8)


@pytest.mark.parametrize("ndim", [2, 3])
def test_affine_recovers_stretch_and_shear(ndim):
    truth = Transform.affine(small_affine(np.random.default_rng(0), head(0, ndim)[0].grid, 0.1))
    assert error_in_voxels(truth, ndim, engine="affine")[0] < 0.2


@pytest.mark.parametrize("ndim", [2, 3])
def test_a_wide_search_finds_a_head_that_is_upside_down(ndim):
    centre = head(0, ndim)[0].grid.centre
    truth = Transform.affine(about(np.diag([-1, -1, 1] if ndim == 2 else [-1, 1, -1]), centre, centre))
    assert error_in_voxels(truth, ndim, engine="affine", **{"affine.search": "wide"})[0] < 0.2


@pytest.mark.parametrize("ndim", [2, 3])
def test_diffeo_recovers_a_known_deformation_without_folds(ndim):
    error, found = error_in_voxels(bent(ndim), ndim)
    assert error < 0.45 * error_in_voxels(bent(ndim), ndim, engine="affine")[0]
    assert found.field.folds() == 0


def test_mutual_information_aligns_another_contrast():
    def contrast(values):
        return np.where(values > 0.02, 0.2 + np.abs(values - 0.7), 0)

    error = error_in_voxels(bent(2), 2, contrast=contrast, metric="mutual_information")[0]
    assert error < 0.7 * error_in_voxels(bent(2), 2, engine="affine")[0]
    assert error < error_in_voxels(bent(2), 2, contrast=contrast)[0]


@pytest.mark.parametrize("side", ["fixed_mask", "moving_mask"])
def test_what_a_mask_leaves_out_does_not_pull(side):
    image = prepared(head(0, 2)[0])
    half = image.grid.shape[2] // 2
    torn, mask = image.voxels.copy(), np.zeros(image.grid.shape, np.uint8)
    torn[..., half:], mask[..., : half - 8] = np.roll(torn, 3, 1)[..., half:], 1
    pair, engine = Pair(image, Image(image.grid, torn), Transform.identity()), Engine(Config())
    points = voxel_centres(image.grid, image.voxels * (np.arange(image.grid.shape[2]) > half))
    free, masked = (
        np.linalg.norm(engine(pair).points(points) - points, axis=1).mean()
        for pair in (pair, replace(pair, **{side: LabelMap(image.grid, mask)}))
    )
    assert masked < 0.25 * free


def test_bias_correction_flattens_a_drift_and_keeps_the_units():
    image, labels = head(0, 2)
    drifted = Image(image.grid, image.voxels * np.linspace(0.6, 1.4, image.grid.shape[2]))
    mended = bias_corrected(drifted).voxels
    left, right = labels.voxels == 2, labels.voxels == 41
    assert abs(np.log(drifted.voxels[left].mean() / drifted.voxels[right].mean())) > 0.2
    assert abs(np.log(mended[left].mean() / mended[right].mean())) < 0.08
    assert mended[left | right].mean() == pytest.approx(drifted.voxels[left | right].mean(), rel=0.1)


def registered(folder, fixed, moving, points):
    folder.mkdir()
    for name, image in (("fixed", fixed), ("moving", moving)):
        sitk.WriteImage(image, folder / f"{name}.nrrd")
    atlascore.register(folder / "fixed.nrrd", folder / "moving.nrrd", folder / "out")
    return moved_by_itk(folder / "out/to_fixed.h5", points)


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    (fixed, labels), (moving, _) = head(0, 3), head(1, 3)
    folder, points = tmp_path_factory.mktemp("plain") / "pair", voxel_centres(fixed.grid, labels.voxels)[::20]
    return fixed, moving, points, registered(folder, to_itk(fixed), to_itk(moving), points), folder


def placed(image, matrix):
    scale = np.linalg.det(matrix) ** (1 / 3)
    grid = image.grid
    moved = replace(
        grid,
        spacing=grid.spacing * scale,
        origin=apply_matrix(matrix, grid.origin),
        axes=matrix[:3, :3] @ grid.axes / scale,
    )
    return to_itk(Image(moved, image.voxels))


SAME, FAR = np.eye(4), about(np.eye(3), np.zeros(3), np.array([300, -300, 300]))
OBLIQUE, HUGE = about(turn(30), np.zeros(3), np.zeros(3)), np.diag([1000, 1000, 1000, 1])


@pytest.mark.parametrize(
    ("on_fixed", "on_moving"),
    [(SAME, FAR), (FAR, SAME), (HUGE, HUGE), (SAME, OBLIQUE), (OBLIQUE, OBLIQUE)],
    ids=["moving far away", "fixed far away", "spacing times 1000", "moving oblique", "both oblique"],
)
def test_the_result_does_not_depend_on_where_a_header_puts_the_scan(plain, tmp_path, on_fixed, on_moving):
    fixed, moving, points, expected, _ = plain
    found = registered(
        tmp_path / "p", placed(fixed, on_fixed), placed(moving, on_moving), apply_matrix(on_fixed, points)
    )
    gaps = np.linalg.norm(apply_matrix(np.linalg.inv(on_moving), found) - expected, axis=1)
    assert gaps.mean() < 0.05 * fixed.grid.finest


@pytest.mark.parametrize(
    "change",
    [lambda image: sitk.DICOMOrient(image, "SAR"), lambda image: image * 1e4, lambda image: image * 0.5 - 3000],
    ids=["another orientation", "intensities scaled", "intensities below zero"],
)
def test_the_result_does_not_depend_on_how_the_voxels_are_stored(plain, tmp_path, change):
    fixed, moving, points, expected, _ = plain
    found = registered(tmp_path / "p", change(to_itk(fixed)), change(to_itk(moving)), points)
    assert np.linalg.norm(found - expected, axis=1).mean() < 0.01 * fixed.grid.finest


def test_register_apply_and_simpleitk_give_the_same_warped_image(plain, tmp_path):
    fixed, moving, *_, folder = plain
    transform = folder / "out/to_fixed.h5"
    theirs = from_itk(sitk.Resample(to_itk(moving), to_itk(fixed), sitk.ReadTransform(transform))).voxels
    applied = atlascore.apply(folder / "moving.nrrd", transform, folder / "fixed.nrrd", tmp_path / "applied.nii.gz")
    for ours in (applied, folder / "out/warped.nii.gz"):
        np.testing.assert_allclose(from_itk(sitk.ReadImage(ours)).voxels, theirs, atol=1e-3 * theirs.max())


def test_apply_keeps_label_values_and_overwrites_nothing(plain, tmp_path):
    folder, labels = plain[-1], head(1, 3)[1]
    sitk.WriteImage(to_itk(LabelMap(labels.grid, labels.voxels * np.uint32(9001))), tmp_path / "labels.nrrd")
    arguments = tmp_path / "labels.nrrd", folder / "out/to_fixed.h5", folder / "fixed.nrrd", tmp_path / "out.nrrd"
    values = set(np.unique(sitk.GetArrayFromImage(sitk.ReadImage(atlascore.apply(*arguments, labels=True)))).tolist())
    assert {10 * 9001, 49 * 9001} <= values <= {0, *(9001 * value for value in labels.counts())}
    with pytest.raises(InputError, match="exists already"):
        atlascore.apply(*arguments)
    with pytest.raises(InputError, match="holds no transform"):
        atlascore.apply(arguments[0], arguments[0], arguments[2], tmp_path / "other.nrrd")


def test_a_2d_and_a_3d_image_are_refused(plain, tmp_path):
    sitk.WriteImage(to_itk(head(0, 2)[0]), tmp_path / "slice.nrrd")
    with pytest.raises(InputError, match=r"slice\.nrrd is 2D, but moving is 3D"):
        atlascore.register(tmp_path / "slice.nrrd", plain[-1] / "moving.nrrd", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_the_report_scores_labels_that_take_no_part_in_the_registration(plain, tmp_path):
    folder, labels = plain[-1], [to_itk(head(seed, 3)[1]) for seed in (0, 1)]
    for name, image in zip("ab", labels, strict=True):
        sitk.WriteImage(image, tmp_path / f"{name}.nrrd")
    given = {"fixed_labels": tmp_path / "a.nrrd", "moving_labels": tmp_path / "b.nrrd"}
    out = atlascore.register(folder / "fixed.nrrd", folder / "moving.nrrd", tmp_path / "out", **given)
    assert (out / "to_fixed.h5").read_bytes() == (folder / "out/to_fixed.h5").read_bytes()
    carried = sitk.Resample(labels[1], labels[0], sitk.ReadTransform(out / "to_fixed.h5"), sitk.sitkNearestNeighbor)
    overlap = 100 * (from_itk(carried).voxels[from_itk(labels[0]).voxels == 2] == 2).mean()
    assert f">{overlap:.1f}" in (out / "report.html").read_text(encoding="utf-8").partition("misclassified %")[2]


@pytest.mark.parametrize(("thickness", "preset", "spacing"), [(6, "default", 2), (6, "best", 1), (2, "default", 1)])
def test_a_large_stack_of_thick_slices_stops_at_half_resolution(monkeypatch, thickness, preset, spacing):
    monkeypatch.setattr("atlascore.registration.diffeo._HUGE", 10_000)
    grid = Grid.upright((8, 64, 64), (thickness, 1, 1))
    image = Image(grid, np.random.default_rng(0).random(grid.shape)).smoothed(2)
    assert Engine(Config(preset=preset))(Pair(image, image, Transform.identity())).field.grid.finest == spacing
