import json
import subprocess
import sys

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import Config, InputError
from atlascore.geometry import Grid, LabelMap
from atlascore.io.images.volumes import write_image
from atlascore.phantom import phantom
from tests.helpers import rows_of

GRID = Grid.upright((8, 10, 20), (2.0, 1.0, 0.5), (4, -7, 9))


def bars(shift=0, grid=GRID):
    """Label 1 is ten voxels long and moves; label 2 stays."""
    voxels = np.zeros(grid.shape, int)
    voxels[:, 1:4, 2 + shift : 12 + shift], voxels[:, 6:9, 3:8] = 1, 2
    return LabelMap(grid, voxels)


def write(folder, files):
    for name, labels in files.items():
        write_image(labels, folder / name)


def test_the_command_scores_a_segment_folder_against_files_of_the_same_names(tmp_path):
    write(tmp_path / "found", {"a/labels.nii.gz": bars(2), "b/labels.nii.gz": bars(0)})
    write(tmp_path / "truth", {"a.nii.gz": bars(), "b_seg.nrrd": bars()})
    (tmp_path / "truth" / "label_names.csv").write_text("label,name\n1,<Long>\n2,Short\n")
    command = [sys.executable, "-m", "atlascore_cli", "evaluate", "found", "truth", "-o", "out", "--progress", "none"]
    shown = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout

    assert shown.split()[:2] == ["dice", "0.95"]
    assert json.loads((tmp_path / "out/summary.json").read_text())["dice"] == pytest.approx(0.95)
    scores = rows_of(tmp_path / "out/scores.csv")
    assert [(row["subject"], row["name"], row["dice"], row["hausdorff_95_mm"]) for row in scores] == [
        ("a", "<Long>", "0.8", "1"),
        ("a", "Short", "1", "0"),
        ("b", "<Long>", "1", "0"),
        ("b", "Short", "1", "0"),
    ]
    assert [row["dice"] for row in rows_of(tmp_path / "out/structures.csv")] == ["0.9", "1"]
    assert [(row["subject"], row["dice"]) for row in rows_of(tmp_path / "out/subjects.csv")] == [
        ("a", "0.9"),
        ("b", "1"),
    ]
    assert "&lt;Long&gt;" in (tmp_path / "out/report.html").read_text("utf-8")


def test_two_files_are_a_pair_whatever_their_names_and_orientations(tmp_path):
    write(tmp_path, {"mine.nii.gz": bars(5), "plain.mha": bars()})
    sitk.WriteImage(sitk.DICOMOrient(sitk.ReadImage(tmp_path / "plain.mha"), "SAR"), tmp_path / "theirs.nrrd")
    arguments = tmp_path / "mine.nii.gz", tmp_path / "theirs.nrrd", tmp_path / "out"
    result = atlascore.evaluate(*arguments)
    assert result.summary["dice"] == pytest.approx(0.75)
    assert atlascore.evaluate(*arguments) == result


@pytest.mark.parametrize(("found", "truth"), [("a.png", "b.nii.gz"), ("a.nii.gz", "b.png")])
def test_a_picture_takes_its_pixel_size_from_the_other_file(tmp_path, found, truth):
    for name, shift in ((found, 4), (truth, 0)):
        write(tmp_path, {name: bars(shift, Grid.upright((10, 20), 1.0 if name.endswith("png") else 0.25))})
    config = Config().updated({"evaluate.labels": [1]})
    result = atlascore.evaluate(tmp_path / found, tmp_path / truth, tmp_path / "out", config=config)
    assert result.summary["hausdorff_95_mm"] == pytest.approx(1.0)


def segmentation(path, labels, names):
    """Write what Slicer does: a .seg.nrrd that is cropped to its content."""
    from atlascore.geometry.image import bounding_box
    from atlascore.geometry.itk import to_itk

    image = to_itk(labels.cropped(bounding_box(labels.voxels > 0)))
    for index, name in enumerate(names):
        for key, value in {"ID": name, "Name": name, "LabelValue": str(index + 1), "Layer": "0"}.items():
            image.SetMetaData(f"Segment{index}_{key}", value)
    sitk.WriteImage(image, path)
    return path


