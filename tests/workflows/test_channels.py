"""Further channels, from the command's arguments to the templates and labels."""

import json
import shutil

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import Config, InputError
from atlascore.config.input import InputSettings
from atlascore.fusion.methods import fuse
from atlascore.fusion.votes import Vote
from atlascore.geometry import Grid, Image, Transform
from atlascore.geometry.image import Layer
from atlascore.geometry.pooling import pooled
from atlascore.io.cohorts.finding import find_cohort, find_scans
from atlascore.registration.engines import Engine
from atlascore.registration.pairs import Pair

FAST = Config(preset="fast").updated({"segment.correction": False})


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path)).astype(float)


def other_contrast(path, out, turn=0.1, shift=(4.0, -3.0)):
    """Write the scan with its tissues in the reverse order, moved, and on a grid of its own."""
    scan = sitk.ReadImage(path, sitk.sitkFloat32)
    top = float(sitk.GetArrayViewFromImage(scan).max())
    scan = (1.2 * top - scan) * sitk.Cast(scan > 0.12 * top, sitk.sitkFloat32)
    move = sitk.Euler2DTransform(scan.TransformIndexToPhysicalPoint([n // 2 for n in scan.GetSize()]), turn, shift)
    size, spacing = [int(1.2 * n) for n in scan.GetSize()], [0.9 * step for step in scan.GetSpacing()]
    out.parent.mkdir(exist_ok=True)
    sitk.WriteImage(
        sitk.Resample(scan, size, move, sitk.sitkLinear, scan.GetOrigin(), spacing, scan.GetDirection()), out
    )
    return out


@pytest.fixture(scope="module")
def built(cohort_2d, tmp_path_factory):
    """An atlas whose last subject lacks the channel, with the notes of its build."""
    root, notes = tmp_path_factory.mktemp("channels"), []
    for path in sorted((cohort_2d / "images").iterdir())[:-1]:
        other_contrast(path, root / "t2" / path.name)
    atlas = atlascore.build(
        cohort_2d / "images",
        root / "atlas",
        labels=cohort_2d / "labels",
        channels={"T2": root / "t2"},
        config=FAST,
        progress=lambda event: notes.append(event.message),
    )
    return atlas, notes


def tissue_correlation(main, further):
    inside = sitk.GetArrayFromImage(sitk.BinaryErode(sitk.GetImageFromArray(1 * (main > 0.2 * main.max())), [2, 2])) > 0
    return np.corrcoef(main[inside], further[inside])[0, 1]


def test_a_moved_channel_is_laid_on_its_main_scan_and_gets_a_template(built):
    atlas, notes = built
    home = atlas / "subjects" / "phantom00"
    assert tissue_correlation(voxels(home / "image.nii.gz"), voxels(home / "image_T2.nii.gz")) < -0.8
    assert tissue_correlation(voxels(atlas / "template.nii.gz"), voxels(atlas / "template_T2.nii.gz")) < -0.8
    assert voxels(atlas / "coverage_T2.nii.gz").max() == 5
    assert any("No channel T2 for phantom05" in note for note in notes)


def test_segment_uses_a_channel_and_does_without_it(built, unseen_2d, tmp_path):
    scan, notes = unseen_2d / "images" / "phantom10.nii.gz", []
    further = sitk.ReadImage(other_contrast(scan, tmp_path / "t2.nii.gz"))
    atlascore.segment(scan, built[0], tmp_path / "both", channels={"t2": further}, config=FAST)
    atlascore.segment(scan, built[0], tmp_path / "one", config=FAST, progress=lambda e: notes.append(e.message))
    both, one = (voxels(tmp_path / name / "phantom10" / "labels.nii.gz") for name in ("both", "one"))
    truth = voxels(unseen_2d / "labels" / scan.name)
    assert (both != one).any()
    assert min(np.mean((found == truth)[truth > 0]) for found in (both, one)) > 0.8
    assert any("No channel T2 for phantom10" in note for note in notes)


def test_an_engine_that_ignores_channels_says_so(built, unseen_2d, tmp_path):
    scan, notes = unseen_2d / "images" / "phantom10.nii.gz", []
    channels, config = {"T2": other_contrast(scan, tmp_path / "t2.nii.gz")}, FAST.updated({"engine": "affine"})
    atlascore.segment(scan, built[0], tmp_path / "out", channels=channels, config=config, progress=notes.append)
    assert any("Engine affine aligns by the main scan alone" in note.message for note in notes)


def test_added_subjects_join_the_channels_template(built, unseen_2d, tmp_path):
    atlas = shutil.copytree(built[0], tmp_path / "atlas")
    for path in (unseen_2d / "images").iterdir():
        other_contrast(path, tmp_path / "t2" / path.name)
    atlascore.add(unseen_2d / "images", atlas, channels={"T2": tmp_path / "t2"}, update_template=True)
    assert voxels(atlas / "coverage_T2.nii.gz").max() == 7
    assert tissue_correlation(voxels(atlas / "template.nii.gz"), voxels(atlas / "template_T2.nii.gz")) < -0.8


def test_an_export_keeps_the_channel_where_it_is_an_average(built, tmp_path):
    atlas = shutil.copytree(built[0], tmp_path / "atlas")
    coverage = sitk.ReadImage(atlas / "coverage_T2.nii.gz")
    coverage[: coverage.GetWidth() // 2, :] = 1
    sitk.WriteImage(coverage, atlas / "coverage_T2.nii.gz")
    shared = atlascore.export(atlas, tmp_path / "shared")
    alone, kept = sitk.GetArrayFromImage(coverage) < 2, voxels(shared / "template_T2.nii.gz")
    assert np.ptp(kept[alone]) == 0
    assert np.array_equal(kept[~alone], voxels(atlas / "template_T2.nii.gz")[~alone])
    assert list(json.loads((shared / "atlas.json").read_text())["channels"]) == ["T2"]


@pytest.mark.parametrize(
    ("name", "path", "settings", "words"),
    [
        ("flair", "images", {}, "no channel flair, only T2"),
        ("../x", "images", {}, "cannot name a channel"),
        ("T2", "nowhere", {}, "does not exist"),
        ("T2", "images/phantom10.nii.gz", {}, "is one scan, and there are 2"),
        ("T2", None, {}, "no further scans named T2"),
        ("T2", "images", {"channels.weights": "t3=1"}, "names t3, but the channels are T2"),
        ("T2", "images", {"channels.weights": "t2=-1"}, "NAME=WEIGHT"),
    ],
)
def test_a_mistaken_channel_is_refused(built, unseen_2d, tmp_path, name, path, settings, words):
    with pytest.raises(InputError, match=words):
        atlascore.segment(
            unseen_2d / "images",
            built[0],
            tmp_path,
            channels={name: path and unseen_2d / path},
            config=Config().updated(settings),
        )


def test_noisy_copies_are_stored_cleaner_and_a_coarse_channel_counts_less(cohort_2d, tmp_path):
    rng = np.random.default_rng(0)
    for path in sorted((cohort_2d / "images").iterdir())[:2]:
        scan, clean = sitk.ReadImage(path, sitk.sitkFloat32), voxels(path)
        for name, sign in (("main", 1), ("copy", -1), ("coarse", 1)):
            image = sitk.GetImageFromArray(sign * clean + rng.normal(0, 0.1 * clean.max(), clean.shape))
            image.CopyInformation(scan)
            (tmp_path / name).mkdir(exist_ok=True)
            sitk.WriteImage(sitk.BinShrink(image, [2, 2]) if name == "coarse" else image, tmp_path / name / path.name)
    channels = {name: tmp_path / name for name in ("copy", "coarse")}
    atlas = atlascore.build(tmp_path / "main", tmp_path / "atlas", channels=channels, config=FAST)
    stored = sitk.Resample(sitk.ReadImage(atlas / "subjects" / "phantom01" / "image.nii.gz"), scan)
    assert np.std(sitk.GetArrayFromImage(stored) - clean) < 0.085 * clean.max()
    assert json.loads((atlas / "atlas.json").read_text())["settings"]["channels"]["weights"] == ["coarse=0.25"]


def test_pooling_leaves_what_only_one_channel_shows():
    rng, grid, (y, x) = np.random.default_rng(0), Grid.upright((40, 40)), np.indices((40, 40))
    one, other = (np.float32(np.sin(axis / 2) + rng.normal(0, 0.02, grid.shape)) for axis in (x, y))
    found = pooled(Image(grid, one, {"other": Layer(other, np.ones(grid.shape, bool))}), ["other"])
    assert np.abs(found.voxels - one).max() < 0.01


def touch(root, *names):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()


def named(sources):
    return {source.id: {name: path.name for name, path in source.channels} for source in sources}


def test_a_table_names_channels_in_columns(tmp_path):
    touch(tmp_path, "a.nii", "a2.nii", "b.nii")
    (tmp_path / "t.csv").write_text("image,Channel: T2w\na.nii,a2.nii\nb.nii,n/a\n")
    assert named(find_cohort(tmp_path / "t.csv", settings=InputSettings())) == {"a": {"T2w": "a2.nii"}, "b": {}}


@pytest.mark.parametrize(
    ("files", "name"),
    [
        (["sub-1/anat/sub-1_T1w.nii", "sub-1/anat/sub-1_T2w.nii"], "T2w"),
        (["imagesTr/a_0000.nii", "imagesTr/a_0001.nii", "labelsTr/a.nii"], "ADC"),
        (["imagesTr/a_0000.nii", "imagesTr/a_0001.nii", "imagesTr/b_0000.nii"], "1"),
    ],
)
def test_a_data_sets_other_scans_become_channels_only_when_named(tmp_path, files, name):
    touch(tmp_path, *files)
    (tmp_path / "dataset.json").write_text('{"channel_names": {"0": "T2", "1": "ADC"}}')
    wanted = ((name, tmp_path / files[1]),)
    assert find_cohort(tmp_path, settings=InputSettings())[0].channels == ()
    assert find_cohort(tmp_path, settings=InputSettings(), channels={name: None})[0].channels == wanted
    if name != "ADC":  # One case alone is told from numbered subjects by its labels.
        assert find_scans([tmp_path], InputSettings(), atlas_channels=[name])[0].channels == wanted


@pytest.mark.parametrize(("weight", "known", "follows"), [(1, True, True), (0, True, False), (1, False, False)])
def test_the_engine_follows_what_only_a_channel_shows(weight, known, follows):
    grid, (y, x) = Grid.upright((48, 48)), np.indices((48, 48))

    def scan(centre):
        spot = np.exp(-((x - centre) ** 2 + (y - 24) ** 2) / 30, dtype=np.float32)[None]
        return Image(grid, np.full(grid.shape, 0.5), {"spot": Layer(spot, (x[None] < 4) | known)})

    engine = Engine(Config().updated({"channels.weights": f"spot={weight}"}))
    moved = engine(Pair(scan(23), scan(26), Transform.identity())).points(np.array([[23.0, 24, 0]]))[0, 0] - 23
    assert moved == pytest.approx(3 * follows, abs=0.7)


@pytest.mark.parametrize("fusion", ["joint", "weighted"])
@pytest.mark.parametrize("shape", [(1, 12, 12), (6, 7, 8)])
@pytest.mark.parametrize("count", [1, 2, 3])
def test_the_fusion_trusts_the_subject_whose_channel_matches(fusion, shape, count):
    rng = np.random.default_rng(count)

    def noise(size=1000):
        return rng.normal(0, size, shape).astype(np.int16)

    main, further = noise(), {f"c{n}": noise() for n in range(count)}

    def vote(code, last):
        channels = {name: own + noise(300) for name, own in further.items()} | {f"c{count - 1}": last}
        return Vote(main + noise(300), np.full(shape, code, np.uint16), channels=channels)

    votes = [vote(2, noise()), vote(2, noise()), vote(3, further[f"c{count - 1}"])]
    votes.append(Vote(main + noise(300), votes[0].codes))  # Lacking the channels must not pass for matching them.
    config = Config(fusion=fusion)
    assert np.mean(fuse(Grid.upright(shape), main, votes, config, further).codes[0] == 3) > 0.9
    ignored = config.updated({"channels.weights": f"c{count - 1}=0"})
    assert np.mean(fuse(Grid.upright(shape), main, votes, ignored, further).codes[0] == 3) < 0.1
