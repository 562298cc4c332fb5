import csv
import itertools
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore.composition.method import align
from atlascore.composition.model import Composition, Member, reconstruction
from atlascore.composition.tissues import Tissues
from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.overlap import mean_dice
from atlascore.geometry import Field, Grid, Image, LabelMap, Transform, resample, resample_labels
from atlascore.geometry.intensity import normalised
from atlascore.geometry.pose import about
from atlascore.io.images.volumes import write_image
from atlascore.registration.engines import Engine
from atlascore.runner.memory import MemoryRunner
from atlascore.tasks import Held
from atlascore.templates.cohort import Cohort, Subject

PLANE, VOLUME = Grid.upright((64, 64)), Grid.upright((28, 30, 30))
T1, T2, FLAIR = [0.2, 0.55, 0.9], [0.95, 0.6, 0.3], [0.15, 0.9, 0.55]


def anatomy(seed, grid=PLANE):
    """Fractions of a cavity, a wavy rind and a core, in a shape of the subject's own."""
    random = np.random.default_rng(seed)
    z, y, x = (np.indices(grid.shape).T / (np.array(grid.shape) / 2) - 1).T * grid.spatial[:, None, None, None]
    radius, angle = np.sqrt(z**2 + (1.1 * y) ** 2 + x**2), np.arctan2(y, x)
    tissue = np.where(radius < 0.8, 2, 0)
    tissue[radius < 0.56 + 0.1 * np.sin(5 * angle)] = 3
    tissue[np.sqrt(z**2 + (y - 0.1) ** 2 + (0.7 * x) ** 2) < 0.24] = 1
    waves = np.sin(3 * np.array([x, x + z, y]) + random.uniform(0, 2 * np.pi, (3, 1, 1, 1)))
    warp = Transform.deformable(np.eye(4), Field(grid, 0.04 * grid.shape[1] * (waves.T * grid.spatial).T))
    fractions = np.array([resample(Image(grid, tissue == n), grid, warp).voxels for n in (1, 2, 3)])
    inside = fractions.sum(0) > 0.5
    return fractions * inside / np.maximum(fractions.sum(0), 0.5)


def scan(seed, means=T1, grid=PLANE):
    fractions = anatomy(seed, grid)
    noise = np.random.default_rng(seed).normal(0, 0.02, grid.shape)
    return Image(grid, (np.tensordot(means, fractions, 1) + noise) * fractions.any(0))


def cohort_of(images):
    subjects = [Subject(f"s{n}", Held(normalised(image)), None, np.eye(4)) for n, image in enumerate(images)]
    return Cohort(subjects, images[0].grid, 0)


def aligned(cohort, **settings):
    config = Config(method="composition").updated({"composition.rounds": 2} | settings)
    return align(cohort, Engine(config), MemoryRunner(), config)


def dice(transforms, grid=PLANE):
    truths = [anatomy(seed, grid) for seed in range(len(transforms))]
    labels = [LabelMap(grid, (truth.argmax(0) + 1) * truth.any(0)) for truth in truths]
    carried = [resample_labels(own, grid, stored.load()) for own, stored in zip(labels, transforms, strict=True)]
    return np.mean([mean_dice(a, b) for a, b in itertools.combinations(carried, 2)])


@pytest.fixture(scope="module")
def clean():
    return aligned(cohort_of([scan(seed) for seed in range(5)]))


def test_a_cohort_is_aligned_at_its_mean_shape(clean):
    points = PLANE.centre + np.random.default_rng(0).uniform(-15, 15, (200, 3)) * [1, 1, 0]
    shifts = np.array([stored.load().points(points) - points for stored in clean.transforms])
    assert dice([Held(Transform.identity())] * 5) < 0.85
    assert dice(clean.transforms) > 0.93
    assert np.abs(shifts.mean(0)).max() < 0.1 * np.abs(shifts).max()
    assert clean.flags == {}
    assert "before convergence" in clean.description


@pytest.mark.parametrize("contrast", [T2, FLAIR])
def test_tissues_are_matched_by_place_across_contrasts(clean, contrast):
    found = aligned(cohort_of([scan(seed, contrast if seed in (0, 3) else T1) for seed in range(5)]))
    assert dice(found.transforms) > dice(clean.transforms) - 0.02
    for seed, tissue in itertools.product((0, 1, 3), range(3)):
        fractions = found.maps[f"subjects/s{seed}/tissue_{tissue + 1}.nii.gz"].load().voxels
        assert np.abs(fractions - anatomy(seed)[tissue]).mean() < 0.04
    assert [name.split("/")[1] for name in found.maps if "usual_contrast" in name] == ["s0", "s3"]
    redrawn = found.maps["subjects/s3/usual_contrast.nii.gz"].load()
    assert np.abs(redrawn.voxels - normalised(scan(3)).voxels).mean() < 0.04


@pytest.mark.parametrize("engine", ["mesh", "tps", "demons", "facet"])
def test_every_deformable_engine_improves_on_the_start(engine):
    found = aligned(cohort_of([scan(seed) for seed in range(3)]), engine=engine, preset="fast")
    assert dice(found.transforms) > dice([Held(Transform.identity())] * 3) + 0.04


def test_volumes_are_aligned_and_their_tissues_measured():
    found = aligned(cohort_of([scan(seed, T2 if seed == 2 else T1, VOLUME) for seed in range(3)]))
    assert dice(found.transforms, VOLUME) > dice([Held(Transform.identity())] * 3, VOLUME) + 0.04
    for seed, row in enumerate(found.sections[0].parts[-1].rows):
        truth = anatomy(seed, VOLUME).sum((1, 2, 3))
        assert row[1:4] == pytest.approx(truth.tolist(), abs=0.03 * float(truth.sum()))


