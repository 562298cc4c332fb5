from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from atlascore import Config, InputError
from atlascore.geometry import Grid, Image, LabelMap, Transform
from atlascore.geometry.content import prepared
from atlascore.geometry.grid import apply_matrix
from atlascore.phantom import phantom
from atlascore.registration import midsagittal, staged
from atlascore.registration.engines import Engine
from atlascore.registration.grid_search import grid_search
from atlascore.registration.histograms import matched
from atlascore.registration.moments import Moments
from atlascore.registration.pairs import Pair
from atlascore.registration.symmetry import Plane, symmetry_plane

HEAD, SLICE = phantom(1, size=40)[0], phantom(1, size=80, ndim=2)[0]


def pose(degrees, shift, scales=(1, 1, 1), shear=0.0):
    matrix = np.eye(4)
    stretch = np.diag(np.array(scales, float))
    stretch[0, 1] = shear
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(degrees, degrees=True).as_matrix() @ stretch, shift
    return matrix


def moved(image, matrix):
    """Show at `matrix(x)` what the image shows at x, by scipy's resampling."""
    grid = image.grid.padded(8)
    indices = image.grid.to_index @ np.linalg.inv(matrix) @ grid.to_world
    return Image(grid, ndimage.affine_transform(image.voxels, indices, output_shape=grid.shape, order=1))


def error_in_voxels(transform, matrix, image):
    points = apply_matrix(image.grid.to_world, np.argwhere(image.voxels > 0))
    return np.linalg.norm(transform.points(points) - apply_matrix(matrix, points), axis=1).mean() / image.grid.finest


def pair_of(image, matrix, **more):
    return Pair(prepared(image), prepared(moved(image, matrix)), **more)


@pytest.mark.parametrize("image", [HEAD, SLICE], ids=["3d", "2d"])
def test_global_correlation_is_pearsons_and_its_gradient_matches_finite_differences(image):
    fixed, matrix = prepared(image), pose([0, 0, 7], [3.1, -2.2, 0.7 * (image.grid.ndim == 3)])
    correlation = staged.GlobalCorrelation.of(fixed, fixed, Pair(fixed, fixed), matrix)
    value, gradient = correlation(matrix)
    indices = fixed.grid.to_index @ matrix @ fixed.grid.to_world
    warped = ndimage.affine_transform(fixed.voxels, indices, order=1, mode="nearest")
    assert value == pytest.approx(np.corrcoef(fixed.voxels.ravel(), warped.ravel())[0, 1], abs=1e-5)
    for step in staged.generators("affine", image.grid.ndim):
        slope = (correlation(matrix + 1e-5 * step)[0] - correlation(matrix - 1e-5 * step)[0]) / 2e-5
        assert (gradient * step).sum() == pytest.approx(slope, rel=0.02, abs=2e-3)


@pytest.mark.parametrize(
    ("image", "matrix"),
    [
        (HEAD, pose([10, -8, 12], [9, -14, 6], (1.1, 0.92, 1.05), 0.06)),
        (SLICE, pose([0, 0, 15], [9, -12, 0], (1.1, 0.92, 1), 0.06)),
    ],
    ids=["3d", "2d"],
)
def test_the_stages_recover_an_affine_map(image, matrix):
    found = staged.register(pair_of(image, matrix), Config(engine="affine"))
    assert error_in_voxels(found, matrix, image) < 0.25


def test_engine_rigid_stops_before_the_scale_stage():
    found = staged.register(pair_of(HEAD, pose([5, 0, 9], [4, 0, 0], (1.15, 1.15, 1.15))), Config(engine="rigid"))
    np.testing.assert_allclose(found.matrix[:3, :3] @ found.matrix[:3, :3].T, np.eye(3), atol=1e-9)


def test_the_setting_leads_engine_rigid_to_the_stages():
    matrix = pose([0, 0, -14], [5, 8, 0])
    pair, config = pair_of(SLICE, matrix), Config(engine="rigid").updated({"affine.optimiser": "staged"})
    np.testing.assert_array_equal(Engine(config)(pair).matrix, staged.register(pair, config).matrix)
    assert error_in_voxels(Engine(config)(pair), matrix, SLICE) < 0.1


def test_the_stages_refuse_a_metric_that_they_cannot_use():
    with pytest.raises(InputError, match="mutual_information"):
        staged.register(pair_of(SLICE, np.eye(4)), Config(metric="mutual_information"))


