"""The 3D Slicer module. Slicer finds these four classes by name; the work is in `AtlasCoreLib`.

Slicer 5.8 must get as far as saying that it is too old, so this file keeps to Python 3.9 and imports the rest late.
"""

import sys
import tempfile
from pathlib import Path
from typing import Any

import qt
import slicer
from AtlasCoreLib import desktop

_OLDEST_PYTHON = (3, 11)
_TOO_OLD = "AtlasCore needs 3D Slicer 5.10 or later. Install a newer Slicer, and add the module to that."

if _SUPPORTED := sys.version_info >= _OLDEST_PYTHON:
    from AtlasCoreLib.panels.window import Window
    from AtlasCoreLib.session import Session
    from AtlasCoreLib.steps import building, cohort, segmenting


class AtlasCore(desktop.ScriptedLoadableModule):
    """The entry in Slicer's list of modules."""

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        parent.title = "AtlasCore"
        parent.categories = ["Registration", "Segmentation"]
        parent.contributors = ["The atlascore project"]
        parent.helpText = (
            "Build an unbiased atlas from a cohort of scans, and segment new scans with it. To try it, press "
            "<b>Load the demo cohort</b> and go through the tabs from left to right. Scans stay on this computer."
        )
        parent.acknowledgementText = "Every report cites the methods that it used. Apache License 2.0."


class AtlasCoreLogic(desktop.ScriptedLoadableModuleLogic):
    """Holds the session, which works without any panel."""

    def __init__(self) -> None:
        super().__init__()
        if not _SUPPORTED:
            raise RuntimeError(_TOO_OLD)
        self.session = Session()


class AtlasCoreWidget(desktop.ScriptedLoadableModuleWidget):
    """Puts the panels into Slicer's module area."""

    def setup(self) -> None:
        """Make the panels."""
        super().setup()
        if not _SUPPORTED:
            notice = qt.QLabel(_TOO_OLD)
            notice.setWordWrap(True)
            self.layout.addWidget(notice)
            self.layout.addStretch(1)
            return
        self.logic = AtlasCoreLogic()
        self.window = Window(self.logic.session)
        self.layout.addWidget(self.window.widget)

    def enter(self) -> None:
        """Catch up with what other modules have done, such as renaming a volume."""
        if _SUPPORTED:
            self.window.refresh()

    def cleanup(self) -> None:
        """End any run, and remove the temporary files."""
        if _SUPPORTED:
            self.logic.session.close()


class AtlasCoreTest(desktop.ScriptedLoadableModuleTest):
    """Builds the demo atlas and segments the demo scan. It clears the scene, as Slicer's self-tests do."""

    def runTest(self) -> None:
        """Run the self-test from Slicer's Reload and Test button or its Self Tests module."""
        self.test_the_demo_scan_is_segmented()

    def test_the_demo_scan_is_segmented(self) -> None:
        """The thalami have their size, and lie on their own sides in Slicer's coordinates."""
        if not _SUPPORTED:
            self.skipTest(_TOO_OLD)
        slicer.mrmlScene.Clear()
        session = AtlasCoreLogic().session
        self.addCleanup(session.close)
        if not session.installation.is_current():
            self.skipTest("Press Install in the AtlasCore module first.")
        atlas = Path(tempfile.mkdtemp(dir=session.workspace)) / "atlas"
        session.state["settings"] = {"preset": "fast"}
        session.state["out"] = str(atlas)
        for step in (cohort.add_demo, building.build, segmenting.segment):
            self.delayDisplay(step.__doc__ or "")
            session.jobs.start(step(session))
            desktop.wait_while(lambda: session.jobs.busy)
            assert session.jobs.ending == "done", session.jobs.message

        node = session.state.node_of("segmentation")
        segments = node.GetSegmentation()
        left, right = (segments.GetSegmentIdBySegmentName(f"{side} thalamus") for side in ("Left", "Right"))
        assert node.GetSegmentCenterRAS(left)[0] < node.GetSegmentCenterRAS(right)[0] - 10
        volumes = {row["name"]: row["volume"] for row in session.state["structures_found"]}
        assert 5000 < volumes["Left thalamus"] < 9000, volumes
        assert segments.ContainsRepresentation("Closed surface")
        self.doCleanups()
        self.delayDisplay("The test passed.")
