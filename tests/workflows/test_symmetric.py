"""Templates that are their own mirror image."""

import json
import shutil

import numpy as np
import pytest
import SimpleITK as sitk

import atlascore
from atlascore import Config, InputError
from atlascore.phantom import LABELS

SYMMETRIC = Config(preset="fast").updated({"segment.correction": False, "template.symmetric": True})
VALUES = {name: value for value, (name, _) in LABELS.items()}
PARTNERS = {
    value: VALUES[name.replace("Left", "Right") if "Left" in name else name.replace("Right", "Left")]
    for name, value in VALUES.items()
}
SPOT = 99


def voxels(path):
    return sitk.GetArrayFromImage(sitk.ReadImage(path)).astype(float)


def assert_symmetric(atlas):
    template, labels = voxels(atlas / "template.nii.gz"), voxels(atlas / "labels.nii.gz")
    assert np.array_equal(template, template[..., ::-1])
    mirrored = np.vectorize(lambda value: PARTNERS.get(value, value))(labels[..., ::-1])
    assert (mirrored == labels)[(labels != SPOT) & (mirrored != SPOT)].all()
    # Any mean with its mirror image is symmetric. This one must also be what each subject's transform leads to.
    grid, shares = sitk.ReadImage(atlas / "template.nii.gz"), []
    for home in (atlas / "subjects").iterdir():
        transform, own = sitk.ReadTransform(home / "to_template.h5"), sitk.ReadImage(home / "labels.nii.gz")
        carried = sitk.GetArrayFromImage(sitk.Resample(own, grid, transform, sitk.sitkNearestNeighbor))
        shares.append(np.mean((carried == labels)[carried > 0]))
    assert np.mean(shares) > 0.8


@pytest.fixture(scope="module")
def lopsided(cohort_2d, tmp_path_factory):
    """The symmetric atlas of tilted heads with a swollen side, unnamed labels, and a spot on one side only."""
    root, notes = tmp_path_factory.mktemp("lopsided"), []
    for kind, rule in (("images", sitk.sitkLinear), ("labels", sitk.sitkNearestNeighbor)):
        (root / kind).mkdir()
        for path in sorted((cohort_2d / kind).iterdir())[:4]:
            image = sitk.ReadImage(path)
            if kind == "labels":
                image[20:26, 38:44] = SPOT
            middle = image.TransformIndexToPhysicalPoint([n // 2 for n in image.GetSize()])
            x = (
                sitk.GetArrayFromImage(sitk.PhysicalPointSource(sitk.sitkVectorFloat64, *geometry(image)))[..., 0]
                - middle[0]
            )
            field = sitk.GetImageFromArray(np.stack([-0.15 * np.maximum(x, 0), 0 * x], -1).astype(float), True)
            field.CopyInformation(image)
            moves = [sitk.DisplacementFieldTransform(field), sitk.Euler2DTransform(middle, 0.2)]
            sitk.WriteImage(sitk.Resample(image, sitk.CompositeTransform(moves), rule), root / kind / path.name)
    config = SYMMETRIC.updated({"align_by_labels": False})
    return atlascore.build(
        root / "images", root / "atlas", labels=root / "labels", config=config, progress=notes.append
    ), notes


def geometry(image):
    return image.GetSize(), image.GetOrigin(), image.GetSpacing(), image.GetDirection()


def test_a_tilted_and_lopsided_cohort_gives_a_symmetric_template(lopsided):
    assert_symmetric(lopsided[0])


def test_unnamed_labels_are_paired_by_place_and_a_lone_one_stays_on_its_side(lopsided):
    atlas, notes = lopsided
    partners = json.loads((atlas / "atlas.json").read_text())["partners"]
    assert len(partners) > 4
    assert all(PARTNERS[int(value)] == other for value, other in partners.items())
    spot = voxels(atlas / "labels.nii.gz") == SPOT
    assert spot.any()
    assert not (spot & spot[..., ::-1]).any()
    assert any("not mirrored: Label 99" in note.message for note in notes)


def test_adding_keeps_the_symmetry(lopsided, unseen_2d, tmp_path):
    atlas = shutil.copytree(lopsided[0], tmp_path / "atlas")
    with pytest.raises(InputError, match="cannot change"):
        atlascore.add(unseen_2d / "images", atlas, config=Config().updated({"template.symmetric": False}))
    for update in (False, True):
        atlascore.add(unseen_2d / "images", atlas, labels=unseen_2d / "labels", update_template=update)
        assert_symmetric(atlas)


def test_a_symmetric_atlas_in_3d_tells_left_from_right(cohort_3d, unseen_3d, tmp_path):
    atlas = atlascore.build(cohort_3d / "images", tmp_path / "atlas", labels=cohort_3d / "labels", config=SYMMETRIC)
    assert_symmetric(atlas)
    assert json.loads((atlas / "atlas.json").read_text())["partners"] == {str(n): m for n, m in PARTNERS.items()}
    atlascore.segment(unseen_3d / "images", atlas, tmp_path / "out", config=Config(preset="fast"))
    found, truth = voxels(tmp_path / "out/phantom10/labels.nii.gz"), voxels(unseen_3d / "labels/phantom10.nii.gz")
    assert np.mean((found == truth)[truth > 0]) > 0.8


def test_a_method_with_a_fixed_space_is_refused(cohort_2d, tmp_path):
    with pytest.raises(InputError, match="method target keeps fixed"):
        atlascore.build(cohort_2d / "images", tmp_path, config=SYMMETRIC.updated({"method": "target"}))
