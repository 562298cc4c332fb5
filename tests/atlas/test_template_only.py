"""Atlases without subjects: exports, and published templates."""

import csv
import gzip
import json
import shutil

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import Config, InputError
from atlascore.atlas.norms import Norms, volume_norms
from atlascore.segmentation.checks import percentiles

FILES = {"atlas.json", "norms.csv", "report.html", "probabilities.npz"}
FILES |= {f"{name}.nii.gz" for name in ("template", "coverage", "labels", "probability")}


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def rows(path):
    return list(csv.DictReader(path.read_text("utf-8").splitlines()))


def segmented(atlas, unseen, tmp_path):
    result = atlascore.segment(unseen / "images", atlas, tmp_path / "results")
    assert not result.flagged | result.failed
    dice = atlascore.evaluate(result.folder, unseen / "labels", tmp_path / "scores").summary["dice"]
    return dice, rows(result.folder / "volumes.csv")


def test_an_export_holds_nothing_of_any_subject_whatever_the_atlas_holds(atlas_2d, tmp_path):
    atlas = shutil.copytree(atlas_2d, tmp_path / "phantom00-atlas")
    manifest = json.loads((atlas / "atlas.json").read_bytes())
    manifest |= {"description": "Aligned to phantom01.", "references": ["phantom02"], "later": "phantom03"}
    manifest["settings"]["input"]["encoding"], manifest["method_flags"] = "phantom04", {"phantom05": "odd"}
    (atlas / "atlas.json").write_text(json.dumps(manifest))
    (atlas / "later.npz").write_text("phantom00")
    out = atlascore.export(atlas, tmp_path / "out", config=Config().updated({"input.label_names": "phantom01.csv"}))
    assert {path.name for path in out.iterdir()} == FILES | {".atlascore"}
    secrets = [subject[key] for subject in manifest["subjects"] for key in ("id", "sha256")] + [tmp_path.name]
    for path in filter(lambda path: path.is_file(), out.rglob("*")):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        assert not [secret for secret in secrets if secret.encode() in content], path


def test_an_export_is_blank_where_one_scan_alone_reaches(atlas_2d, tmp_path):
    atlas, coverage = shutil.copytree(atlas_2d, tmp_path / "atlas"), sitk.ReadImage(atlas_2d / "coverage.nii.gz")
    half = coverage.GetHeight() // 2
    coverage[:, :half] = 1
    sitk.WriteImage(coverage, atlas / "coverage.nii.gz")
    out, shared = atlascore.export(atlas, tmp_path / "out"), sitk.GetArrayFromImage(coverage) > 1
    for name in ("template.nii.gz", "labels.nii.gz"):
        assert np.ptp(voxels(out / name)[:half]) == 0 < np.ptp(voxels(atlas / name)[:half])
        np.testing.assert_array_equal(voxels(out / name)[shared], voxels(atlas / name)[shared])


def test_an_export_segments_and_knows_the_cohorts_volumes(atlas_2d, cohort_2d, unseen_2d, tmp_path):
    out = atlascore.export(atlas_2d, tmp_path / "out")
    dice, volumes = segmented(out, unseen_2d, tmp_path)
    assert dice > 0.75
    assert json.loads((out / "atlas.json").read_bytes())["guided"]
    maps = [sitk.ReadImage(path) for path in (cohort_2d / "labels").iterdir()]
    for row in volumes:
        sizes = [(sitk.GetArrayViewFromImage(m) == int(row["label"])).sum() * np.prod(m.GetSpacing()) for m in maps]
        assert float(row["atlas_median"]) == pytest.approx(np.median(sizes), rel=0.006)
        assert (float(row["percentile"]) - 50) * (float(row["volume"]) - float(row["atlas_median"])) >= 0
    for refused in (
        lambda: atlascore.add(unseen_2d / "images", out),
        lambda: atlascore.evaluate(out, None, tmp_path / "a"),
        lambda: atlascore.export(out, tmp_path / "b"),
        lambda: atlascore.segment(unseen_2d / "images", out, tmp_path / "c", config=Config(fusion="joint")),
    ):
        with pytest.raises(InputError, match="without subjects"):
            refused()


def test_percentiles_from_norms_are_near_those_in_the_cohort():
    cohort = [{1: volume} for volume in np.random.default_rng(0).normal(3000, 400, 500)]
    typical = Norms(size=[9, 9], labelled=500, volumes=volume_norms(cohort)).typical_volumes()
    for volume in (2000, 2600, 3000, 3500):
        assert percentiles({1: volume}, typical)[1] == pytest.approx(percentiles({1: volume}, cohort)[1], abs=4)


def test_an_export_of_few_subjects_warns(atlas_3d, tmp_path):
    said = []
    atlascore.export(atlas_3d, tmp_path / "out", progress=said.append)
    assert any(event.kind == "warning" and "only 4 subjects" in event.message for event in said)


@pytest.fixture
def template(cohort_2d):
    return [cohort_2d / kind / "phantom00.nii.gz" for kind in ("images", "labels")]


def test_one_labelled_template_keeps_its_space_and_segments(template, unseen_2d, tmp_path):
    image, labels = sitk.Flip(sitk.ReadImage(template[0]), [True, False]), sitk.ReadImage(template[1])
    sitk.WriteImage(sitk.Expand(labels, [3, 3], sitk.sitkNearestNeighbor)[6:, 3:], tmp_path / "aal.nii.gz")
    (tmp_path / "aal.nii.txt").write_bytes(b"10 Thalamus_L 7101\r\n49 Thalamus_R 7102\r\n\r\n")
    atlas = atlascore.build(image, tmp_path / "atlas", labels=tmp_path / "aal.nii.gz")
    kept = sitk.ReadImage(atlas / "template.nii.gz")
    assert kept.IsSameImageGeometryAs(image, 1e-4)
    np.testing.assert_array_equal(sitk.GetArrayFromImage(kept), sitk.GetArrayFromImage(image))
    np.testing.assert_array_equal(voxels(atlas / "labels.nii.gz"), voxels(template[1])[:, ::-1])
    dice, volumes = segmented(atlas, unseen_2d, tmp_path)
    assert dice > 0.7
    assert {(r["name"], r["percentile"], r["confidence"]) for r in volumes if r["label"] == "10"} == {
        ("Thalamus_L", "", "")
    }


def test_published_labels_are_placed_by_their_sform(cohort_3d, tmp_path):
    image, labels = (nibabel.load(cohort_3d / kind / "phantom00.nii.gz") for kind in ("images", "labels"))
    cropped = labels.slicer[1:, 2:, 1:]
    cropped.set_sform(cropped.affine, "mni")
    cropped.set_qform(np.eye(4), "mni", update_affine=False)
    atlas = atlascore.build(image, tmp_path / "atlas", labels=cropped)
    np.testing.assert_array_equal(nibabel.load(atlas / "labels.nii.gz").get_fdata(), labels.get_fdata())


def test_a_template_needs_labels_in_its_space(template, tmp_path):
    away = sitk.ReadImage(template[1])
    away.SetOrigin([500, 0])
    for labels, cause in {None: "give the file of its labels", template[0]: "label map"}.items():
        with pytest.raises(InputError, match=cause):
            atlascore.build(template[0], tmp_path / "atlas", labels=labels)
    with pytest.raises(InputError, match="same space"):
        atlascore.build(template[0], tmp_path / "atlas", labels=away)
    assert not (tmp_path / "atlas").exists()
