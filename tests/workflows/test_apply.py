"""Images through `apply`, against ANTs' own results and SimpleITK's."""

from pathlib import Path

import nibabel
import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import Config, InputError
from tests.helpers import voxels

ANTS = Path(__file__).parents[1] / "io" / "ants"
AFFINE, WARP, INVERSE = (ANTS / name for name in ("0GenericAffine.mat", "1Warp.nii.gz", "1InverseWarp.nii.gz"))
FIXED, MOVING = ANTS / "fixed.nii.gz", ANTS / "moving.nii.gz"


@pytest.fixture
def move(tmp_path):
    def move(image, transform, like=None, ending=".nii.gz", labels=False, **settings):
        out, move.said = tmp_path / f"out{len(list(tmp_path.iterdir()))}{ending}", []
        config = Config().updated({f"apply.{key}": value for key, value in settings.items()})
        like = image if like is None else like
        return atlascore.apply(image, transform, like, out, labels=labels, config=config, progress=move.said.append)

    return move


def shift(*by):
    return sitk.TranslationTransform(len(by), by)


@pytest.mark.parametrize("rule", ["linear", "nearest", "cubic"])
def test_a_warp_and_an_affine_of_ants_give_its_own_result(move, rule):
    ours = voxels(move(MOVING, [WARP, AFFINE], FIXED, interpolation=rule, fill=0))
    np.testing.assert_allclose(ours, voxels(ANTS / f"{rule}.nii.gz"), atol=0.01)


def test_the_order_of_a_chain_matters_and_an_affine_is_inverted_as_ants_does(move):
    assert np.abs(voxels(move(MOVING, [AFFINE, WARP], FIXED)) - voxels(ANTS / "linear.nii.gz")).max() > 5
    back = move(FIXED, [f"[{AFFINE},1]", f"[ {INVERSE} , 0 ]"], MOVING)
    np.testing.assert_allclose(voxels(back), voxels(ANTS / "back.nii.gz"), atol=0.01)
    with pytest.raises(InputError, match="only an affine"):
        move(FIXED, f"[{WARP},1]")


def test_a_transform_file_is_read_whole_or_refused_in_one_message(move, tmp_path, capfd):
    sitk.WriteTransform(shift(1, 2, 3), tmp_path / "t.h5")
    sitk.WriteTransform(shift(1, 2, 3), tmp_path / "t.tfm")
    text = (tmp_path / "t.tfm").read_bytes()
    for name, content, cause in (
        ("cut.nii.gz", WARP.read_bytes()[:9000], "truncated"),
        ("cut.h5", (tmp_path / "t.h5").read_bytes()[:3000], "damaged"),
        ("two.tfm", text + text.partition(b"\n")[2], "lists 2 transforms"),
        ("slicer.tfm", text.replace(b"Translation", b"InverseBSpline"), "3D Slicer alone"),
    ):
        (tmp_path / name).write_bytes(content)
        with pytest.raises(InputError, match=cause):
            move(MOVING, tmp_path / name)
    assert capfd.readouterr().err == ""
    (tmp_path / "EDITED.TFM").write_bytes(b"\xef\xbb\xbf" + text.replace(b"\n", b"\r\n"))
    np.testing.assert_array_equal(voxels(move(MOVING, tmp_path / "EDITED.TFM")), voxels(move(MOVING, shift(1, 2, 3))))


def test_a_plain_matrix_is_read_only_with_its_convention(move, tmp_path):
    matrix = np.array([[1, 0.1, 0.05, 3], [-0.1, 1, 0.2, -2], [0.1, 0, 1, 1], [0, 0, 0, 1]])
    expected = voxels(move(MOVING, sitk.AffineTransform(matrix[:3, :3].ravel().tolist(), matrix[:3, 3].tolist())))
    flip, file = np.diag([-1, -1, 1, 1]), tmp_path / "flirt.mat"
    for words, stored in {"lps": matrix, "ras": flip @ matrix @ flip, "lps,1": np.linalg.inv(matrix)}.items():
        np.savetxt(file, stored)
        np.testing.assert_allclose(voxels(move(MOVING, f"[{file},{words}]")), expected, atol=0.01)
    for name in (file, f"[{file},1]", f"[{file},fsl]"):
        with pytest.raises(InputError, match=r"plain 4 x 4 matrix.*FLIRT"):
            move(MOVING, name)
    with pytest.raises(InputError, match="convention of its own"):
        move(MOVING, f"[{AFFINE},ras]")
    np.savetxt(file, np.diag([1, 1, 0, 1]))
    with pytest.raises(InputError, match="singular"):
        move(MOVING, f"[{file},lps]")


@pytest.mark.parametrize(
    ("shape", "intent", "name", "cause"),
    [
        ((3,), 2006, "", "is an FSL field"),
        ((3,), 0, "", "laid out as an FSL field"),
        ((1, 3), 1007, "NREG_TRANS", "NiftyReg"),
        ((1, 3), 0, "", "does not say"),
    ],
)
def test_the_fields_of_other_conventions_are_refused_by_name(move, shape, intent, name, cause):
    field = nibabel.Nifti1Image(np.ones((5, 6, 7, *shape), "f4"), np.eye(4))
    field.header["intent_code"], field.header["intent_name"] = intent, name
    with pytest.raises(InputError, match=cause):
        move(MOVING, field)


