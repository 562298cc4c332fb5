"""Alignment by labels, on organs that wander within bodies that are all alike."""

import shutil

import numpy as np
import pytest

import atlascore
from atlascore import Config
from atlascore.atlas.stored import Atlas
from atlascore.evaluation.overlap import mean_dice
from atlascore.geometry import Transform, resample_labels
from atlascore.guidance.focus import focus_of, refocus
from atlascore.tasks import Held
from atlascore.templates.cohort import Subject
from tests.guidance.bodies import UNTAUGHT, body, build, segmented, write

COHORT = [body(seed, wander=13) for seed in range(6)]


@pytest.fixture(scope="module")
def guided(tmp_path_factory):
    return build(tmp_path_factory.mktemp("guided"), COHORT)


def agreement(folder):
    atlas = Atlas.open(folder)
    labels = atlas.labels()
    return [
        mean_dice(resample_labels(atlas.labels_of(s), labels.grid, atlas.to_template(s)), labels)
        for s in atlas.subjects
    ]


def test_labels_align_what_intensities_miss_and_the_report_says_which_was_used(guided, tmp_path):
    blind = build(tmp_path, COHORT, UNTAUGHT.updated({"align_by_labels": False}))
    assert min(agreement(guided)) > max(0.88, min(agreement(blind)))
    reports = [(folder / "report.html").read_text("utf-8") for folder in (guided, blind)]
    assert ["labels guided the alignment" in report for report in reports] == [True, False]
    assert ["Agreement of the aligned labels" in report for report in reports] == [False, True]


def test_the_template_is_sharp_at_the_organs_and_keeps_their_mean_size(guided):
    atlas = Atlas.open(guided)
    labels = atlas.labels()
    own = np.mean([atlas.image_of(s).voxels[atlas.labels_of(s).voxels == 1].mean() for s in atlas.subjects])
    assert atlas.template().voxels[labels.voxels == 1].mean() > 0.92 * own
    mean = np.mean([subject.volumes[1] for subject in atlas.subjects])
    assert labels.counts()[1] * labels.grid.voxel_volume == pytest.approx(mean, rel=0.1)
    assert not any(subject.folds for subject in atlas.subjects)


@pytest.mark.parametrize("seed", [20, 21, 22])
def test_a_new_scan_is_segmented_wherever_its_organs_lie(guided, tmp_path, seed):
    image, truth = body(seed, wander=13)
    assert mean_dice(segmented(guided, tmp_path, image), truth) > 0.88


def test_the_second_placing_finds_organs_that_the_first_has_missed(guided):
    atlas, (image, truth) = Atlas.open(guided), body(23, wander=13)
    subject = Subject("new", Held(atlas.manifest.window.apply(image)), None, np.eye(4))
    labels, core, astray = atlas.labels(), atlas.core(), np.eye(4)
    astray[:2, 3] = subject.image.load().grid.centre[:2] - labels.grid.centre[:2] + 40
    found = refocus(Held((atlas.template(), core)), focus_of(labels, core), Config(), subject, Transform.affine(astray))
    assert mean_dice(resample_labels(truth, labels.grid, Transform.affine(astray)), labels) < 0.3
    assert mean_dice(resample_labels(truth, labels.grid, found), labels) > 0.85


@pytest.mark.parametrize("update_template", [False, True])
def test_an_added_subject_is_aligned_by_its_labels_too(guided, tmp_path, update_template):
    atlas, (image, _), (_, elsewhere) = shutil.copytree(guided, tmp_path / "atlas"), body(30), body(31, wander=4)
    new = write(tmp_path, [(image, elsewhere)], 6)
    atlascore.add(new / "images", atlas, labels=new / "labels", update_template=update_template)
    assert agreement(atlas)[-1] > mean_dice(body(30)[1], elsewhere) + 0.1
    assert Atlas.open(atlas).manifest.guided


def test_the_overlap_of_guiding_labels_is_not_called_accuracy(guided, tmp_path):
    atlascore.evaluate(guided, None, tmp_path / "out")
    report = (tmp_path / "out/report.html").read_text("utf-8")
    assert "no measure of accuracy" in report
    assert "Accuracy of the atlas" not in report


def test_leave_one_out_does_not_profit_from_labels_that_the_scans_do_not_show(tmp_path):
    folder = build(tmp_path, [(body(seed)[0], body(seed + 50, wander=6)[1]) for seed in range(5)], Config(jobs=1))
    config = Config(jobs=1).updated({"evaluate.leave_one_out": True})
    assert np.mean(agreement(folder)) > 0.8
    assert atlascore.evaluate(folder, None, tmp_path / "out", config=config).summary["dice"] < 0.65
