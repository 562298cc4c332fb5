"""From a planning system's exports to an atlas, and back."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import atlascore
from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.geometry import Image
from atlascore.geometry.grid import apply_matrix
from atlascore.io.cohorts.finding import find_cohort, read_source
from atlascore.io.images.volumes import read_labels, write_image
from atlascore.phantom import phantom
from tests.io.dicom_labels import dice, structure_set
from tests.io.dicom_series import from_image, save
from tests.io.test_dicom_workflows import FAST, identifying

SPELLINGS = [("Nucleus_L", "Core"), ("Lt nucleus", "core"), ("NucleusLeft", "CORE"), ("left nucleus", "Core")]


def strips(mask, grid):
    """One rectangle around each run of voxels in a row."""
    edges = np.argwhere(np.diff(mask, prepend=False, append=False)).reshape(-1, 2, 3)
    corners = [[(k, j - 0.5, a), (k, j - 0.5, b), (k, j + 0.5, b), (k, j + 0.5, a)] for (k, j, a), (_, _, b) in edges]
    return [apply_matrix(grid.to_world, np.subtract(own, (0, 0, 0.5))) for own in corners]


@pytest.fixture(scope="module")
def clinic(tmp_path_factory):
    """Zips named after their patient. Three make the atlas, and `truth` has the labels of all four as maps."""
    root = tmp_path_factory.mktemp("clinic")
    for seed, (small, large) in enumerate(SPELLINGS):
        image, labels = phantom(seed, size=24)
        image = Image(image.grid, np.rint(image.voxels * (3000 / image.voxels.max())))
        inner = labels.voxels == labels.voxels[12, 12, 9:15].max()
        outer = np.linalg.norm(np.indices(inner.shape) - 11.5, axis=0) < 6
        masks = {large: outer, small: inner, "Zebedee Quillfeather's boost": inner[::-1]}
        contours = {name: strips(mask, image.grid) for name, mask in masks.items() if "'" not in name or not seed}
        save(root / "raw", from_image(image, SeriesNumber=seed + 1))
        save(root / "raw", structure_set(contours, series=f"1.2.826.0.1.2.{seed + 1}"), "RS.Quillfeather")
        shutil.make_archive(root / ("new" if seed == 3 else "cohort") / f"Quillfeather {seed}", "zip", root / "raw")
        shutil.rmtree(root / "raw")
        truth = np.where(inner, 2, outer).astype(np.uint8)
        write_image(type(labels)(image.grid, truth), root / "truth" / f"{seed}.nii.gz")
    (root / "table.csv").write_text("name,value,code\nCore,1,\nNucleus_L,2,SCT:42695009\n")
    config = FAST.updated({"input.structures": str(root / "table.csv")})
    atlascore.build(root / "cohort", root / "atlas", config=config)
    atlascore.segment(root / "new", root / "atlas", root / "out", config=FAST.updated({"segment.rtstruct": True}))
    return root


def test_the_atlas_has_the_drawn_volumes_and_nobodys_name(clinic):
    manifest = json.loads((clinic / "atlas/atlas.json").read_text())
    truths = [read_labels(clinic / "truth" / f"{seed}.nii.gz") for seed in range(3)]
    expected = sorted(truth.counts()[2] * truth.grid.voxel_volume for truth in truths)
    assert sorted(subject["volumes"]["2"] for subject in manifest["subjects"]) == pytest.approx(expected)
    assert manifest["label_names"]["2"]["terminology"]["type"]["value"] == "42695009"
    assert sorted(identifying(clinic / "atlas", clinic / "out")) == ["labels.dcm", "rtstruct.dcm"]


def test_another_table_is_another_run(clinic, tmp_path):
    (tmp_path / "table.csv").write_text("name\nCore\n")
    config = FAST.updated({"input.structures": str(tmp_path / "table.csv")})
    with pytest.raises(InputError, match=r"input\.structures was"):
        atlascore.build(clinic / "cohort", shutil.copytree(clinic / "atlas", tmp_path / "atlas"), config=config)


def test_a_structure_set_is_the_truth_of_what_segment_wrote_in_every_format(clinic, tmp_path):
    folder = clinic / "out/new"
    found, truth = read_labels(folder / "labels.nii.gz").voxels, read_labels(clinic / "truth/3.nii.gz").voxels
    expected = np.mean([dice(found == value, truth == value) for value in (1, 2)])
    scores = atlascore.evaluate(clinic / "out", clinic / "new", out=tmp_path / "all")
    assert scores.summary["dice"] == pytest.approx(expected, abs=1e-3)
    for name in ("labels.dcm", "rtstruct.dcm"):
        scores = atlascore.evaluate(folder / name, clinic / "truth/3.nii.gz", out=tmp_path / name[:2])
        assert scores.summary["dice"] == pytest.approx(expected, abs=1e-3)
    assert atlascore.evaluate(folder / "rtstruct.dcm", folder / "labels.dcm", out=tmp_path / "b").summary["dice"] == 1
    assert identifying(tmp_path) == []


def test_an_added_subject_takes_the_values_of_the_atlas(clinic, tmp_path):
    atlas = atlascore.add(clinic / "new", shutil.copytree(clinic / "atlas", tmp_path / "atlas"))
    truth = read_labels(clinic / "truth/3.nii.gz")
    volumes = json.loads((atlas / "atlas.json").read_text())["subjects"][-1]["volumes"]
    assert volumes == pytest.approx({str(n): count * truth.grid.voxel_volume for n, count in truth.counts().items()})


def test_imported_files_are_a_cohort_with_the_same_labels(clinic, tmp_path):
    atlascore.import_dicom(clinic / "cohort", tmp_path / "out")
    assert identifying(tmp_path / "out") == []
    for source in find_cohort(tmp_path / "out", settings=InputSettings()):
        scan = read_source(source, InputSettings())
        truth = read_labels(clinic / "truth" / f"{int(Path(source.image).name[0]) - 1}.nii.gz", scan.image.grid)
        np.testing.assert_array_equal(scan.labels.voxels, truth.voxels)


def test_one_structure_set_serves_register_apply_and_a_template(clinic, tmp_path):
    scan, folder = clinic / "new/Quillfeather 3.zip", clinic / "out/new"
    drawn = shutil.copy(folder / "rtstruct.dcm", tmp_path / "Zebedee Quillfeather.dcm")
    expected, out = read_labels(folder / "labels.nii.gz"), tmp_path / "out"
    rigid = FAST.updated({"engine": "rigid"})
    atlascore.register(scan, scan, out / "pair", fixed_labels=drawn, moving_labels=drawn, config=rigid)
    scores = atlascore.evaluate(out / "pair", scan, out=out / "scores", fixed_labels=drawn, moving_labels=drawn)
    assert scores.summary["dice"] == 1
    atlascore.apply(drawn, out / "pair/to_fixed.h5", scan, out / "moved.nii.gz", labels=True)
    atlascore.build(scan, out / "atlas", labels=drawn)
    np.testing.assert_array_equal(read_labels(out / "atlas/labels.nii.gz", expected.grid).voxels, expected.voxels)
    assert dice(read_labels(out / "moved.nii.gz", expected.grid).voxels == 1, expected.voxels == 1) > 0.98
    assert identifying(out) == []