def test_the_absorption_model_aligns_an_inverted_radiograph_too():
    images = [scan(seed) for seed in range(4)]
    images[2] = Image(PLANE, 1 - images[2].voxels)
    found = aligned(cohort_of(images), **{"composition.model": "absorption"})
    assert dice(found.transforms) > 0.92
    assert sum(found.maps[f"tissues/tissue_{n}.nii.gz"].load().voxels[0, 32, 32] for n in (1, 2)) == pytest.approx(1)


def test_a_stray_affine_fit_is_pulled_back_and_flagged(clean):
    cohort = cohort_of([scan(seed) for seed in range(5)])
    stray = about(
        np.array([[0.3, 0.4, 0], [-0.5, 0.9, 0], [0, 0, 1]]), PLANE.centre, PLANE.centre + np.array([14, 9, 0])
    )
    cohort.subjects[2] = replace(cohort.subjects[2], matrix=stray)
    found = aligned(cohort)
    assert dice(found.transforms) > dice(clean.transforms) - 0.01
    assert list(found.flags) == ["s2"]
    assert "pulled back" in found.flags["s2"]


def test_a_subject_that_really_is_larger_keeps_its_fit():
    images = [scan(seed) for seed in range(5)]
    images[2] = Image(Grid.upright((64, 64), 1.6), images[2].voxels)
    cohort = cohort_of(images)
    cohort.subjects[2] = replace(cohort.subjects[2], matrix=np.diag([1.6, 1.6, 1, 1]))
    found = aligned(cohort)
    assert np.linalg.det(found.transforms[2].load().matrix) / np.linalg.det(found.transforms[0].load().matrix) > 2.2
    assert found.flags == {}


def test_a_reconstruction_shows_the_others_anatomy_in_the_subjects_intensities():
    subjects = [Subject("s", Held(image), None, np.eye(4)) for image in (scan(0, [0.1, 0.3, 1.0]), scan(1), scan(2))]
    members = [Member(s, Held(Transform.identity()), Held(Tissues.of(s, Config().composition))) for s in subjects]
    others = Composition.of(members, PLANE, MemoryRunner(), "sum").mean(without=members[0])
    drawn = reconstruction(others, members[0].tissues.load(), PLANE)
    assert np.abs(drawn.voxels - np.tensordot([0.1, 0.3, 1.0], (anatomy(1) + anatomy(2)) / 2, 1)).mean() < 0.01


def test_rounds_end_once_the_composition_stops_changing():
    found = aligned(cohort_of([scan(seed) for seed in range(3)]), **{"composition.rounds": 30})
    changes = found.sections[0].parts[1].series[0].y
    assert len(changes) < 10
    assert changes[-2] < 1 < changes[0]
    assert "composition converged" in found.description


def test_images_with_too_few_intensities_are_all_named():
    images = [scan(0), *(Image(PLANE, np.digitize(scan(seed).voxels, [0.1, 0.7])) for seed in (1, 2))]
    with pytest.raises(InputError, match=r"(?s)s1: .*2 distinct intensities.*composition.tissues to 2.*s2: "):
        aligned(cohort_of(images))


def test_a_noisy_image_with_too_few_tissues_is_flagged_and_gives_no_nan():
    found = aligned(cohort_of([scan(0), scan(1), scan(2, [0.5, 0.5, 0.9])]))
    assert list(found.flags) == ["s2"]
    assert "fewer than 3 distinct tissues" in found.flags["s2"]
    assert all(np.isfinite(stored.load().voxels).all() for stored in found.maps.values())


def test_what_lies_outside_a_mask_is_neither_fitted_nor_measured():
    cohort = cohort_of([scan(seed) for seed in range(2)])
    for seed, subject in enumerate(cohort.subjects):
        inside = anatomy(seed).any(0)
        clutter = np.random.default_rng(seed).uniform(0.01, 0.1, PLANE.shape)
        image = Image(PLANE, np.where(inside, subject.image.load().voxels, clutter))
        cohort.subjects[seed] = replace(subject, image=Held(image), mask=Held(LabelMap(PLANE, inside)))
    for seed, row in enumerate(aligned(cohort).sections[0].parts[-1].rows):
        truth = anatomy(seed).sum((1, 2, 3))
        assert row[1:4] == pytest.approx(truth.tolist(), abs=0.03 * float(truth.sum()))


def test_a_build_saves_fractions_on_each_scans_grid_and_does_not_depend_on_the_workers(tmp_path):
    (tmp_path / "scans").mkdir()
    for seed in range(3):
        write_image(scan(seed, T2 if seed == 1 else T1), tmp_path / f"scans/s{seed}.nii.gz")
    config = Config(method="composition").updated({"composition.rounds": 2})
    one, two = (
        atlascore.build(tmp_path / "scans", tmp_path / f"atlas{jobs}", config=config.updated({"jobs": jobs}))
        for jobs in (1, 2)
    )
    saved = sitk.GetArrayFromImage(sitk.ReadImage(one / "subjects/s1/tissue_3.nii.gz"))
    assert np.abs(saved - anatomy(1)[2, 0]).mean() < 0.02
    with (one / "tissues.csv").open(encoding="utf-8-sig") as file:
        assert float(list(csv.DictReader(file))[1]["tissue_3_area_mm2"]) == pytest.approx(saved.sum(), rel=1e-3)
    assert "Reconstruction of s1" in (one / "report.html").read_text(encoding="utf-8")
    for name in ("tissues.csv", "model_scores.csv"):
        assert (one / name).read_bytes() == (two / name).read_bytes()
