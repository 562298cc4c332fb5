"""Method mean and the files of an atlas."""

import csv
import shutil
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import Config, InputError
from atlascore.atlas.stored import Atlas
from atlascore.geometry import Field, Grid, Image, LabelMap, Transform, resample, resample_labels
from atlascore.geometry.itk import from_itk, to_itk
from atlascore.io.images.volumes import read_image, read_labels, write_image
from atlascore.phantom import phantom
from atlascore.templates.probabilities import Votes
from tests.helpers import moved_by_itk, smooth_field, turn, voxel_centres


def write_cohort(folder, images, labels=()):
    for kind, volumes in (("images", images), ("labels", labels)):
        for number, volume in enumerate(volumes):
            write_image(volume, folder / kind / f"s{number}.nii.gz")
    return folder / "images"


def heads(count):
    return list(zip(*(phantom(seed, size=80, ndim=2) for seed in range(count)), strict=True))


def rigid_residual(points, others):
    points, others = points - points.mean(0), others - others.mean(0)
    left, _, right = np.linalg.svd(points[:, :2].T @ others[:, :2])
    return np.linalg.norm(points[:, :2] @ left @ right - others[:, :2], axis=1).mean()


@pytest.mark.parametrize("first", [0, 3])
def test_known_deformations_give_back_the_original_shape_whichever_comes_first(tmp_path, first):
    image, labels = phantom(0, size=96, ndim=2)
    grid, random, truths = image.grid.padded(12), np.random.default_rng(0), []
    for growth in (0.1, -0.04, 0.06):
        swell = growth * (np.indices(grid.shape) - (np.array(grid.shape)[:, None, None, None] - 1) / 2)
        shifts = smooth_field(random, grid, 3.5, sigma=10).shifts + swell
        truths += [Transform.deformable(np.eye(4), Field(grid, sign * shifts)) for sign in (1, -1)]
    truths = truths[first:] + truths[:first]
    scans = [resample(image, grid, truth.inverse(), outside=0) for truth in truths]
    atlas = atlascore.build(write_cohort(tmp_path, scans), tmp_path / "atlas")
    points = voxel_centres(image.grid, labels.voxels)[::5]
    landed = [
        moved_by_itk(atlas / f"subjects/s{n}/from_template.h5", truth.points(points)) for n, truth in enumerate(truths)
    ]
    assert min(rigid_residual(truth.points(points), points) for truth in truths) > 0.9 * grid.finest
    assert rigid_residual(np.mean(landed, 0), points) < 0.15 * grid.finest
    assert max(rigid_residual(own, points) for own in landed) < 0.5 * grid.finest


def test_the_template_is_the_mean_under_the_saved_transforms_in_the_cohorts_units(cohort_2d, tmp_path):
    scans = [Image(scan.grid, scan.voxels - 1000) for scan in map(read_image, sorted((cohort_2d / "images").iterdir()))]
    atlas = atlascore.build(write_cohort(tmp_path, scans), tmp_path / "atlas")
    template = sitk.ReadImage(atlas / "template.nii.gz")
    warped = [
        sitk.Resample(
            to_itk(scan),
            template,
            sitk.ReadTransform(atlas / f"subjects/s{n}/to_template.h5"),
            defaultPixelValue=np.nan,
        )
        for n, scan in enumerate(scans)
    ]
    warped, voxels = np.array([from_itk(one).voxels for one in warped]), from_itk(template).voxels
    seen = np.isfinite(warped).any(0)
    assert np.percentile(np.abs(voxels[seen] - np.nanmean(warped[:, seen], 0)), 99.9) < 1e-3 * np.ptp(voxels)
    border = np.r_[voxels[0, [0, -1]].ravel(), voxels[0, :, [0, -1]].ravel()]
    np.testing.assert_allclose(border, -1000, atol=0.01)


