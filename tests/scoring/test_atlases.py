import csv
import itertools

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import Config, InputError
from atlascore.geometry import LabelMap
from atlascore.io.images.volumes import read_labels, write_image
from atlascore.phantom import phantom


def carried(labels, like, transform, interpolator=sitk.sitkLabelLinear):
    moved = sitk.Resample(sitk.ReadImage(labels), sitk.ReadImage(like), sitk.ReadTransform(transform), interpolator)
    return sitk.GetArrayFromImage(moved)


def pairwise_tanimoto(stack):
    pairs = list(itertools.combinations(stack, 2))
    both = sum(((a == b) & (a > 0)).sum() for a, b in pairs)
    return both / (sum((a > 0).sum() + (b > 0).sum() for a, b in pairs) - both)


def aligned(atlas, labels):
    return [
        carried(path, atlas / "template.nii.gz", atlas / "subjects" / path.name.split(".")[0] / "to_template.h5")
        for path in sorted(labels.glob("*.nii.gz"))
    ]


def test_an_atlas_agrees_as_much_as_its_labels_carried_by_simpleitk(atlas_2d, cohort_2d, tmp_path):
    summary = atlascore.evaluate(atlas_2d, None, tmp_path / "out").summary
    stack, most_probable = aligned(atlas_2d, cohort_2d / "labels"), read_labels(atlas_2d / "labels.nii.gz").voxels[0]
    jaccard = [
        ((own == label) & (most_probable == label)).sum() / ((own == label) | (most_probable == label)).sum()
        for label in np.unique(stack)[1:]
        for own in stack
    ]
    assert summary["tanimoto"] == pytest.approx(pairwise_tanimoto(stack), abs=0.002)
    assert summary["aligned_jaccard"] == pytest.approx(np.mean(jaccard), abs=0.002)
    assert "Left thalamus" in (tmp_path / "out/agreement.csv").read_text()


def test_other_labels_of_some_subjects_can_take_the_place_of_the_atlass_own(atlas_2d, cohort_2d, tmp_path):
    for path in sorted((cohort_2d / "labels").glob("*.nii.gz"))[:4]:
        labels = read_labels(path)
        write_image(LabelMap(labels.grid, np.isin(labels.voxels, [4, 43])), tmp_path / "ventricles" / path.name)
    events = []
    summary = atlascore.evaluate(atlas_2d, tmp_path / "ventricles", tmp_path / "out", progress=events.append).summary
    assert summary["tanimoto"] == pytest.approx(
        pairwise_tanimoto(aligned(atlas_2d, tmp_path / "ventricles")), abs=0.005
    )
    assert any("phantom04, phantom05" in event.message for event in events if event.kind == "warning")


def test_labels_of_other_subjects_are_refused(atlas_2d, unseen_2d, tmp_path):
    with pytest.raises(InputError, match="has labels for 0 of the atlas's subjects"):
        atlascore.evaluate(atlas_2d, unseen_2d / "labels", tmp_path / "out")


@pytest.mark.parametrize("fusion", ["joint", "single"])
def test_leave_one_out_never_shows_a_subject_its_own_labels(cohort_2d, tmp_path, fusion):
    for index, path in enumerate(sorted((cohort_2d / "labels").glob("*.nii.gz"))[:3]):
        labels = read_labels(path)
        private = np.where(labels.voxels == 10, 100 + index, labels.voxels)
        write_image(LabelMap(labels.grid, private), tmp_path / "labels" / path.name)
    atlascore.build(cohort_2d / "images", tmp_path / "atlas", labels=tmp_path / "labels", config=Config(preset="fast"))
    config = Config(fusion=fusion).updated({"evaluate.leave_one_out": True})
    result = atlascore.evaluate(tmp_path / "atlas", None, tmp_path / "out", config=config)
    with (result.folder / "scores.csv").open() as file:
        dice = {(row["subject"], int(row["label"])): float(row["dice"]) for row in csv.DictReader(file)}
    assert [dice[f"phantom0{index}", 100 + index] for index in range(3)] == [0, 0, 0]
    assert all(0.8 < dice[f"phantom0{index}", 49] < 1 for index in range(3))
    assert {"dice", "hausdorff_95_mm", "tanimoto"} <= result.summary.keys()


def test_leave_one_out_scores_only_the_structures_that_are_segmented(atlas_2d, tmp_path):
    config = Config(fusion="vote").updated({"evaluate.leave_one_out": True, "segment.structures": ["Left thalamus"]})
    result = atlascore.evaluate(atlas_2d, None, tmp_path / "out", config=config)
    with (result.folder / "structures.csv").open() as file:
        assert [(row["name"], row["subjects"]) for row in csv.DictReader(file)] == [("Left thalamus", "6")]
    assert result.summary["dice"] > 0.8


