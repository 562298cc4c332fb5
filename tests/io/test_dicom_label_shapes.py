"""The voxels that an RT structure set or a SEG marks."""

import numpy as np
import pytest
import SimpleITK as sitk
from pydicom import uid
from scipy.spatial.transform import Rotation

import atlascore
from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import LabelMap
from atlascore.io.cohorts.finding import Source, read_source
from atlascore.io.dicom.planes import filled
from atlascore.io.dicom.seg import write_seg
from atlascore.io.images.volumes import read_labels, write_image
from tests.io import test_dicom_seg as written
from tests.io.dicom_labels import block, dice, rectangle, segmentation, structure_set, world
from tests.io.dicom_series import GAP, OBLIQUE, ORIGIN, classic, grid_points, noise, save

SHAPE = (10, 21, 23)


@pytest.fixture
def read(tmp_path):
    def read(labels, slices=None):
        series = save(tmp_path / "series", slices or classic(noise(shape=SHAPE)))
        return read_source(Source("s", series, save(tmp_path / "labels", labels) / "IM000"), InputSettings())

    return read


def marked(*blocks):
    voxels = np.zeros(SHAPE, bool)
    for ranges in blocks:
        voxels[tuple(slice(*ends) for ends in ranges)] ^= True
    return voxels


def test_polygons_are_filled_where_a_ray_crosses_them_an_odd_number_of_times():
    random = np.random.default_rng(0)
    for _ in range(20):
        polygons = [random.uniform(-4, 16, (random.integers(3, 9), 2)) for _ in range(2)]
        expected = np.zeros((12, 11), bool)
        for points in polygons:
            for (y0, x0), (y1, x1) in zip(points, np.roll(points, -1, 0), strict=True):
                for y, x in np.ndindex(expected.shape):
                    expected[y, x] ^= (x0 > x) != (x1 > x) and y < y0 + (x - x0) * (y1 - y0) / (x1 - x0)
        np.testing.assert_array_equal(filled(polygons, expected.shape), expected)


def test_an_inner_contour_is_a_hole_and_one_within_that_an_island(read):
    rings = [((2, 5), (2, 18), (3, 20)), ((2, 5), (5, 15), (6, 17)), ((3, 4), (8, 11), (9, 12))]
    contours = [contour for ring in rings for contour in block(*ring)]
    scan = read(structure_set({"Ring": contours + contours[:1], "Isocentre": [world([(1, 1, 1)])]}))
    np.testing.assert_array_equal(scan.labels.voxels, marked(*rings))
    assert "points, lines or without contours: 1" in " ".join(scan.notes)


@pytest.mark.parametrize(
    ("planes", "slices", "note"),
    [
        ([2.3, 3.3, 4.3], [2, 3, 4], "off the scan's slices"),
        ([2.5, 3.5, 4.5], [2, 3, 4], "off the scan's slices"),
        (np.arange(1.8, 5.3, 0.4), [2, 3, 4, 5], "off the scan's slices"),
        ([1.4, 3.4, 5.4], [1, 2, 3, 4, 5, 6], "off the scan's slices"),
        ([1, 3, 5], [1, 2, 3, 4, 5], "on some slices only"),
        ([1, 2, 3, 6, 7], [1, 2, 3, 6, 7], "Structures taken"),
        ([2, 5], [2, 5], "Structures taken"),
        (range(-5, 30), range(10), "Cut off where the scan ends: Cord"),
    ],
)
def test_each_slice_takes_the_nearest_contour_but_a_real_gap_stays(read, planes, slices, note):
    scan = read(structure_set({"Cord": [rectangle(k, (4, 9), (5, 8)) for k in planes]}))
    np.testing.assert_array_equal(scan.labels.voxels, marked(*(((k, k + 1), (4, 9), (5, 8)) for k in slices)))
    assert note in " ".join(scan.notes)


@pytest.mark.parametrize("degrees", [0, 25, 90])
def test_a_ball_drawn_in_other_planes_of_the_same_frame_of_reference_is_that_ball(read, degrees):
    centre, axes = world([4.4, 10.2, 11.3]), OBLIQUE @ Rotation.from_euler("x", degrees, degrees=True).as_matrix()
    turn = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    circle = np.c_[np.cos(turn), np.sin(turn)] @ axes.T[:2]
    contours = [centre + h * axes[:, 2] + np.sqrt(49 - h**2) * circle for h in np.arange(-6.9, 7, 0.3)]
    scan = read(structure_set({"Ball": contours}, series="1.2.3"))
    assert dice(scan.labels.voxels > 0, np.linalg.norm(grid_points(scan.image.grid) - centre, axis=-1) < 7) > 0.98
    assert "by its frame of reference alone" in " ".join(scan.notes)


