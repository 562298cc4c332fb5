import unicodedata

import pytest

import atlascore
from atlascore.io.cohorts.finding import source_of
from tests.io.dicom_series import classic, noise, save


def scan(folder, name, **elements):
    return save(folder, classic(noise()[:2], SpecificCharacterSet="ISO_IR 192", PatientName=name, **elements))


NAMED = [
    *[
        ("Müller^Jürgen", f)
        for f in ("Mueller_Juergen", "MULLER", "juergen2", "JMueller", "Mller", "M_ller", "MÃ¼ller")
    ],
    ("Müller^Jürgen", unicodedata.normalize("NFD", "Müller")),
    ("MUELLER^JUERGEN", "Müller"),
    ("MULLER^JURGEN", "Mueller"),
    ("M?ller^J?rgen", "Mueller"),
    ("MÃ¼ller^JÃ¼rgen", "Mueller"),
    ("van der Berg^Anna", "Berg_Anna"),
    ("van der Berg^Anna", "vanderberg"),
    *[("O'Brien^Mary", folder) for folder in ("O'Brien_Mary", "OBrien", "O’Brien")],
    ("OBRIEN^MARY", "O_Brien"),
    ("García López^María José", "Lopez_M"),
    ("Sørensen^Åse", "Soerensen"),
    ("Sørensen^Åse", "Aase"),
    ("Weiß^Jo", "Weiss"),
    ("Wałęsa^Lech", "Walesa"),
    ("Đorđević^Ana", "Djordjevic"),
    ("IŞIK^İPEK", "isik"),
    ("Nguyễn^Văn An", "nguyen"),
    *[("Li^Wu", folder) for folder in ("Li_Wu", "LiWu", "liwu", "WULI", "wli")],
    *[("王^小明", folder) for folder in ("王小明", "小明王", "MR王小明01", "Wang_Xiaoming", "wangxiaoming3")],
    *[("Yamada^Tarou=山田^太郎=やまだ^たろう", folder) for folder in ("山田太郎", "ヤマダ1", "yamada")],
    ("山田^太郎", "Yamada_Taro"),
    ("YAMADA^TARO", "山田太郎"),
    ("김^민준", "김민준"),
    ("김^민준", "kim1"),
    *[("Иванов^Юрий", folder) for folder in ("ИВАНОВ", "Iwanow", "Yuri_2")],
    ("علي^محمد", "محمد_علي"),
    ("शर्मा^राम", "शर्मा"),
    ("Smith2^John", "smith"),
    ("John Smith 1957", "Smith_John"),
    ("Madonna", "madonna"),
]


def test_a_folder_named_after_its_patient_gets_an_alias_however_it_is_spelt(tmp_path):
    ids = {pair: source_of(scan(tmp_path / str(n) / pair[1], pair[0])).id for n, pair in enumerate(NAMED)}
    assert [pair for pair, given in ids.items() if not given.startswith("scan-")] == []


@pytest.mark.parametrize(
    ("name", "folder"),
    [
        ("sub-01", "sub-01"),
        ("LUNG1-001", "LUNG1-001"),
        ("LUNG1-CT-001", "LUNG1-CT-001"),
        ("Case^07", "case_07"),
        ("Anonymous", "anonymous_3"),
        ("Li^Wu", "oblique"),
        ("Berg^Anna^^Dr", "dr_anatomy"),
        ("Hess^Léon", "chest_colon"),
        ("王^小明", "患者3"),
        ("王^小明", "brain"),
        ("", "first_visit"),
    ],
)
def test_a_folder_that_does_not_name_its_patient_keeps_its_name(tmp_path, name, folder):
    assert source_of(scan(tmp_path / folder, name)).id == folder


def test_the_name_is_known_from_any_series_and_from_a_birth_name(tmp_path):
    scan(tmp_path / "Berg" / "1", "Anonymous")
    scan(tmp_path / "Berg" / "2", "Smit^Anna", PatientBirthName="Berg")
    assert source_of(tmp_path / "Berg").id.startswith("scan-")


def test_import_writes_no_spelling_of_a_name(tmp_path):
    people = {"Mueller_Juergen": "Müller^Jürgen", "Berg_Anna": "van der Berg^Anna", "王小明": "王^小明"}
    people |= {"O'Brien_Mary": "O'Brien^Mary", "Yamada_Taro": "山田^太郎"}
    for n, (folder, name) in enumerate(people.items()):
        description = "t1" if folder == "Yamada_Taro" else f"t1 {folder}"
        scan(tmp_path / "in" / folder, name, PatientID=f"P{n}", SeriesDescription=description)
    events = []
    files = atlascore.import_dicom(tmp_path / "in", tmp_path / "out", progress=events.append)
    assert len(files) == len(people)
    said = [file.name for file in files] + [event.message for event in events]
    said += [(tmp_path / "out" / name).read_text() for name in ("volumes.csv", ".atlascore/run.json")]
    secrets = "ller", "rgen", "berg", "anna", "brien", "mary", "王", "明", "wang", "ming", "yamada", "taro"
    assert [secret for secret in secrets if secret in " ".join(said).lower()] == []
