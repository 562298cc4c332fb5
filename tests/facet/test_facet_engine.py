from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import atlascore
from atlascore import Config
from atlascore.evaluation.overlap import mean_dice
from atlascore.geometry import Field, Grid, Image, LabelMap, Transform
from atlascore.geometry.content import prepared
from atlascore.io.images.volumes import read_labels
from atlascore.kernels.jit import using_cores
from atlascore.phantom import phantom
from atlascore.registration.engines import Engine
from atlascore.registration.pairs import Pair

FLAT, SOLID = Grid.upright((80, 90)), Grid.upright((32, 36, 40))


def bent(grid, *, amplitude=2.5, across=True):
    """Give a pair of textures, and the shifts in voxels that truly lead from the first to the second."""
    texture = ndimage.gaussian_filter(np.random.default_rng(0).random(grid.shape), 2 * grid.finest / grid.spacing)
    texture = (texture - texture.min()) / np.ptp(texture)
    places = np.indices(grid.shape)
    z, y, x = (2 * np.pi * place / n for place, n in zip(places, grid.shape, strict=True))
    truth = amplitude * np.stack([np.sin(x) * (across and grid.ndim == 3), np.sin(x + z), np.cos(y)])
    fixed = ndimage.map_coordinates(texture, places + truth, mode="nearest")
    return Pair(Image(grid, fixed), Image(grid, texture), Transform.identity()), truth


def register(pair, **settings):
    return Engine(Config(engine="facet").updated({f"facet.{key}": value for key, value in settings.items()}))(pair)


def shifts(pair, **settings):
    return register(pair, **settings).field_on(pair.fixed.grid, np.eye(4)).shifts


def gaps(a, b):
    """Give the distances in voxels, away from the edges where there may be no match."""
    distances = np.linalg.norm(a - b, axis=0)
    return distances[tuple(slice(4, -4) if n > 12 else slice(None) for n in distances.shape)]


def with_moving(pair, voxels):
    return replace(pair, moving=Image(pair.moving.grid, voxels))


@pytest.mark.parametrize("grid", [FLAT, SOLID, Grid.upright((40, 90), (2, 1))])
def test_a_known_deformation_is_recovered(grid):
    pair, truth = bent(grid)
    assert gaps(shifts(pair), truth).mean() < 0.3 * gaps(0, truth).mean()


def test_an_image_registered_to_itself_stays_where_it_is():
    pair, _ = bent(FLAT)
    assert gaps(shifts(replace(pair, moving=pair.fixed)), 0).mean() < 0.1


@pytest.mark.parametrize("grid", [FLAT, SOLID])
def test_a_linear_change_of_intensity_leaves_the_result_unchanged(grid):
    pair, _ = bent(grid)
    plain = shifts(pair)
    assert np.array_equal(shifts(with_moving(pair, pair.moving.voxels * 1024)), plain)
    assert gaps(shifts(with_moving(pair, pair.moving.voxels * 37 - 11)), plain).mean() < 0.02


@pytest.mark.parametrize("curve", [np.square, np.sqrt])
def test_a_monotonic_change_of_intensity_nearly_so(curve):
    pair, truth = bent(FLAT)
    change = gaps(shifts(with_moving(pair, curve(pair.moving.voxels))), shifts(pair))
    assert change.mean() < 0.15 * gaps(0, truth).mean()


@pytest.mark.parametrize("grid", [FLAT, SOLID])
def test_with_the_absolute_form_inverting_an_image_leaves_the_result_unchanged(grid):
    pair, truth = bent(grid)
    inverted = with_moving(pair, 1 - pair.moving.voxels)
    found = shifts(inverted, absolute=True)
    assert gaps(found, shifts(pair, absolute=True)).mean() < 0.02
    assert gaps(found, truth).mean() < 0.3 * gaps(0, truth).mean()
    assert gaps(shifts(inverted), truth).mean() > 2


@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_a_structure_blanked_out_in_one_image_does_not_drag_its_neighbours(side):
    rows, columns = np.indices(FLAT.shape)[1:]
    centres = [(y, x) for y in (22, 40, 58) for x in (27, 45, 63)]
    discs = [ndimage.gaussian_filter(1.0 * (np.hypot(rows - y, columns - x) < 6), 1) for y, x in centres]
    noise = np.random.default_rng(0).normal(0, 0.01, (2, *FLAT.shape))

    def errors(fixed, moving):
        pair = Pair(Image(FLAT, fixed + noise[0]), Image(FLAT, np.roll(moving, 2, 2) + noise[1]), Transform.identity())
        found = shifts(pair)
        return np.linalg.norm([found[:, disc > 0.5].mean(1) - (0, 0, 2) for disc in discs[:4] + discs[5:]], axis=1)

    whole = {"fixed": sum(discs), "moving": sum(discs)}
    blanked = errors(**whole | {side: sum(discs) - discs[4]})
    assert blanked.max() < 0.5
    assert (blanked - errors(**whole)).max() < 0.2


@pytest.mark.parametrize("side", ["fixed", "moving"])
def test_what_a_mask_leaves_out_does_not_count(side):
    pair, _ = bent(FLAT, amplitude=0)
    hole = np.zeros(FLAT.shape, bool)
    hole[:, 25:55, 30:60] = True
    voxels = getattr(pair, side).voxels
    pair = replace(pair, **{side: Image(FLAT, np.where(hole, np.roll(voxels, 3, axis=2), voxels))})
    masked = replace(pair, **{f"{side}_mask": LabelMap(FLAT, ~ndimage.binary_dilation(hole, iterations=2))})
    assert np.abs(shifts(pair)[2][hole]).mean() > 2
    assert np.abs(shifts(masked)[2][hole]).mean() < 0.75


