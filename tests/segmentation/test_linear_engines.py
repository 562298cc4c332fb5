"""`segment` with the engines that bend nothing."""

import numpy as np
import pytest

import atlascore
from atlascore import Config
from atlascore.geometry import Grid, Transform
from atlascore.registration import midsagittal, staged
from atlascore.segmentation import carrying
from atlascore.segmentation.placing import Region

STAGED = {"engine": "rigid", "affine.optimiser": "staged"}


@pytest.fixture
def segment(atlas_2d, unseen_2d, tmp_path):
    def run(settings):
        config = Config(fusion="vote", jobs=1).updated(settings | {"segment.subjects": 3})
        atlascore.segment(unseen_2d / "images/phantom10.nii.gz", atlas_2d, tmp_path / "out", config=config)

    return run


def watch(monkeypatch, module, name):
    """Collect the first argument and the result of each call."""
    function, calls = getattr(module, name), []

    def watched(first, *others):
        calls.append((first, function(first, *others)))
        return calls[-1][1]

    monkeypatch.setattr(module, name, watched)
    return calls


@pytest.mark.parametrize("settings", [{"engine": "midsagittal"}, {"engine": "rigid"}, STAGED], ids=str)
def test_a_rigid_engine_carries_every_subject_at_its_own_size(segment, monkeypatch, settings):
    calls = watch(monkeypatch, carrying, "_refined")
    segment(settings)
    assert len(calls) == 3
    for _, transform in calls:
        np.testing.assert_allclose(np.linalg.svd(transform.matrix[:3, :3])[1], 1, atol=1e-6)


@pytest.mark.parametrize(
    ("module", "settings"), [(midsagittal, {"engine": "midsagittal"}), (staged, STAGED)], ids=["midsagittal", "staged"]
)
def test_the_papers_registrations_get_no_start_from_the_atlas(segment, monkeypatch, module, settings):
    calls = watch(monkeypatch, module, "register")
    segment(settings)
    assert len(calls) > 3
    assert all(pair.start is None for pair, _ in calls)


def test_the_block_of_a_linear_fit_has_room_for_a_structure_that_is_much_larger():
    corners = np.array([[40.0, 40, 0], [60, 60, 0]])
    _, rows, columns = Region(corners, np.ones(2), 1, corners, corners).box_on(
        Grid.upright((100, 100)), Transform.identity()
    )
    assert max(rows.start, columns.start) <= 32
    assert min(rows.stop, columns.stop) > 68
