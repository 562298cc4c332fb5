"""Pairing left and right labels."""

import pytest

from atlascore import InputError
from atlascore.io.label_names import LabelName, read_label_names
from atlascore.io.labels.sides import named_partners


def partners_of(*names):
    return named_partners({value: LabelName(name, (0, 0, 0)) for value, name in enumerate(names, 1)})


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("Left Thalamus Proper", "Right Thalamus Proper"),
        ("ctx-lh-insula", "ctx-rh-insula"),
        ("Parotid_L", "Parotid_R"),
        ("LeftParotid", "RightParotid"),
        ("LKidney", "RKidney"),
        ("leftlung", "rightlung"),
        ("kidney (left)", "Right kidney"),
        ("Niere links", "Niere rechts"),
    ],
)
def test_names_that_differ_only_in_their_side_are_partners(left, right):
    assert partners_of(left, "Brain Stem", right) == {1: 3, 3: 1}


def test_other_names_are_not_paired():
    assert partners_of("Left ventricle", "Right atrium", "L1", "R1 tumour", "Left eye", "Left eye", "Right eye") == {}


def test_the_table_overrules_the_names(tmp_path):
    path = tmp_path / "names.csv"
    path.write_text("value,name,Partner\n1,Left a,3\n2,Right a,\n3,b,\n4,c,D\n5,d,n/a\n6,stem,6\n")
    assert named_partners(read_label_names(path)) == {1: 3, 3: 1, 4: 5, 5: 4, 6: 6}


@pytest.mark.parametrize(("cell", "words"), [("9", "not one label"), ("z", "not one label"), ("2", "has both")])
def test_an_impossible_partner_is_refused_with_its_line(tmp_path, cell, words):
    path = tmp_path / "names.csv"
    path.write_text(f"value,name,partner\n1,a,2\n2,b,\n3,c,{cell}\n")
    with pytest.raises(InputError, match=f"line 4.*{words}"):
        read_label_names(path)
