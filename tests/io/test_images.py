import gzip
import subprocess
import sys
import tracemalloc

import nibabel
import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk
from scipy.spatial.transform import Rotation

from atlascore import InputError
from atlascore.config.input import InputSettings
from atlascore.geometry import Grid, Image, LabelMap, resample_labels
from atlascore.geometry.itk import from_itk, to_itk
from atlascore.io.cohorts.finding import Source, read_source
from atlascore.io.images.volumes import read_image, read_labels, write_image
from tests.io.dicom_series import OBLIQUE, grid_points, noise

VOXELS = noise(shape=(6, 7, 8))
AFFINE = nibabel.affines.from_matvec(OBLIQUE * [0.8, -1.1, 2.0], [10, -20, 35])
SHIFTED = nibabel.affines.from_matvec(np.eye(3), [12, 0, 0]) @ AFFINE
SKEWED = AFFINE @ [[1, 0, 0, 0], [0, 1, 0.5, 0], [0, 0, 1, 0], [0, 0, 0, 1]]


def nifti(path, voxels=VOXELS, sform=(AFFINE, 1), qform=(AFFINE, 1), kind=nibabel.Nifti1Image, units="mm"):
    image = kind(voxels.T, None)
    image.set_sform(*sform)
    image.set_qform(*qform)
    image.header.set_xyzt_units(units)
    image.to_filename(path)
    return path


def lps_points(affine, shape=VOXELS.shape):
    return nibabel.affines.apply_affine(affine, np.moveaxis(np.indices(shape)[::-1], 0, -1)) * [-1, -1, 1]


def assert_same(image, voxels, points):
    np.testing.assert_array_equal(image.voxels, voxels)
    np.testing.assert_allclose(grid_points(image.grid), points, atol=2e-3)


def scan(path, labels=None, **settings):
    return read_source(Source("s", path, labels), InputSettings(**settings))


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("name", ["a.nii.gz", "a.nii", "a.nrrd", "a.mha"])
def test_any_grid_goes_to_and_from_simpleitk_unchanged(tmp_path, seed, name):
    random = np.random.default_rng(seed)
    turn = Rotation.random(random_state=seed).as_matrix() if seed % 2 else np.eye(3)[random.permutation(3)]
    grid = Grid(VOXELS.shape, random.uniform(0.1, 4, 3), random.normal(0, 99, 3), turn * random.choice([-1, 1], 3))
    write_image(Image(grid, VOXELS), tmp_path / name)
    assert_same(from_itk(sitk.ReadImage(tmp_path / name)), VOXELS, grid_points(grid))
    if ".nii" in name:
        np.testing.assert_allclose(lps_points(nibabel.load(tmp_path / name).get_qform()), grid_points(grid), atol=0.02)
    sitk.WriteImage(to_itk(Image(grid, VOXELS)), tmp_path / name)
    assert_same(read_image(tmp_path / name), VOXELS, grid_points(grid))


@pytest.mark.parametrize("direction", [(1, 0, 0, 1), (-1, 0, 0, 1), (0, 1, 1, 0), (0.6, -0.8, 0.8, 0.6)])
@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd"])
def test_2d_images_keep_the_geometry_that_simpleitk_sees(tmp_path, direction, name):
    original = sitk.GetImageFromArray(VOXELS[0])
    original.SetDirection(direction), original.SetSpacing((0.5, 2)), original.SetOrigin((3, -9))
    sitk.WriteImage(original, tmp_path / name)
    write_image(read_image(tmp_path / name), tmp_path / "b.nii.gz")
    assert_same(from_itk(sitk.ReadImage(tmp_path / "b.nii.gz")), VOXELS[:1], grid_points(from_itk(original).grid))


@pytest.mark.parametrize("sform_code", [0, 1, 2, 4])
@pytest.mark.parametrize("qform_code", [0, 1, 2])
@pytest.mark.parametrize("units", ["mm", "meter", "micron"])
def test_every_pair_of_forms_in_every_unit_is_placed_as_simpleitk_places_it(tmp_path, sform_code, qform_code, units):
    path = nifti(tmp_path / "a.nii", sform=(SHIFTED, sform_code), qform=(AFFINE, qform_code), units=units)
    assert read_image(path).grid.same_as(from_itk(sitk.ReadImage(path)).grid)


