"""Repeated scans of a person, in building and in segmenting."""

import json
import shutil

import numpy as np
import pytest
import SimpleITK as sitk
from scipy import ndimage

import atlascore
from atlascore import Config
from atlascore.atlas.stored import Atlas
from atlascore.config.input import InputSettings
from atlascore.io.cohorts.finding import find_cohort
from tests.helpers import rows_of

FAST = Config(preset="fast").updated({"segment.correction": False})
THALAMUS = 10


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path)).astype(float)


def table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]))
    return path


def rescan(cohort, name, out, seed, label=None, factor=1.0):
    """Write a scan and its labels in a new pose, with new noise, and with one structure's volume times `factor`."""
    scan, rng = sitk.ReadImage(cohort / "images" / f"{name}.nii.gz"), np.random.default_rng(seed)
    values, labels = (voxels(cohort / kind / f"{name}.nii.gz") for kind in ("images", "labels"))
    points = np.indices(values.shape, float)
    middle, turn = points.mean(tuple(range(1, points.ndim)), keepdims=True), np.eye(values.ndim)
    angle = rng.uniform(0.03, 0.1) * rng.choice([-1, 1])
    turn[-2:, -2:] = [[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]]
    points = np.tensordot(turn, points - middle, 1) + middle + rng.uniform(-1, 1, middle.shape)
    if label:
        near = np.exp(-0.5 * (np.maximum(ndimage.distance_transform_edt(labels != label) - 2, 0) / 4) ** 2)
        centre = np.reshape(ndimage.center_of_mass(labels == label), middle.shape)
        points += (
            ndimage.map_coordinates(near, points, order=1) * (points - centre) * (factor ** (-1 / values.ndim) - 1)
        )
    moved = ndimage.map_coordinates(values, points, mode="nearest") + rng.normal(0, 0.005 * values.max(), values.shape)
    paths = out.with_suffix(".nii.gz"), out.with_suffix(".labels.nii.gz")
    for array, path in zip((moved, ndimage.map_coordinates(labels, points, order=0)), paths, strict=True):
        image = sitk.GetImageFromArray(array.astype(np.float32))
        image.CopyInformation(scan)
        sitk.WriteImage(image, path)
    return paths


def changes(atlas, out, **scans):
    listed = table(out.with_suffix(".csv"), "id,person,image", [(name, "p", path) for name, path in scans.items()])
    result = atlascore.segment(listed, atlas, out, config=FAST)
    return result, {(row["to"], int(row["label"])): row for row in rows_of(out / "changes.csv")}


def test_a_shrinkage_of_two_percent_in_a_real_scan_is_measured(real_data, tmp_path):
    cohort = real_data / "hippocampus" / "train"
    names = [path.name.split(".")[0] for path in sorted((cohort / "images").iterdir())[:4]]
    rows = [[cohort / kind / f"{name}.nii.gz" for kind in ("images", "labels")] for name in names[1:]]
    atlas = atlascore.build(table(tmp_path / "cohort.csv", "image,labels", rows), tmp_path / "atlas", config=FAST)
    one, two = rescan(cohort, names[0], tmp_path / "a", 0), rescan(cohort, names[0], tmp_path / "b", 1, 1, 0.98)
    _, found = changes(atlas, tmp_path / "out", one=one[0], two=two[0])
    assert float(found["two", 1]["change_percent"]) == pytest.approx(-2.02, abs=0.3)


def test_a_shrinkage_is_found_and_the_other_order_negates_it(atlas_2d, unseen_2d, tmp_path):
    atlas, unseen, label = atlas_2d, unseen_2d, THALAMUS
    before = rescan(unseen, "phantom10", tmp_path / "a", 0)
    after = rescan(unseen, "phantom10", tmp_path / "b", 1, label, 0.9)
    result, forwards = changes(atlas, tmp_path / "forwards", one=before[0], two=after[0])
    _, backwards = changes(atlas, tmp_path / "backwards", one=after[0], two=before[0])
    assert not result.flagged
    assert float(forwards["two", label]["change_percent"]) == pytest.approx(-10.5, abs=1.5)
    for key, row in forwards.items():
        assert float(row["change_percent"]) == -float(backwards[key]["change_percent"])
    volumes = {(r["subject"], int(r["label"])): r["volume"] for r in rows_of(tmp_path / "forwards" / "volumes.csv")}
    assert volumes["two", label] == forwards["two", label]["volume_to"]
    for name, (_, path) in (("one", before), ("two", after)):
        found, truth = voxels(tmp_path / "forwards" / name / "labels.nii.gz") == label, voxels(path) == label
        assert 2 * np.sum(found & truth) / (found.sum() + truth.sum()) > 0.8


def test_three_visits_show_a_large_change_and_none(atlas_2d, unseen_2d, tmp_path):
    label = THALAMUS
    scans = {
        name: rescan(unseen_2d, "phantom10", tmp_path / name, seed, label, factor)[0]
        for seed, (name, factor) in enumerate({"a": 1, "b": 1, "c": 1.4}.items())
    }
    _, found = changes(atlas_2d, tmp_path / "out", **scans)
    assert float(found["b", label]["change_percent"]) == pytest.approx(0, abs=1)
    assert float(found["c", label]["change_percent"]) == pytest.approx(100 * 0.4 / 1.2, abs=4)


