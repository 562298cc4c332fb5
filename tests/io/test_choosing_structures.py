"""Which structures of a cohort's files become which labels."""

import numpy as np
import pytest

from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import Grid, Image, LabelMap
from atlascore.io.cohorts.finding import Source, find_cohort, read_source
from atlascore.io.images.volumes import write_image
from atlascore.io.label_names import LabelName
from atlascore.io.labels.slicer_outputs import Segment, write_layers
from atlascore.io.labels.structure_table import read_structure_table
from atlascore.io.labels.structures import name_key
from tests.io.dicom_labels import block, structure_set
from tests.io.dicom_series import classic, noise, save

BODY, LEFT, RIGHT = ((0, 4), (0, 10), (0, 12)), ((1, 3), (1, 4), (1, 4)), ((1, 3), (1, 4), (8, 11))
TARGET, CORD = ((1, 3), (2, 9), (2, 7)), ((0, 4), (8, 10), (9, 11))
PLANS = {
    "a": {"BODY": BODY, "Parotid_L": LEFT, "Parotid_R": RIGHT, "PTV": TARGET, "Myelon": CORD},
    "b": {"PTV": TARGET, "Rt Parotid": RIGHT, "Lt Parotid": LEFT, "Body": BODY, "z_ring": CORD},
    "c": {"Outline": BODY, "Parotid_L": LEFT, "PTV_70 Quillfeather": TARGET, "Spinal Cord": CORD},
}


def subject(folder, plan, prefix="RS", **elements):
    save(folder, classic(noise(shape=(4, 10, 12))))
    contours = {name: block(*ranges) for name, ranges in plan.items()}
    save(folder / "plan", structure_set(contours, kinds={"Outline": "EXTERNAL"}, **elements), prefix)


@pytest.fixture
def cohort(tmp_path):
    for name, plan in PLANS.items():
        subject(tmp_path / "cohort" / name, plan)
    return tmp_path / "cohort"


def read(cohort, table=None, structures=None, **options):
    if table:
        (structures := cohort.parent / "table.csv").write_text(table)
    settings, notes = InputSettings(structures=structures and str(structures)), []
    sources = find_cohort(cohort, settings=settings, on_note=notes.append, **options)
    return {source.id: read_source(source, settings) for source in sources}, " ".join(notes)


def sizes(scan):
    return {(value, scan.label_names[value].name): count for value, count in scan.labels.counts().items()}


def test_spellings_of_one_name_meet_and_other_names_do_not():
    groups = [
        ["Parotid_L", "Lt Parotid", "left parotid", "ParotidLeft", "L-PAROTID", "LParotid", "Parotid (L)"],
        ["Parotid_R", "RT PAROTID", "RTPAROTID", "parotidright"],
        ["Niere links", "Linke Niere", "Niere_L"],
        ["Heart", "HEART"],
        ["SpinalCord", "Spinal-Cord", "spinal cord"],
        *(["GTV-1", "GTV1"], ["GTV 1.1"], ["GTV11"], ["L1"], ["1 L"], ["Cord+5"], ["Cord5"], ["肝"], ["脾"]),
    ]
    keys = [set(map(name_key, group)) for group in groups]
    assert all(len(own) == 1 for own in keys)
    assert len(set.union(*keys)) == len(groups)


def test_without_a_table_the_shared_structures_are_taken_and_the_smaller_wins(cohort):
    scans, notes = read(cohort)
    assert sizes(scans["a"]) == sizes(scans["b"]) == {(1, "Parotid_L"): 18, (2, "Parotid_R"): 18, (3, "PTV"): 62}
    assert sizes(scans["c"]) == {(1, "Parotid_L"): 18}
    assert "Structures left out: BODY (2 of 3), Myelon (1 of 3), z_ring" in notes
    said = " ".join(scans["b"].notes)
    assert "Lt Parotid as Parotid_L" in said
    assert "Parotid_L took 8 voxels from PTV" in said
    assert "Left out: Outline, ptv_70 xxx, Spinal Cord. Not drawn within this scan: Parotid_R, PTV" in " ".join(
        scans["c"].notes
    )


def test_a_table_chooses_joins_numbers_and_ranks(cohort):
    table = (
        "name,aliases,value,priority\nParotids,Parotid_L|Parotid_R,7,\nTarget,ptv*,9,1\nSpinalCord,Myelon,4,\nEye,,,"
    )
    scans, notes = read(cohort, table)
    assert sizes(scans["a"]) == {(4, "SpinalCord"): 16, (7, "Parotids"): 28, (9, "Target"): 70}
    assert sizes(scans["c"]) == {(4, "SpinalCord"): 16, (7, "Parotids"): 10, (9, "Target"): 70}
    assert "No label file has these structures of input.structures: Eye" in notes


