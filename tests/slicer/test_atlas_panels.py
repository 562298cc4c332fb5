"""Building an atlas, reviewing it and exporting it."""

import json

import numpy as np
import SimpleITK as sitk

from atlascore.phantom import phantom, write_phantoms
from tests.slicer import scans
from tests.slicer.application import logic, slicer, vtk

THALAMUS = "SCT^123037004^Anatomical Structure~SCT^42695009^Thalamus~SCT^7771000^Left"


def segment(user, seed):
    user.tab("Segment")
    scans.show(scans.add_phantom(seed, "patient"))
    user.click("Segment")
    user.wait()
    return user.session.state.node_of("segmentation")


def test_from_a_dicom_folder_to_a_reviewed_and_an_exported_atlas(user, cohort_3d, tmp_path):
    for seed in range(4):
        scans.write_series(seed, tmp_path / "cohort é" / f"phantom{seed:02}")
    user.tab("Build an atlas")
    user.menu("Add subjects", "Folder", answer=tmp_path / "cohort é")
    user.wait()
    user.menu("Labels", "For all", answer=cohort_3d / "labels")
    user.wait()
    assert [row[2] for row in user.rows()] == [f"phantom{seed:02}.nii.gz" for seed in range(4)]
    user.session.state["settings"] = {"segment.correction": False}
    user.click("Fast")
    user.click("Browse…", answer=tmp_path / "my atlas")
    user.click("Build the atlas")
    user.wait()
    assert json.loads((tmp_path / "my atlas" / "atlas.json").read_text())["settings"]["preset"] == "fast"

    user.tab("Review an atlas")
    assert "Fit is how alike" in user.reads()
    assert sorted(row[0] for row in user.rows()) == [f"phantom{seed:02}" for seed in range(4)]
    user.click_row("phantom02")
    user.wait()
    template, subject = (slicer.util.arrayFromVolume(node).ravel() for node in scans.layers())
    assert np.corrcoef(template, subject)[0, 1] > 0.95
    user.choose("Overlay", "Variability")
    user.wait()
    user.choose("Overlay", "Probability of Left thalamus")
    user.wait()
    probability = slicer.util.arrayFromVolume(scans.layers()[1])
    most_probable = sitk.GetArrayFromImage(sitk.ReadImage(str(tmp_path / "my atlas" / "labels.nii.gz")))
    assert set(most_probable[probability > 0.5]) == {10}
    (legend,) = slicer.util.getNodesByClass("vtkMRMLColorLegendDisplayNode")
    assert (legend.GetTitleText(), legend.GetDisplayableNode()) == ("Probability", scans.layers()[1])
    sagittal = slicer.mrmlScene.GetSingletonNode("Yellow", "vtkMRMLSliceNode").GetSliceToRAS().GetElement(0, 3)
    assert abs(sagittal - scans.true_centre(0, 10)[0]) < 1.5 * scans.VOXEL
    assert "yellow is all of them" in user.reads()
    assert scans.count("ScalarVolume") == 2
    user.click("Plot the subjects")
    user.wait()
    (chart,) = slicer.util.getNodesByClass("vtkMRMLPlotChartNode")
    assert logic.GetSelectionNode().GetActivePlotChartID() == chart.GetID()
    assert sum(table.GetNumberOfRows() for table in slicer.util.getNodesByClass("vtkMRMLTableNode")) == 4
    user.menu("Report", "Open")
    assert user.opened == [str(tmp_path / "my atlas" / "report.html")]

    user.click("Export for sharing…", answer=tmp_path / "shared")
    user.wait()
    assert not [
        path for path in (tmp_path / "shared").rglob("*") if path.is_file() and b"phantom0" in path.read_bytes()
    ]
    user.click("Browse…", answer=tmp_path / "shared")
    user.wait()
    user.choose("Overlay", "Probability of the most probable label")
    user.wait()
    user.tab("Segment")
    assert (user.chosen("Volume"), user.chosen("Atlas")) == ("Choose a volume", "shared"), "a template is no patient"
    found = scans.found_centre(segment(user, 10), "Left thalamus")
    assert np.linalg.norm(found - scans.true_centre(10, 10)) < scans.VOXEL


