"""The table of scripts/removals.py, against the code that it edits and the tests that it names."""

from scripts.removals import ROOT, removals


def test_every_removal_still_applies_and_names_a_test_that_exists():
    for row in removals():
        assert (ROOT / "atlascore" / row.file).read_text("utf-8").count(row.old) == 1, row
        file, name = row.test.partition("[")[0].split("::")
        assert f"def {name}(" in (ROOT / "tests" / file).read_text("utf-8"), row