def test_a_scan_counts_only_where_it_reaches_and_is_flagged_for_it(tmp_path):
    image = phantom(0, size=80, ndim=2)[0]
    _, ny, nx = image.grid.shape
    part = image.cropped((slice(0, 1), slice(0, ny), slice(0, nx * 11 // 20)))
    atlas = atlascore.build(write_cohort(tmp_path, [image, image, image, part]), tmp_path / "atlas")
    template, brain = resample(read_image(atlas / "template.nii.gz"), image.grid), image.voxels > image.voxels.max() / 2
    brain[..., : nx * 2 // 3] = False
    assert template.voxels[brain].mean() == pytest.approx(image.voxels[brain].mean(), rel=0.06)
    assert "covers only" in " ".join(Atlas.open(atlas).subjects[3].flags)


@pytest.mark.parametrize(("guided", "voxels"), [(False, 0.15), (True, 0.25)])
def test_an_atlas_does_not_depend_on_how_one_scan_is_stored(tmp_path, guided, voxels):
    images, labels = heads(5)
    config = Config(align_by_labels=guided).updated({"segment.correction": False})

    def odd(volume):
        grid = replace(
            volume.grid, origin=volume.grid.origin + np.array([300, 0, 0]), axes=turn(20, 2) @ volume.grid.axes
        )
        return type(volume)(grid, volume.voxels).reordered(replace(grid, axes=turn(90, 2) @ grid.axes))

    changed = Image(images[0].grid, 40 * images[0].voxels - 5e4)
    found = []
    for name, first, own in (("plain", images[0], labels[0]), ("odd", odd(changed), odd(labels[0]))):
        cohort = write_cohort(tmp_path / name, [first, *images[1:]], [own, *labels[1:]])
        atlas = atlascore.build(cohort, tmp_path / name / "atlas", labels=cohort.parent / "labels", config=config)
        points = voxel_centres(labels[1].grid, labels[1].voxels)[::3]
        found.append(moved_by_itk(atlas / "subjects/s1/from_template.h5", points))
        assert not any(subject.flags for subject in Atlas.open(atlas).subjects)
    assert rigid_residual(*found) < voxels * images[0].grid.finest


def test_noise_is_flagged_first_and_an_upside_down_scan_is_aligned(tmp_path):
    images, labels = heads(7)
    grid = images[0].grid
    noise, upside_down = Image(grid, np.random.default_rng(0).random(grid.shape)), np.s_[:, ::-1, ::-1]
    cohort = write_cohort(tmp_path, [noise, Image(grid, images[1].voxels[upside_down]), *images[2:]])
    atlas = Atlas.open(atlascore.build(cohort, tmp_path / "atlas"))
    rows = list(csv.DictReader(atlas.file("quality.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [row["subject"] for row in rows if row["flags"]] == ["s0", "s1"]
    assert "fits the template poorly" in rows[0]["flags"]
    assert "turned by 1" in rows[1]["flags"]
    turned, other = (
        resample_labels(own, atlas.template().grid, atlas.to_template(atlas.subjects[n])).voxels
        for n, own in ((1, LabelMap(grid, labels[1].voxels[upside_down])), (2, labels[2]))
    )
    assert (turned == other)[other > 0].mean() > 0.7


def test_votes_equal_dense_counting_for_sparse_label_values(monkeypatch):
    random, grid, values = np.random.default_rng(0), Grid.upright((3, 5, 6)), np.array([0, 7, 300, 4_000_000_000])
    maps, covered = values[random.integers(0, 4, (9, *grid.shape))], random.random((9, *grid.shape)) < 0.8
    maps, votes = maps * covered, Votes.none(grid)
    monkeypatch.setattr("atlascore.templates.probabilities._AT_ONCE", 150)
    subjects = [(LabelMap(grid, own), seen) for own, seen in zip(maps, covered, strict=True)]
    votes = votes.plus(subjects[:2]).plus(subjects[2:])
    shares = np.array([((maps == value) & covered).sum(0) / covered.sum(0) for value in values])
    for value, share in zip(values[1:], shares[1:], strict=True):
        np.testing.assert_allclose(votes.probability(value).voxels, share, atol=1e-6)
    labels, probability = votes.most_probable()
    np.testing.assert_allclose(probability.voxels, shares.max(0), atol=1e-6)
    np.testing.assert_array_equal(labels.voxels, np.roll(values, -1)[np.roll(shares, -1, 0).argmax(0)])


def test_the_label_probabilities_add_up_to_the_cohorts_mean_volume(atlas_3d):
    atlas = Atlas.open(atlas_3d)
    votes = atlas.votes(atlas.template().grid)
    expected = sum(votes.probability(label).voxels.sum() for label in atlas.label_names) * votes.grid.voxel_volume
    assert expected == pytest.approx(np.mean([sum(subject.volumes.values()) for subject in atlas.subjects]), rel=0.03)


def test_labels_have_no_influence_on_a_blind_template(cohort_2d, tmp_path):
    atlas = atlascore.build(cohort_2d / "images", tmp_path / "atlas")
    config = Config(align_by_labels=False).updated({"segment.correction": False})
    blind = atlascore.build(cohort_2d / "images", tmp_path / "blind", labels=cohort_2d / "labels", config=config)
    assert "blind to the labels" in (blind / "report.html").read_text("utf-8")
    np.testing.assert_array_equal(*(read_image(folder / "template.nii.gz").voxels for folder in (atlas, blind)))


def test_masks_bias_correction_and_log_jacobians_work_together(cohort_2d, tmp_path):
    config = Config().updated({"bias_correction": True, "output.log_jacobians": True})
    atlas = Atlas.open(atlascore.build(cohort_2d / "images", tmp_path / "a", masks=cohort_2d / "labels", config=config))
    for subject in atlas.subjects:
        mask, logs = atlas.mask_of(subject), read_image(atlas.file("log_jacobian.nii.gz", subject))
        carried = resample_labels(mask, logs.grid, atlas.to_template(subject)).voxels > 0
        integral = np.exp(logs.voxels[carried]).sum() * logs.grid.voxel_volume
        assert integral == pytest.approx(np.count_nonzero(mask.voxels) * mask.grid.voxel_volume, rel=0.02)


def test_every_bad_file_is_named_before_any_registration(cohort_2d, tmp_path):
    cohort = shutil.copytree(cohort_2d, tmp_path / "cohort")
    images, events = sorted((cohort / "images").iterdir()), []
    images[0].write_bytes(images[0].read_bytes()[:900])
    images[1].write_bytes(b"")
    labels = read_labels(cohort / "labels" / images[2].name)
    write_image(
        LabelMap(replace(labels.grid, origin=labels.grid.origin + np.array([12, 0, 0])), labels.voxels),
        cohort / "labels" / images[2].name,
    )
    with pytest.raises(InputError) as caught:
        atlascore.build(cohort / "images", tmp_path / "atlas", labels=cohort / "labels", progress=events.append)
    assert [line.split(":")[0] for line in str(caught.value).splitlines()] == ["phantom00", "phantom01", "phantom02"]
    assert not any("lignment" in event.message for event in events)
    assert not (tmp_path / "atlas").exists()


def test_one_scan_is_no_cohort(tmp_path):
    with pytest.raises(InputError, match="at least two"):
        atlascore.build(write_cohort(tmp_path, heads(1)[0]), tmp_path / "atlas")


def trunk(seed, shape):
    """A CT of a body with an organ of 60 HU and a bone, both running through all slices."""
    random = np.random.default_rng(seed)
    y, x = np.indices(shape)[-2:] / shape[-1] - 0.5 + random.normal(0, 0.015, (2, *[1] * len(shape)))
    size = 1 + random.normal(0, 0.05)
    labels = (np.hypot(y, x - 0.12) < 0.13 * size) + 2 * (np.hypot(y - 0.05, x + 0.17) < 0.06 * size)
    values = np.choose(labels, [np.where((y / 0.28) ** 2 + (x / 0.36) ** 2 < size, -80, -1000), 60, 700])
    grid = Grid.upright(shape, (8, 1.4, 1.4)[-len(shape) :])
    return Image(grid, values + random.normal(0, 10, shape)), LabelMap(grid, labels)


def test_ct_keeps_its_units_whether_or_not_the_scanner_pads_it(tmp_path):
    images, labels = zip(*(trunk(seed, (64, 64)) for seed in range(5)), strict=True)
    for image in images[:2]:
        image.voxels[0, np.hypot(*(np.indices((64, 64)) - 31.5)) > 32] = -3024
    atlas = atlascore.build(write_cohort(tmp_path, images, labels), tmp_path / "atlas", labels=tmp_path / "labels")
    organ = read_image(atlas / "template.nii.gz").voxels[read_labels(atlas / "labels.nii.gz").voxels == 1]
    assert np.median(organ) == pytest.approx(60, abs=3)
    assert not any(subject.flags for subject in Atlas.open(atlas).subjects)


@pytest.mark.parametrize("slices", [2, 8])
def test_a_stack_of_thick_slices_keeps_every_slice_whole(tmp_path, slices):
    images, labels = zip(*(trunk(seed, (slices, 48, 48)) for seed in range(4)), strict=True)
    atlas = atlascore.build(write_cohort(tmp_path, images, labels), tmp_path / "atlas", labels=tmp_path / "labels")
    areas = (read_labels(atlas / "labels.nii.gz").voxels == 1).sum((1, 2))
    native = np.mean([(own.voxels[0] == 1).sum() for own in labels])
    np.testing.assert_allclose(areas[areas > 0], [native] * slices, rtol=0.1)
    assert not atlascore.segment(tmp_path / "images/s0.nii.gz", atlas, tmp_path / "found").flagged


def test_identical_scans_give_that_scan_back(tmp_path):
    image, labels = trunk(0, (48, 48))
    cohort = write_cohort(tmp_path, [image] * 6, [labels] * 6)
    atlas = atlascore.build(cohort, tmp_path / "atlas", labels=tmp_path / "labels")
    assert (resample_labels(read_labels(atlas / "labels.nii.gz"), labels.grid).voxels == labels.voxels).mean() > 0.995


def test_an_atlas_whose_labels_disagree_or_whose_subjects_are_in_doubt_says_so(tmp_path):
    images, labels = heads(4)
    turned = [Image(image.grid, image.voxels[:, ::-1, ::-1]) if n % 2 else image for n, image in enumerate(images)]
    shifted = [LabelMap(own.grid, np.roll(own.voxels, 9 * n, 2)) for n, own in enumerate(labels)]
    config = atlascore.Config().updated({"align_by_labels": False, "segment.correction": False, "preset": "fast"})
    said = {}
    for name, scans in (("sound", (images, labels)), ("spoilt", (turned, shifted))):
        cohort, events = write_cohort(tmp_path / name, *scans), []
        atlascore.build(
            cohort, tmp_path / name / "a", labels=cohort.parent / "labels", config=config, progress=events.append
        )
        said[name] = " ".join(event.message for event in events if event.kind == "warning")
    assert said["sound"] == ""
    assert "labels agree poorly" in said["spoilt"]
    assert "2 of 4 subjects are in doubt" in said["spoilt"]
