import json
import shutil

import pytest

import atlascore
from atlascore.config.input import InputSettings
from atlascore.errors import InputError
from atlascore.io.cohorts.finding import cohort_label_names, find_cohort, find_scans, read_source
from atlascore.io.cohorts.label_pairs import label_files


def lay_out(root, *names):
    """Make empty files where BIDS puts them: listing reads no image."""
    for name in names:
        folders = [part for part in name.split("_") if part.startswith(("sub-", "ses-"))]
        path = root.joinpath(*folders, "func" if name.endswith("bold") else "anat", f"{name}.nii.gz")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    return root


def listed(root, labels=None, masks=None, **settings):
    notes = []
    sources = find_cohort(root, labels=labels, masks=masks, settings=InputSettings(**settings), on_note=notes.append)
    return {source.id: source for source in sources}, " ".join(notes)


def stem(path):
    return path and path.name.removesuffix(".nii.gz")


def test_sessions_and_runs_are_scans_that_know_their_person_and_siblings(tmp_path):
    lay_out(tmp_path, "sub-a_ses-1_T1w", "sub-a_ses-1_T2w", "sub-a_ses-2_run-1_T1w", "sub-a_ses-2_run-2_T1w")
    lay_out(tmp_path, "sub-a_ses-2_run-2_T2w", "sub-a_ses-2_run-1_T2w", "sub-b_run-1_T1w", "sub-b_task-x_bold")
    sources, notes = listed(lay_out(tmp_path, "sub-c_T2w"))
    assert {name: (source.person, source.session) for name, source in sources.items()} == {
        "sub-a_ses-1": ("sub-a", "ses-1"),
        "sub-a_ses-2_run-1": ("sub-a", "ses-2"),
        "sub-a_ses-2_run-2": ("sub-a", "ses-2"),
        "sub-b": ("sub-b", None),
    }
    assert stem(dict(sources["sub-a_ses-2_run-2"].siblings)["T2w"]) == "sub-a_ses-2_run-2_T2w"
    assert "Of T1w, T2w, the T1w scans are used" in notes
    assert "for lack of a scan that matches T1w: sub-c" in notes
    assert list(listed(tmp_path, suffix="t2w")[0])[-1] == "sub-c"
    assert list(listed(tmp_path, suffix="run-2_T1w|T1w")[0]) == ["sub-a_ses-1", "sub-a_ses-2", "sub-b"]
    assert [source.id for source in find_scans([tmp_path / "sub-b"], InputSettings())] == ["sub-b"]


def test_the_plain_scan_is_preferred_to_one_with_contrast(tmp_path):
    lay_out(tmp_path, "sub-a_T1w", "sub-a_ce-gad_T1w")
    assert stem(listed(tmp_path)[0]["sub-a"].image) == "sub-a_T1w"
    assert stem(listed(tmp_path, suffix="ce-gad_T1w")[0]["sub-a"].image) == "sub-a_ce-gad_T1w"


@pytest.mark.parametrize(
    ("names", "settings", "message"),
    [
        (["sub-a_T2w", "sub-a_FLAIR"], {}, "has scans of FLAIR, T2w. Choose one: --set input.suffix=FLAIR"),
        (["sub-a_acq-x_T1w", "sub-a_acq-y_T1w"], {}, "sub-a has 2 scans .* --set input.suffix=acq-x_T1w"),
        (["sub-a_T1w"], {"suffix": "T2w"}, "no scan that matches 'T2w'. Set input.suffix to one of T1w"),
        (["sub-a_dseg"], {}, "labels or masks, but no scans"),
    ],
)
def test_a_doubtful_choice_of_scans_is_refused(tmp_path, names, settings, message):
    with pytest.raises(InputError, match=message):
        listed(lay_out(tmp_path, *names), **settings)


def test_derivatives_give_each_scan_its_own_labels_mask_and_names(tmp_path):
    lay_out(tmp_path, "sub-a_T1w", "sub-a_T2star", "sub-b_run-1_T1w", "sub-b_run-2_T1w", "sub-c_T1w")
    derived = lay_out(tmp_path / "derivatives/drawn", "sub-a_T1w_seg-manual", "sub-a_T2star_seg-manual")
    lay_out(derived, "sub-b_run-2_dseg", "sub-b_run-2_desc-brain_mask", "sub-b_run-2_label-GM_probseg")
    lay_out(derived, "sub-c_space-MNI152_dseg")
    (derived / "dseg.tsv").write_text("index\tname\n1\tCord\n")
    sources, _ = listed(tmp_path, labels="derivatives/drawn", masks=derived)
    assert [stem(source.labels) for source in sources.values()] == [
        "sub-a_T1w_seg-manual",
        None,
        "sub-b_run-2_dseg",
        None,
    ]
    assert stem(sources["sub-b_run-2"].mask) == "sub-b_run-2_desc-brain_mask"
    assert cohort_label_names(tmp_path, InputSettings(), "derivatives/drawn")[1].name == "Cord"


def test_one_of_several_kinds_of_labels_must_be_chosen(tmp_path):
    lay_out(tmp_path, "sub-a_T1w")
    derived = lay_out(tmp_path / "derivatives/fs", "sub-a_desc-aseg_dseg", "sub-a_desc-aparc_dseg")
    for kind in ("aseg", "aparc"):
        (derived / f"desc-{kind}_dseg.tsv").write_text(f"index\tname\n1\tOf {kind}\n")
    with pytest.raises(InputError, match=r"--set input\.label_suffix=desc-aparc_dseg"):
        listed(tmp_path, labels=derived)
    settings = InputSettings(label_suffix="desc-aseg")
    assert stem(listed(tmp_path, derived, label_suffix="desc-aseg")[0]["sub-a"].labels) == "sub-a_desc-aseg_dseg"
    assert stem(label_files(derived, settings)["sub-a"]) == "sub-a_desc-aseg_dseg"
    assert cohort_label_names(tmp_path, settings, derived)[1].name == "Of aseg"


@pytest.mark.parametrize("suffix", ["T1w", "T2w", "T2star"])
def test_the_real_cord_labels_lie_on_the_scan_of_each_contrast(real_data, suffix):
    sources, _ = listed(real_data / "bids-spine", labels="derivatives/labels", suffix=suffix)
    assert [source.labels is not None for source in sources.values()] == [True, False, False]
    assert stem(sources["sub-unf01"].labels) == f"sub-unf01_{suffix}_seg-manual"
    assert read_source(sources["sub-unf01"], InputSettings()).labels.voxels.any()


def test_segment_takes_the_suffix_that_the_atlas_was_built_from(atlas_2d, unseen_2d, tmp_path):
    index = shutil.copytree(atlas_2d, tmp_path / "atlas") / "atlas.json"
    manifest = json.loads(index.read_text())
    manifest["settings"]["input"]["suffix"] = "T2w"
    index.write_text(json.dumps(manifest))
    study = lay_out(tmp_path / "study", "sub-a_T1w", "sub-a_T2w")  # The T1w stays empty, and could not be read.
    shutil.copy(unseen_2d / "images/phantom10.nii.gz", study / "sub-a/anat/sub-a_T2w.nii.gz")
    atlascore.segment(study, index.parent, tmp_path / "out", config=atlascore.Config(fusion="vote"))
    assert (tmp_path / "out/sub-a/labels.nii.gz").is_file()
