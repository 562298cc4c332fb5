"""The module's whole face: a tab for each task, and under it the running job and the task's result."""

from typing import Any

import qt

from AtlasCoreLib import desktop
from AtlasCoreLib.jobs import Question, Steps
from AtlasCoreLib.panels import widgets
from AtlasCoreLib.panels.build import BuildPanel
from AtlasCoreLib.panels.register import RegisterPanel
from AtlasCoreLib.panels.review import ReviewPanel
from AtlasCoreLib.panels.segment import SegmentPanel
from AtlasCoreLib.panels.status import Status
from AtlasCoreLib.session import Session

_OFFER = (
    "This module needs atlascore and its libraries, about 1 GB on disk. They go into a folder of their own, and "
    "Slicer's packages stay as they are. It takes a few minutes and needs the internet."
)


class Window:
    """Until atlascore is installed, it shows only the button for that."""

    def __init__(self, session: Session) -> None:
        self._session, self._status = session, Status(session.jobs)
        self._install = widgets.main_button("", self._start_installing)
        self._installer = widgets.column(widgets.label(_OFFER), self._install)
        self._tabs, self._results = qt.QTabWidget(), widgets.column()
        self._verdict = widgets.text_box(9)
        copy = widgets.button("Copy for a bug report", lambda: desktop.copy_text(self._verdict.plainText))
        self._tested = widgets.column(self._verdict, copy)
        self._tested.hide()
        self._repairs = widgets.row(
            widgets.button("Reinstall atlascore", self._start_installing, "Repairs a broken installation."),
            widgets.button("Run the self-test", self._ask_to_test, "Presses every button, on generated scans."),
        )
        self._care = widgets.folded("If something does not work", self._repairs)
        parts = self._installer, self._tabs, self._status.widget, self._results, self._care, self._tested
        self.widget = widgets.column(*parts)
        self.widget.layout().addStretch(1)
        self._schema: Any = None
        self._panels: list[Any] = []
        self._job, self._job_tab, self._testing = 0, 0, False
        self._timer = qt.QTimer()
        self._timer.setSingleShot(True)
        self._timer.connect("timeout()", lambda: self.test_itself())
        self._tabs.connect("currentChanged(int)", lambda _: self._refresh_panels())
        session.listeners.append(self.refresh)
        self.refresh()

    def refresh(self) -> None:
        """Show the session as it is now."""
        installation, jobs = self._session.installation, self._session.jobs
        ready = installation.is_current()
        if ready and installation.schema is not self._schema:
            self._make_panels()
        self._installer.setVisible(not ready)
        self._install.setText("Update atlascore" if installation.schema else "Install atlascore")
        for part in (self._tabs, self._results, self._care):
            part.setVisible(ready)
        for part in (self._install, self._results, self._repairs, *(panel.inputs for panel in self._panels)):
            part.setEnabled(not jobs.busy)
        if self._job != jobs.number:
            self._job, self._job_tab = jobs.number, max(self._tabs.currentIndex, 0)
        self._status.refresh()
        self._refresh_panels()

    def test_itself(self) -> Any:
        """Run the self-test, which clears the scene, and show and give its verdict."""
        from AtlasCoreLib.selftest import tour

        self._testing = True
        try:
            verdict = tour.run(self._session, self.widget, self.show_verdict)
        finally:
            self._testing = False
        self.show_verdict(verdict.text)
        return verdict

    def show_verdict(self, text: str) -> None:
        """Show the self-test's text."""
        self._verdict.setPlainText(text)
        self._tested.show()

    def _start_installing(self) -> None:
        self._session.jobs.start(self._session.installation.install(self._session.workspace))

    def _ask_to_test(self) -> None:
        def ask() -> Steps:
            text = "The self-test closes the scene without saving it, and works the module by itself for a few minutes."
            yield Question(text, "Close the scene and test")
            if not self._testing:
                self._timer.start(0)  # Once this job is over, since the test starts its own.

        self._session.jobs.start(ask())

    def _make_panels(self) -> None:
        """The controls depend on the schema, which is known only once atlascore is installed."""
        session, earlier = self._session, self._panels
        self._schema, self._panels = session.installation.schema, []
        self._tabs.clear()
        for panel in earlier:
            for part in (panel.inputs.parentWidget(), panel.results):
                part.hide()
                part.deleteLater()
        panels = [kind(session) for kind in (SegmentPanel, BuildPanel, ReviewPanel, RegisterPanel)]
        for panel in panels:
            panel.inputs.setContentsMargins(8, 8, 8, 8)
            self._tabs.addTab(widgets.column(panel.inputs), panel.title)
            self._results.layout().addWidget(panel.results)
        self._panels = panels

    def _refresh_panels(self) -> None:
        jobs, current = self._session.jobs, max(self._tabs.currentIndex, 0)
        self._status.widget.setVisible(jobs.busy or (bool(jobs.message or jobs.warnings) and current == self._job_tab))
        for index, panel in enumerate(self._panels):
            for part in (panel.inputs, panel.results):
                part.setVisible(index == current)  # Else the tallest tab sets the height of all.
        if self._panels and self._session.installation.is_current():  # It is not, for a moment, in a reinstall.
            self._panels[current].refresh()
