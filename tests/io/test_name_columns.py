import pytest

from atlascore import InputError
from atlascore.io.label_names import read_label_names


def names_in(folder, text):
    (folder / "names.csv").write_text(text.replace(" / ", "\n"))
    return {value: entry.name for value, entry in read_label_names(folder / "names.csv").items()}


@pytest.mark.parametrize(
    "text",
    [
        "index,label,name / 0,1,Anterior / 1,2,Posterior",
        "name,Label,Index / Anterior,1,0 / Posterior,2,1",
        ",label,name / 0,1,Anterior / 1,2,Posterior",
        "No.;Label;Name / 1;2;Posterior / 2;1;Anterior",
        "id,label,name / 17,1,Anterior / 53,2,Posterior",
        "index,id,name / 0,1,Anterior / 1,2,Posterior",
        "index,id,name / 1,1,Anterior / 2,2,Posterior",
        "index,label,name / 1,A,Anterior / 2,P,Posterior",
        "index,name / 0,Background / 1,Anterior / 2,Posterior",
        "id,label / 1,Anterior / 2,Posterior",
        "index,id,label / 0,1,Anterior / 1,2,Posterior",
        "ID,Label,Description / 1,Anterior,the head / 2,Posterior,the tail",
        "value,label,name / 1,Anterior, / 2,Posterior,",
    ],
)
def test_the_cells_decide_which_columns_hold_values_and_names(tmp_path, text):
    assert names_in(tmp_path, text) == {1: "Anterior", 2: "Posterior"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("index,id,name / 1,17,Anterior / 2,53,Posterior", r"line 2: .* may be 1 \(index\) or 17 \(id\)"),
        ("index,name / 0,Anterior / 1,Posterior", "index seems to number the rows"),
        ("label,name / A,Anterior / P,Posterior", "line 2: 'A' is not a label value"),
        ("label,colour / Anterior,#ff0000", "no column named value"),
        ("id,label / 0,1 / 1,2", "no column named name"),
    ],
)
def test_a_table_whose_values_are_in_doubt_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        names_in(tmp_path, text)
