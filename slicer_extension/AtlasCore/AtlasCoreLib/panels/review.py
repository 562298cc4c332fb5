"""The tab Review an atlas."""

from pathlib import Path
from typing import Any

import qt

from AtlasCoreLib import scene
from AtlasCoreLib.panels import dialogs, widgets
from AtlasCoreLib.panels.shared import AtlasField, ReportButton
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import atlases, building, reviewing

_FIT = (
    "Fit is how alike a subject and the template look once aligned: 1 is a perfect match. Its usual level depends on "
    "the organ, so compare the subjects with each other. Click one to lay it over the template."
)
_LEGENDS = {
    "variability": "The spread of the subjects' grey values. Red is little, and yellow is where they differ most.",
    "probability": "The share of subjects that agree on the label. Red is few, and yellow is all of them.",
    "label": "The share of subjects that have this structure here. Red is few, and yellow is all of them.",
    "subject": "The subject, in grey. Move the slider: anatomy that jumps is not aligned.",
}


class ReviewPanel:
    """The template in the slice views, with a map or a subject over it."""

    title = "Review an atlas"

    def __init__(self, session: Session) -> None:
        self._session = session
        self._atlas, self._report = AtlasField(session), ReportButton(session, self._find_report)
        self._overlay, self._legend = widgets.Choice(self._show_map), widgets.note()
        self._opacity = widgets.slider(scene.set_opacity)
        hint = "Point at one, and Slicer's Data Probe names it."
        self._outlines = widgets.check_box("Show the structures' outlines", self._show_outlines, hint)
        self._table = widgets.Table(["Subject", "Fit", "Warnings"], numbers=[1])
        self._table.widget.setSelectionMode(qt.QAbstractItemView.SingleSelection)
        self._table.widget.connect("itemSelectionChanged()", self._show_subject)
        self._subjects = widgets.column(self._table.widget, widgets.note(_FIT))
        self._plot = widgets.button("Plot the subjects", lambda: session.jobs.start(reviewing.plot(session)))
        hint = "Writes a copy without any subject's scan or id, which still segments, but less accurately."
        overlay = widgets.column(self._overlay.widget, self._legend)
        self._opened = widgets.column(
            widgets.form([("Overlay", overlay), ("Opacity", self._opacity), ("Labels", self._outlines)]),
            self._subjects,
            widgets.row(self._plot, self._report.widget, widgets.button("Export for sharing…", self._export, hint)),
        )
        self.inputs = widgets.column(
            widgets.form([("Atlas", self._atlas.widget)]),
            widgets.label("The template is the atlas's average scan."),
            widgets.main_button("Show the template", lambda: session.jobs.start(reviewing.show_atlas(session))),
            self._opened,
        )
        self.results = widgets.column()
        self._maps: dict[str, str] = {}

    def refresh(self) -> None:
        """Show the state."""
        state, atlas = self._session.state, atlases.description(self._session)
        self._atlas.refresh()
        self._opened.setVisible(atlas is not None)
        if atlas is None:
            return
        self._maps = {"": "Nothing"} | ({"variability": "Variability"} if atlas["variability"] else {})
        self._maps |= {"probability": "Probability of the most probable label"} if atlas["structures"] else {}
        self._maps |= {f"label {label['value']}": f"Probability of {label['name']}" for label in atlas["structures"]}
        shown = state["overlay"] if state.node_of("overlay") else ""
        options = self._maps if shown in self._maps else self._maps | {shown: shown[0].upper() + shown[1:]}
        self._overlay.show([(text, choice) for choice, text in options.items()], shown)
        widgets.say(self._legend, _LEGENDS.get(shown.partition(" ")[0], ""))
        self._table.show(list(map(_line, atlas["subjects"])))
        self._subjects.setVisible(bool(atlas["subjects"]))
        self._plot.setVisible(len(atlas["subjects"]) > 1)
        self._report.refresh()
        labels = state.node_of("atlas_labels")
        self._outlines.setEnabled(labels is not None)
        widgets.set_quietly(self._outlines, "checked", bool(labels and labels.GetDisplayVisibility()))
        widgets.set_quietly(self._opacity, "value", round(100 * scene.opacity()))

    def _show_map(self, choice: str) -> None:
        if choice in self._maps:
            self._table.widget.clearSelection()
            self._session.jobs.start(reviewing.show_map(self._session, choice, self._maps[choice]))

    def _show_subject(self) -> None:
        for index in self._table.selected():
            self._session.jobs.start(reviewing.show_subject(self._session, self._table.widget.item(index, 0).text()))

    def _show_outlines(self, visible: bool) -> None:
        if labels := self._session.state.node_of("atlas_labels"):
            labels.SetDisplayVisibility(visible)

    def _find_report(self) -> Path | None:
        path = Path(atlases.folder_of(self._session)) / "report.html"
        return path if path.is_file() else None

    def _export(self) -> None:
        if path := dialogs.ask_folder(self.inputs, "A new or empty folder for the copy"):
            self._session.jobs.start(building.export_atlas(self._session, path))


def _line(subject: dict[str, Any]) -> widgets.Line:
    texts = [subject["id"], f"{subject['fit']:.3f}", " ".join(subject["flags"]) or "none"]
    return widgets.Line(texts, bool(subject["flags"]), {1: _FIT})