def test_what_segment_wrote_is_scored_under_the_atlass_names(atlas_2d, tmp_path):
    image, truth = phantom(12, size=80, ndim=2)
    write_image(image, tmp_path / "new.nii.gz")
    write_image(truth, tmp_path / "truth/new.nii.gz")
    atlascore.segment([tmp_path / "new.nii.gz"], atlas_2d, tmp_path / "found", config=Config(fusion="single"))
    result = atlascore.evaluate(tmp_path / "found", tmp_path / "truth", tmp_path / "out")
    assert 0.7 < result.summary["dice"] < 1
    assert "new,10,Left thalamus," in (result.folder / "scores.csv").read_text()


@pytest.fixture(scope="module")
def files(cohort_2d):
    return {kind: sorted((cohort_2d / kind).glob("*.nii.gz")) for kind in ("images", "labels")}


def test_the_checks_of_a_registration_prefer_the_better_engine_and_agree_with_simpleitk(files, tmp_path):
    (fixed, moving), (fixed_labels, moving_labels), summaries = files["images"][:2], files["labels"][:2], []
    for engine in ("rigid", "diffeo"):
        folder = atlascore.register(fixed, moving, tmp_path / engine, config=Config(engine=engine))
        out = tmp_path / f"checks_{engine}"
        summaries.append(
            atlascore.evaluate(folder, fixed, out, fixed_labels=fixed_labels, moving_labels=moving_labels).summary
        )
    found = carried(moving_labels, fixed, folder / "to_fixed.h5", sitk.sitkNearestNeighbor)
    truth = read_labels(fixed_labels).voxels[0]
    overlap = np.mean([100 * (found[truth == label] == label).mean() for label in np.unique(truth)[1:]])
    assert summaries[1]["overlap_percent"] == pytest.approx(overlap, abs=0.3)
    assert summaries[1]["local_correlation"] > summaries[0]["local_correlation"] + 0.05
    assert summaries[1]["misclassified_percent"] < summaries[0]["misclassified_percent"]
    assert sitk.ReadImage(out / "local_correlation.nii.gz").GetSize() == sitk.ReadImage(fixed).GetSize()
    assert all(word in (out / "report.html").read_text("utf-8") for word in ("Mosaic", "Movement", "Local correlation"))


def test_a_registration_is_not_checked_against_another_image_or_half_its_labels(files, cohort_3d, tmp_path):
    folder = atlascore.register(*files["images"][:2], tmp_path / "pair", config=Config(engine="rigid"))
    with pytest.raises(InputError, match="is not the fixed image"):
        atlascore.evaluate(folder, cohort_3d / "images/phantom00.nii.gz", tmp_path / "out")
    with pytest.raises(InputError, match="needs both"):
        atlascore.evaluate(folder, files["images"][0], tmp_path / "out", fixed_labels=files["labels"][0])


def test_the_moving_image_is_not_taken_for_the_fixed_one_on_the_same_grid(tmp_path):
    fixed, moving = tmp_path / "fixed.nii.gz", tmp_path / "moving.nii.gz"
    for seed, path in enumerate((fixed, moving)):
        write_image(phantom(seed, size=64, ndim=2)[0], path)
    folder = atlascore.register(fixed, moving, tmp_path / "pair", config=Config(engine="rigid"))
    with pytest.raises(InputError, match="is the moving image"):
        atlascore.evaluate(folder, moving, tmp_path / "out")
    itself = atlascore.register(fixed, fixed, tmp_path / "itself", config=Config(engine="rigid"))
    assert atlascore.evaluate(itself, fixed, tmp_path / "out").summary["local_correlation"] > 0.9


@pytest.mark.parametrize("side", ["fixed_labels", "moving_labels"])
def test_a_scan_is_not_taken_for_the_labels_of_a_registration(files, tmp_path, side):
    folder = atlascore.register(*files["images"][:2], tmp_path / "pair", config=Config(engine="rigid"))
    labels = {"fixed_labels": files["labels"][0], "moving_labels": files["labels"][1], side: files["images"][0]}
    with pytest.raises(InputError, match="looks like a scan"):
        atlascore.evaluate(folder, files["images"][0], tmp_path / "out", **labels)


def test_labels_that_the_atlas_lacks_are_named_in_a_warning(atlas_2d, tmp_path):
    config, events = Config().updated({"evaluate.labels": [10, 999]}), []
    atlascore.evaluate(atlas_2d, None, tmp_path / "out", config=config, progress=events.append)
    assert any("evaluate.labels: 999." in event.message for event in events if event.kind == "warning")
