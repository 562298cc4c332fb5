"""Controls that several tabs have."""

import shutil
from collections.abc import Callable
from pathlib import Path

from AtlasCoreLib import desktop
from AtlasCoreLib.jobs import Steps
from AtlasCoreLib.panels import dialogs, widgets
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import atlases


class AtlasField:
    """The recent atlases and a button to find another, with a line about the chosen one."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._choice, self._about = widgets.Choice(self._choose), widgets.note()
        browse = widgets.button("Browse…", self._browse, "Opens the folder of an atlas.")
        self.widget = widgets.column(widgets.with_buttons(self._choice.widget, browse), self._about)

    def refresh(self) -> None:
        """Show the state."""
        chosen, atlas = atlases.folder_of(self._session), atlases.description(self._session)
        folders = list(dict.fromkeys([chosen, *self._session.recent.atlases]))
        names = [Path(folder).name for folder in folders]
        texts = [folder if names.count(name) > 1 else name for folder, name in zip(folders, names, strict=True)]
        self._choice.show(
            [(text or "None yet", folder) for text, folder in zip(texts, folders, strict=True)], chosen, folders
        )
        self._choice.widget.setToolTip(widgets.tip(chosen))
        widgets.say(self._about, atlases.summary(atlas) if atlas else "")

    def _browse(self) -> None:
        self._choose(dialogs.ask_folder(self.widget, "Folder of an atlas", atlases.folder_of(self._session)))

    def _choose(self, folder: str) -> None:
        if folder:
            self._session.jobs.start(atlases.choose(self._session, folder))


class ReportButton:
    """Opens or saves the report that `find` gives, while there is one."""

    def __init__(self, session: Session, find: Callable[[], Path | None]) -> None:
        self._session, self._find = session, find
        actions = {"Open in the browser": lambda: desktop.open_file(find()), "Save a copy…": self._save}
        self.widget = widgets.menu_button("Report", actions)

    def refresh(self) -> None:
        """Show the state."""
        self.widget.setEnabled(self._find() is not None)
        self.widget.setToolTip(widgets.tip("One file with pictures and figures. Save a copy to keep it."))

    def _save(self) -> None:
        if path := dialogs.ask_file(self.widget, "Save the report", "Web pages (*.html)", save_as="report.html"):
            self._session.jobs.start(_copy(self._find(), Path(path)))


def _copy(report: Path, path: Path) -> Steps:
    yield "Saving the report"
    if not path.suffix and not path.with_suffix(".html").exists():
        path = path.with_suffix(".html")
    shutil.copyfile(report, path)
    return f"The report was saved as {path}."