def test_a_lone_qform_places_the_image(tmp_path):
    assert_same(read_image(nifti(tmp_path / "a.nii", sform=(None, 0))), VOXELS, lps_points(AFFINE))


def test_disagreeing_forms_are_noted_and_a_setting_chooses(tmp_path):
    path = nifti(tmp_path / "a.nii", sform=(SHIFTED, 2))
    assert "disagree by up to 12 mm" in scan(path).notes[0]
    assert_same(scan(path, nifti_form="sform").image, VOXELS, lps_points(SHIFTED))
    assert_same(scan(path, nifti_form="qform").image, VOXELS, lps_points(AFFINE))


def test_micrometres_become_millimetres(tmp_path):
    microns = np.diag([1e3, 1e3, 1e3, 1]) @ AFFINE
    found = scan(nifti(tmp_path / "a.nii", sform=(microns, 1), qform=(microns, 1), units="micron"))
    assert_same(found.image, VOXELS, lps_points(AFFINE))
    assert "micrometres" in found.notes[0]


def test_a_skewed_sform_is_resampled_with_its_labels_and_they_can_go_back(tmp_path):
    def ramp(points):
        return points @ [3.0, -2, 1]

    shape, forms = (12, 16, 10), {"sform": (SKEWED, 2), "qform": (None, 0)}
    labels = np.zeros(shape, np.uint8)
    labels[3:9, 4:12, 2:8] = 7
    image_file = nifti(tmp_path / "a.nii", ramp(lps_points(SKEWED, shape)), **forms)
    found = scan(image_file, nifti(tmp_path / "b.nii", labels, **forms))
    grid, inside = found.image.grid, found.labels.voxels == 7
    np.testing.assert_allclose(grid.axes.T @ grid.axes, np.eye(3), atol=1e-6)
    np.testing.assert_allclose(found.image.voxels[inside], ramp(grid_points(grid))[inside], atol=1e-2)
    assert inside.sum() == pytest.approx(288, rel=0.08)
    assert "skewed by 15.4 degrees" in found.notes[0]
    write_image(resample_labels(found.labels, found.skewed_grid), tmp_path / "back.nii")
    back = nibabel.load(tmp_path / "back.nii")
    np.testing.assert_allclose(back.affine, SKEWED, atol=1e-4)
    assert (labels == back.get_fdata().T).mean() > 0.96


def test_scale_factors_are_applied(tmp_path):
    image = nibabel.Nifti1Image(VOXELS.T.astype(np.int16), AFFINE)
    image.header.set_slope_inter(0.25, -1000)
    image.to_filename(tmp_path / "a.nii.gz")
    np.testing.assert_array_equal(read_image(tmp_path / "a.nii.gz").voxels, VOXELS * 0.25 - 1000)


def test_nifti2_big_endian_and_a_misleading_name_are_read(tmp_path):
    nibabel.Nifti1Image(VOXELS.T, AFFINE, nibabel.Nifti1Header(endianness=">")).to_filename(tmp_path / "big.nii")
    nifti(tmp_path / "a.nii", kind=nibabel.Nifti2Image).rename(tmp_path / "two.NII.GZ")
    for name in ("big.nii", "two.NII.GZ"):
        assert_same(read_image(tmp_path / name), VOXELS, lps_points(AFFINE))


def test_a_trailing_axis_of_length_one_is_dropped(tmp_path):
    assert_same(read_image(nifti(tmp_path / "a.nii", VOXELS[None])), VOXELS, lps_points(AFFINE))


@pytest.mark.parametrize("axis", range(3))
def test_a_single_slice_on_any_axis_is_a_2d_image_with_its_spacings(tmp_path, axis):
    image = read_image(nifti(tmp_path / "a.nii", VOXELS.take([0], axis)))
    np.testing.assert_array_equal(image.voxels[0], VOXELS.take(0, axis))
    np.testing.assert_allclose(image.grid.spacing[1:], np.delete([2.0, 1.1, 0.8], axis), rtol=1e-5)
    np.testing.assert_allclose(grid_points(image.grid)[..., 2], 0, atol=1e-9)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd"])
