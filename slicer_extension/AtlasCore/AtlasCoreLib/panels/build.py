"""The tab Build an atlas."""

import qt

from AtlasCoreLib import tasks
from AtlasCoreLib.panels import dialogs, widgets
from AtlasCoreLib.panels.cohort import CohortTable
from AtlasCoreLib.panels.settings import Controls
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import building


class BuildPanel:
    """Scans in, an atlas out."""

    title = "Build an atlas"

    def __init__(self, session: Session) -> None:
        self._session = session
        self._cohort, self._controls = CohortTable(session), Controls(session, tasks.BUILD)
        self._out = qt.QLineEdit()
        self._out.setPlaceholderText("A new or empty folder")
        self._out.connect("textEdited(QString)", lambda text: session.state.__setitem__("out", text))
        out = widgets.with_buttons(self._out, widgets.button("Browse…", self._browse))
        out.setToolTip(widgets.tip("Choose the folder of a cancelled build to resume it."))
        self.inputs = widgets.column(
            self._cohort.widget,
            widgets.form([("Quality", self._controls.quality), ("Atlas folder", out)]),
            self._controls.advanced,
            widgets.main_button("Build the atlas", lambda: session.jobs.start(building.build(session))),
        )
        self.results = widgets.column()

    def refresh(self) -> None:
        """Show the state."""
        self._cohort.refresh()
        self._controls.refresh()
        widgets.set_quietly(self._out, "text", self._session.state["out"])

    def _browse(self) -> None:
        if path := dialogs.ask_folder(self.inputs, "A new or empty folder for the atlas", self._out.text):
            self._session.state["out"] = path
