import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import Config, InputError
from atlascore.atlas.stored import Atlas
from atlascore.findings import Chart, Gallery, Heatmap, Picture, Section, Series, Table
from atlascore.io.findings import read_sections, write_sections
from atlascore.phantom import write_phantoms
from benchmarks.long_runs import carried, dice, differences
from tests.conftest import SIZE_2D


@pytest.fixture
def atlas(atlas_2d, tmp_path):
    return shutil.copytree(atlas_2d, tmp_path / "atlas")


def add(cohort, atlas, **options):
    return atlascore.add(cohort / "images", atlas, labels=cohort / "labels", **options)


def scans(cohort):
    return sorted((cohort / "images").iterdir())


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path))


def visible(names):
    return [name for name in names if not name.startswith(".atlascore")]


def rewritten(cohort, folder, change):
    """Copy a cohort under new ids, with `change` applied to each image and label map."""
    for kind in ("images", "labels"):
        (folder / kind).mkdir(parents=True)
        for scan in scans(cohort):
            sitk.WriteImage(change(sitk.ReadImage(cohort / kind / scan.name)), folder / kind / f"new_{scan.name}")
    return folder


def test_new_subjects_land_on_the_template_and_vote(atlas, atlas_2d, unseen_2d):
    add(unseen_2d, atlas)
    grown, labels = Atlas.open(atlas), voxels(atlas_2d / "labels.nii.gz")
    assert [subject.id for subject in grown.subjects if not subject.in_template] == ["phantom10", "phantom11"]
    assert min(dice(carried(atlas, scan), labels) for scan in scans(unseen_2d)) > 0.75
    assert not any(subject.flags for subject in grown.subjects)
    assert grown.votes(grown.template().grid).count.max() == 8
    np.testing.assert_array_equal(grown.core().voxels, Atlas.open(atlas_2d).core().voxels)
    assert all("phantom11" in (atlas / name).read_text("utf-8") for name in ("report.html", "quality.csv"))


def test_adding_neither_reads_nor_changes_the_old_subjects_and_the_template(atlas, unseen_2d, tmp_path):
    for path in [*atlas.glob("subjects/*/*.h5"), *atlas.glob("subjects/*/*.nii.gz")]:
        path.write_text("unreadable")
    before = shutil.copytree(atlas, tmp_path / "before")
    add(unseen_2d, atlas)
    assert not [name for name in differences(before, atlas) if name.startswith(("template", "subjects/phantom0"))]


def test_updating_moves_the_template_to_the_mean_size_of_old_and_new(atlas, atlas_2d, cohort_2d, tmp_path):
    def enlarged(image):
        image.SetSpacing(np.multiply(image.GetSpacing(), 1.3))
        return image

    larger = rewritten(cohort_2d, tmp_path / "larger", enlarged)
    add(larger, atlas, update_template=True)
    before, after = (voxels(folder / "labels.nii.gz") for folder in (atlas_2d, atlas))
    assert np.count_nonzero(after) / np.count_nonzero(before) == pytest.approx(1.15**2, rel=0.03)
    assert min(dice(carried(atlas, scan), after) for scan in scans(cohort_2d) + scans(larger)) > 0.75
    head = voxels(atlas / "template.nii.gz") > 0.1 * voxels(atlas / "template.nii.gz").max()
    assert head.sum() == head[1:-1, 1:-1].sum()
    assert voxels(atlas / "coverage.nii.gz").max() == 12


def test_the_template_can_be_updated_later_and_a_repeated_add_changes_nothing(atlas, unseen_2d, tmp_path):
    add(unseen_2d, atlas)
    add(unseen_2d, atlas, update_template=True)
    assert [(s.added, s.in_template) for s in Atlas.open(atlas).subjects] == [(False, True)] * 6 + [(True, True)] * 2
    before = shutil.copytree(atlas, tmp_path / "before")
    add(unseen_2d, atlas, update_template=True)
    assert visible(differences(before, atlas)) == []


def test_an_atlas_on_a_target_keeps_that_shape(cohort_2d, unseen_2d, tmp_path):
    atlascore.build(cohort_2d / "images", tmp_path, config=Config(method="target"))
    before = carried(tmp_path, scans(cohort_2d)[0])
    add(unseen_2d, tmp_path, update_template=True)
    np.testing.assert_array_equal(carried(tmp_path, scans(cohort_2d)[0]), before)
    assert voxels(tmp_path / "coverage.nii.gz").max() == 8
    assert dice(voxels(tmp_path / "labels.nii.gz"), before) > 0.7


def test_an_upside_down_newcomer_is_aligned_and_one_of_noise_is_flagged_first(atlas, unseen_2d, tmp_path):
    def turned(image):
        upside_down = sitk.GetImageFromArray(sitk.GetArrayFromImage(image)[::-1, ::-1])
        upside_down.CopyInformation(image)
        return upside_down

    cohort = rewritten(unseen_2d, tmp_path / "odd", turned)
    upside_down = scans(cohort)
    noise = sitk.GetImageFromArray(np.random.default_rng(0).random(voxels(upside_down[0]).shape))
    noise.CopyInformation(sitk.ReadImage(upside_down[0]))
    sitk.WriteImage(noise, cohort / "images/noise.nii.gz")
    atlascore.add(cohort / "images", atlas)
    flags = {subject.id: " ".join(subject.flags) for subject in Atlas.open(atlas).subjects if subject.flags}
    assert "fits the template poorly" in flags.pop("noise")
    assert ["turned by 1" in flag for flag in flags.values()] == [True, True]
    assert (atlas / "quality.csv").read_text().splitlines()[1].startswith("noise,")
    assert min(dice(carried(atlas, scan), voxels(atlas / "labels.nii.gz")) for scan in upside_down) > 0.7