def test_a_4d_file_needs_a_choice_of_volume(tmp_path, name):
    sitk.WriteImage(sitk.GetImageFromArray(np.stack([noise(1, VOXELS.shape), VOXELS]), isVector=False), tmp_path / name)
    with pytest.raises(InputError, match=r"2 volumes.*input\.channel"):
        read_image(tmp_path / name)
    np.testing.assert_array_equal(scan(tmp_path / name, channel=1).image.voxels, VOXELS)


def test_nan_voxels_become_the_lowest_value_with_a_note(tmp_path):
    voxels = VOXELS.astype(np.float32) - 500
    voxels[0, 0, :3] = np.nan, np.inf, -np.inf
    found = scan(nifti(tmp_path / "a.nii", voxels))
    assert (found.image.voxels[0, 0, :3] == voxels[np.isfinite(voxels)].min()).all()
    assert found.notes[0].startswith("3 voxels of a.nii are NaN or infinite")


def test_mgz_is_read_and_written_in_scanner_space(tmp_path):
    nibabel.MGHImage(VOXELS.T.astype(np.int16), AFFINE).to_filename(tmp_path / "a.mgz")
    assert_same(read_image(tmp_path / "a.mgz"), VOXELS, lps_points(AFFINE))
    write_image(read_labels(tmp_path / "a.mgz"), tmp_path / "b.mgz")
    np.testing.assert_allclose(nibabel.load(tmp_path / "b.mgz").affine, AFFINE, atol=1e-4)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
@pytest.mark.parametrize("mode", ["I;16", "RGB", "RGBA", "LA"])
def test_grey_pictures_keep_their_values_however_they_are_stored(tmp_path, name, mode):
    pixels = VOXELS[0] * 20 if mode == "I;16" else VOXELS[0].astype(np.uint8)
    PIL.Image.fromarray(pixels).convert(mode).save(tmp_path / name)
    found = scan(tmp_path / name)
    np.testing.assert_array_equal(found.image.voxels[0], pixels)
    assert found.notes == []


def test_a_colour_picture_becomes_grey_with_a_note(tmp_path):
    PIL.Image.fromarray(np.array([[[255, 0, 0], [9, 9, 9]]] * 2, np.uint8)).save(tmp_path / "a.png")
    found = scan(tmp_path / "a.png")
    np.testing.assert_allclose(found.image.voxels[0, 0], [0.2125 * 255, 9], atol=1e-3)
    assert "grey" in found.notes[0]


@pytest.mark.parametrize("top", [200, 60000, 2**31 + 5])
def test_label_values_survive_writing(tmp_path, top):
    labels = np.where(VOXELS > 1500, top, 0)
    write_image(LabelMap(Grid.upright(VOXELS.shape), labels), tmp_path / "a.nii.gz")
    np.testing.assert_array_equal(sitk.GetArrayFromImage(sitk.ReadImage(tmp_path / "a.nii.gz")), labels)
    np.testing.assert_array_equal(read_labels(tmp_path / "a.nii.gz").voxels, labels)


def test_the_gzip_header_has_no_name_or_time_so_equal_images_give_equal_bytes(tmp_path):
    for name in ("a.nii.gz", "b.nii.gz"):
        write_image(Image(Grid.upright(VOXELS.shape), VOXELS), tmp_path / name)
    content = (tmp_path / "a.nii.gz").read_bytes()
    assert content == (tmp_path / "b.nii.gz").read_bytes()
    assert content[3:8] == bytes(5)


