import csv
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import atlascore
from atlascore import Config, InputError
from atlascore.bundling import absorb, bundles
from atlascore.bundling.moves import step_towards
from atlascore.geometry import Grid, Image, Transform, resample
from atlascore.registration.engines import Engine
from atlascore.runner.memory import MemoryRunner
from atlascore.tasks import Held
from atlascore.templates.cohort import Cohort, Subject
from atlascore.templates.methods import align_cohort

GRID = Grid.upright((40, 40))
METHODS = ["absorb", "tree"]


def shape(lobes=2, depth=0.0, radius=11.0):
    """Draw a disc with a rim, and with lobes of some depth."""
    down, across = np.indices((40, 40)) - 19.5
    inward = radius + depth * np.cos(lobes * np.arctan2(down, across)) - np.hypot(down, across)
    return Image(GRID, ndimage.gaussian_filter(0.5 * np.clip(inward, 0, 1) + 0.5 * np.clip(inward - 3, 0, 1), 0.6))


def branches():
    return [shape(), *(shape(lobes, depth) for lobes in (2, 3) for depth in (1, 2, 3))]


def cohort_of(images):
    return Cohort([Subject(f"s{n}", Held(image), None, np.eye(4)) for n, image in enumerate(images)], GRID, 0)


def run(images, method="absorb", engine="diffeo", **absorb):
    config = Config(method=method, engine=engine).updated({f"absorb.{key}": value for key, value in absorb.items()})
    runner = MemoryRunner()
    return align_cohort(cohort_of(images), runner, config), runner


def scatter(images, alignment=None, counted=slice(None)):
    transforms = [None] * len(images) if alignment is None else [stored.load() for stored in alignment.transforms]
    return np.std(
        [resample(image, GRID, t).voxels for image, t in zip(images, transforms, strict=True)][counted], 0
    ).mean()


def table(alignment, file):
    (found,) = (part for section in alignment.sections for part in section.parts if getattr(part, "file", "") == file)
    return found.rows


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("engine", ["diffeo", "demons"])
def test_the_graph_alone_aligns_two_branches_with_sound_transforms(method, engine):
    images = branches()
    alignment, _ = run(images, method, engine, refinements=0)
    assert scatter(images, alignment) < 0.25 * scatter(images)
    points = np.argwhere(shape().voxels > 0.1)[:, ::-1].astype(float)
    for transform in (stored.load().finished() for stored in alignment.transforms):
        assert transform.field is None or transform.field.folds() == 0
        assert np.abs(transform.inverse().points(transform.points(points)) - points).max() < 0.5


def test_the_refinements_keep_what_the_graph_has_aligned():
    images = [shape(5, depth) for depth in np.linspace(-3, 3, 7)]

    class Blind(Engine):
        """Sees nothing at full detail, so that all it does there is smooth."""

        def __call__(self, pair):
            blank = Image(pair.fixed.grid, np.zeros(pair.fixed.grid.shape))
            return super().__call__(pair if pair.quick else replace(pair, fixed=blank))

    config = Config().updated({"diffeo.field_sigma": 0.5})
    alignment = absorb.align(cohort_of(images), Blind(config), MemoryRunner(), config)
    assert scatter(images, alignment) < 0.3 * scatter(images)


def test_a_step_leads_to_the_weighted_mean_of_the_neighbours():
    subject, *others = (
        (one, Held(Transform.identity())) for one in cohort_of([shape(radius=r) for r in (11, 9, 13)]).subjects
    )
    step = step_towards(Engine(Config()), GRID, (subject, others, np.array([0.25, 0.75])))
    moved = resample(shape(), GRID, Transform.deformable(np.eye(4), step.field))
    assert moved.voxels.sum() == pytest.approx(shape(radius=12).voxels.sum(), rel=0.04)


@pytest.mark.parametrize("distance", ["intensity", "bending"])
def test_the_tree_runs_along_each_branch_to_the_middle(distance):
    alignment, _ = run(branches(), "tree", neighbours=1, distance=distance, refinements=0)
    assert [parent for _, parent in table(alignment, "tree.csv")] == [None, "s0", "s1", "s2", "s0", "s4", "s5"]


