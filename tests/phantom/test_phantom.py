import numpy as np
import pytest
from scipy import ndimage

from atlascore.geometry.grid import apply_matrix
from atlascore.phantom import LABELS, phantom

VALUES = {name: value for value, (name, _) in LABELS.items()}


def centre_of(labels, name):
    return apply_matrix(labels.grid.to_world, np.argwhere(labels.voxels == VALUES[name]).mean(0))


def test_a_seed_always_gives_the_same_subject_and_another_seed_another():
    first, again, other = (phantom(seed, size=32) for seed in (1, 1, 2))
    assert np.array_equal(first[0].voxels, again[0].voxels)
    assert (first[1].voxels != other[1].voxels).mean() > 0.05


@pytest.mark.parametrize("seed", range(3))
def test_every_structure_is_there_and_on_its_own_side(seed):
    _, labels = phantom(seed, size=40)
    assert set(labels.counts()) == set(LABELS)
    for name in (name for name in VALUES if name.startswith("Left")):
        assert centre_of(labels, name)[0] > centre_of(labels, name.replace("Left", "Right"))[0] + 10
    thalamus, cerebellum = centre_of(labels, "Left thalamus"), centre_of(labels, "Left cerebellum")
    assert centre_of(labels, "Left caudate")[1] < thalamus[1] < cerebellum[1]
    assert cerebellum[2] < thalamus[2]


def test_volumes_are_those_of_an_adult_at_any_size():
    coarse, fine = (phantom(0, size=size)[1] for size in (40, 64))
    for labels in (coarse, fine):
        assert 1000 < sum(labels.counts().values()) * labels.grid.voxel_volume / 1000 < 1500
        assert 5 < labels.counts()[VALUES["Left thalamus"]] * labels.grid.voxel_volume / 1000 < 10
    assert np.linalg.norm(centre_of(coarse, "Left thalamus") - centre_of(fine, "Left thalamus")) < 2


def test_a_slice_has_t1_contrast_and_a_folded_cortex():
    image, labels = phantom(0, size=160, ndim=2)
    fluid, grey, white = (labels.voxels == VALUES[f"Left {name}"] for name in ("ventricle", "cortex", "white matter"))
    assert 1.5 * image.voxels[fluid].mean() < image.voxels[grey].mean() < image.voxels[white].mean() / 1.3
    brain = labels.voxels[0] > 0
    sulci = ndimage.binary_closing(brain, iterations=3) & ~brain
    assert ndimage.label(sulci, np.ones((3, 3)))[1] > 15
