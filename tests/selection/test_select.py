import csv
import itertools

import numpy as np
import pytest
from scipy import ndimage

import atlascore
from atlascore import Config, InputError
from atlascore.geometry import Field, Grid, Image, Transform, resample
from atlascore.geometry.intensity import normalised
from atlascore.io.images.volumes import read_image, write_image
from atlascore.phantom import phantom
from atlascore.registration.engines import Engine
from atlascore.runner.memory import MemoryRunner
from atlascore.selection.linear import calibrated
from atlascore.selection.pairs import pair_distances
from atlascore.selection.ranking import select_target, way_for
from atlascore.selection.target import align
from atlascore.tasks import Held
from atlascore.templates.cohort import Cohort, Subject

HEAD = normalised(phantom(0, size=64, ndim=2)[0])
GRID = Grid.upright((64, 64))
AMOUNTS = [-3.5, 4.5, 0.3, -1.8, 1.4]
TRUE_ORDER = np.argsort(np.abs(AMOUNTS - np.mean(AMOUNTS))).tolist()


def bent(amount):
    places = np.indices((64, 64), float)
    places[1] += amount * np.exp(-((places - 32) ** 2).sum(0) / (2 * 9**2))
    return Image(GRID, ndimage.map_coordinates(HEAD.voxels[0], places, order=3).clip(0))


def noise():
    return Image(GRID, np.random.default_rng(0).random((64, 64)))


def cohort_of(images):
    return Cohort([Subject(f"s{n}", Held(image), None, np.eye(4)) for n, image in enumerate(images)], GRID, 1)


def settings(way="auto", **more):
    return Config(**more).updated({"selection.distances": way})


def rank(images, config, engine=None):
    return select_target(cohort_of(images), engine or Engine(config), MemoryRunner(), config, share=1)


def folder_of(images, folder):
    folder.mkdir()
    for n, image in enumerate(images):
        write_image(image, folder / f"s{n}.nii.gz")
    return folder


def rows(path):
    return list(csv.reader(path.read_text().splitlines()))


@pytest.mark.parametrize(("way", "registrations"), [("half", 10), ("both", 20), ("linear", 20)])
@pytest.mark.parametrize("engine", ["tps", "diffeo"])
def test_the_subject_nearest_the_true_mean_is_chosen(way, registrations, engine):
    selection, distances = rank(map(bent, AMOUNTS), settings(way, engine=engine))
    assert selection.order[0] == TRUE_ORDER[0]
    assert set(selection.order[3:]) == set(TRUE_ORDER[3:])
    assert distances.registrations == registrations
    np.testing.assert_array_equal(selection.measured, selection.measured.T)


def test_a_sample_of_pairs_gives_every_subject_as_many_partners():
    sample = pair_distances(cohort_of(map(bent, range(-3, 4))), Engine(Config()), MemoryRunner(), share=1, partners=4)
    assert sample.registrations == 14
    assert np.isfinite(sample.matrix).sum(1).tolist() == [5] * 7


def test_a_sample_of_pairs_corrects_the_scale_and_each_subjects_own_error():
    random = np.random.default_rng(0)
    points, own = random.normal(size=(30, 4)), random.random(30)
    estimated = np.linalg.norm(points[:, None] - points, axis=2)
    true = np.sqrt(4 * estimated**2 + own[:, None] + own) * (1 - np.eye(30))
    sample = np.where(np.abs(np.subtract.outer(range(30), range(30))) <= 3, true, np.nan)
    np.testing.assert_allclose(calibrated(estimated, sample), true)


def test_large_cohorts_are_measured_the_linear_way():
    assert [way_for(count, Config()) for count in (20, 21)] == ["half", "linear"]


@pytest.mark.parametrize("way", ["half", "linear"])
def test_the_atlas_lies_on_the_target_and_needs_no_further_registration(way):
    images, config, calls = [bent(amount) for amount in AMOUNTS], settings(way), itertools.count()

    class Counting(Engine):
        def __call__(self, pair):
            next(calls)
            return super().__call__(pair)

    alignment = align(cohort_of(images), Counting(config), MemoryRunner(), config)
    target = images[TRUE_ORDER[0]]
    assert next(calls) == {"half": 10, "linear": 20}[way]
    assert not alignment.recentre
    for image, transform in zip(images, alignment.transforms, strict=True):
        after = resample(image, GRID, transform.load()).voxels
        assert np.std(after - target.voxels) <= 0.6 * np.std(image.voxels - target.voxels)


def test_a_registration_made_from_the_other_side_is_reused_by_its_inverse():
    images, config, runner = [bent(amount) for amount in AMOUNTS[:3]], settings("half"), MemoryRunner()
    cohort = cohort_of(images)
    _, distances = select_target(cohort, Engine(config), runner, config, share=1, keep_transforms=True)
    (last,) = {0, 1, 2} - {fixed for fixed, _ in distances.links}
    for image, transform in zip(images, distances.onto(last, cohort, runner), strict=True):
        after = resample(image, GRID, transform.load()).voxels
        assert np.std(after - images[last].voxels) <= 0.5 * np.std(image.voxels - images[last].voxels)


