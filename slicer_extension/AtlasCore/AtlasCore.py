"""The 3D Slicer module. Slicer finds these four classes by name; the work is in `AtlasCoreLib`.

Slicer 5.8 must get as far as saying that it is too old, so this file keeps to Python 3.9 and imports the rest late.
"""

import sys
from typing import Any

import qt
from AtlasCoreLib import desktop

_OLDEST_PYTHON = (3, 11)
_TOO_OLD = "AtlasCore needs 3D Slicer 5.10 or later. Install a newer Slicer, and add the module to that."

if _SUPPORTED := sys.version_info >= _OLDEST_PYTHON:
    from AtlasCoreLib.panels.window import Window
    from AtlasCoreLib.session import Session


class AtlasCore(desktop.ScriptedLoadableModule):
    """The entry in Slicer's list of modules."""

    def __init__(self, parent: Any) -> None:
        super().__init__(parent)
        parent.title = "AtlasCore"
        parent.categories = ["Segmentation", "Registration"]
        parent.contributors = ["The atlascore project"]
        parent.helpText = (
            "Segment a volume with an atlas: choose both, and press <b>Segment</b>. Without an atlas, press <b>Try the "
            "demo</b>. The other tabs build an atlas from your own scans, show one, and register two volumes. Scans "
            "stay on this computer. This is research software, not a medical device."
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
            self.logic.session.visits += 1
            self.window.refresh()

    def cleanup(self) -> None:
        """End any run, and remove the temporary files."""
        if _SUPPORTED:
            self.logic.session.close()


class AtlasCoreTest(desktop.ScriptedLoadableModuleTest):
    """Presses every button of the module. It clears the scene, as Slicer's self-tests do."""

    def runTest(self) -> None:
        """Run the self-test from Slicer's Reload and Test button or its Self Tests module."""
        self.test_every_button()

    def test_every_button(self) -> None:
        """Each task gives the right result on generated scans. The module shows a text for a bug report."""
        if not _SUPPORTED:
            self.skipTest(_TOO_OLD)
        widget = desktop.show_module("AtlasCore")
        if not widget.logic.session.installation.is_current():
            self.skipTest("Press Install in the AtlasCore module first.")
        verdict = widget.window.test_itself()
        print(verdict.text)
        assert verdict.passed, verdict.text
