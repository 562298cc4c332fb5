"""The module's whole face: the installer, the five tabs, and the progress of the running job."""

from typing import Any

import qt

from AtlasCoreLib.panels import widgets
from AtlasCoreLib.panels.build import BuildPanel
from AtlasCoreLib.panels.cohort import CohortPanel
from AtlasCoreLib.panels.register import RegisterPanel
from AtlasCoreLib.panels.review import ReviewPanel
from AtlasCoreLib.panels.segment import SegmentPanel
from AtlasCoreLib.panels.settings import Controls
from AtlasCoreLib.session import Session

_BAR_STEPS = 1000


class Window:
    """The status lies above the tabs, where it stays in sight however long a tab grows."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._offer = widgets.label()
        self._install = widgets.button("", lambda: session.jobs.start(session.installation.install(session.workspace)))
        self._installer = widgets.column(self._offer, self._install)
        self._message, self._bar = widgets.label(), qt.QProgressBar()
        # The status keeps its room when idle, or the tabs would jump under the mouse at every click.
        self._message.setMinimumHeight(2 * self._message.fontMetrics().lineSpacing())
        self._message.setAlignment(qt.Qt.AlignLeft | qt.Qt.AlignBottom)
        self._running = widgets.row(self._bar, widgets.button("Cancel", session.jobs.cancel))
        self._notes = qt.QPlainTextEdit()
        self._notes.setReadOnly(True)
        self._notes.setFixedHeight(70)
        self._tabs = qt.QTabWidget()
        self.widget = widgets.column(self._installer, self._message, self._running, self._tabs, self._notes)
        self.widget.layout().setStretch(3, 1)
        self._schema: Any = ()
        self._panels: list[Any] = []
        self._tabs.connect("currentChanged(int)", lambda _: self._refresh_panels())
        session.listeners.append(self.refresh)
        self.refresh()

    def refresh(self) -> None:
        """Show the session as it is now."""
        installation, jobs = self._session.installation, self._session.jobs
        if installation.schema is not self._schema:
            self._make_panels()
        self._offer.setVisible(not installation.is_current())
        self._install.setEnabled(not jobs.busy)
        verb = "Reinstall" if installation.is_current() else "Update" if installation.schema else "Install"
        self._install.setText(f"{verb} atlascore")
        self._offer.setText(
            "This module needs atlascore and its libraries, about 1 GB on disk. They go into a folder of their own, "
            "and Slicer's packages stay as they are. It takes a few minutes and needs the internet."
        )
        self._tabs.setEnabled(installation.is_current())
        self._show_job()
        self._refresh_panels()

    def _show_job(self) -> None:
        jobs = self._session.jobs
        lines = jobs.message.splitlines() or ["Go through the tabs from left to right." * self._tabs.enabled]
        self._message.setText("\n".join([*lines[:6], "… (continued below)"] if len(lines) > 7 else lines))
        self._message.setStyleSheet(f"QLabel {{ color: {widgets.ALARM}; }}" if jobs.ending == "failed" else "")
        self._running.setEnabled(jobs.busy)
        self._bar.setTextVisible(jobs.busy)
        self._bar.setRange(0, 0 if jobs.busy and jobs.fraction is None else _BAR_STEPS)
        self._bar.setValue(round(_BAR_STEPS * (jobs.fraction or 0)))
        left = jobs.seconds_left or 0
        self._bar.setFormat(
            f"%p%, {left / 60:.0f} min left" if left > 90 else f"%p%, {left:.0f} s left" if left else "%p%"
        )
        notes = "\n".join([*(lines[6:] if len(lines) > 7 else []), *jobs.notes])
        widgets.set_quietly(self._notes, "plainText", notes)
        self._notes.setVisible(bool(notes))

    def _make_panels(self) -> None:
        """The controls depend on the schema, which is known only once atlascore is installed."""
        session, earlier = self._session, self._panels
        self._schema, self._panels = session.installation.schema, []
        self._controls = [Controls(session, key) for key in ("settings", "segment_settings", "register_settings")]
        self._tabs.clear()
        for panel in earlier:
            panel.widget.parentWidget().deleteLater()
        panels = [
            CohortPanel(session),
            BuildPanel(session, self._controls[0]),
            ReviewPanel(session),
            SegmentPanel(session, self._controls[1]),
            RegisterPanel(session, self._controls[2]),
        ]
        for panel in panels:
            panel.widget.setContentsMargins(8, 8, 8, 8)
            self._tabs.addTab(widgets.column(panel.widget), panel.title)
        self._panels = panels

    def _refresh_panels(self) -> None:
        if self._panels:
            for controls in self._controls:
                controls.refresh()
            for index, panel in enumerate(self._panels):
                panel.widget.setVisible(index == self._tabs.currentIndex)  # Else the tallest sets the height of all.
            self._panels[self._tabs.currentIndex].refresh()
