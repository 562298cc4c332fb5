"""The template's grid, and how long method mean runs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from atlascore import Config
from atlascore.geometry import Grid, Image
from atlascore.geometry.content import prepared
from atlascore.registration.engines import Engine
from atlascore.runner.memory import MemoryRunner
from atlascore.tasks import Held
from atlascore.templates import mean
from atlascore.templates.averaging import mean_image
from atlascore.templates.cohort import Subject
from atlascore.templates.common_space import common_space
from tests.situations import head


def cohort_of(images, runner=None):
    subjects = [Subject(f"s{n}", Held(prepared(image)), None, np.eye(4)) for n, image in enumerate(images)]
    return common_space(subjects, runner or MemoryRunner(), Config())


@pytest.mark.parametrize("seed", range(3))
def test_oblique_stacks_keep_their_slices(seed):
    random, stacks = np.random.default_rng(seed), []
    # The slices' normal lies equally far from all three axes, so each stack has another nearest one.
    usual = Rotation.align_vectors([[1, 1, 1]], [[0, 0, 1]])[0] * Rotation.from_euler("z", random.uniform(0, 6))
    for number in range(5):
        image = head(number, 48).image
        grid = Grid.upright(image.voxels[8:34:3].shape, image.grid.spacing * [3, 1, 1])
        axes = (Rotation.from_rotvec(random.normal(0, 0.1, 3)) * usual).as_matrix() @ grid.axes
        stacks.append(Image(replace(grid, axes=axes), image.voxels[8:34:3]))
    grid = cohort_of(stacks).grid
    assert sorted(grid.spacing) == pytest.approx(sorted(stacks[0].grid.spacing))
    assert abs(grid.axes[:, grid.spacing.argmax()].sum()) / np.sqrt(3) > np.cos(np.radians(12))


def test_a_stripped_subject_counts_only_within_its_outline():
    runner, scans = MemoryRunner(), [head(0, 48).stripped(), *(head(n, 48) for n in (1, 2, 3))]
    cohort = cohort_of([scan.image for scan in scans], runner)
    assert [subject.mask is not None for subject in cohort.subjects] == [True, False, False, False]
    assert [note[:3] for note in runner.notes] == ["s0:"]
    assert abs(np.log(np.linalg.det(cohort.subjects[0].matrix))) < 0.25


@pytest.mark.parametrize(
    ("changes", "gains", "rounds"),
    [
        ([4, 1], [0.3, 0.01], 3),
        ([9, 6, 4, 3, 1.7], [0] * 5, 6),
        ([9, 5, 5.5], [0] * 3, 4),
        ([4, 1, 1, 1], [0.3, 0.1, 0.06, 0.01], 5),
        (np.linspace(30, 20, 24), [0] * 24, 25),
    ],
    ids=["soon", "late", "no longer falling", "subjects still closing in", "never"],
)
def test_mean_runs_until_the_template_has_settled(changes, gains, rounds, monkeypatch):
    left, runner = map(mean.Change, map(float, changes), gains), MemoryRunner()
    monkeypatch.setattr(mean, "_change", lambda before, after: next(left))
    cohort, config = cohort_of([head(n, 40, 2).image for n in range(2)]), Config()
    mean.align(cohort, Engine(config), runner, config)
    assert sum(stage.endswith("registering") for stage in runner.stages) == rounds


def test_the_spread_is_that_of_the_subjects_about_their_mean():
    grid, values = Grid.upright((6, 7)), np.random.default_rng(0).random((4, 1, 6, 7))
    subjects = [Subject("s", Held(Image(grid, own)), None, np.eye(4)) for own in values]
    spread = mean_image(MemoryRunner(), "mean", grid, subjects).load().spread
    assert spread == pytest.approx(np.sqrt(values.var(0).mean()), rel=1e-4)
