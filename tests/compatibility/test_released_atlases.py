"""An atlas that a release has stored opens, whole, in every later one.

Each `format-N.zip` holds the atlas of six generated 2D heads, as the first release of that format built it. Never make
one again: a new format gets a new file.
"""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import atlascore
from atlascore import InputError
from atlascore.atlas.stored import FORMAT, Atlas
from atlascore.evaluation.overlap import mean_dice
from atlascore.geometry import resample_labels
from atlascore.io.images.volumes import read_labels


@pytest.fixture(params=range(1, FORMAT + 1))
def stored(request, tmp_path):
    with zipfile.ZipFile(Path(__file__).with_name(f"format-{request.param}.zip")) as archive:
        archive.extractall(tmp_path / "atlas")
    return tmp_path / "atlas"


def test_every_part_of_a_released_atlas_is_read_and_agrees_with_the_others(stored):
    atlas = Atlas.open(stored)
    labels = atlas.labels()
    assert [subject.id for subject in atlas.subjects] == [f"phantom0{n}" for n in range(6)]
    assert "thalamus" in atlas.label_names[10].name.lower()
    assert atlas.config().method == "mean"
    np.testing.assert_array_equal(atlas.votes(atlas.template().grid).most_probable()[0].voxels, labels.voxels)
    for subject in atlas.subjects:
        own = atlas.labels_of(subject)
        assert own.grid.same_as(atlas.image_of(subject).grid)
        assert mean_dice(resample_labels(own, labels.grid, atlas.to_template(subject)), labels) > 0.8
        assert mean_dice(resample_labels(labels, own.grid, atlas.from_template(subject)), own) > 0.8


def test_a_released_atlas_segments_and_grows(stored, unseen_2d, tmp_path):
    result = atlascore.segment(unseen_2d / "images/phantom10.nii.gz", stored, tmp_path / "found")
    found, truth = result.folder / "phantom10/labels.nii.gz", unseen_2d / "labels/phantom10.nii.gz"
    assert mean_dice(read_labels(found), read_labels(truth)) > 0.85
    atlascore.add(unseen_2d / "images", stored, labels=unseen_2d / "labels", update_template=True)
    assert (len(Atlas.open(stored).labelled), Atlas.open(stored).manifest.format) == (8, FORMAT)


def test_a_released_correction_still_improves_on_the_fusion(stored, unseen_2d, tmp_path):
    def errors(correction):
        config = atlascore.Config().updated({"segment.correction": correction})
        folder = atlascore.segment(unseen_2d / "images", stored, tmp_path / str(correction), config=config).folder
        pairs = ((folder / f"{n}/labels.nii.gz", unseen_2d / f"labels/{n}.nii.gz") for n in ("phantom10", "phantom11"))
        return sum(np.count_nonzero(read_labels(found).voxels != read_labels(truth).voxels) for found, truth in pairs)

    assert errors(True) < errors(False)


def test_an_atlas_of_a_newer_format_is_refused(stored):
    index = stored / "atlas.json"
    index.write_text(json.dumps(json.loads(index.read_bytes()) | {"format": FORMAT + 1}))
    with pytest.raises(InputError, match="Install a newer atlascore"):
        Atlas.open(stored)