@pytest.mark.parametrize("engine", [staged, midsagittal])
def test_a_start_brings_a_half_turn_within_reach(engine):
    matrix = pose([0, 0, 170], [3, 4, 0])
    pair = pair_of(SLICE, matrix, start=Transform.affine(pose([0, 0, 180], [0, 0, 0])))
    assert error_in_voxels(engine.register(pair, Config(engine="rigid")), matrix, SLICE) < 0.3


@pytest.mark.parametrize("engine", [staged, midsagittal])
@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_what_lies_outside_a_mask_has_no_say(engine, side):
    clean = prepared(SLICE)
    voxels, mask = clean.voxels.copy(), np.ones(clean.grid.shape, np.uint8)
    voxels[:, :36], mask[:, :38] = np.roll(voxels[:, :36], 7, axis=2), 0
    images = {"fixed": clean, "moving": clean, side: Image(clean.grid, voxels)}
    masked = Pair(**images, **{f"{side}_mask": LabelMap(clean.grid, mask)})
    assert error_in_voxels(engine.register(Pair(**images), Config(engine="rigid")), np.eye(4), SLICE) > 1
    assert error_in_voxels(engine.register(masked, Config(engine="rigid")), np.eye(4), SLICE) < 0.3


@pytest.mark.parametrize("engine", [staged, midsagittal])
@pytest.mark.parametrize("shape", [(9, 9), (6, 7, 8)])
def test_blank_images_give_a_finite_map(engine, shape):
    blank = Image(Grid.upright(shape), np.zeros(shape))
    assert np.isfinite(engine.register(Pair(blank, blank), Config(engine="affine")).matrix).all()


def symmetric_head():
    return Image(HEAD.grid, (HEAD.voxels + HEAD.voxels[..., ::-1]) / 2)


@pytest.mark.parametrize(
    "kept", [np.s_[0:51, 0:56, 0:51], np.s_[0:51, 20:36, 0:51], np.s_[0:51, 0:56, 19:51]], ids=["whole", "slab", "side"]
)
def test_the_symmetry_plane_is_found_even_when_the_longest_axis_leaves_it(kept):
    matrix = pose([5, 9, -11], [2, -3, 4])
    plane = symmetry_plane(prepared(moved(symmetric_head(), matrix).cropped(kept)))
    assert np.degrees(np.arccos(abs(plane.normal @ matrix[:3, 0]))) < 1.5
    assert abs((plane.point - matrix[:3, 3]) @ matrix[:3, 0]) < 0.3 * HEAD.grid.finest


def test_the_symmetry_plane_of_a_head_that_is_wider_than_long_lies_across_its_longest_axis():
    wide = Image(replace(HEAD.grid, spacing=HEAD.grid.spacing * [1, 1, 1.6]), symmetric_head().voxels)
    assert abs(symmetry_plane(prepared(wide)).normal[0]) > 0.999


def test_midsagittal_recovers_a_rigid_map_through_a_change_of_brightness():
    head, matrix = symmetric_head(), pose([22, -9, 12], [8, -11, 6])
    moving = moved(head, matrix)
    pair = Pair(prepared(head), prepared(Image(moving.grid, moving.voxels**1.6)))
    found = Engine(Config(engine="midsagittal"))(pair)
    assert error_in_voxels(found, matrix, head) < 0.4
    assert np.linalg.det(found.matrix) == pytest.approx(1)


def test_midsagittal_turns_a_head_that_faces_the_other_way_when_allowed_to():
    head, matrix = symmetric_head(), pose([0, 10, 175], [3, 0, 0])
    config = Config().updated({"midsagittal.max_rotation": 180})
    assert error_in_voxels(midsagittal.register(pair_of(head, matrix), config), matrix, head) < 0.4


def test_the_grid_search_passes_a_nearer_local_minimum():
    def cost(at):
        return min(1 + np.sum(at**2), np.sum((at - [6.3, -4.1]) ** 2))

    best, lowest = grid_search(cost, [0, 0], 1.0, reach=7, halvings=8)
    np.testing.assert_allclose(best, [6.3, -4.1], atol=0.01)
    assert lowest == cost(best)


