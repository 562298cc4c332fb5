"""`segment` from files to files, read back with SimpleITK and vtk."""

import csv
import json
import shutil

import numpy as np
import pytest
import SimpleITK as sitk
from typer.testing import CliRunner

import atlascore
from atlascore import Config, InputError
from atlascore.atlas.stored import Atlas
from atlascore.fusion.effort import subjects_to_learn_from
from atlascore.runner.memory import MemoryRunner
from atlascore.segmentation.checks import percentiles
from atlascore.segmentation.leave_one_out import leave_one_out
from atlascore_cli.main import app

THALAMI = [10, 49]
NAME = "phantom10"


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def dice(found, truth, labels=None):
    labels = np.unique(truth)[1:] if labels is None else labels
    return np.mean(
        [2 * ((found == n) & (truth == n)).sum() / ((found == n).sum() + (truth == n).sum()) for n in labels]
    )


def table(folder):
    with (folder / "volumes.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def scan(unseen_2d):
    return unseen_2d / "images" / f"{NAME}.nii.gz"


@pytest.fixture
def truth(unseen_2d):
    return voxels(unseen_2d / "labels" / f"{NAME}.nii.gz")


@pytest.fixture
def run(scan, atlas_2d, tmp_path):
    def labels_with(changes, atlas=atlas_2d, path=scan):
        out = tmp_path / f"out{len(list(tmp_path.iterdir()))}"
        labels_with.result = atlascore.segment(path, atlas, out, config=Config().updated(changes))
        return voxels(out / NAME / "labels.nii.gz")

    return labels_with


@pytest.fixture(scope="module")
def turned(atlas_3d, unseen_3d, tmp_path_factory):
    """A head stored in another order of axes, with oblique ones and padding; its truth; and its results."""
    folder, images = tmp_path_factory.mktemp("turned"), []
    tilt = np.reshape(sitk.Euler3DTransform((0, 0, 0), 0.1, 0, 0.15).GetMatrix(), (3, 3))
    for kind in ("images", "labels"):
        image = sitk.DICOMOrient(sitk.ReadImage(unseen_3d / kind / f"{NAME}.nii.gz"), "ASR")
        image = sitk.ConstantPad(image, (9, 0, 2), (0, 7, 0))
        image.SetDirection((tilt @ np.reshape(image.GetDirection(), (3, 3))).ravel())
        images.append(image)
    sitk.WriteImage(images[0], folder / "head.nrrd")
    config = Config().updated({"segment.surfaces": True})
    return *images, atlascore.segment(folder / "head.nrrd", atlas_3d, folder / "out", config=config)


@pytest.mark.parametrize("fusion", ["joint", "weighted", "vote", "staple", "single"])
def test_every_fusion_finds_the_structures_and_doubts_where_it_errs(run, truth, fusion):
    found = run({"fusion": fusion})
    confidence = voxels(run.result.folder / NAME / "confidence.nii.gz")
    assert dice(found, truth) > 0.85
    assert not run.result.flagged
    assert 0 <= confidence.min() <= confidence.max() <= 1
    assert (1 - confidence[found != truth]).mean() > 2 * (1 - confidence[(found == truth) & (truth > 0)]).mean()


def test_joint_fusion_beats_voting_where_the_registrations_are_rough(run, truth):
    joint, vote = (dice(run({"engine": "affine", "fusion": fusion}), truth) for fusion in ("joint", "vote"))
    assert joint > vote + 0.02


@pytest.mark.parametrize(("changes", "least"), [({"engine": "affine"}, 0.7), ({"preset": "fast"}, 0.85)])
def test_cheaper_settings_still_find_the_structures(run, truth, changes, least):
    assert dice(run(changes), truth) > least


def test_a_scan_of_reversed_contrast_is_segmented_by_mutual_information(run, scan, truth, tmp_path):
    image = sitk.ReadImage(scan)
    sitk.WriteImage(sitk.Mask(1500 - image, image > 0), tmp_path / scan.name)
    assert dice(run({"metric": "mutual_information"}, path=tmp_path / scan.name), truth) > 0.8


def test_results_lie_on_the_scans_own_grid(turned):
    image, truth, result = turned
    for name in ("labels.nii.gz", "labels.seg.nrrd", "confidence.nii.gz"):
        written = sitk.ReadImage(result.folder / "head" / name)
        assert written.GetSize() == image.GetSize()
        for getter in ("GetOrigin", "GetSpacing", "GetDirection"):
            assert getattr(written, getter)() == pytest.approx(getattr(image, getter)(), abs=1e-3)
    found = voxels(result.folder / "head" / "labels.nii.gz")
    assert dice(found, sitk.GetArrayFromImage(truth)) > 0.7
    assert np.array_equal(voxels(result.folder / "head" / "labels.seg.nrrd"), found)
    assert not result.flagged


def test_the_segmentation_file_has_names_colours_and_extents(turned):
    image = sitk.ReadImage(turned[2].folder / "head" / "labels.seg.nrrd")
    (key,) = (key for key in image.GetMetaDataKeys() if image.GetMetaData(key) == "Left thalamus")
    about = {name: image.GetMetaData(key.replace("Name", name)).split() for name in ("LabelValue", "Color", "Extent")}
    where = np.argwhere(sitk.GetArrayFromImage(image) == 10)[:, ::-1]
    assert about["LabelValue"] == ["10"]
    assert 255 * np.array(about["Color"], float) == pytest.approx([60, 170, 100], abs=0.01)
    assert list(map(int, about["Extent"])) == np.c_[where.min(0), where.max(0)].ravel().tolist()


def test_volumes_and_boxes_are_those_of_the_labels(turned):
    folder = turned[2].folder
    labels, shapes = sitk.ReadImage(folder / "head" / "labels.nii.gz"), sitk.LabelShapeStatisticsImageFilter()
    shapes.Execute(labels)
    markups = {box["name"]: box for box in json.loads((folder / "head" / "boxes.mrk.json").read_text())["markups"]}
    rows = [row for row in table(folder) if float(row["volume"])]
    assert [int(row["label"]) for row in rows] == list(shapes.GetLabels())
    for row in rows:
        first, size = np.reshape(shapes.GetBoundingBox(int(row["label"])), (2, 3))
        centre = labels.TransformContinuousIndexToPhysicalPoint(first + (size - 1) / 2)
        box, axes = markups[row["name"]], np.reshape(markups[row["name"]]["orientation"], (3, 3))
        assert (float(row["volume"]), row["unit"]) == (pytest.approx(shapes.GetPhysicalSize(int(row["label"]))), "mm3")
        assert box["center"] == pytest.approx(centre, abs=0.01)
        assert [float(row[f"box_centre_{axis}"]) for axis in "xyz"] == pytest.approx(centre, abs=0.01)
        assert box["size"] == pytest.approx(size * labels.GetSpacing(), abs=0.01)
        assert [float(row[f"box_size_{axis}"]) for axis in "ijk"] == pytest.approx(box["size"], abs=0.01)
        assert np.abs(axes.T @ np.reshape(labels.GetDirection(), (3, 3))) == pytest.approx(np.eye(3), abs=1e-4)
        assert np.linalg.det(axes) == pytest.approx(1)


def test_a_surface_encloses_its_structure_and_faces_outwards(turned):
    from vtkmodules.util.numpy_support import vtk_to_numpy
    from vtkmodules.vtkIOXML import vtkXMLPolyDataReader

    folder, reader, shapes = turned[2].folder / "head", vtkXMLPolyDataReader(), sitk.LabelShapeStatisticsImageFilter()
    shapes.Execute(sitk.ReadImage(folder / "labels.nii.gz"))
    reader.SetFileName(str(folder / "surfaces" / "8_Left_cerebellum.vtp"))
    reader.Update()
    points = vtk_to_numpy(reader.GetOutput().GetPoints().GetData()).astype(float)
    corners = points[vtk_to_numpy(reader.GetOutput().GetPolys().GetConnectivityArray()).reshape(-1, 3)]
    volumes = np.linalg.det(corners) / 6
    assert volumes.sum() == pytest.approx(shapes.GetPhysicalSize(8), rel=0.08)
    assert volumes @ corners.sum(1) / 4 / volumes.sum() == pytest.approx(shapes.GetCentroid(8), abs=1)


def test_a_percentile_counts_the_subjects_that_have_the_label():
    cohort = [{1: 10.0, 2: 5.0}, {1: 20.0}, {1: 30.0}, {1: 40.0}]
    assert percentiles({1: 30.0, 2: 6.0, 3: 1.0}, cohort) == {1: 62.5, 2: 100}


def test_only_the_named_structures_are_segmented(run, truth):
    found = run({"segment.structures": "left_Thalamus,49"})
    assert np.unique(found).tolist() == [0, *THALAMI]
    assert dice(found, truth, THALAMI) > 0.85
    assert [row["name"] for row in table(run.result.folder)] == ["Left thalamus", "Right thalamus"]
    assert not run.result.flagged


def test_an_unknown_structure_is_refused_with_a_suggestion(run, tmp_path):
    with pytest.raises(InputError, match=r"no structure 'Left thalamos'\. Did you mean 'Left thalamus'"):
        run({"segment.structures": ["Left thalamos"]})
    assert not list(tmp_path.iterdir())


def test_the_cumulative_box_holds_the_boxes_of_the_other_rules(run):
    sizes = {}
    for rule in ("cumulative", "median", "majority", "lowest_ssd"):
        run({"segment.boxes": rule, "engine": "affine", "fusion": "vote", "segment.structures": THALAMI})
        sizes[rule] = np.array([[float(row[f"box_size_{axis}"]) for axis in "ij"] for row in table(run.result.folder)])
    for rule in ("median", "majority", "lowest_ssd"):
        assert (sizes[rule] <= sizes["cumulative"]).all()
        assert 0.5 * sizes["cumulative"].sum() < sizes[rule].sum() < sizes["cumulative"].sum()


@pytest.mark.parametrize("fusion", ["joint", "vote"])
def test_blank_atlas_subjects_are_left_out_and_named(run, atlas_2d, truth, tmp_path, fusion):
    atlas = shutil.copytree(atlas_2d, tmp_path / "atlas")
    for subject in ("phantom01", "phantom02", "phantom03"):
        for name in ("image.nii.gz", "labels.nii.gz"):
            path = atlas / "subjects" / subject / name
            sitk.WriteImage(sitk.ReadImage(path) * 0, path)
    assert dice(run({"fusion": fusion}, atlas), truth) > 0.85
    assert "left out" in (run.result.folder / "report.html").read_text(encoding="utf-8")


@pytest.fixture
def mixed_batch(scan, unseen_3d, tmp_path):
    folder = tmp_path / "scans"
    folder.mkdir()
    image = sitk.ReadImage(scan, sitk.sitkFloat32)
    shutil.copy(scan, folder / "good.nii.gz")
    shutil.copy(unseen_3d / "images" / f"{NAME}.nii.gz", folder / "solid.nii.gz")
    (folder / "broken.nii.gz").write_bytes(scan.read_bytes()[:900])
    clouds = sitk.GetImageFromArray(np.random.default_rng(0).random(image.GetSize()[::-1], np.float32))
    clouds.CopyInformation(image)
    sitk.WriteImage(sitk.SmoothingRecursiveGaussian(clouds, 5), folder / "other.nii.gz")
    sitk.WriteImage(image[:, :55], folder / "cropped.nii.gz")
    return folder


def test_bad_scans_are_named_and_do_not_stop_the_batch(mixed_batch, atlas_2d, truth, tmp_path):
    result = atlascore.segment([mixed_batch], atlas_2d, tmp_path / "out")
    assert sorted(result.failed) == ["broken", "solid"]
    assert "is 3D, and the atlas is 2D" in result.failed["solid"]
    assert sorted(result.flagged) == ["cropped", "other"]
    assert "fits the template poorly" in result.flagged["other"]
    assert "field of view" in result.flagged["cropped"]
    assert dice(voxels(result.folder / "good" / "labels.nii.gz"), truth) > 0.85
    assert "broken" in (result.folder / "report.html").read_text(encoding="utf-8")
    assert atlascore.segment([mixed_batch], atlas_2d, tmp_path / "out") == result


def test_the_exit_status_tells_of_a_bad_scan(mixed_batch, atlas_2d, tmp_path):
    def command(out, *names):
        scans = [str(mixed_batch / f"{name}.nii.gz") for name in names]
        words = ["segment", *scans, "--atlas", str(atlas_2d), "-o", str(tmp_path / out), "--fusion", "single"]
        return CliRunner().invoke(app, words)

    assert command("a", "good").exit_code == 0
    mixed = command("b", "good", "broken")
    assert mixed.exit_code == 2
    assert "broken was not segmented" in mixed.output
    assert (tmp_path / "b" / "good" / "labels.nii.gz").is_file()


def test_a_batch_with_no_readable_scan_leaves_nothing_behind(mixed_batch, atlas_2d, tmp_path):
    with pytest.raises(InputError, match=r"broken\.nii\.gz"):
        atlascore.segment(mixed_batch / "broken.nii.gz", atlas_2d, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_atlas_without_labels_is_refused(run, atlas_2d, tmp_path):
    atlas = shutil.copytree(atlas_2d, tmp_path / "atlas")
    manifest = json.loads((atlas / "atlas.json").read_text(encoding="utf-8"))
    manifest["subjects"] = [subject | {"labelled": False} for subject in manifest["subjects"]]
    (atlas / "atlas.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match=r"has no labels.*--labels"):
        run({}, atlas)


@pytest.mark.parametrize("fusion", ["joint", "single"])
def test_leave_one_out_never_sees_a_subjects_own_labels(atlas_2d, tmp_path, fusion):
    folder = shutil.copytree(atlas_2d, tmp_path / "atlas")
    path = folder / "subjects" / "phantom02" / "labels.nii.gz"
    own = voxels(path)
    sitk.WriteImage(sitk.ReadImage(path) * 0, path)
    config = Config(fusion=fusion, preset="fast")
    found = [leave_one_out(Atlas.open(a), MemoryRunner(), config)["phantom02"].load() for a in (atlas_2d, folder)]
    assert np.array_equal(found[0].voxels, found[1].voxels)
    assert 0.8 < dice(found[0].voxels[0], own) < 1


def test_a_stored_correction_is_applied_unless_the_setting_forbids_it(run, atlas_2d, truth, tmp_path):
    corrected = run({})
    report = (run.result.folder / "report.html").read_text(encoding="utf-8")
    assert report.index("merged by joint label fusion") < report.index("The fusion was corrected")
    plain = run({"segment.correction": False})
    assert dice(corrected, truth) > dice(plain, truth)
    assert {row["expected_dice"] for row in table(run.result.folder)} == {""}
    folder = shutil.copytree(atlas_2d, tmp_path / "atlas")
    (folder / "correction.npz").unlink()
    assert np.array_equal(run({}, folder), plain)


def test_the_expected_dice_is_near_the_true_one_and_in_the_report(run, truth):
    found, rows = run({}), table(run.result.folder)
    expected, real = np.transpose([(float(r["expected_dice"]), dice(found, truth, [int(r["label"])])) for r in rows])
    assert np.abs(expected - real).mean() < 0.03
    assert np.corrcoef(expected, real)[0, 1] > 0.5
    assert f"{rows[expected.argmin()]['name']} (0." in (run.result.folder / "report.html").read_text(encoding="utf-8")


def test_a_build_learns_from_as_many_scans_as_it_can_afford():
    crops, brains = [(60_000, 20_000)] * 100, [(4_000_000, 3_500_000)] * 15
    assert [subjects_to_learn_from(sizes, Config()) for sizes in (crops, crops[:3], crops[:2], brains)] == [40, 3, 0, 4]
    assert subjects_to_learn_from([(4_000_000, 100_000)] * 15, Config()) == 13
    assert subjects_to_learn_from(crops, Config(engine="affine")) == 0


@pytest.fixture(scope="module")
def information_atlas(cohort_2d, tmp_path_factory):
    config, out = Config(metric="mutual_information", preset="fast"), tmp_path_factory.mktemp("information") / "atlas"
    return atlascore.build(cohort_2d / "images", out, labels=cohort_2d / "labels", config=config)


@pytest.mark.parametrize(
    ("changes", "words"), [({}, "raise mutual information"), ({"metric": "correlation"}, "raise local correlation")]
)
def test_the_atlas_gives_the_metric_unless_one_is_named(run, information_atlas, truth, changes, words):
    assert dice(run(changes, information_atlas), truth) > 0.85
    assert words in (run.result.folder / "report.html").read_text(encoding="utf-8")
    assert not run.result.flagged


def test_leave_one_out_takes_the_atlass_metric_as_segment_does(information_atlas, tmp_path):
    def summary(name, **settings):
        config = Config(fusion="vote", **settings).updated({"evaluate.leave_one_out": True})
        return atlascore.evaluate(information_atlas, None, tmp_path / name, config=config).summary

    assert summary("own") == summary("same", metric="mutual_information") != summary("other", metric="correlation")


def test_subjects_added_by_another_metric_are_judged_by_the_atlass(information_atlas, unseen_2d, tmp_path):
    atlas = shutil.copytree(information_atlas, tmp_path / "atlas")
    atlascore.add(unseen_2d / "images", atlas, config=Config(metric="correlation"))
    added = [subject for subject in Atlas.open(atlas).subjects if subject.added]
    assert len(added) == 2
    assert all(subject.fit > 1 and not subject.flags for subject in added)  # No correlation exceeds 1.


def test_leave_one_out_goes_on_where_no_subject_can_be_registered(atlas_2d, monkeypatch):
    def fail(*_, **__):
        raise FloatingPointError

    monkeypatch.setattr("atlascore.segmentation.library.carry", fail)
    found = leave_one_out(Atlas.open(atlas_2d), MemoryRunner(), Config())
    assert [labels.load().counts() for labels in found.values()] == [{}] * 6