def test_two_segmentations_that_slicer_cropped_differently_are_compared(tmp_path):
    found = segmentation(tmp_path / "a.seg.nrrd", bars(5), ["long", "short"])
    truth = segmentation(tmp_path / "b.seg.nrrd", bars(), ["long", "short"])
    assert atlascore.evaluate(found, truth, tmp_path / "out").summary["dice"] == pytest.approx(0.75)
    assert [row["name"] for row in rows_of(tmp_path / "out/scores.csv")] == ["long", "short"]


def test_segmentations_that_number_their_structures_differently_are_refused(tmp_path):
    found = segmentation(tmp_path / "a.seg.nrrd", bars(), ["long", "short"])
    truth = segmentation(tmp_path / "b.seg.nrrd", bars(), ["short", "long"])
    with pytest.raises(InputError, match=r"long is label 1 in .* but 2 in"):
        atlascore.evaluate(found, truth, tmp_path / "out")


def test_left_over_subjects_missing_labels_and_poor_subjects_are_named(tmp_path):
    one = LabelMap(GRID, bars().voxels * (bars().voxels == 1))
    empty = LabelMap(GRID, np.zeros(GRID.shape, int))
    write(tmp_path / "found", {"a.nii": one, "b.nii": one, "c.nii": empty, "stray.nii": one})
    write(tmp_path / "truth", {f"{name}.nii": bars() for name in ("a", "b", "c", "forgotten")})
    events = []
    result = atlascore.evaluate(tmp_path / "found", tmp_path / "truth", tmp_path / "out", progress=events.append)
    assert result.summary["dice"] == pytest.approx(1 / 3)
    for text in (
        " ".join(e.message for e in events if e.kind == "warning"),
        (result.folder / "report.html").read_text(),
    ):
        for words in ("true labels: stray", "found labels: forgotten", "never found: 2", "c has a mean Dice of 0.00"):
            assert words in text


def test_labels_that_no_map_has_give_no_figures_and_a_warning(tmp_path):
    write(tmp_path / "maps", {"a.nii": bars()})
    events, config = [], Config().updated({"evaluate.labels": [7]})
    result = atlascore.evaluate(
        tmp_path / "maps", tmp_path / "maps", tmp_path / "out", config=config, progress=events.append
    )
    assert set(result.summary.values()) == {None}
    assert any("evaluate.labels: 7" in event.message for event in events)


def test_every_bad_pair_is_named_at_once_and_nothing_is_left_behind(tmp_path):
    moved = Grid.upright(GRID.shape, GRID.spacing, GRID.origin + np.array([0, 3, 0]))
    write(tmp_path / "found", {"off.nii": bars(grid=moved), "scan.nii": phantom(0, size=24)[0], "void.nii": bars()})
    write(tmp_path / "truth", {"off.nii": bars(), "scan.nii": phantom(0, size=24)[1], "torn.nii": bars()})
    write(tmp_path / "truth", {"void.nii": LabelMap(GRID, np.zeros(GRID.shape, int))})
    (tmp_path / "found/torn.nii").write_bytes(b"not an image")
    with pytest.raises(
        InputError, match=r"(?s)off: .*differ by 3 mm.*scan: .*looks like a scan.*torn: .*void: .*empty"
    ):
        atlascore.evaluate(tmp_path / "found", tmp_path / "truth", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("found", "truth", "more", "message"),
    [
        ("nowhere", "truth", {}, "nowhere does not exist"),
        ("found", "nowhere", {}, "nowhere does not exist"),
        ("found", None, {}, "Give the true labels"),
        ("found", "truth", {}, "the first has a and the second b"),
        ("twice", "truth", {}, "both labels of b"),
        ("found", "found", {"fixed_labels": "x.nii"}, "no folder that register wrote"),
        ("found", "found", {"config": Config().updated({"evaluate.leave_one_out": True})}, "needs an atlas"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(tmp_path, found, truth, more, message):
    write(tmp_path, dict.fromkeys(["found/a.nii", "truth/b.nii", "twice/b.nii", "twice/b.nrrd"], bars()))
    with pytest.raises(InputError, match=message):
        atlascore.evaluate(tmp_path / found, truth and tmp_path / truth, tmp_path / "out", **more)