def test_a_shorter_field_of_view_is_no_change(atlas_2d, unseen_2d, tmp_path):
    whole, cut = (rescan(unseen_2d, "phantom10", tmp_path / f"s{seed}", seed)[0] for seed in (0, 1))
    sitk.WriteImage(sitk.ReadImage(cut)[:, :55], cut)
    _, found = changes(atlas_2d, tmp_path / "out", whole=whole, cut=cut)
    row = min((row for row in found.values() if row["change_percent"]), key=lambda row: float(row["compared"]))
    assert float(row["compared"]) < 0.9
    assert abs(float(row["change_percent"])) < 3


def test_another_contrast_is_not_taken_for_a_visit(atlas_2d, unseen_2d, tmp_path):
    one, other = (rescan(unseen_2d, "phantom10", tmp_path / f"s{seed}", seed)[0] for seed in (0, 1))
    image = sitk.ReadImage(other)
    top = float(voxels(other).max())
    sitk.WriteImage((1.2 * top - image) * sitk.Cast(image > 0.12 * top, sitk.sitkFloat32), other)
    result, _ = changes(atlas_2d, tmp_path / "out", one=one, other=other)
    assert "The scans of p match each other" in result.flagged["one"]


@pytest.fixture(scope="module")
def atlases(cohort_2d, tmp_path_factory):
    """Of three people with one scan each, and of the same with four scans of the first."""
    root = tmp_path_factory.mktemp("repeats")
    once = [(f"s{n}", f"p{n}", *rescan(cohort_2d, f"phantom0{n}", root / f"s{n}", n)) for n in range(3)]
    again = [(f"r{n}", "p0", *rescan(cohort_2d, "phantom00", root / f"r{n}", 5 + n)) for n in range(3)]
    config = FAST.updated({"output.log_jacobians": True})
    return [
        atlascore.build(table(root / f"{name}.csv", "id,person,image,labels", rows), root / name, config=config)
        for name, rows in (("once", once), ("repeated", once + again))
    ]


def assert_counts_each_of_three_once(atlas):
    assert voxels(atlas / "coverage.nii.gz").max() == np.load(atlas / "probabilities.npz")["voters"].max() == 3
    inside, people = voxels(atlas / "labels.nii.gz") > 0, {}
    for row in rows_of(atlas / "log_jacobians.csv"):
        people.setdefault(row["person"], []).append(voxels(atlas / row["effects_map_path"])[inside])
    sizes = np.array([np.mean(maps, 0) for maps in people.values()])
    # The template has the mean shape of the people, so it is no nearer to the one with most scans.
    assert abs(np.dot(sizes.mean(0), sizes[0]) / np.dot(sizes[0], sizes[0])) < 0.2
    assert len(Atlas.open(atlas).volumes) == 3


def test_each_person_counts_once(atlases):
    assert_counts_each_of_three_once(atlases[1])
    listed = [row["subject_label"] for row in rows_of(atlases[1] / "log_jacobians.csv")]
    assert listed == ["r0", "r1", "r2", "s0", "s1", "s2"]


def test_added_visits_do_not_make_a_person_count_more(atlases, tmp_path):
    atlas, everyone = shutil.copytree(atlases[0], tmp_path / "atlas"), atlases[1].with_suffix(".csv")
    atlascore.add(everyone, atlas)
    assert np.load(atlas / "probabilities.npz")["voters"].max() == 3
    atlascore.add(everyone, atlas, update_template=True)
    assert_counts_each_of_three_once(atlas)


def test_leave_one_out_leaves_out_the_whole_person(atlases, tmp_path):
    atlas = shutil.copytree(atlases[1], tmp_path / "atlas")
    for name in ("s1", "s2"):  # Only the first person still has a thalamus, so nobody else can find it.
        labels = sitk.ReadImage(path := atlas / "subjects" / name / "labels.nii.gz")
        sitk.WriteImage(sitk.ChangeLabel(labels, {THALAMUS: 0, 49: 0}), path)
    atlascore.evaluate(atlas, None, tmp_path / "out", config=FAST.updated({"evaluate.leave_one_out": True}))
    scores = [row for row in rows_of(tmp_path / "out" / "scores.csv") if row["subject"] in ("s0", "r1")]
    assert {float(row["dice"]) for row in scores if row["label"] == str(THALAMUS)} == {0}
    assert max(float(row["dice"]) for row in scores) > 0.8


def test_an_export_counts_people(atlases, tmp_path):
    shared = atlascore.export(atlases[1], tmp_path / "shared")
    assert json.loads((shared / "atlas.json").read_text())["norms"]["averaged"] == 3


def test_sessions_say_who_is_who(tmp_path):
    for session in ("ses-10", "ses-2"):
        (folder := tmp_path / "bids" / "sub-1" / session / "anat").mkdir(parents=True)
        (scan := folder / f"sub-1_{session}_T1w.nii").touch()
    listed = table(tmp_path / "t.csv", "subject,visit,image", [("a", 1, scan), ("a", 2, scan), ("b", 1, scan)])
    found = [[(s.id, s.person) for s in find_cohort(c, settings=InputSettings())] for c in (tmp_path / "bids", listed)]
    assert found[0] == [("sub-1_ses-2", "sub-1"), ("sub-1_ses-10", "sub-1")]
    assert found[1] == [("a_1", "a"), ("a_2", "a"), ("b", None)]
