"""What the self-test does on each tab, and what it expects. A docstring is a line of its report."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import slicer

from AtlasCoreLib import desktop, results, scene
from AtlasCoreLib.jobs import Steps
from AtlasCoreLib.selftest.hand import Hand
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import atlases

_NEAR = 8.0  # Millimetres, which is a voxel and a half of the generated heads.


class Stops:
    """Later stops use what earlier ones have made."""

    def __init__(self, session: Session, hand: Hand, folder: Path) -> None:
        self.opened: list[Path] = []
        self._session, self._state, self._hand, self._folder = session, session.state, hand, folder
        self._samples: dict[str, Any] = {}

    def in_order(self) -> list[Callable[[], None]]:
        """List the stops."""
        segmenting = [self._generate, self._segment, self._correct, self._dicom]
        return [*segmenting, self._subjects, self._build, self._review, self._register, self._settings, self._care]

    def _generate(self) -> None:
        """Generate scans."""

        def steps() -> Steps:
            self._samples = yield self._session.query("Generating scans", "samples", folder=self._folder)
            desktop.add_to_database(self._samples["dicom"])

        self._session.jobs.start(steps())
        self._hand.wait()
        assert len(desktop.dicom_series()) == 1, "The DICOM database does not list the generated series."

    def _segment(self) -> None:
        """Segment."""
        hand = self._hand
        hand.tab("Segment")
        hand.press("Try the demo")
        hand.press("Browse…", Path(atlases.folder_of(self._session)))
        for text in ("None", "All", "Fast"):
            hand.press(text)
        hand.press("Segment", wait=False)
        hand.press("Cancel")
        if self._session.jobs.question:
            hand.press("End it")
        assert self._session.jobs.ending == "cancelled", "Cancel did not end the run."
        hand.press("Segment")
        node = self._segmented()
        hand.select(0)
        hand.press("Show 3D")
        assert results.has_surfaces(node), "Show 3D made no surfaces."
        hand.press("Show 3D")
        hand.press("Full table")
        self._report()

    def _correct(self) -> None:
        """Correct, and add to the atlas."""
        before = len(atlases.description(self._session)["subjects"])
        self._hand.press("Correct…")
        desktop.show_module("AtlasCore")
        self._hand.press("Add to atlas")
        self._hand.press("Add it")
        assert len(atlases.description(self._session)["subjects"]) == before + 1, "The atlas has not grown."

    def _dicom(self) -> None:
        """From and to the DICOM database."""
        self._hand.press("DICOM…")
        self._hand.pick("MR series")
        self._hand.press("Segment")
        self._segmented()
        for entry in ("SEG", "structure set"):
            self._hand.menu("Save to DICOM", entry)
        found = sorted(series["modality"] for series in desktop.dicom_series())
        assert found == ["MR", "RTSTRUCT", "SEG"], f"The database holds {found}."

    def _subjects(self) -> None:
        """Gather subjects."""
        hand, cohort = self._hand, Path(self._samples["cohort"])
        hand.tab("Build an atlas")
        hand.menu("Add subjects", "DICOM database")
        hand.pick("MR series")
        hand.type("Name", "Again")
        hand.select(0)
        for title, series, node, file in (
            ("Labels", "SEG", "segmentation", "truth"),
            ("Mask", "RTSTRUCT", "segmentation", "truth"),
            ("Channel", "MR series", "Demo scan", "scan"),
        ):
            for entry, words in (("DICOM database", series), ("in the scene", node)):
                hand.menu(title, entry)
                hand.pick(words)
            hand.menu(title, "subject: file", Path(self._samples[file]))
            hand.menu(title, "none")
        hand.menu("Add subjects", "in the scene")
        hand.pick("Demo scan")
        hand.menu("Add subjects", "CSV", Path(self._samples["table"]))
        assert len(self._state["cohort"]) == 3, "The table does not have the three subjects."
        self._empty_the_table()
        hand.menu("Add subjects", "Folder", cohort / "images")
        for title, kind in (("Labels", "labels"), ("Mask", "labels"), ("Channel", "images")):
            hand.menu(title, "For all", cohort / kind)
        self._empty_the_table()
        hand.press("Add the demo's subjects")
        hand.press("Check again")

    def _build(self) -> None:
        """Build an atlas."""
        self._hand.select(0)
        self._hand.press("Remove")  # From two subjects nothing is learned, which saves time.
        self._hand.press("Fast")
        self._hand.press("Browse…", self._folder / "built")
        self._hand.press("Build the atlas")
        assert atlases.folder_of(self._session) == str(self._folder / "built"), "The new atlas is not chosen."

    def _review(self) -> None:
        """Review and export it."""
        hand = self._hand
        hand.tab("Review an atlas")
        hand.press("Browse…", Path(atlases.folder_of(self._session)))
        hand.press("Show the template")
        hand.press("Show the structures' outlines")
        hand.choose("Overlay", "Probability of Left thalamus")
        assert slicer.util.arrayFromVolume(self._state.node_of("overlay")).max() == 1, "The overlay is wrong."
        hand.select(0)
        hand.press("Plot the subjects")
        self._report()
        hand.press("Export for sharing…", self._folder / "exported")
        assert (self._folder / "exported" / "atlas.json").is_file(), "Nothing was exported."

    def _register(self) -> None:
        """Register."""
        hand, shift = self._hand, [15.0, -10.0, 5.0]
        fixed, moving = (scene.load(scene.VOLUME, self._samples["scan"], name) for name in ("Still", "Shifted"))
        moving.SetOrigin(*np.add(moving.GetOrigin(), shift))
        hand.tab("Register")
        for title, words in (("Fixed volume", "Still"), ("Moving volume", "Shifted"), ("Output volume", "A new")):
            hand.choose(title, words)
        hand.press("Register")
        landed = moving.GetParentTransformNode().GetTransformToParent().TransformPoint(shift)
        assert np.linalg.norm(landed) < _NEAR / 2, f"The volume's middle landed at {landed}."
        sizes = [node.GetImageData().GetDimensions() for node in (fixed, self._state.node_of("resampled"))]
        assert sizes[0] == sizes[1], "The resampled volume is not on the fixed one's grid."
        self._report()

    def _settings(self) -> None:
        """Save and load settings."""
        for tab in ("Segment", "Build an atlas", "Register"):
            self._hand.tab(tab)
            path = self._folder / f"{tab}.toml"
            for text in ("Fast", "Standard", "Best"):
                self._hand.press(text)
            self._hand.press("Save…", path)
            self._hand.press("Restore defaults")
            self._hand.press("Load…", path)
            assert 'preset = "best"' in path.read_text("utf-8"), "The file lacks the chosen quality."

    def _care(self) -> None:
        """Log and repairs."""
        for text in ("Reinstall atlascore", "Run the self-test"):
            self._hand.press(text)
            self._hand.press("Do nothing")
        for text in ("Log", "Log", "Copy for a bug report"):
            self._hand.press(text)

    def _segmented(self) -> Any:
        """Give the result, whose thalami must lie where they were generated, in Slicer's coordinates."""
        node = self._state.node_of("segmentation")
        for name, truth in self._samples["centres"].items():
            found = node.GetSegmentCenterRAS(node.GetSegmentation().GetSegmentIdBySegmentName(name))
            assert np.linalg.norm(np.subtract(found, truth)) < _NEAR, f"{name} lies at {found}, and not at {truth}."
        return node

    def _report(self) -> None:
        copy = self._folder / f"report {len(self.opened)}.html"
        self._hand.menu("Report", "Open")
        self._hand.menu("Report", "Save", copy)
        assert copy.read_bytes() == self.opened[-1].read_bytes(), "The report was not saved."

    def _empty_the_table(self) -> None:
        self._hand.select(None)
        self._hand.press("Remove")
        assert not self._state["cohort"], "Remove left subjects in the table."
