import csv
import gzip

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore.config.input import InputSettings
from atlascore.io.cohorts.finding import find_cohort, read_source, source_of
from tests.io.dicom_series import IDENTITY, classic, noise, positions_of, radiograph, save

MOSAIC = {"SeriesNumber": 9, "SeriesDescription": "bold", "ImageType": ["ORIGINAL", "PRIMARY", "MOSAIC"]}


def convert(folder, out, **changes):
    events = []
    files = atlascore.import_dicom(folder, out, config=atlascore.Config().updated(changes), progress=events.append)
    return [path.name for path in files], "\n".join(event.message for event in events)


def test_import_converts_every_volume_and_tells_what_it_could_not(tmp_path):
    echoes = classic(noise(1), EchoNumbers=1) + classic(noise(2), EchoNumbers=2)
    chest = radiograph(noise()[0], SeriesNumber=4, SeriesDescription="../Chest PA")
    save(tmp_path / "in", echoes + chest + classic(noise()[:1], **MOSAIC))
    (tmp_path / "in" / "autorun.inf").write_text("[autorun]")
    names, said = convert(tmp_path / "in", tmp_path / "out")
    assert names == ["3_t1_anatomy_echo1.nii.gz", "3_t1_anatomy_echo2.nii.gz", "4_Chest_PA.nii.gz"]
    image = sitk.ReadImage(tmp_path / "out" / names[1])
    np.testing.assert_array_equal(sitk.GetArrayFromImage(image), noise(2))
    np.testing.assert_allclose(image.TransformIndexToPhysicalPoint((0, 0, 5)), positions_of(6)[5], atol=1e-3)
    assert "9_bold is refused: it is a mosaic" in said
    assert "files that are not DICOM (1)" in said
    with (tmp_path / "out" / "volumes.csv").open() as file:
        assert [row["file"] for row in csv.DictReader(file)] == [*names, ""]
    assert convert(tmp_path / "in", tmp_path / "out")[0] == names
    assert convert(tmp_path / "in", tmp_path / "one", **{"input.series": "4"})[0] == names[2:]


def test_import_of_nothing_usable_is_an_error_and_makes_no_folder(tmp_path):
    with pytest.raises(atlascore.InputError, match="mosaic"):
        convert(save(tmp_path / "in", classic(noise()[:1], **MOSAIC)), tmp_path / "out")
    with pytest.raises(atlascore.InputError, match="does not exist"):
        convert(tmp_path / "gone", tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_no_identity_leaves_a_dump_whose_folders_files_and_descriptions_are_full_of_it(tmp_path):
    folder = tmp_path / "in" / "QUILLFEATHER_ZEBEDEE_MRN7731904"
    save(folder / "t1", classic(noise(), SeriesDescription="T1 Quillfeather 23.04.1957 mrn7731904"), "Zebedee")
    save(folder / "t2", classic(noise(), SeriesNumber=5), "Quillfeather19570423_")
    cut = next((folder / "t2").iterdir())
    cut.write_bytes(cut.read_bytes()[:-30])
    save(tmp_path / "in" / "site2", classic(noise(), PatientName="Other^Ann", PatientID="X99"))
    names, said = convert(tmp_path / "in", tmp_path / "out")
    assert names == ["subject1_3_t1_xxx_xxx_xxx.nii.gz", "site2_3_t1_anatomy.nii.gz"]
    assert "truncated" in said
    for path in filter(lambda path: path.is_file(), (tmp_path / "out").rglob("*")):
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        said += path.name + content.decode("latin-1")
    assert [secret for secret in (*IDENTITY, "1957") if secret in said.lower()] == []


def test_the_list_of_volumes_hides_the_patient(tmp_path):
    save(tmp_path, classic(noise(), SeriesDescription="Zébedee T1") + classic(noise(), SeriesNumber=4))
    with pytest.raises(atlascore.InputError, match='3_xxx_t1: MR series 3 "xxx t1"'):
        read_source(source_of(tmp_path), InputSettings())


@pytest.mark.parametrize("name", ["Quillfeather_Zebedee", "QZ 1957-04-23"])
def test_a_folder_named_after_its_patient_does_not_give_the_id(tmp_path, name):
    save(tmp_path / name, classic(noise()))
    save(tmp_path / "sub-02", classic(noise(), PatientName="sub-02", PatientID="sub-02", SeriesNumber=2))
    alias, kept = find_cohort(tmp_path, settings=InputSettings(), on_note=(notes := []).append)
    assert (alias.id[:5], alias.image.name, kept.id) == ("scan-", name, "sub-02")
    assert name not in alias.id + "".join(notes)
