import csv
import json
import unicodedata

import numpy as np
import pytest

from atlascore import InputError
from atlascore.config.input import InputSettings
from atlascore.geometry import Grid, LabelMap
from atlascore.io import files
from atlascore.io.cohorts.finding import cohort_label_names, find_cohort, find_scans, read_source, source_files
from atlascore.io.images.volumes import write_image
from atlascore.io.tables import read_table, write_csv
from tests.io.dicom_series import classic, noise, radiograph, save

SETTINGS = InputSettings()


def make(folder, *names):
    for name in names:
        write_image(LabelMap(Grid.upright((3, 4)), np.arange(12).reshape(3, 4)), folder / name)
    return folder


def listed(root, cohort, notes=None, settings=SETTINGS, **folders):
    sources = find_cohort(cohort, settings=settings, on_note=None if notes is None else notes.append, **folders)
    return {s.id: [path.relative_to(root).as_posix() for path in (s.image, s.labels, s.mask) if path] for s in sources}


def test_a_folder_with_strays_spaces_accents_dots_and_some_labels(tmp_path):
    decomposed = unicodedata.normalize("NFD", "Zoë 1.5T")
    make(
        tmp_path, f"scans/{decomposed}.nii.gz", "scans/b.v2.NII.GZ", "scans/c.png", "drawn/Zoë 1.5T.nrrd", "drawn/x.png"
    )
    make(tmp_path, "drawn/c_seg.png", "masks/c.png")
    for stray in ("._c.png", ".DS_Store", "Thumbs.db", "notes.txt"):
        (tmp_path / "scans" / stray).write_text("stray")
    found = listed(tmp_path, tmp_path / "scans", notes := [], labels=tmp_path / "drawn", masks=tmp_path / "masks")
    assert found == {
        "Zoë 1.5T": [f"scans/{decomposed}.nii.gz", "drawn/Zoë 1.5T.nrrd"],
        "b.v2": ["scans/b.v2.NII.GZ"],
        "c": ["scans/c.png", "drawn/c_seg.png", "masks/c.png"],
    }
    assert [note.split(": ")[1] for note in notes[:2]] == ["notes.txt.", "x.png."]
    assert notes[2].startswith("No labels for b.v2")


def test_a_detached_header_depends_on_its_data_file(tmp_path):
    (tmp_path / "a.mhd").write_text("NDims = 2\nDimSize = 2 2\nElementType = MET_UCHAR\nElementDataFile = a.raw\n")
    (tmp_path / "a.raw").write_bytes(bytes(range(4)))
    (source,) = find_cohort(tmp_path, settings=SETTINGS)
    assert [path.name for path in source_files(source)] == ["a.mhd", "a.raw"]
    assert read_source(source, SETTINGS).image.voxels.tolist() == [[[0, 1], [2, 3]]]


@pytest.mark.parametrize(
    ("suffix", "labels"),
    [("", {"0": "background", "1": "liver"}), ("_0000", {"background": 0, "liver": 1, "organs": [1, 2]})],
)
def test_decathlon_and_nnunet_folders_give_images_labels_and_names(tmp_path, suffix, labels):
    make(
        tmp_path,
        f"imagesTr/ct_0000{suffix}.nii.gz",
        f"imagesTr/ct_0001{suffix}.nii.gz",
        f"imagesTs/ct_7{suffix}.nii.gz",
    )
    make(tmp_path, "labelsTr/ct_0000.nii.gz", "labelsTr/ct_0001.nii.gz")
    (tmp_path / "dataset.json").write_text(json.dumps({"labels": labels}))
    expected = {n: [f"imagesTr/{n}{suffix}.nii.gz", f"labelsTr/{n}.nii.gz"] for n in ("ct_0000", "ct_0001")}
    assert listed(tmp_path, tmp_path) == expected
    assert listed(tmp_path, tmp_path / "imagesTr", labels=tmp_path / "labelsTr") == expected
    assert [source.id for source in find_scans([tmp_path / "imagesTs"], SETTINGS)] == ["ct_7"]
    for cohort in (tmp_path, tmp_path / "imagesTr"):
        assert {value: entry.name for value, entry in cohort_label_names(cohort, SETTINGS).items()} == {1: "liver"}


def test_one_nnunet_channel_is_chosen_but_numbered_subjects_are_not_channels(tmp_path):
    make(tmp_path, *(f"imagesTr/{case}_000{n}.png" for case in "ab" for n in (0, 1)), "x/s_0000.png", "x/s_0001.png")
    assert listed(tmp_path, tmp_path, settings=InputSettings(channel=1))["b"] == ["imagesTr/b_0001.png"]
    assert list(listed(tmp_path, tmp_path / "x")) == ["s_0000", "s_0001"]


TABLE = [
    ["id", "image", "labels", "mask"],
    ["007", "scans/Zoë.png", "drawn/a.png", ""],
    ["1e3", "scans/b.png", "", "m.png"],
]


def text_of(delimiter=",", newline="\r\n"):
    return "".join(delimiter.join(row) + newline for row in TABLE)


@pytest.mark.parametrize(
    "content",
    [
        text_of().encode(),
        text_of().encode("utf-8-sig"),
        text_of("\t").encode("utf-16"),
        text_of("\t").encode("utf-16-le"),
        text_of(";").encode("cp1252"),
        text_of(newline="\r").encode("mac_roman"),
        ("sep=;\n" + text_of(";")).encode(),
        text_of().replace("id,image,labels,mask", " ID ,Image,LABELS,Mask").encode(),
        ("Cohort A, spring;;;\n;;;\n" + text_of(";", "\n;;;\n\n")).encode(),
        text_of().replace("/", "\\").replace("scans", ".\\SCANS").encode(),
        text_of().replace("scans/", "D:\\study\\scans\\").encode(),
        text_of().replace("007", '"=""007"""').encode(),
    ],
)
def test_a_table_means_the_same_however_a_spreadsheet_saves_it(tmp_path, content):
    make(tmp_path, "scans/Zoë.png", "scans/b.png", "drawn/a.png", "m.png")
    (tmp_path / "cohort.csv").write_bytes(content)
    expected = {"007": ["scans/Zoë.png", "drawn/a.png"], "1e3": ["scans/b.png", "m.png"]}
    assert listed(tmp_path, tmp_path / "cohort.csv") == expected


