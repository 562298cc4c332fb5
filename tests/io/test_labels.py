import nibabel
import numpy as np
import PIL.Image
import pytest
import SimpleITK as sitk

from atlascore import InputError
from atlascore.config.input import InputSettings
from atlascore.io.cohorts.finding import Source, read_source
from atlascore.io.label_names import LabelName, disagreements, named, read_label_names
from tests.io.dicom_series import noise

AFFINE = np.array([[0, -1.5, 0, 40], [0.8, 0, 0, -12], [0, 0, 2, 7], [0, 0, 0, 1]])
LABELS = np.zeros((6, 7, 8), np.uint8)
LABELS[1:3, 2:5, 1:4], LABELS[3:5, 1:3, 4:7] = 3, 17
NAMES = {3: LabelName("Left thalamus", (255, 0, 51)), 17: LabelName("Noyau caudé", (0, 102, 255))}


@pytest.fixture
def read(tmp_path):
    """Read a label file, or a nibabel image, as the labels of one image."""
    nibabel.Nifti1Image(noise(shape=LABELS.shape).T, AFFINE).to_filename(tmp_path / "image.nii")

    def with_labels(labels, role="labels", **settings):
        if isinstance(labels, nibabel.Nifti1Image):
            labels.to_filename(labels := tmp_path / "labels.nii")
        return read_source(Source("s", tmp_path / "image.nii", **{role: labels}), InputSettings(**settings))

    return with_labels


def nifti(voxels=LABELS, affine=AFFINE):
    return nibabel.Nifti1Image(voxels.T, affine)


def moved(millimetres):
    return nibabel.affines.from_matvec(np.eye(3), [millimetres, 0, 0]) @ AFFINE


def slicer_file(tmp_path, layers, segments, block=np.s_[:]):
    image = sitk.GetImageFromArray(np.stack(layers, -1) if len(layers) > 1 else layers[0], isVector=len(layers) > 1)
    image.CopyInformation(sitk.ReadImage(tmp_path / "image.nii"))
    image = image[block]
    for n, (layer, value, entry) in enumerate(segments):
        colour = " ".join(str(part / 255) for part in entry.colour)
        for key, text in {"ID": n, "Name": entry.name, "Color": colour, "Layer": layer, "LabelValue": value}.items():
            image.SetMetaData(f"Segment{n}_{key}", str(text))
    sitk.WriteImage(image, tmp_path / "s.seg.nrrd")
    return tmp_path / "s.seg.nrrd"


def test_labels_stored_as_floats_are_rounded_not_cut(read):
    np.testing.assert_array_equal(read(nifti(LABELS * 0.99999)).labels.voxels, LABELS)


@pytest.mark.parametrize(
    ("voxels", "cause"), [(LABELS / 2, "such as 1.5"), (-1.0 * LABELS, "label -17"), (0 * LABELS, "empty")]
)
def test_fractions_negative_values_and_empty_maps_are_not_labels(read, voxels, cause):
    with pytest.raises(InputError, match=f"labels.nii .*{cause}"):
        read(nifti(voxels))


def test_a_mask_is_whatever_lies_above_zero(read):
    np.testing.assert_array_equal(read(nifti(LABELS / 20), role="mask").mask.voxels, LABELS > 0)


def test_headers_that_differ_by_rounding_are_equal(read):
    np.testing.assert_array_equal(read(nifti(affine=moved(0.004) * 1.00002)).labels.voxels, LABELS)


def test_labels_in_another_orientation_but_the_same_place_are_accepted(read):
    turned = nifti().as_reoriented(np.array([[2, -1], [0, 1], [1, -1]]))
    np.testing.assert_array_equal(read(turned).labels.voxels, LABELS)


@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (nifti(affine=moved(12.4)), "origins differ by 12.4 mm"),
        (nifti(LABELS[1:]), "8 x 7 x 5 voxels and the image 8 x 7 x 6"),
        (nifti(affine=AFFINE * [1, 1, 1.5, 1]), "spacing is 0.8 x 1.5 x 3 mm"),
        (
            nifti(affine=nibabel.affines.from_matvec(nibabel.eulerangles.euler2mat(0.1)) @ AFFINE),
            "differ by 5.73 degrees",
        ),
    ],
)
def test_labels_off_the_grid_are_refused_with_what_was_measured(read, labels, cause):
    with pytest.raises(InputError, match=f"labels.nii does not lie on its image: .*{cause}"):
        read(labels)


@pytest.mark.parametrize("affine", [np.eye(4), None])
def test_labels_that_have_lost_their_geometry_need_the_setting(read, affine):
    with pytest.raises(InputError, match=r"lost its geometry.*input\.label_geometry=image"):
        read(nifti(affine=affine))
    scan = read(nifti(affine=affine), label_geometry="image")
    np.testing.assert_array_equal(scan.labels.voxels, LABELS)
    assert scan.labels.grid.same_as(scan.image.grid)


def test_labels_may_follow_the_form_of_the_image_that_was_not_used(read, tmp_path):
    image = nifti(noise(shape=LABELS.shape))
    image.set_qform(moved(30), 1)
    image.to_filename(tmp_path / "image.nii")
    np.testing.assert_array_equal(read(nifti()).labels.voxels, LABELS)


def test_the_labels_of_a_palette_picture_are_its_indices_whatever_the_resolution_of_its_image(tmp_path):
    PIL.Image.fromarray(noise()[0, :7, :8]).save(tmp_path / "image.tif", dpi=(300, 300))
    picture = PIL.Image.fromarray(LABELS[1])
    picture.putpalette(list(range(255, 0, -1)))
    picture.save(tmp_path / "labels.png")
    source = Source("s", tmp_path / "image.tif", tmp_path / "labels.png")
    np.testing.assert_array_equal(read_source(source, InputSettings()).labels.voxels[0], LABELS[1])
    picture.convert("RGB").save(source.labels)
    with pytest.raises(InputError, match="in colour"):
        read_source(source, InputSettings())