def test_contours_on_unevenly_spaced_slices_leave_no_stripes(read):
    heights = np.array([0, 1, 2, 3, 4, 7, 10])
    slices = classic(noise(shape=(7, 21, 23)), ORIGIN + heights[:, None] * GAP * OBLIQUE[:, 2])
    scan = read(structure_set({"Cord": [rectangle(k, (4, 9), (5, 8)) for k in (3, 4, 7)]}), slices)
    assert np.flatnonzero(scan.labels.voxels.any((1, 2))).tolist() == [3, 4, 5, 6, 7, 8]


def test_contours_serve_an_image_that_is_no_longer_dicom_and_stand_alone(read, tmp_path):
    scan = read(structure_set({"Cord": block((2, 6), (4, 12), (5, 15))}))
    write_image(scan.image.reordered(), tmp_path / "scan.nii.gz")
    again = read_source(Source("s", tmp_path / "scan.nii.gz", tmp_path / "labels"), InputSettings())
    np.testing.assert_array_equal(again.labels.voxels, scan.labels.reordered().voxels)
    alone = read_labels(tmp_path / "labels" / "IM000")
    assert alone.counts()[1] * alone.grid.voxel_volume == pytest.approx(320 * scan.image.grid.voxel_volume, rel=0.02)


@pytest.mark.parametrize(
    ("options", "planes", "message"),
    [
        ({"series": "1.2.3", "frame": "1.2.4"}, (2, 4), "belongs to another scan"),
        ({}, (20, 24), "marks no voxel of its image"),
        ({}, (0, 0), "nothing that encloses a volume"),
    ],
)
def test_a_structure_set_that_does_not_fit_is_refused(read, options, planes, message):
    with pytest.raises(InputError, match=message):
        read(structure_set({"Cord": block(planes, (4, 9), (5, 8))}, **options))


@pytest.mark.parametrize("kind", ["set", "seg"])
@pytest.mark.parametrize("share", [0.5, 0.7, 0.9, 0.99])
def test_a_truncated_label_file_is_refused(read, tmp_path, kind, share):
    slices, voxels = classic(noise(shape=SHAPE)), marked(((2, 9), (4, 9), (5, 8)))
    contours = structure_set({"Cord": block((2, 9), (4, 9), (5, 8))})
    read(contours if kind == "set" else segmentation(slices, voxels, "BINARY", {1: "Cord"}), slices)
    path = tmp_path / "labels" / "IM000"
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(InputError, match="IM000 is truncated or damaged"):
        read_source(Source("s", tmp_path / "series", path), InputSettings())


def test_a_fractional_seg_is_cut_at_one_half(read):
    slices, shares = classic(noise(shape=SHAPE)), np.random.default_rng(0).choice([0, 0.2, 0.45, 0.55, 1], SHAPE)
    scan = read(segmentation(slices, shares, "FRACTIONAL", {1: "Liver"}, max_fractional_value=100), slices)
    np.testing.assert_array_equal(scan.labels.voxels, shares > 0.5)


@pytest.mark.parametrize("syntax", [uid.ExplicitVRLittleEndian, uid.RLELossless, uid.JPEGLSLossless])
def test_a_label_map_seg_keeps_its_values(read, syntax):
    slices = classic(noise(shape=SHAPE))
    voxels = 3 * marked(((1, 3), (4, 9), (5, 8))) + 300 * marked(((6, 8), (1, 5), (2, 4)))
    names = {3: "Liver", 7: "Absent", 300: "Spleen"}
    scan = read(segmentation(slices, voxels.astype(np.uint16), "LABELMAP", names, transfer_syntax_uid=syntax), slices)
    np.testing.assert_array_equal(scan.labels.voxels, voxels)
    assert {value: label.name for value, label in scan.label_names.items()} == {3: "Liver", 300: "Spleen"}


@pytest.mark.parametrize("kind", written.SERIES)
def test_our_own_seg_comes_back_with_its_values_names_and_colours(tmp_path, kind):
    settings = InputSettings(series="echo2" if kind == "echoes" else None)
    folder = save(tmp_path / "scan", written.SERIES[kind]())
    image = read_source(Source("s", folder), settings).image
    labels = LabelMap(image.grid, np.select([image.voxels == 100, image.voxels == 200], list(written.NAMES)))
    write_seg(folder, settings, labels, written.NAMES, tmp_path / "labels.dcm")
    scan = read_source(Source("s", folder, tmp_path / "labels.dcm"), settings)
    # A level halfway between two slices has neither's intensity, and takes one's labels.
    sure = np.isin(image.voxels, (0, 100, 200)) if kind == "uneven" else ...
    np.testing.assert_array_equal(scan.labels.voxels[sure], labels.voxels[sure])
    assert scan.label_names[17] == written.NAMES[17]