@pytest.mark.parametrize("way", ["half", "linear"])
def test_a_scan_that_registers_to_nothing_is_named_and_never_chosen(way):
    selection, _ = rank([noise(), *map(bent, AMOUNTS)], settings(way, engine="tps"))
    assert (selection.order[0], selection.order[-1]) == (TRUE_ORDER[0] + 1, 0)
    assert "Does not register" in selection.flags["s0"]


def test_an_engine_that_gives_up_on_one_pair_does_not_end_the_run():
    images = [bent(amount) for amount in AMOUNTS]

    class Failing(Engine):
        def __call__(self, pair):
            if {0, 1} == {n for n in range(5) for image in (pair.fixed, pair.moving) if alike(images[n], image)}:
                raise FloatingPointError("overflow")
            return super().__call__(pair)

    def alike(first, second):
        return np.allclose(first.voxels, second.voxels, atol=1e-4)

    selection, _ = rank(images, Config(), Failing(Config()))
    assert np.isnan(selection.measured).sum() == 2
    assert selection.order[0] == TRUE_ORDER[0]
    assert "s1" in selection.flags["s0"]


def test_two_unrelated_scans_are_an_error():
    with pytest.raises(InputError, match="No two of the 2 scans could be registered"):
        rank([bent(0), noise()], Config(engine="tps"))


def test_select_writes_the_ranking_the_distances_and_the_report(tmp_path):
    out = atlascore.select(folder_of(map(bent, AMOUNTS), tmp_path / "in"), tmp_path / "out")
    (header, *ranking), matrix = rows(out / "ranking.csv"), rows(out / "distances.csv")
    assert (header, ranking[0][0]) == (["subject", "distance"], "s2")
    assert [float(row[1]) for row in ranking] == sorted(float(row[1]) for row in ranking)
    assert matrix[0] == ["subject", "s0", "s1", "s2", "s3", "s4"]
    assert np.argmax([float(cell) for cell in matrix[1][1:]]) == 1
    page = (out / "report.html").read_text()
    assert all(words in page for words in ("Embedding", "Eigenvalues", "Distance matrix", "Outliers"))


@pytest.mark.parametrize("amounts", [[0, 3], [1, 1, 1]], ids=["two", "identical"])
@pytest.mark.parametrize("way", ["half", "linear"])
def test_two_subjects_and_identical_subjects_give_the_first(tmp_path, amounts, way):
    out = atlascore.select(folder_of(map(bent, amounts), tmp_path / "in"), tmp_path / "out", config=settings(way))
    _, *ranking = rows(out / "ranking.csv")
    assert ranking[0][0] == "s0"
    assert np.ptp([float(row[1]) for row in ranking]) < 1e-6


def test_a_named_target_gives_the_atlas_its_shape(tmp_path):
    images = [bent(amount) for amount in AMOUNTS]
    config = Config(method="target").updated({"selection.target": "s1"})
    atlas = atlascore.build(folder_of(images, tmp_path / "in"), tmp_path / "atlas", config=config)
    template = resample(read_image(atlas / "template.nii.gz"), GRID).voxels
    assert np.argmin([np.std((template - image.voxels)[:, 24:40, 24:40]) for image in images]) == 1


def test_method_target_builds_a_labelled_atlas_in_3d(cohort_3d, tmp_path):
    config = Config(method="target", engine="tps", preset="fast").updated({"tps.points_per_axis": 4})
    atlas = atlascore.build(cohort_3d / "images", tmp_path / "atlas", labels=cohort_3d / "labels", config=config)
    assert len(rows(atlas / "ranking.csv")) == 5
    assert {10, 49} <= set(np.unique(read_image(atlas / "labels.nii.gz").voxels))


def test_what_cannot_be_selected_is_refused_before_any_work(tmp_path):
    two, one = folder_of([bent(0), bent(1)], tmp_path / "two"), folder_of([bent(0)], tmp_path / "one")
    with pytest.raises(InputError, match="at least two"):
        atlascore.select(one, tmp_path / "out")
    with pytest.raises(InputError, match="deformable engine"):
        atlascore.select(two, tmp_path / "out", config=Config(engine="affine"))
    with pytest.raises(InputError, match="no such subject"):
        atlascore.build(two, tmp_path / "out", config=Config(method="target").updated({"selection.target": "s9"}))
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("both", [False, True], ids=["half", "both"])
def test_the_matrix_holds_each_pairs_bending_distance_mirrored_or_averaged(both):
    images, config = [bent(amount) for amount in (0, 0.5, 1)], Config().updated({"selection.smoothing": 0})
    bump, asked = np.exp(-((np.indices(GRID.shape)[1:] - 32) ** 2).sum(0) / (2 * 6**2)), np.zeros((3, 3))

    class Bumping(Engine):
        def __call__(self, pair):
            fixed, moving = (
                np.argmin([np.std(one.voxels - image.voxels) for one in images]) for image in (pair.fixed, pair.moving)
            )
            asked[fixed, moving] = height = 0.1 * (1 + fixed + 3 * moving)
            return Transform.deformable(np.eye(4), Field(GRID, np.stack([0 * bump, 0 * bump, height * bump])))

    found = pair_distances(cohort_of(images), Bumping(config), MemoryRunner(), share=1, both=both)
    assert np.count_nonzero(asked) == 3 * (1 + both)
    np.testing.assert_allclose(found.matrix, (asked + asked.T) / (1 + both) * np.sqrt(2 * np.pi) / 6, rtol=0.02)
