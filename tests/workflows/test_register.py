"""`register` from a user's start, and what it says."""

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import Config, InputError
from atlascore.geometry import Image, LabelMap
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.pose import about, fitted_to_points
from atlascore.io.images.volumes import read_image, write_image
from atlascore.io.transforms.hdf5 import read_transform
from tests.helpers import turn, voxel_centres
from tests.situations import agreement, head

FIXED, MOVING = head(0, 96, 2), head(1, 96, 2)
HALF_TURN = MOVING.with_header(axes=turn(180, 2) @ MOVING.image.grid.axes)
NO_SEARCH = Config().updated({"affine.search": "none"})


def run(folder, fixed=FIXED, moving=MOVING, name="out", **options):
    events = []
    files = fixed.saved(folder / f"{name}_fixed.nrrd"), moving.saved(folder / f"{name}_moving.nrrd")
    out = atlascore.register(*files, folder / name, progress=events.append, **options)
    said = {kind: " ".join(e.message for e in events if e.kind == kind) for kind in ("warning", "note", "progress")}
    return agreement(fixed, moving, read_transform(out / "to_fixed.h5")), said


def landmarks(path, moving, values=(4, 43, 10, 49, 11), header="fixed_x,fixed_y,moving_x,moving_y"):
    rows = [[voxel_centres(s.labels.grid, s.labels.voxels == n).mean(0)[:2] for s in (FIXED, moving)] for n in values]
    np.savetxt(path, np.reshape(rows, (-1, 4)), delimiter=",", header=header, comments="")
    return path


def test_a_sound_pair_gets_no_warning_but_its_memory_and_progress(tmp_path):
    score, said = run(tmp_path)
    assert score > 0.75
    assert said["warning"] == ""
    assert "of memory" in said["note"]
    assert all(stage in said["progress"] for stage in ("Placing", "Registering", "Saving"))


def test_a_half_turn_is_aligned_with_a_warning_in_the_report(tmp_path):
    score, said = run(tmp_path, moving=HALF_TURN)
    assert score > 0.75
    assert "left and right" in said["warning"]
    assert "left and right" in (tmp_path / "out/report.html").read_text(encoding="utf-8")


def test_landmarks_mend_what_no_search_finds_and_end_the_warning(tmp_path):
    score, said = run(tmp_path, moving=HALF_TURN, name="lost", config=NO_SEARCH)
    assert score < 0.3
    assert said["warning"]
    score, said = run(tmp_path, moving=HALF_TURN, config=NO_SEARCH, initial=landmarks(tmp_path / "l.csv", HALF_TURN))
    assert score > 0.75
    assert said["warning"] == ""


@pytest.mark.parametrize("engine", ["diffeo", "rigid", "demons"])
def test_an_earlier_result_serves_as_a_start(tmp_path, engine):
    run(tmp_path, moving=HALF_TURN, name="first")
    config = NO_SEARCH.updated({"engine": engine})
    score = run(tmp_path, moving=HALF_TURN, config=config, initial=tmp_path / "first/to_fixed.h5")[0]
    assert score > run(tmp_path, name="tidy", config=config)[0] - 0.03


def test_a_wrong_start_is_followed_and_called_wrong(tmp_path):
    sitk.WriteTransform(sitk.Euler2DTransform((0, 0), np.pi), tmp_path / "start.tfm")
    score, said = run(tmp_path, initial=tmp_path / "start.tfm")
    assert score < 0.3
    assert "Leave out --initial" in said["warning"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,y\n1,2\n", "fixed_x"),
        ("fixed_x,fixed_y,moving_x,moving_y\n", "no landmarks"),
        ("name,fixed_x,fixed_y,moving_x,moving_y\na,1,2,3,4\nb,2,1,4,3\nTotal,3,3,7,7\n", "line 4, is the sum"),
        ("fixed_x,fixed_y,moving_x,moving_y\n1,2,three,4\n", "line 2: 'three'"),
        ("fixed_x,fixed_y,moving_x,moving_y\n1,2,3,4\n1,2,900,4\n", "line 3: the moving point lies outside"),
    ],
)
def test_a_bad_table_of_landmarks_is_refused_and_leaves_nothing(tmp_path, text, cause):
    (tmp_path / "l.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        run(tmp_path, initial=tmp_path / "l.csv")
    assert not (tmp_path / "out").exists()


def test_a_start_that_misses_the_moving_scan_is_refused(tmp_path):
    sitk.WriteTransform(sitk.TranslationTransform(2, (900, 0)), tmp_path / "start.tfm")
    with pytest.raises(InputError, match="wholly outside"):
        run(tmp_path, initial=tmp_path / "start.tfm")


@pytest.mark.parametrize("ndim", [2, 3])
def test_points_give_back_the_similarity_that_moved_them(ndim):
    points = np.random.default_rng(0).normal(size=(5, 3)) * [1, 1, ndim == 3]
    truth = about(turn(130, ndim) * [1.3, 1.3, 1.3 if ndim == 3 else 1], np.zeros(3), np.array([4.0, -2, 0]))
    np.testing.assert_allclose(
        fitted_to_points(points, apply_matrix(truth, points), ndim, scaling=True), truth, atol=1e-9
    )
    shift = fitted_to_points(points[:1], points[1:2], ndim, scaling=True)
    np.testing.assert_allclose(shift, about(np.eye(3), points[0], points[1]))


def test_a_lesion_given_as_the_mask_is_pointed_out(tmp_path):
    write_image(LabelMap(FIXED.labels.grid, FIXED.labels.voxels == 10), tmp_path / "mask.nrrd")
    assert "A mask marks what counts" in run(tmp_path, fixed_mask=tmp_path / "mask.nrrd")[1]["warning"]


def test_the_warped_scan_keeps_the_background_of_its_file(tmp_path):
    voxels, inside = MOVING.image.voxels, MOVING.image.voxels > 0
    score, _ = run(tmp_path, moving=MOVING.showing((voxels - voxels[inside].mean()) / voxels[inside].std() * inside))
    warped = read_image(tmp_path / "out/warped.nii.gz").voxels
    assert score > 0.75
    assert np.median(warped[FIXED.image.voxels == 0]) == 0 > warped.min()


@pytest.mark.parametrize(
    ("spoilt", "cause"),
    [
        (
            MOVING.showing(Image(MOVING.image.grid, np.random.default_rng(0).random((96, 84))).smoothed(4).voxels),
            "match poorly",
        ),
        (MOVING.with_header(spacing=MOVING.image.grid.spacing * [1, 1, 1.9]), "spacing"),
    ],
    ids=["something else", "wrong spacing"],
)
def test_a_spoilt_scan_gets_a_warning_that_names_the_cause(tmp_path, spoilt, cause):
    assert cause in run(tmp_path, moving=spoilt)[1]["warning"]
