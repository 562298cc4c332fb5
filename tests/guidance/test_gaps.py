"""Cohorts in which some subjects lack a structure."""

import csv

import pytest

import atlascore
from atlascore import Config
from atlascore.atlas.stored import Atlas
from atlascore.evaluation.overlap import mean_dice
from atlascore.guidance.gaps import Gap, Look, explain
from tests.guidance.bodies import body, build, only, segmented, write


def partly(count, drawn):
    return [
        (image, labels if n < drawn else only(labels, 1)) for n, (image, labels) in enumerate(map(body, range(count)))
    ]


@pytest.fixture(scope="module")
def partial(tmp_path_factory):
    events = []
    return build(tmp_path_factory.mktemp("partial"), partly(7, 2), Config(jobs=1), progress=events.append), events


@pytest.mark.parametrize(
    "settings", [{}, {"fusion": "vote"}, {"fusion": "single"}, {"fusion": "staple"}, {"segment.subjects": 2}], ids=str
)
def test_subjects_do_not_vote_against_what_was_not_drawn_in_them(partial, tmp_path, settings):
    image, truth = body(20)
    found = segmented(partial[0], tmp_path, image, **settings)
    assert min(mean_dice(found, truth, [1]), mean_dice(found, truth, [2])) > 0.85
    assert "times the volume" not in (tmp_path / "out/status.json").read_text("utf-8")


def test_the_build_says_what_it_assumed(partial):
    folder, events = partial
    assert [subject.undrawn for subject in Atlas.open(folder).subjects] == [[]] * 2 + [[2]] * 5
    assert any("lack labels" in event.message and "not drawn" in event.message for event in events)
    assert "s2, s3, s4, s5, s6" in (folder / "report.html").read_text("utf-8")


def test_leave_one_out_scores_a_structure_only_where_it_was_drawn(partial, tmp_path):
    config = Config(jobs=1).updated({"evaluate.leave_one_out": True})
    assert atlascore.evaluate(partial[0], None, tmp_path / "out", config=config).summary["dice"] > 0.85


def test_subjects_whose_organ_was_removed_do_vote_against_it(tmp_path):
    atlas = build(tmp_path, [body(seed, removed=seed > 1) for seed in range(6)])
    assert not any(subject.undrawn for subject in Atlas.open(atlas).subjects)
    assert "the scan does not show it" in (atlas / "report.html").read_text("utf-8")
    assert 2 not in segmented(atlas, tmp_path, body(20, removed=True)[0]).counts()


def test_a_structure_that_only_added_subjects_have_is_segmented(tmp_path):
    atlas, new = build(tmp_path, partly(4, 0), Config(jobs=1)), write(tmp_path / "more", [body(8)], 8)
    atlascore.add(new / "images", atlas, labels=new / "labels")
    image, truth = body(20)
    assert 2 in Atlas.open(atlas).labels().counts()
    assert mean_dice(segmented(atlas, tmp_path, image), truth, [2]) > 0.8
    with (tmp_path / "out/volumes.csv").open(encoding="utf-8") as file:
        assert [bool(row["expected_dice"]) for row in csv.DictReader(file)] == [True, False]


@pytest.mark.parametrize(
    ("look", "voxels", "gap"),
    [
        (Look(1, 0, 0.35), 500, Gap.UNDRAWN),
        (Look(1, 0, 0.02), 500, Gap.FADED),
        (Look(0.2, 0, 0), 500, Gap.UNSEEN),
        (Look(1, 0.9, 0.35), 500, Gap.REPLACED),
        (Look(1, 0, 0.35), 3, Gap.TINY),
    ],
)
def test_each_kind_of_gap_is_told_from_the_others(look, voxels, gap):
    assert explain(look, [Look(1, 1, 0.4), Look(1, 1, 0.45)], voxels) == gap


def test_a_structure_without_contrast_is_never_taken_for_absent_by_its_look():
    assert explain(Look(1, 0, -0.01), [Look(1, 1, 0.03)], 500) == Gap.UNDRAWN
