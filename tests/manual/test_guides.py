"""Each guide's commands, tables and programs, run as they are written, on generated scans."""

import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from typer.testing import CliRunner

from atlascore.evaluation.overlap import mean_dice
from atlascore.geometry import Image
from atlascore.io.images.volumes import read_labels
from atlascore.phantom import phantom, write_phantoms
from atlascore_cli.main import app
from tests.io.dicom_labels import structure_set
from tests.io.dicom_series import from_image, save
from tests.io.test_structure_workflows import strips
from tests.manual.pages import ROOT, blocks, command_lines, prose

GUIDES = ROOT / "docs" / "guides"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def follow(guide):
    """Run the guide's commands. Every file that its text names in their output folders must then exist."""
    lines = command_lines(guide)
    for words in lines:
        result = CliRunner().invoke(app, words)
        assert result.exit_code == 0, (words, result.output)
    folders = "|".join(words[words.index("-o") + 1] for words in lines if "-o" in words)
    named = re.findall(rf"`((?:{folders})/[^`]+)`", prose(guide))
    assert named
    assert not [name for name in named if not Path(name).exists()]


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def test_a_published_atlas_segments_a_scan(cohort_2d, unseen_2d):
    shutil.copy(cohort_2d / "images/phantom00.nii.gz", "ch2.nii.gz")
    shutil.copy(cohort_2d / "labels/phantom00.nii.gz", "aal.nii.gz")
    shutil.copy(unseen_2d / "images/phantom10.nii.gz", "head.nii.gz")
    Path("aal.nii.txt").write_text("10 Thalamus_L 7101\n49 Thalamus_R 7102\n")
    follow(GUIDES / "published-atlas.md")
    truth = read_labels(unseen_2d / "labels/phantom10.nii.gz")
    assert mean_dice(read_labels(Path("regions/head/labels.nii.gz")), truth) > 0.7
    assert "Thalamus_L" in [row["name"] for row in rows("regions/volumes.csv")]


def test_an_atlas_is_built_tested_grown_and_shared():
    guide = GUIDES / "own-atlas.md"
    write_phantoms(Path("train"), range(3), size=64, ndim=2)
    write_phantoms(Path("test"), [10], size=64, ndim=2)
    Path("train/label_names.csv").write_text(blocks(guide, "csv")[0])
    follow(guide)
    assert float(rows("scores/subjects.csv")[0]["dice"]) > 0.7
    assert len(rows("trust/subjects.csv")) == 3
    assert len(rows("atlas/quality.csv")) == 4


def export_patient(folder, seed):
    """A head whose parts stand in for the guide's structures, under other names than its table gives first."""
    image, labels = phantom(seed, size=24)
    parts = {"Lt Parotid": [2], "Myelon": [8, 47], "Lung_L": [3], "Lung_R": [42], "PTV": [41]}
    contours = {name: strips(np.isin(labels.voxels, values), image.grid) for name, values in parts.items()}
    save(folder, from_image(Image(image.grid, np.rint(image.voxels)), SeriesNumber=seed + 1))
    save(folder, structure_set(contours, series=f"1.2.826.0.1.2.{seed + 1}"), "RS")


def test_contours_come_from_a_planning_system_and_go_back():
    guide = GUIDES / "planning-system.md"
    for seed in (1, 2):
        export_patient(Path(f"exports/case0{seed}"), seed)
    export_patient(Path("corrected/new_patient"), 3)
    shutil.copytree("corrected/new_patient", "new_patient", ignore=shutil.ignore_patterns("RS*"))
    Path("structures.csv").write_text(blocks(guide, "csv")[0], "utf-8")
    follow(guide)
    scores = {row["name"]: float(row["dice"]) for row in rows("scores/structures.csv")}
    assert set(scores) == {"Parotid_L", "SpinalCord", "Lungs"}
    assert min(scores.values()) > 0.5
    assert len(rows("atlas/quality.csv")) == 3


def test_groups_sides_and_visits_are_compared(atlas_2d, cohort_2d, capsys):
    guide = GUIDES / "compare-groups.md"
    shutil.copytree(atlas_2d, "atlas")
    shutil.copytree(cohort_2d / "images", "scans", ignore=shutil.ignore_patterns("*0[45]*"))
    groups, visits = blocks(guide, "csv")
    Path("groups.csv").write_text("\n".join([groups.split()[0], *(f"phantom0{n},{n % 2}" for n in range(4))]))
    Path("visits.csv").write_text(visits)
    Path("visits").mkdir()
    for row in rows("visits.csv"):
        shutil.copy("scans/phantom00.nii.gz", row["image"])
    follow(guide)
    exec(blocks(guide, "python")[0], {})
    assert re.search(r"pvalue=\S*0\.\d", capsys.readouterr().out)
    assert max(abs(float(row["change_percent"])) for row in rows("over_time/changes.csv")) < 0.1