@pytest.mark.parametrize("update_template", [False, True])
def test_an_interrupted_add_leaves_the_old_atlas_and_resumes(update_template, atlas, atlas_2d, unseen_2d, tmp_path):
    unbroken = add(unseen_2d, shutil.copytree(atlas, tmp_path / "unbroken"), update_template=update_template)
    for stage in ("Registering (1", "Saving the subjects (1", "Writing the report"):

        def interrupt(event, stage=stage):
            if event.message.startswith(stage):
                raise KeyboardInterrupt

        with pytest.raises(KeyboardInterrupt):
            add(unseen_2d, atlas, update_template=update_template, progress=interrupt, config=Config(jobs=1))
        assert visible(differences(atlas_2d, atlas)) == []
    add(unseen_2d, atlas, update_template=update_template)
    assert differences(unbroken, atlas) == []


@pytest.mark.parametrize("moves", [0, 20, 45])
def test_a_kill_while_the_files_move_in_shows_readers_the_whole_new_atlas(
    moves, atlas, unseen_2d, tmp_path, monkeypatch
):
    unbroken = Atlas.open(add(unseen_2d, shutil.copytree(atlas, tmp_path / "unbroken"), update_template=True))
    replace, moved = Path.replace, []

    def dying(path, target):
        if "pending" in path.parts:
            if len(moved) == moves:
                raise KeyboardInterrupt
            moved.append(path)
        return replace(path, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", dying)
        with pytest.raises(KeyboardInterrupt):
            add(unseen_2d, atlas, update_template=True)
    assert [file.read_bytes() for file in Atlas.open(atlas).files()] == [file.read_bytes() for file in unbroken.files()]
    add(unseen_2d, atlas, update_template=True)
    assert visible(differences(unbroken.folder, atlas)) == []


def test_what_cannot_be_added_is_refused_and_leaves_no_trace(atlas, atlas_2d, unseen_2d, unseen_3d, tmp_path):
    with pytest.raises(InputError, match="is 3D, and the atlas is 2D"):
        add(unseen_3d, atlas)
    other = write_phantoms(tmp_path / "other", [1], size=SIZE_2D - 8, ndim=2)
    with pytest.raises(InputError, match="phantom01: the atlas has a subject of this id"):
        add(other, atlas)
    assert differences(atlas_2d, atlas) == []
    with pytest.raises(InputError, match="not an atlas"):
        add(unseen_2d, other)
    assert not (other / ".atlascore").exists()


def test_a_build_never_overwrites_what_was_added(atlas, cohort_2d, unseen_2d):
    add(unseen_2d, atlas)
    with pytest.raises(InputError, match="the command was add"):
        atlascore.build(cohort_2d / "images", atlas, labels=cohort_2d / "labels")


def test_the_atlas_gives_the_settings_but_never_the_scheduler(atlas):
    content = json.loads((atlas / "atlas.json").read_bytes())
    content["settings"] |= {"engine": "affine", "seed": 5, "scheduler": "tcp://127.0.0.1:1", "since_removed": 1}
    (atlas / "atlas.json").write_text(json.dumps(content))
    assert Atlas.open(atlas).config(Config(seed=7)) == Config(engine="affine", seed=7)


def test_a_newer_format_is_refused(atlas, unseen_2d):
    (atlas / "atlas.json").write_text('{"format": 3}')
    with pytest.raises(InputError, match="Install a newer atlascore"):
        add(unseen_2d, atlas)


def test_a_methods_findings_come_back_from_the_atlas(tmp_path):
    chart = Chart("Embedding", "x", "y", [Series("", [np.float32(0.5)], [2.0], "points", ["s1"])], equal_axes=True)
    table, pixels = Table("Ranks", ["id", "rank"], [["s1", np.int64(1)], ["s2", None]]), np.linspace(0, 1, 24)
    parts = [
        chart,
        table,
        Heatmap("Distances", np.eye(2), ["s1", "s2"]),
        Gallery("Modes", [Picture("1", pixels.reshape(2, 4, 3))]),
    ]
    write_sections([Section("Title", "Text", parts)], tmp_path / "findings.json")
    (section,) = read_sections(tmp_path / "findings.json")
    assert section.parts[:2] == [chart, table]
    np.testing.assert_array_equal(section.parts[2].values, np.eye(2))
    np.testing.assert_allclose(section.parts[3].pictures[0].pixels, pixels.reshape(2, 4, 3), atol=1 / 255)


def test_a_named_default_outranks_the_atlas_but_one_that_a_file_lists_does_not(atlas, unseen_2d, tmp_path):
    content = json.loads((atlas / "atlas.json").read_bytes())
    content["settings"]["engine"], content["settings"]["mean"]["rounds"] = "affine", 7
    (atlas / "atlas.json").write_text(json.dumps(content))
    (tmp_path / "all.toml").write_text(Config().to_toml())
    listed, opened = Config.load(tmp_path / "all.toml"), Atlas.open(atlas)
    assert opened.config(listed) == Config().updated({"engine": "affine", "mean.rounds": 7})
    assert opened.config(listed.updated({"engine": "diffeo"}).updated({"mean.rounds": "none"})) == Config()

    atlascore.add(unseen_2d / "images", atlas, config=Config(engine="diffeo"))
    grown = Atlas.open(atlas)
    assert grown.to_template(grown.subjects[-1]).field is not None