@pytest.mark.parametrize("rule", ["linear", "nearest", "cubic"])
@pytest.mark.parametrize("spread", [1, 400, 2000])
def test_a_signed_map_gains_no_findings_where_it_says_nothing(move, rule, spread):
    values = np.random.default_rng(0).normal(0, spread, (12, 13, 14)).astype("f4")
    values[3:6, 3:6, 7:9] = np.nan
    for fill, expected in (("auto", 0), ("nan", np.nan), (float("nan"), np.nan), ("-7", -7)):
        moved = voxels(
            move(sitk.GetImageFromArray(values), shift(5, 0, 0), ending=".nrrd", interpolation=rule, fill=fill)
        )
        np.testing.assert_array_equal(moved[..., 9:], expected)
        np.testing.assert_allclose(moved[..., :9], np.nan_to_num(values, nan=expected)[..., 5:], atol=1e-4 * spread)
        assert any("18 voxels" in event.message for event in move.said)


@pytest.mark.parametrize(
    ("background", "tissue", "padding", "expected"), [(-1000, 40, -3024, -1024), (-1.3, 1, -1.3, -1.3)]
)
def test_a_ct_is_filled_with_air_and_a_normalised_scan_with_its_background(move, background, tissue, padding, expected):
    values = np.full((12, 13, 14), background, "f4")
    values[3:9, 3:9, 3:9], values[:, :2] = tissue, padding
    np.testing.assert_allclose(voxels(move(sitk.GetImageFromArray(values), shift(5, 0, 0)))[..., 9:], expected)


@pytest.mark.parametrize("ending", [".nii.gz", ".nrrd", ".mha", ".mgz"])
def test_every_volume_of_a_series_is_moved_and_keeps_its_timing(move, ending):
    single = nibabel.load(MOVING)
    series = nibabel.Nifti1Image(single.get_fdata()[..., None] * [1, 2, 3], single.affine)
    series.header.set_xyzt_units("mm", "sec")
    series.header["pixdim"][4] = 2.5
    like = nibabel.concat_images([nibabel.load(FIXED)] * 2)
    written = move(series, [WARP, AFFINE], like, ending)
    result = nibabel.load(move(written, shift(0, 0, 0)))
    expected = nibabel.load(ANTS / "linear.nii.gz")
    np.testing.assert_allclose(result.get_fdata(), expected.get_fdata()[..., None] * [1, 2, 3], atol=0.05)
    np.testing.assert_allclose(result.affine, expected.affine, atol=1e-4)
    step = result.header["pixdim"][4], result.header.get_xyzt_units()[1]
    assert step == {".nii.gz": (2.5, "sec"), ".mgz": (2500, "msec")}.get(ending, (2.5, "unknown"))


@pytest.mark.parametrize(("colours", "ending"), [(3, ".png"), (4, ".png"), (3, ".tif"), (3, ".nii.gz"), (3, ".nrrd")])
def test_a_colour_picture_stays_in_colour(move, tmp_path, colours, ending):
    pixels = np.random.default_rng(0).integers(0, 256, (9, 11, colours), np.uint8)
    PIL.Image.fromarray(pixels).save(tmp_path / "photo.png")
    written = move(tmp_path / "photo.png", shift(2, 0), ending=ending, interpolation="cubic", fill=255)
    result = np.array(PIL.Image.open(move(written, shift(0, 0), ending=".png")))
    np.testing.assert_array_equal(result, np.pad(pixels[:, 2:], [(0, 0), (0, 2), (0, 0)], constant_values=255))


def test_nearest_keeps_values_that_float32_cannot_hold(move):
    values = np.random.default_rng(0).integers(2**30, 2**31, (4, 5, 6), np.int32)
    moved = voxels(move(sitk.GetImageFromArray(values), shift(0.3, 0, 0), interpolation="nearest"))
    assert moved.dtype == np.int32
    np.testing.assert_array_equal(moved, values)


def test_the_readers_notes_are_passed_on_and_a_miss_is_a_warning(move):
    image = nibabel.Nifti1Image(np.ones((4, 5, 6), "f4"), np.eye(4))
    image.header.set_xyzt_units("micron")
    move(image, shift(50, 0, 0), FIXED)
    said = {event.kind: event.message for event in move.said if "Compiling" not in event.message}
    assert "micrometres" in said["note"]
    assert "Nothing of <image> lands" in said["warning"]


def test_a_segmentation_keeps_its_names(move):
    labels = sitk.Cast(sitk.ReadImage(MOVING) > 100, sitk.sitkUInt8) * 7
    for key, value in {"ID": "a", "Name": "Liver", "LabelValue": "7", "Layer": "0"}.items():
        labels.SetMetaData(f"Segment0_{key}", value)
    moved = sitk.ReadImage(move(labels, [WARP, AFFINE], FIXED, ".seg.nrrd", labels=True, interpolation="nearest"))
    assert moved.GetMetaData("Segment0_Name") == "Liver"
    np.testing.assert_array_equal(sitk.GetArrayFromImage(moved), 7 * (voxels(ANTS / "nearest.nii.gz") > 100))