def segments_by_itk(path):
    image = sitk.ReadImage(path)
    layers = sitk.GetArrayFromImage(image).reshape(*image.GetSize()[::-1], -1)
    count = sum(key.endswith("_LabelValue") for key in image.GetMetaDataKeys())
    fields = [[image.GetMetaData(f"Segment{n}_{key}") for key in ("Name", "Layer", "LabelValue")] for n in range(count)]
    return image, {name: layers[..., int(layer)] == int(value) for name, layer, value in fields}


def on_grid(path, image):
    return sitk.GetArrayFromImage(sitk.Resample(sitk.ReadImage(path), image, interpolator=sitk.sitkNearestNeighbor))


def test_import_writes_overlapping_structures_in_layers_on_their_volume(tmp_path):
    blocks = {"BODY": ((0, 9), (1, 20), (1, 20)), "Cord": ((2, 5), (4, 9), (5, 8)), "Eye": ((2, 5), (12, 14), (5, 8))}
    save(tmp_path / "in", classic(noise(shape=SHAPE)) + classic(noise(), SeriesNumber=4))
    save(tmp_path / "in/rs", structure_set({name: block(*ranges) for name, ranges in blocks.items()}))
    save(tmp_path / "in/second", structure_set({"Cord": block(*blocks["Cord"])}))
    save(tmp_path / "in/other", structure_set({"Cord": block(*blocks["Cord"])}, series="1.2", frame="1.3"))
    heard = []
    volumes = atlascore.import_dicom(tmp_path / "in", tmp_path / "out", progress=heard.append)
    names = sorted(path.name for path in (tmp_path / "out").glob("*.seg.nrrd"))
    assert names == ["3_t1_anatomy.seg.nrrd", "3_t1_anatomy_b.seg.nrrd"]
    image, masks = segments_by_itk(tmp_path / "out" / names[0])
    assert image.GetNumberOfComponentsPerPixel() == 2
    for name, ranges in blocks.items():
        np.testing.assert_array_equal(masks[name], marked(ranges))
    volume = sitk.ReadImage(volumes[0])
    for fact in (sitk.Image.GetOrigin, sitk.Image.GetSpacing, sitk.Image.GetDirection):
        np.testing.assert_allclose(fact(image), fact(volume), atol=1e-4)
    assert any("other/IM000 belongs to none" in event.message for event in heard)


@pytest.mark.parametrize("case", ["cerr-chest-ct", "mim-cropped-t1"])
def test_real_structure_sets_match_their_reference_masks(real_data, tmp_path, case):
    atlascore.import_dicom(real_data / "dicom-rt" / case, tmp_path / "out")
    image, masks = segments_by_itk(*(tmp_path / "out").glob("*.seg.nrrd"))
    assert dice(*masks.values(), on_grid(real_data / "dicom-rt" / case / "reference/mask.nii.gz", image) > 0) >= 0.99


def test_real_segs_match_their_reference_masks(real_data, tmp_path):
    case = real_data / "dicom-seg/dcmqi-liver-ct"
    atlascore.import_dicom(case, tmp_path / "out")
    (image, liver), (_, overlapping) = map(segments_by_itk, sorted((tmp_path / "out").glob("*.seg.nrrd")))
    np.testing.assert_array_equal(liver["Liver"], on_grid(case / "reference/liver_seg.nrrd", image) > 0)
    maps = [on_grid(path, image) for path in case.glob("reference/partial*")]
    expected = [voxels == value for voxels in maps for value in np.unique(voxels)[1:]]
    assert sorted(mask.tobytes() for mask in overlapping.values()) == sorted(mask.tobytes() for mask in expected)


def test_an_anonymised_name_does_not_hide_a_real_segment_of_the_same_word(real_data):
    case = real_data / "dicom-seg/ge-breast-mr"
    scan = read_source(Source("s", case, case), InputSettings())
    assert scan.label_names[1].name == "Breast"
    inside = scan.labels.voxels > 0
    assert scan.image.voxels[inside].mean() > 2 * scan.image.voxels[~inside].mean()
