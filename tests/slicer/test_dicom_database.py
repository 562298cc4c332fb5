"""Series and labels from the DICOM database, and results back into it."""

import json

import highdicom
import numpy as np
import pydicom
import pytest

from atlascore.config import Config
from atlascore.io.dicom.rtstruct import write_rtstruct
from atlascore.io.dicom.seg import write_seg
from atlascore.io.label_names import LabelName
from atlascore.phantom import phantom
from tests.slicer import scans
from tests.slicer.application import open_database, slicer


def files_of(database, modality):
    return [file for file, header in database._headers.items() if header.Modality == modality]


def save(user, kind, ending="done"):
    user.menu("Save to DICOM", kind)
    user.wait(ending)


def test_structure_sets_and_segs_of_the_database_are_labels_of_an_atlas(user, tmp_path):
    names = {10: LabelName("Thalamus_L", (0, 200, 0)), 16: LabelName("Brainstem", (0, 0, 200))}
    for seed, writers in ((1, [write_seg]), (2, [write_rtstruct]), (3, [write_seg, write_rtstruct])):
        series, labels = tmp_path / "dicom" / str(seed), phantom(seed, size=scans.SIZE)[1]
        scans.write_series(seed, series)
        labels.voxels[~np.isin(labels.voxels, list(names))] = 0
        for writer in writers:
            writer(series, Config().input, labels, names, tmp_path / "dicom" / f"{seed}{writer.__name__}.dcm")
    open_database(tmp_path / "dicom")
    user.tab("Build an atlas")
    user.menu("Add subjects", "DICOM database")
    user.pick("Generated Head")
    user.wait()
    assert [row[2].split()[0] for row in user.rows()] == ["SEG", "RTSTRUCT", "none"]
    user.click_row(user.rows()[2][0])
    user.menu("Labels", "DICOM database")
    user.pick("SEG series 1003")
    user.wait()
    user.session.state["settings"] = {"segment.correction": False}
    user.click("Fast")
    user.click("Browse…", answer=tmp_path / "atlas")
    user.click("Build the atlas")
    user.wait()
    atlas = json.loads((tmp_path / "atlas" / "atlas.json").read_text())
    (value,) = (value for value, label in atlas["label_names"].items() if label["name"] == "Thalamus_L")
    truths = [(phantom(seed, size=scans.SIZE)[1].voxels == 10).sum() * scans.VOXEL**3 for seed in (1, 2, 3)]
    assert [subject["volumes"][value] for subject in atlas["subjects"]] == pytest.approx(truths, rel=0.02)


def test_a_series_is_segmented_and_goes_back_to_its_study_as_a_structure_set(user, atlas_3d, tmp_path):
    (first, *_) = scans.write_series(10, tmp_path / "dicom")
    database = open_database(tmp_path / "dicom")
    user.click("Browse…", answer=atlas_3d)
    user.wait()
    user.click("DICOM…")
    user.pick("series 10")
    user.click("Segment")
    user.wait()
    assert np.array_equal(slicer.util.arrayFromVolume(scans.layers()[0]), phantom(10, size=scans.SIZE)[0].voxels)
    save(user, "structure set")
    user.leave()
    (written,) = map(pydicom.dcmread, files_of(database, "RTSTRUCT"))
    assert written.StudyInstanceUID == pydicom.dcmread(first).StudyInstanceUID
    index = [roi.ROIName for roi in written.StructureSetROISequence].index("Left thalamus")
    points = np.concatenate([contour.ContourData for contour in written.ROIContourSequence[index].ContourSequence])
    assert np.linalg.norm(points.reshape(-1, 3).mean(0) * [-1, -1, 1] - scans.true_centre(10, 10)) < scans.VOXEL


def test_a_corrected_result_of_a_loaded_and_moved_volume_goes_back_onto_the_series(user, atlas_3d, tmp_path):
    instances = [pydicom.dcmread(file).SOPInstanceUID for file in scans.write_series(10, tmp_path / "dicom")]
    database, volume = open_database(tmp_path / "dicom"), scans.show(scans.add_phantom(10, "10: T1"))
    scans.put_under(scans.rigid([0, 0, 12], [30, 0, 9]), volume)
    user.click("Browse…", answer=atlas_3d)
    user.wait()
    user.click("Segment")
    user.wait()
    save(user, "SEG", "failed")
    assert "does not come from the DICOM database" in user.reads()

    volume.SetAttribute("DICOM.instanceUIDs", " ".join(instances))
    lesion = np.zeros(slicer.util.arrayFromVolume(volume).shape, bool)
    lesion[20:23, 10:14, 8:13] = True
    scans.repaint(user.session.state.node_of("segmentation"), "Lesion", volume, lesion)
    save(user, "SEG")
    (seg,) = map(highdicom.seg.segread, files_of(database, "SEG"))
    numbers = seg.get_segment_numbers(segment_label="Lesion")
    found = seg.get_pixels_by_source_instance(instances, segment_numbers=numbers, assert_missing_frames_are_empty=True)
    assert np.array_equal(found[..., 0] > 0, lesion)

    volume.HardenTransform()
    save(user, "SEG", "failed")
    assert "no longer lies on its DICOM series" in user.reads()
    assert len(files_of(database, "SEG")) == 1