@pytest.mark.parametrize("quick", [False, True])
def test_a_start_with_a_field_is_carried_on(quick):
    pair, truth = bent(FLAT, amplitude=9)
    start = Transform.deformable(np.eye(4), Field(FLAT, 0.85 * truth))
    assert np.median(gaps(shifts(replace(pair, start=start, quick=quick)), truth)) < 0.5


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0)])
def test_thick_slices_are_matched_each_in_its_own_plane(order):
    pair, truth = bent(Grid.upright((5, 60, 64), (8, 1, 1)), across=False)
    grid = Grid.upright(np.take((5, 60, 64), order), np.take((8, 1, 1), order))
    fixed, moving = (Image(grid, image.voxels.transpose(order)) for image in (pair.fixed, pair.moving))
    found = shifts(Pair(fixed, moving, Transform.identity()), slice_by_slice=True)
    assert np.abs(found[order.index(0)]).max() < 1e-4
    assert gaps(found, np.stack([truth[axis].transpose(order) for axis in order])).mean() < 0.35


@pytest.mark.parametrize("slice_by_slice", [False, True])
def test_the_number_of_cores_does_not_change_the_result(slice_by_slice):
    pair, results = bent(SOLID)[0], []
    for count in (1, 3):
        with using_cores(count):
            results.append(shifts(pair, rounds=2, slice_by_slice=slice_by_slice))
    assert np.array_equal(*results)


def test_folds_are_repaired_and_counted():
    fixed, moving = (prepared(phantom(seed, size=80, ndim=2)[0]) for seed in (0, 1))
    transform = register(Pair(fixed, moving), field_sigma=0).finished()
    assert transform.repaired_folds > 0
    assert transform.field.jacobian().min() > 0
    points = np.argwhere(fixed.voxels > 0) @ fixed.grid.to_world[:3, :3].T + fixed.grid.origin
    misses = np.linalg.norm(transform.inverse().points(transform.points(points)) - points, axis=1)
    assert np.percentile(misses, 99) < 0.5 * fixed.grid.finest


def dice_after_register(fixed, moving, cohort, out, config):
    atlascore.register(fixed, moving, out, config=config)
    (transform,) = out.glob("to_fixed.*")
    carried = atlascore.apply(cohort / "labels" / moving.name, transform, fixed, out / "carried.nii.gz", labels=True)
    return mean_dice(read_labels(carried), read_labels(cohort / "labels" / fixed.name))


def test_register_beats_the_affine_engine_even_with_reversed_contrast(cohort_2d, tmp_path):
    fixed, moving = sorted((cohort_2d / "images").iterdir())[:2]
    sitk.WriteImage(2000 - sitk.ReadImage(moving, sitk.sitkFloat32), tmp_path / moving.name)
    affine = dice_after_register(fixed, moving, cohort_2d, tmp_path / "affine", Config(engine="affine"))
    plain = dice_after_register(fixed, moving, cohort_2d, tmp_path / "plain", Config(engine="facet"))
    absolute = Config(engine="facet").updated({"facet.absolute": True})
    inverted = dice_after_register(fixed, tmp_path / moving.name, cohort_2d, tmp_path / "inverted", absolute)
    assert min(plain, inverted) > affine + 0.04


LOOSE = Config(engine="facet", preset="fast").updated({"facet.weight": 3000, "facet.field_sigma": 0})


def test_register_tells_how_many_folds_were_repaired(cohort_2d, tmp_path):
    (fixed, moving), events = sorted((cohort_2d / "images").iterdir())[:2], []
    atlascore.register(fixed, moving, tmp_path / "pair", config=LOOSE, progress=events.append)
    assert "Repaired folds" in (tmp_path / "pair" / "report.html").read_text(encoding="utf-8")
    assert sum("folded cells" in event.message for event in events) == 1


@pytest.mark.parametrize(
    "changes",
    [
        {"method": "mean"},
        {"method": "target"},
        {"method": "target", "selection.distances": "linear"},
        {"method": "tree", "absorb.refinements": 0},
        {"method": "absorb", "absorb.refinements": 0, "absorb.iterations": 1},
        {"method": "composition", "composition.rounds": 2},
    ],
    ids=lambda changes: "-".join(map(str, changes.values())),
)
def test_every_method_tells_once_how_many_folds_were_repaired(cohort_2d, tmp_path, changes):
    events = []
    atlascore.build(cohort_2d / "images", tmp_path / "atlas", config=LOOSE.updated(changes), progress=events.append)
    assert sum("The engine repaired" in event.message for event in events) == 1


def test_the_absolute_form_starts_a_build_by_mutual_information(cohort_2d, tmp_path):
    implied = Config(engine="facet", preset="fast").updated({"facet.absolute": True})
    configs = {"implied": implied, "named": implied.updated({"metric": "mutual_information"})}
    first, second = (atlascore.build(cohort_2d / "images", tmp_path / name, config=configs[name]) for name in configs)
    assert (first / "template.nii.gz").read_bytes() == (second / "template.nii.gz").read_bytes()


def test_the_upper_levels_carry_facets_beyond_the_reach_of_the_lowest():
    pair, truth = bent(FLAT, amplitude=6)
    assert np.median(gaps(shifts(pair), truth)) < 0.25 * np.median(gaps(0, truth))


def test_a_lower_weight_of_the_similarity_is_stiffer():
    pair, _ = bent(FLAT)
    assert gaps(shifts(pair, weight=3), 0).mean() < 0.5 * gaps(shifts(pair), 0).mean()