def test_matching_histograms_undoes_a_monotonic_curve_whatever_the_margin():
    image = prepared(SLICE)
    curved = Image(image.grid.padded(20), np.pad(50 + 9 * image.voxels**2, [(0, 0), (20, 20), (20, 20)], "minimum"))
    assert np.abs(matched(curved, image).voxels[:, 20:-20, 20:-20] - image.voxels).mean() < 0.002


def narrowest_group(step, centre):
    """Name the first of the paper's groups that holds a 2D map, where scales and linear maps leave `centre` alone."""
    linear, in_place = step[:2, :2], np.allclose(apply_matrix(step, centre), centre)
    holds = {
        "none": np.allclose(step, np.eye(4)),
        "translation": np.allclose(linear, np.eye(2)),
        "rigid": np.allclose(linear @ linear.T, np.eye(2)),
        "scale": in_place and np.allclose(linear, np.diag(np.diag(linear))),
        "linear": in_place,
    }
    return next((name for name in holds if holds[name]), "affine")


def test_each_group_in_turn_raises_the_correlation_and_the_last_is_repeated_on_more_voxels(monkeypatch):
    improved, groups, gains, voxels = staged._improved, [], [], []

    def watched(correlation, before, stage, content):
        after = improved(correlation, before, stage, content)
        groups.append(narrowest_group(np.linalg.solve(before, after), content.centre))
        gains.append(correlation(after)[0] - correlation(before)[0])
        voxels.append(len(correlation.samples))
        return after

    monkeypatch.setattr(staged, "_improved", watched)
    staged.register(pair_of(SLICE, pose([0, 0, 15], [9, -12, 0], (1.1, 0.92, 1), 0.06)), Config(engine="affine"))
    assert groups == ["translation", "rigid", "scale", "linear", "affine", "affine"]
    assert min(gains) > 0
    assert voxels[-1] > 2 * max(voxels[:-1])


@pytest.mark.parametrize("engine", [staged, midsagittal], ids=["staged", "midsagittal"])
def test_the_centres_of_mass_bring_distant_scans_together(engine):
    matrix, fixed = pose([0, 0, 0], [900, -700, 0]), prepared(SLICE)
    moving = Image(replace(fixed.grid, origin=fixed.grid.origin + matrix[:3, 3]), fixed.voxels)
    assert error_in_voxels(engine.register(Pair(fixed, moving), Config(engine="rigid")), matrix, SLICE) < 0.1


def test_centre_and_principal_direction_are_those_of_the_voxels_above_the_threshold():
    grid, voxels = Grid.upright((40, 40)), np.full((40, 40), 0.04)
    voxels[range(5, 16), range(20, 31)] = np.linspace(0.06, 1, 11)
    content = Moments.of(Image(grid, voxels))
    assert content.centre == pytest.approx([25, 10, 0])
    assert np.abs(content.axes[0]) == pytest.approx([0.5**0.5, 0.5**0.5, 0])


def test_midsagittal_matches_the_histograms_before_it_subtracts():
    matrix = pose([0, 0, 14], [5, -8, 0])
    pair = pair_of(SLICE, matrix)
    # Within this mask, the dim scan differs less from the other's background than from its bright head.
    grid, voxels = pair.fixed.grid, pair.fixed.voxels
    dim = replace(pair, fixed=Image(grid, 0.3 * np.sqrt(voxels)), fixed_mask=LabelMap(grid, voxels > 0.05))
    assert error_in_voxels(midsagittal.register(dim, Config()), matrix, SLICE) < 0.2


def test_midsagittal_falls_back_on_the_headers_planes_where_symmetry_misleads(monkeypatch):
    wrong = iter(np.eye(3)[1:])
    monkeypatch.setattr(midsagittal, "symmetry_plane", lambda *scan: Plane(Moments.of(*scan).centre, next(wrong)))
    matrix = pose([15, 0, 0], [4, -9, 6])
    assert error_in_voxels(midsagittal.register(pair_of(HEAD, matrix), Config()), matrix, HEAD) < 0.4


def test_alternating_finds_the_turn_and_the_shift_that_spoil_each_others_first_search():
    matrix = pose([0, 0, 25], [5, -8, 0])
    pair = pair_of(SLICE, matrix)
    kept = np.indices(pair.fixed.grid.shape)[2] > 0.25 * pair.fixed.grid.shape[2]
    pair = replace(pair, fixed_mask=LabelMap(pair.fixed.grid, kept))
    assert error_in_voxels(midsagittal.register(pair, Config()), matrix, SLICE) < 0.6
