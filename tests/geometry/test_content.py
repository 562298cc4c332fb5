"""What a scan shows, judged from generated heads whose tidy form is known."""

import numpy as np
import pytest

from atlascore.geometry import Grid, Image, resample
from atlascore.geometry.content import Content, content_box, field_of_view, prepared
from atlascore.geometry.outline import body_of, filled_beyond
from atlascore.phantom import phantom

HEAD, LABELS = phantom(0, size=48)
GRID, INSIDE = HEAD.grid, HEAD.voxels > 0


def likeness(image):
    tidy = prepared(HEAD)
    return np.corrcoef(resample(prepared(image), tidy.grid).voxels.ravel(), tidy.voxels.ravel())[0, 1]


@pytest.mark.parametrize(
    "change",
    [
        lambda v: np.where(INSIDE, (v - v[INSIDE].mean()) / v[INSIDE].std(), 0),
        lambda v: np.where(INSIDE, v, 5000),
        lambda v: np.where(INSIDE, v - 2000, -2000),
        lambda v: np.where(INSIDE, v - 2000, 0),
    ],
    ids=["z-scored", "filled bright", "negative", "negative on zero"],
)
def test_any_plain_background_is_empty(change):
    image = Image(GRID, change(HEAD.voxels))
    assert likeness(image) > 0.98
    assert prepared(image).voxels[0, 0, 0] == 0


@pytest.mark.parametrize("noise", [0, 15])
def test_a_scan_that_fades_into_white_is_turned_over(noise):
    soft = HEAD.smoothed(3).voxels + np.random.default_rng(0).normal(0, noise, GRID.shape)
    image = Image(GRID, 2000 - np.where(INSIDE, soft, soft * (noise > 0)))
    assert Content.of(image).bright
    assert likeness(image) > 0.9


def test_a_tidy_head_is_left_as_it_is():
    content = Content.of(HEAD)
    assert (content.image, content.bright, content.known, content.notes) == (HEAD, False, None, [])
    assert field_of_view(prepared(HEAD), GRID).same_as(GRID)


@pytest.mark.parametrize("seed", range(6))
def test_slices_stored_as_zero_are_unknown_and_air_is_not(seed):
    random, axis = np.random.default_rng(seed), seed % 3
    first, voxels = int(GRID.shape[axis] * random.uniform(0.3, 0.6)), HEAD.voxels.copy()
    np.moveaxis(voxels, axis, 0)[:first] = 0
    known = GRID.cropped(tuple(slice(first * (n == axis), size) for n, size in enumerate(GRID.shape)))
    assert field_of_view(prepared(Image(GRID, voxels)), GRID).same_as(known)


def test_blank_slices_within_a_scan_are_unknown():
    voxels = HEAD.voxels.copy()
    voxels[18:21] = 0
    known = Content.of(Image(GRID, voxels)).known.voxels
    assert np.flatnonzero(~known.all((1, 2))).tolist() == [18, 19, 20]


def test_the_sides_of_a_drawn_box_are_no_cut():
    voxels = np.zeros((30, 30, 30))
    voxels[10:20, 10:20, 10:20] = 1
    assert content_box(Image(Grid.upright(voxels.shape), voxels)) == (slice(6, 24),) * 3


@pytest.mark.parametrize(("radius", "hides_tissue"), [(14, True), (23, False)])
def test_the_padding_of_a_ct_is_unknown_where_it_hides_tissue(radius, hides_tissue):
    padding = np.hypot(*(np.indices(GRID.shape)[1:].T - np.array(GRID.shape[1:]) / 2).T) > radius
    air = -1000 + np.random.default_rng(0).normal(0, 5, GRID.shape)
    content = Content.of(Image(GRID, np.where(padding, -3024, np.where(HEAD.voxels > 100, HEAD.voxels / 10, air))))
    assert content.image.voxels.min() == -1024
    assert np.array_equal(content.known.voxels, ~padding) if hides_tissue else content.known is None


@pytest.mark.parametrize("noise", [0, 0.02, 0.05])
def test_the_body_is_the_head_whatever_the_noise_around_it(noise):
    scaled = HEAD.voxels / 1000
    body = body_of(Image(GRID, np.hypot(scaled, np.random.default_rng(0).normal(0, noise, GRID.shape))))
    assert (body == INSIDE).mean() > 0.95


def test_a_head_fills_the_shell_around_its_brain_and_not_the_reverse():
    brain, head = Image(GRID, LABELS.voxels > 0), Image(GRID, INSIDE)
    assert filled_beyond(brain, head, np.eye(4)) > 0.75
    assert filled_beyond(head, brain, np.eye(4)) == filled_beyond(head, head, np.eye(4)) == 0