@pytest.mark.parametrize("block", [np.s_[:], np.s_[1:7, 1:5, 1:5]])
def test_a_slicer_segmentation_gives_names_and_colours_even_if_cropped(read, tmp_path, block):
    scan = read(slicer_file(tmp_path, [LABELS], [(0, 3, NAMES[3]), (0, 17, NAMES[17])], block))
    np.testing.assert_array_equal(scan.labels.voxels, LABELS)
    assert scan.label_names == NAMES


def test_slicer_layers_are_merged_and_the_smaller_segment_keeps_an_overlap(read, tmp_path):
    first, second = (np.uint8(value == LABELS) for value in (3, 17))
    segments = [(0, 1, NAMES[3]), (1, 1, NAMES[17])]
    scan = read(slicer_file(tmp_path, [first, second], segments))
    np.testing.assert_array_equal(scan.labels.voxels, first + 2 * second)
    assert scan.label_names == {1: NAMES[3], 2: NAMES[17]}
    scan = read(slicer_file(tmp_path, [first, first | second], segments))
    np.testing.assert_array_equal(scan.labels.voxels, first + 2 * second)
    assert "Left thalamus took 18 voxels from Noyau caudé" in scan.notes[-1]


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("a.csv", "label,name,red,green,blue\n0,air,0,0,0\n3,Left thalamus,255,0,51\n17,Noyau caudé,0,102,255\n"),
        ("a.csv", "Label Number;Label Name;R;G;B\n3,0;Left thalamus;1,0;0;0,2\n17;Noyau caudé;0;0,4;1\n"),
        ("a.csv", "LabelValue,Name,Color_R,Color_G,Color_B\n3,Left thalamus,255,0,51\n17,Noyau caudé,0,102,255\n"),
        ("dseg.tsv", "index\tname\tcolor\n3\tLeft thalamus\t#ff0033\n17\tNoyau caudé\t#0066FF\n"),
        (
            "a.ctbl",
            "# Color table file\n0 Background 0 0 0 0\n3 Left_thalamus 255 0 51 255\n17 Noyau_caudé 0 102 255 255",
        ),
        ("LUT.txt", "#No. Label Name: R G B A\n\n3   Left thalamus   255 0   51  0\n17\tNoyau caudé\t0 102 255 0\n"),
        ("snap.label", '# ITK-SnAP\n 3 255 0 51 1 1 1 "Left thalamus"\n 17 0 102 255 0.5 1 0 "Noyau caudé"\n'),
    ],
)
def test_every_kind_of_colour_table_gives_the_same_names(tmp_path, name, text):
    (tmp_path / name).write_text(text, encoding="utf-8")
    assert read_label_names(tmp_path / name) == NAMES


@pytest.mark.parametrize("row", ["x,b,#000000", "1.5,b,#000000", "1,b,#000000", "2,b,reddish"])
def test_a_bad_row_of_names_is_refused_by_line(tmp_path, row):
    (tmp_path / "a.csv").write_text(f"value,name,colour\n1,a,#000000\n{row}\n")
    with pytest.raises(InputError, match=r"a\.csv, line 3"):
        read_label_names(tmp_path / "a.csv")


def test_unknown_values_get_distinct_default_names_and_colours():
    names = named(range(1, 139), NAMES)
    assert (names[3], names[4].name) == (NAMES[3], "Label 4")
    assert len({entry.colour for entry in names.values()}) == 138


def test_a_structure_with_different_values_in_two_segmentations_is_found():
    swapped = {3: NAMES[17], 17: NAMES[3]}
    problems = disagreements({"a": NAMES, "b": {17: NAMES[17]}, "c": swapped})
    assert [problem.split(".")[0] for problem in problems] == [
        "c: 'Noyau caudé' has the label value 3, but 17 in a",
        "c: 'Left thalamus' has the label value 17, but 3 in a",
    ]


def test_names_in_another_script_need_their_code_page(tmp_path):
    (tmp_path / "a.csv").write_bytes("value;name\n1;таламус\n".encode("cp1251"))
    with pytest.raises(InputError, match=r"line 2 .*input\.encoding"):
        read_label_names(tmp_path / "a.csv")
    assert read_label_names(tmp_path / "a.csv", "cp1251")[1].name == "таламус"


@pytest.mark.parametrize(("text", "value"), [("1E+00", 1), ("1.700000000000000000e+01", 17), ("1,002E+03", 1002)])
def test_a_label_value_may_have_an_exponent(tmp_path, text, value):
    (tmp_path / "names.csv").write_text(f"label;name\n{text};CA1\n")
    assert list(read_label_names(tmp_path / "names.csv")) == [value]


@pytest.mark.parametrize("text", ["3.12783E+08", "1.5E+00"])
def test_a_rounded_or_broken_label_value_is_refused(tmp_path, text):
    (tmp_path / "names.csv").write_text(f"label,name\n{text},CA1\n")
    with pytest.raises(InputError, match="not a label value"):
        read_label_names(tmp_path / "names.csv")


def test_only_the_column_that_a_table_lacks_is_named(tmp_path):
    (tmp_path / "names.csv").write_text("Structures\nlabel;colour\n1;#ff0000\n")
    with pytest.raises(InputError, match=r"has no column named name\."):
        read_label_names(tmp_path / "names.csv")
