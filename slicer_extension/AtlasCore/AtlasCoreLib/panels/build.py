"""The Build tab."""

from functools import partial

from AtlasCoreLib.panels import widgets
from AtlasCoreLib.panels.settings import Controls
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import building

_IN_FRONT = ("method", "engine", "preset")
_KINDS = "Settings (*.toml)"


class BuildPanel:
    """Method, engine and folder, with every other setting folded away."""

    title = "Build"

    def __init__(self, session: Session, controls: Controls) -> None:
        self._session = session
        self._summary = widgets.label()
        self._out = widgets.FolderField("A new or empty folder", partial(session.state.__setitem__, "out"))
        self._out.widget.setToolTip(widgets.tip("Choose the folder of a cancelled build to resume it."))
        files = widgets.row(
            widgets.button("Load…", self._load, "Reads a TOML file, as the command line's --config does."),
            widgets.button("Save…", self._save, "Writes a TOML file that the command line reads too."),
            widgets.button("Restore defaults", lambda: session.state.__setitem__("settings", {})),
        )
        self._changed = widgets.label()
        self.widget = widgets.column(
            self._summary,
            widgets.form([*controls.rows(*_IN_FRONT), ("Atlas folder", self._out.widget)]),
            widgets.main_button("Build the atlas", lambda: session.jobs.start(building.build(session))),
            self._changed,
            widgets.folded("More settings", widgets.column(files, controls.others(*_IN_FRONT))),
        )
        self.widget.layout().addStretch(1)

    def refresh(self) -> None:
        """Show the state."""
        state = self._session.state
        rows = state["cohort"]
        labelled = sum(row["labels"] is not None for row in rows)
        self._summary.setText(f"Subjects in the cohort: {len(rows)}. With labels: {labelled}.")
        self._out.show(state["out"])
        hidden = [key for key in state["settings"] if key not in _IN_FRONT]
        self._changed.setText(f"Changed below: {', '.join(hidden)}.")
        self._changed.setVisible(bool(hidden))
        self.widget.setEnabled(not self._session.jobs.busy)

    def _load(self) -> None:
        if path := widgets.ask_file(self.widget, "Load settings", _KINDS):
            self._session.jobs.start(building.load_settings(self._session, path))

    def _save(self) -> None:
        if path := widgets.ask_file(self.widget, "Save settings", _KINDS, save_as="settings.toml"):
            self._session.jobs.start(building.save_settings(self._session, path))