@pytest.mark.parametrize(("name", "cause"), [("a.jpg", "no format"), ("a.png", "cannot hold a 3D")])
def test_a_format_that_cannot_hold_the_image_is_refused_and_leaves_no_file(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        write_image(Image(Grid.upright(VOXELS.shape), VOXELS), tmp_path / name)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nii", "a.nrrd", "a.mha", "a.mgz", "a.png", "a.tif"])
@pytest.mark.parametrize(("share", "cause"), [(0.7, "truncated"), (0.005, "truncated"), (0, "is empty")])
def test_a_truncated_or_empty_file_is_named_and_nothing_else_is_printed(tmp_path, capfd, name, share, cause):
    write_image(Image(Grid.upright((60, 70)), noise(shape=(60, 70))), path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match=f"{name} .*{cause}"):
        read_image(path)
    assert capfd.readouterr().err == "" or name == "a.mha"  # ITK's MetaImage reader cannot be kept quiet.


def test_a_flipped_bit_in_a_compressed_file_is_found(tmp_path):
    content = bytearray(gzip.compress(nifti(tmp_path / "a.nii").read_bytes(), 0))
    content[-20] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(content)
    with pytest.raises(InputError, match="checksum"):
        read_image(tmp_path / "a.nii.gz")


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr", "a.mha", "a.mhd", "a.mgz"])
def test_no_flipped_bit_changes_compressed_voxels_without_an_error(tmp_path, name):
    path, voxels = tmp_path / name, noise(high=4).astype(np.uint8)
    if name == "a.mgz":
        nibabel.MGHImage(voxels.T, AFFINE).to_filename(path)
    else:
        sitk.WriteImage(sitk.GetImageFromArray(voxels), path, useCompression=True)
    assert np.array_equal(read_image(path).voxels, voxels)
    data = next((file for file in tmp_path.iterdir() if file != path), path)
    content, refused = data.read_bytes(), 0
    for at in range(len(content) - 150, len(content), 5):
        data.write_bytes(content[:at] + bytes([content[at] ^ 16]) + content[at + 1 :])
        try:
            assert np.array_equal(read_image(path).voxels, voxels)
        except InputError:
            refused += 1
    assert refused > 20


def test_a_large_file_that_compresses_well_passes_its_checksum(tmp_path):
    voxels = np.zeros((40, 300, 300), np.uint16)
    voxels[:10] = noise(shape=(10, 300, 300))
    for name in ("a.nrrd", "a.mha"):
        sitk.WriteImage(sitk.GetImageFromArray(voxels), tmp_path / name, useCompression=True, compressionLevel=1)
        assert np.array_equal(read_image(tmp_path / name).voxels, voxels)


def test_missing_blank_and_foreign_files_are_named(tmp_path):
    nifti(tmp_path / "blank.nii", 0 * VOXELS)
    nifti(tmp_path / "nan.nii", np.nan * VOXELS)
    for name in ("text.nii", "text.docx"):
        (tmp_path / name).write_text("Dear colleague, " * 40)
    causes = {
        "gone.nii": "does not exist",
        "gone": "does not exist",
        "blank.nii": "is empty: every voxel is 0",
        "nan.nii": "is empty",
        "text.nii": "is not a NIfTI file",
        "text.docx": "is not DICOM",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=f"{name} {cause}"):
            scan(tmp_path / name)


@pytest.mark.parametrize(("side", "cause"), [(30000, "more than the limit"), (1200, "too small")])
def test_a_nifti_header_that_claims_too_much_is_refused_without_allocating(tmp_path, side, cause):
    content = bytearray(nifti(tmp_path / "a.nii").read_bytes())
    content[42:48] = np.full(3, side, "<i2").tobytes()
    (tmp_path / "a.nii.gz").write_bytes(gzip.compress(content))
    tracemalloc.start()
    with pytest.raises(InputError, match=cause):
        read_image(tmp_path / "a.nii.gz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e7


def test_other_headers_that_claim_too_much_are_refused(tmp_path):
    (tmp_path / "a.nrrd").write_text(
        "NRRD0004\ntype: short\ndimension: 3\nsizes: 9000 9000 9000\nendian: little\nencoding: raw\n\n0"
    )
    (tmp_path / "a.mgh").write_bytes(np.array([1, 9000, 9000, 9000, 1, 3], ">i4").tobytes() + bytes(300))
    for name in ("a.nrrd", "a.mgh"):
        with pytest.raises(InputError, match="claims 9000 x 9000 x 9000"):
            read_image(tmp_path / name)


def test_nifti_is_read_and_written_without_importing_an_imaging_library(tmp_path):
    program = (
        "import sys; from atlascore.io.cohorts import finding as cohort;"
        "from atlascore.io.images import volumes as images;"
        "images.write_image(images.read_image(cohort.source_of(sys.argv[1]).image), sys.argv[1]);"
        "print(*{'SimpleITK', 'nibabel', 'pydicom', 'PIL'} & set(sys.modules), end='')"
    )
    assert subprocess.check_output([sys.executable, "-c", program, nifti(tmp_path / "a.nii.gz")]) == b""