def test_one_labelled_volume_of_the_scene_makes_an_atlas_that_hands_on_its_terminology(user, tmp_path):
    volume, truth = scans.add_phantom(0, "mine"), phantom(0, size=scans.SIZE)[1].voxels
    user.tab("Build an atlas")
    user.menu("Add subjects", "Volumes in the scene")
    user.pick("mine")
    user.wait()
    user.click("Browse…", answer=tmp_path / "atlas")
    user.click("Build the atlas")
    user.wait("failed")
    assert "one scan with labels" in user.reads()

    drawn = scans.draw(volume, {"Thalamus": truth == 10, "Stem": truth == 16})
    drawn.GetSegmentation().GetNthSegment(0).SetTag("TerminologyEntry", f"A list~{THALAMUS}~Another~^^~^^")
    user.click_row("mine")
    user.menu("Labels", "in the scene")
    user.pick("drawn")
    user.wait()
    user.click("Build the atlas")
    user.wait()
    node = segment(user, 10)
    assert np.linalg.norm(scans.found_centre(node, "Thalamus") - scans.true_centre(10, 10)) < scans.VOXEL
    codes = vtk.reference("")
    node.GetSegmentation().GetNthSegment(0).GetTag("TerminologyEntry", codes)
    assert THALAMUS in str(codes)
    user.click("Add to atlas")
    user.wait("failed")
    assert "takes no subjects" in user.reads()


def test_a_further_channel_reaches_the_build_the_segmentation_and_the_atlas_as_it_grows(user, tmp_path):
    def add_slice(seed, name, *, inverted=False):
        image = phantom(seed, size=48, ndim=2)[0]
        voxels = np.where(image.voxels > 0, 1400 - image.voxels, 0) if inverted else image.voxels
        return slicer.util.addVolumeFromArray(voxels, scans.ijk_to_ras(image.grid), name)

    cohort = write_phantoms(tmp_path / "cohort", [0, 1], size=48, ndim=2)
    (tmp_path / "t2").mkdir()
    first = sitk.ReadImage(str(cohort / "images" / "phantom00.nii.gz"))
    sitk.WriteImage(sitk.Mask(1400 - first, first > 0), str(tmp_path / "t2" / "phantom00_t2.nii.gz"))
    add_slice(1, "second T2", inverted=True)
    user.tab("Build an atlas")
    user.menu("Add subjects", "Folder", answer=cohort)
    user.wait()
    user.click("Further channels")
    user.type("Name", "not/a name")
    assert not user.button("Channel").isEnabled()
    user.type("Name", "T2")
    user.menu("Channel", "For all", answer=tmp_path / "t2")
    user.wait()
    user.type("Name", "t2")
    user.click_row("phantom01")
    user.menu("Channel", "in the scene")
    user.pick("second")
    user.wait()
    assert [row[3] for row in user.rows()] == ["T2", "T2"]
    user.click("Browse…", answer=tmp_path / "atlas")
    user.click("Build the atlas")
    user.wait()
    main, further = (
        sitk.GetArrayFromImage(sitk.ReadImage(str(tmp_path / "atlas" / f"template{end}.nii.gz"))) for end in ("", "_T2")
    )
    assert np.corrcoef(main[main > 450], further[main > 450])[0, 1] < -0.5

    user.tab("Segment")
    scans.show(add_slice(5, "patient"))
    patients_t2 = add_slice(5, "patient's T2", inverted=True)
    user.choose("Channel T2", "patient's T2")
    scans.show(patients_t2)
    user.click("Segment")
    user.wait()
    assert user.chosen("Volume") == "patient"
    assert "--channel" in (user.session.workspace / "request.json").read_text()
    assert "No channel" not in "".join(user.session.jobs.log)
    user.click("Add to atlas")
    user.answer("Add it")
    user.wait()
    assert len(list((tmp_path / "atlas" / "subjects").glob("*/image_T2.nii.gz"))) == 3
    scans.show(add_slice(6, "another patient"))
    assert user.chosen("Channel T2") == "None"