def test_two_groups_that_the_graph_does_not_link_are_bundled_apart_and_then_joined():
    images = [shape(lobes, depth) for lobes in (2, 3) for depth in (2.4, 2.6, 2.8, 3)]
    alignment, _ = run(images, neighbours=2, iterations=1)
    rows = table(alignment, "bundles.csv")
    assert not {row[1] for row in rows[1:4]} & {row[1] for row in rows[5:]}
    assert len({row[-1] for row in rows}) == 1
    assert scatter(images, alignment) < 0.25 * scatter(images)


def test_absorb_runs_on_bending_distance():
    images = branches()
    assert scatter(images, run(images, distance="bending", neighbours=2, refinements=0)[0]) < 0.3 * scatter(images)


def test_clustering_that_does_not_converge_is_told_and_the_atlas_is_still_sound(monkeypatch):
    monkeypatch.setattr(bundles, "_MOST_SWEEPS", 2)
    images = branches()
    alignment, runner = run(images)
    assert "did not converge" in runner.warnings[0]
    assert scatter(images, alignment) < 0.25 * scatter(images)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("depths", [[0, 2], [0, 1, 3], [0, 0, 0, 0, 3, 3, 3, 3]], ids=["two", "three", "duplicates"])
def test_tiny_cohorts_and_duplicates_are_aligned(method, depths):
    images = [shape(3, depth) for depth in depths]
    assert scatter(images, run(images, method)[0]) < 0.3 * scatter(images)


@pytest.mark.parametrize("method", METHODS)
def test_identical_scans_stay_where_they_are(method):
    alignment, _ = run([shape(3, 2)] * 4, method, refinements=0)
    for stored in alignment.transforms:
        assert np.abs(resample(shape(3, 2), GRID, stored.load()).voxels - shape(3, 2).voxels).max() < 0.1


@pytest.mark.parametrize("method", METHODS)
def test_a_gross_outlier_is_named_and_leads_nobody(method):
    blotches = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(40, 40)), 2) > 0
    images = [Image(GRID, blotches), *branches()]
    alignment, _ = run(images, method, refinements=0)
    assert list(alignment.flags) == ["s0"]
    assert scatter(images, alignment, slice(1, None)) < 0.3 * scatter(images[1:])
    assert np.abs(resample(images[1], GRID, alignment.transforms[1].load()).voxels - shape().voxels).mean() < 0.03


def test_every_subject_has_a_path_and_the_paths_meet():
    alignment, _ = run(branches())
    *paths, starts, ends = alignment.sections[0].parts[0].series
    assert [(path.x[0], path.x[-1]) for path in paths] == list(zip(starts.x, ends.x, strict=True))
    assert np.ptp(ends.x) < 0.1 * np.ptp(starts.x)


@pytest.mark.parametrize("method", [*METHODS, "target"])
def test_a_linear_engine_is_refused_before_any_work(cohort_2d, tmp_path, method):
    config, events = Config(method=method, engine="affine"), []
    with pytest.raises(InputError, match="deformable engine"):
        atlascore.build(cohort_2d / "images", tmp_path / "atlas", config=config, progress=events.append)
    assert not events
    assert not (tmp_path / "atlas").exists()


def test_absorb_builds_in_3d_and_keeps_its_bundles(cohort_3d, tmp_path):
    config = Config(method="absorb", preset="fast", align_by_labels=False)
    config = config.updated({"absorb.iterations": 1, "absorb.refinements": 1, "segment.correction": False})
    atlas = atlascore.build(cohort_3d / "images", tmp_path / "atlas", labels=cohort_3d / "labels", config=config)
    rows = list(csv.DictReader((atlas / "bundles.csv").read_text().splitlines()))
    ids = [subject["id"] for subject in json.loads((atlas / "atlas.json").read_text())["subjects"]]
    assert [row["subject"] for row in rows] == ids
    assert {row["representative_1"] for row in rows} <= set(ids)
    assert all(words in (atlas / "report.html").read_text() for words in ("Paths to the atlas", "Level 1", "Jaccard"))