@pytest.mark.parametrize(("name", "page"), [("Łódź", "cp1250"), ("мозг", "cp1251"), ("表示", "cp932")])
def test_a_legacy_code_page_is_the_one_whose_paths_exist(tmp_path, name, page):
    (make(tmp_path, f"{name}.png") / "cohort.csv").write_bytes(f"id;image\n{name};{name}.png\n".encode(page))
    assert listed(tmp_path, tmp_path / "cohort.csv") == {name: [f"{name}.png"]}


def test_all_problems_of_a_cohort_are_listed_at_once(tmp_path):
    make(tmp_path, "a.png", "b.png")
    (tmp_path / "cut.nii").write_bytes(b"\x5c\x01\0\0")
    (tmp_path / "cohort.csv").write_text(
        "id,image,labels\na,a.png\nA,b.png\nc,gone.png,lost.png\nd,cut.nii\ne,,a.png\n"
    )
    with pytest.raises(InputError) as caught:
        listed(tmp_path, tmp_path / "cohort.csv")
    for problem in (
        "same id",
        "gone.png does not",
        "lost.png does not",
        "cut.nii is truncated",
        "line 6, names no image",
    ):
        assert problem in str(caught.value)


@pytest.mark.parametrize("name", ["../out", "..", "/etc/x", "a/b", "a\\b", "C:x", ".atlascore", "x" * 300])
def test_an_id_cannot_lead_out_of_the_output_folder(tmp_path, name):
    (make(tmp_path, "a.png") / "cohort.csv").write_text(f"id,image\n{name},a.png\n")
    with pytest.raises(InputError, match="cannot name a folder"):
        listed(tmp_path, tmp_path / "cohort.csv")


def test_labels_named_after_no_subject_and_an_empty_folder_are_refused(tmp_path):
    make(tmp_path, "scans/a.png", "drawn/z.png")
    with pytest.raises(InputError, match=r"holds z\.png, and the subjects are a"):
        listed(tmp_path, tmp_path / "scans", labels=tmp_path / "drawn")
    with pytest.raises(InputError, match="holds no scans"):
        listed(tmp_path, tmp_path)


def test_too_many_files_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILES", 2)
    with pytest.raises(InputError, match="more than the limit of 2 files"):
        listed(tmp_path, make(tmp_path, "a.png", "b.png", "c.png"))


def test_a_folder_is_one_scan_or_several_according_to_its_patients(tmp_path):
    for subject, series in (("s1", 1), ("s1", 2), ("s2", 3)):
        save(tmp_path / subject / str(series), classic(noise(), PatientID=f"P{subject}", SeriesNumber=series))
    assert [source.id for source in find_scans([tmp_path], SETTINGS)] == ["s1", "s2"]
    assert [source.id for source in find_scans([tmp_path / "s1", tmp_path / "s2" / "3"], SETTINGS)] == ["s1", "3"]
    with pytest.raises(InputError, match="slices of one DICOM scan"):
        listed(tmp_path, tmp_path / "s2" / "3")


def test_loose_radiographs_are_one_subject_each(tmp_path):
    for name in "ab":
        radiograph(noise()[0], PatientID=name)[0].save_as(tmp_path / f"{name}.1.dcm", enforce_file_format=True)
    assert listed(tmp_path, tmp_path) == {"a.1": ["a.1.dcm"], "b.1": ["b.1.dcm"]}


def test_a_table_chooses_each_subjects_series(tmp_path):
    save(tmp_path / "s", classic(noise(1), SeriesNumber=1) + classic(noise(2), SeriesNumber=2))
    (tmp_path / "cohort.csv").write_text("id,image,series\na,s,2\nb,s,1\n")
    for source, seed in zip(find_cohort(tmp_path / "cohort.csv", settings=SETTINGS), (2, 1), strict=True):
        np.testing.assert_array_equal(read_source(source, SETTINGS).image.voxels, noise(seed))


def test_written_text_cannot_run_as_a_formula_and_reads_back(tmp_path):
    write_csv(tmp_path / "a.csv", ["id", "x"], [["=1+1", -2.5], ["@a, é", None], ["007", "-3"]])
    with (tmp_path / "a.csv").open(encoding="utf-8") as file:
        assert list(csv.reader(file))[1:] == [["'=1+1", "-2.5"], ["'@a, é", ""], ["007", "-3"]]
    assert [row["id"] for row in read_table(tmp_path / "a.csv")] == ["=1+1", "@a, é", "007"]


def test_a_failed_write_leaves_the_earlier_file_and_nothing_else(tmp_path):
    (tmp_path / "a.csv").write_text("earlier")
    with pytest.raises(ZeroDivisionError):
        write_csv(tmp_path / "a.csv", ["x"], ([1 / n] for n in (1, 0)))
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.csv", "earlier")]


def test_nameless_patients_are_told_apart_by_their_studies(tmp_path):
    for n in (1, 2):
        save(tmp_path / f"s{n}", classic(noise(), PatientID="", PatientName="", StudyInstanceUID=f"1.2.{n}"))
    assert [source.id for source in find_scans([tmp_path], SETTINGS)] == ["s1", "s2"]
