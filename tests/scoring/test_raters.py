import numpy as np
import pytest

import atlascore
from atlascore import Config, InputError
from atlascore.io.cohorts.ratings import read_measurements


def read(tmp_path, text):
    (tmp_path / "table.csv").write_text(text, "utf-8")
    return read_measurements(tmp_path / "table.csv", Config().input)


def volumes(tmp_path, cells):
    text = "subject;rater;volume\n" + "".join(f"s;r{n};{cell}\n" for n, cell in enumerate(cells))
    return [row.volume for row in read(tmp_path, text)]


def test_a_table_of_simulated_volumes_gives_back_their_variances(tmp_path):
    random, lines = np.random.default_rng(0), ["Subject,Structure,Observer,Volume (mm3)"]
    for subject, true in enumerate(random.uniform(2000, 4000, 150)):
        for rater, spread in (("A", 0.03), ("B", 0.03), ("C", 0.03), ("", 0.08)):
            lines.append(f"s{subject},hippocampus,{rater},{true * np.exp(random.normal(0, spread)):.1f}")
    (tmp_path / "volumes.csv").write_text("\n".join(lines))
    result = atlascore.evaluate(tmp_path / "volumes.csv", None, tmp_path / "out")
    assert np.sqrt(result.summary["rater_variance"]) == pytest.approx(0.03, rel=0.15)
    assert np.sqrt(result.summary["method_variance"]) == pytest.approx(0.08, rel=0.2)
    assert len((result.folder / "true_volumes.csv").read_text().splitlines()) == 151
    assert "Posterior" in (result.folder / "report.html").read_text("utf-8")


def test_rows_are_manual_automatic_or_carried_from_an_atlas(tmp_path):
    rows = read(tmp_path, "subject,rater,atlas,volume\n01,A,,5\n01,Automatic,,6\n02,,,7\n01,A,02,8\n01,B,,NA\n")
    assert [(row.subject, row.rater, row.atlas, row.volume) for row in rows] == [
        ("01", "A", None, 5),
        ("01", None, None, 6),
        ("02", None, None, 7),
        ("01", "A", "02", 8),
    ]


@pytest.mark.parametrize(
    "cells",
    [
        ["1234.5", "987", "1100"],
        ["1234,5", "987", "1100"],
        ["1,234.5", "987", "1,100"],
        ["1.234,5", "987", "1.100"],
        ["1 234,5", "987", "1\u00a0100"],
        ["1'234.5", "9.87E+02", "+1100."],
    ],
)
def test_numbers_are_read_as_any_locale_writes_them(tmp_path, cells):
    assert volumes(tmp_path, cells) == [1234.5, 987, 1100]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (["1,234", "1,250"], "line 2: the comma in 1,234 may mark decimals or thousands"),
        (["1.034", "987"], "lines 2 and 3 measure the same region"),
        (["12.5", "12,5"], "line 3"),
        (["12 ml"], "line 2.*without a unit"),
        *(([cell], "not a positive number") for cell in ("0", "-4", "inf", "1e999", ".")),
    ],
)
def test_a_doubtful_number_is_refused_with_its_line(tmp_path, cells, message):
    with pytest.raises(InputError, match=message):
        volumes(tmp_path, cells)


def test_a_region_left_blank_below_a_merged_cell_is_refused(tmp_path):
    with pytest.raises(InputError, match="line 3, has a volume but no region"):
        read(tmp_path, "subject,region,rater,volume\ns,left,A,5\ns,,B,6\n")


def test_a_table_with_one_rater_is_refused_by_name(tmp_path):
    (tmp_path / "one.csv").write_text("subject,rater,volume\na,A,5\nb,A,6\n")
    with pytest.raises(InputError, match=r"one\.csv: .*second rater"):
        atlascore.evaluate(tmp_path / "one.csv", None, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_case_and_spaces_do_not_split_a_subject_in_two(tmp_path):
    rows = read(tmp_path, "subject,region,rater,volume\nS1,left eye,A,5\ns1,Left\u00a0 Eye,a,6\n")
    assert {(row.subject, row.region, row.rater) for row in rows} == {("S1", "left eye", "A")}


def test_regions_under_an_unknown_column_name_are_not_taken_for_repeated_ratings(tmp_path):
    with pytest.raises(InputError, match=r"lines 2 and 3 .* column named region"):
        read(tmp_path, "subject,side,rater,volume\ns,left,A,5\ns,right,A,6\n")