@pytest.mark.parametrize(
    "table",
    [
        "name;aliases\nCord;Myelon, Spinal Cord\n",
        "structure,name\nMyelon,Cord\nSpinal Cord,Cord\n",
        "ROI Name,Label\nMyelon,Cord\nSpinal Cord,Cord\n",
        "name,label\nMyelon,Cord\nSpinal Cord,Cord\n",
    ],
)
def test_the_usual_shapes_of_a_table_say_the_same(tmp_path, table):
    (tmp_path / "table.csv").write_text(table)
    (entry,) = read_structure_table(tmp_path / "table.csv")
    assert (entry.name, {"Myelon", "Spinal Cord"} <= set(entry.aliases)) == ("Cord", True)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("name,aliases\nA,PTV\nB,ptv\n", "line 3: A and B have the alias 'ptv'"),
        ("name,value\nA,1\nB,1\n", "A and B have the value 1"),
        ("name,value\nA,1\nA,2\n", "an earlier row gives A another value"),
        ("name,value\nPTV,0\n", "the value must lie between 1 and"),
        ("name,aliases\nA,*_L\nB,Parotid*\n", "'Parotid_L' fits both A and B"),
        ("name,priority\nPTV,high\n", "'high' is not a priority"),
        ("name,also\nCord,Myelon\n", "a column named also, and none named aliases"),
        ("name\nLiver\n", r"no structures listed in input.structures \(Liver\). The label files have: Parotid_L"),
    ],
)
def test_a_table_that_is_wrong_gets_one_message(cohort, table, message):
    with pytest.raises(InputError, match=message) as caught:
        read(cohort, table)
    assert "\n" not in str(caught.value)


def test_newcomers_get_the_values_of_the_atlas_and_nothing_else(cohort):
    names = {5: LabelName("right parotid", (1, 2, 3)), 6: LabelName("Eye", (1, 2, 3))}
    scans, _ = read(cohort, atlas_names=names)
    assert sizes(scans["b"]) == {(5, "right parotid"): 18}
    assert scans["c"].labels is None


def test_beside_plain_label_maps_the_values_must_be_stated(cohort):
    grid = read_source(Source("a", cohort / "a"), InputSettings()).image.grid
    write_image(LabelMap(grid, np.ones(grid.shape, np.uint8)), cohort / "labels/c.nii.gz")
    (cohort / "a/plan/RS000").rename(cohort / "labels/a_RS.dcm")
    (cohort / "b/plan").rename(cohort / "labels/b")
    with pytest.raises(InputError, match="The labels of c are numbers without names"):
        read(cohort, labels=cohort / "labels")
    (cohort / "label_names.csv").write_text("id,label\n11,Left parotid\n12,Right parotid\n13,PTV\n")
    scans, _ = read(cohort, labels=cohort / "labels")
    assert scans["a"].labels.counts() == scans["b"].labels.counts() == {11: 18, 12: 18, 13: 62}


def test_two_sets_for_one_scan_are_refused_unless_a_table_tells_them_apart(cohort):
    save(cohort / "a", structure_set({"Eye": block(*CORD), "PTV": block(*LEFT)}), "Quillfeather_Zebedee")
    with pytest.raises(InputError, match=r"holds 2 label files for one scan: xxx_xxx000 \(Eye, PTV\), plan/RS000"):
        read(cohort)
    with pytest.raises(InputError, match=r"holds 2 label files.* or to off for no labels"):
        read(cohort, "name\nPTV\n")
    assert sizes(read(cohort, "name,value\nEye,1\nParotid_L,2\n")[0]["a"]) == {(1, "Eye"): 16, (2, "Parotid_L"): 18}
    assert all(scan.labels is None for scan in read(cohort, structures="off")[0].values())


def test_a_set_of_another_scan_in_the_folder_is_passed_over(cohort):
    subject(cohort / "d", PLANS["a"], series="1.2", frame="1.3")
    save(cohort / "a", structure_set({"PTV": block(*LEFT)}, series="1.2"), "older")
    scans, _ = read(cohort)
    assert scans["d"].labels is None
    assert "drawn on another scan" in scans["d"].notes[-1]
    assert len(sizes(scans["a"])) == 3


def test_a_structure_set_is_a_mask_of_all_its_structures(cohort):
    scan = read_source(Source("a", cohort / "a", mask=cohort / "a/plan/RS000"), InputSettings())
    assert scan.mask.voxels.all()


def test_a_structure_set_beside_its_subjects_folder_is_paired_and_is_no_scan(cohort):
    for name in PLANS:
        (cohort / name / "plan/RS000").rename(cohort / f"{name}_rtstruct.dcm")
    scans, _ = read(cohort)
    assert {name: len(sizes(scan)) for name, scan in scans.items()} == {"a": 3, "b": 3, "c": 1}


def test_slicer_segmentations_go_by_name_once_one_of_them_overlaps(tmp_path):
    grid = Grid.upright((4, 10, 12))
    left, target = np.zeros((2, *grid.shape), np.uint8)
    left[1:3, 1:4, 1:4], target[1:3, 2:9, 2:7] = 1, 1
    files = {
        "a": ([target, left], [(1, "PTV", 0), (1, "Parotid_L", 1)]),
        "b": ([np.where(left, 1, 2 * target)], [(1, "Lt Parotid", 0), (2, "ptv", 0)]),
    }
    for name, (layers, segments) in files.items():
        write_image(Image(grid, noise(shape=grid.shape)), tmp_path / f"{name}.nii.gz")
        whole = tuple(slice(0, n) for n in grid.shape)
        listed = [Segment(value, LabelName(called, (9, 9, 9)), whole, layer) for value, called, layer in segments]
        write_layers(grid, np.stack(layers, -1), listed, tmp_path / f"{name}.seg.nrrd")
    scans, _ = read(tmp_path)
    assert sizes(scans["a"]) == sizes(scans["b"]) == {(1, "Parotid_L"): 18, (2, "PTV"): 62}
