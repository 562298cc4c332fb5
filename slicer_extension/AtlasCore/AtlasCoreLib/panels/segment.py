"""The Segment tab."""

from functools import partial
from typing import Any

import qt

from AtlasCoreLib import desktop, scene
from AtlasCoreLib.panels import widgets
from AtlasCoreLib.panels.cohort import series_options
from AtlasCoreLib.panels.settings import Controls
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import cohort, reviewing, segmenting


class SegmentPanel:
    """Atlas, scan and structures in; a segmentation, boxes and volumes out."""

    title = "Segment"

    def __init__(self, session: Session, controls: Controls) -> None:
        self._session, state = session, session.state
        self._atlas = widgets.FolderField(
            "Folder of an atlas with labels",
            partial(state.__setitem__, "atlas"),
            lambda: session.jobs.start(reviewing.open_atlas(session)),
        )
        self._scan = widgets.Choice(self._choose_scan, "A volume of the scene, where its transforms put it.")
        scan = widgets.row(self._scan.widget, widgets.button("DICOM…", self._ask_series, "From the DICOM database."))
        scan.layout().setStretch(0, 1)
        self._structures = _Structures(session)
        self._table = widgets.Table(["Structure", "Volume", "Among the atlas's subjects"], numbers=[1])
        self._table.widget.connect(
            "itemSelectionChanged()", lambda: segmenting.point_at(session, self._table.selected())
        )
        self._report = widgets.button("Open the report", lambda: desktop.open_file(session.report("segment")))
        self._show_table = widgets.button("Show the full table", lambda: scene.show_table(state.node_of("volumes")))
        self._result = widgets.column(
            widgets.label("Click structures to go to them and show their boxes."),
            self._table.widget,
            widgets.row(self._show_table, self._report),
        )
        rows = [("Atlas", self._atlas.widget), ("Scan", scan), *controls.rows("preset", "fusion", "engine", "metric")]
        self.widget = widgets.column(
            widgets.form([*rows, ("Structures", self._structures.widget)]),
            widgets.main_button("Segment", lambda: session.jobs.start(segmenting.segment(session))),
            self._result,
        )
        self.widget.layout().setStretch(2, 100)
        self.widget.layout().addStretch(1)

    def refresh(self) -> None:
        """Show the state."""
        state = self._session.state
        self._atlas.show(state["atlas"])
        options = [("Choose a volume", None), *((volume.GetName(), volume) for volume in scene.scans())]
        series = state["series"]
        self._scan.show([*options, (series["text"], series)] if series else options, series or state.node_of("scan"))
        self._structures.refresh()
        self._result.setVisible(state.node_of("segmentation") is not None)
        self._table.show([(_cells(found), [""] * 3, False) for found in state["structures_found"]])
        self._show_table.setEnabled(state.node_of("volumes") is not None)
        self._report.setEnabled(self._session.report("segment") is not None)
        self.widget.setEnabled(not self._session.jobs.busy)

    def _choose_scan(self, scan: Any) -> None:
        is_series = isinstance(scan, dict)
        self._session.state["series"] = scan if is_series else None
        self._session.state.set_node("scan", None if is_series else scan)

    def _ask_series(self) -> None:
        def choose(chosen: list[dict[str, str]]) -> None:
            self._choose_scan(cohort.series_item(chosen[0]))

        widgets.ask_among(self.widget, "DICOM series", series_options(), choose, several=False)


class _Structures:
    """The atlas's labels, to tick."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._labels: list[dict[str, Any]] = []
        self._list, self._filter = qt.QListWidget(), qt.QLineEdit()
        self._list.setToolTip(widgets.tip("Fewer structures take less time."))
        self._list.setFixedHeight(130)
        self._list.connect("itemChanged(QListWidgetItem*)", lambda _: self._store())
        self._filter.setPlaceholderText("Find")
        self._filter.connect("textChanged(QString)", lambda _: self.refresh())
        ticks = [
            widgets.button(text, partial(self._tick, tick), f"{verb} every structure that is listed.")
            for text, verb, tick in (("All", "Ticks", qt.Qt.Checked), ("None", "Unticks", qt.Qt.Unchecked))
        ]
        self.widget = widgets.column(widgets.row(self._filter, *ticks), self._list)

    def refresh(self) -> None:
        labels = (reviewing.description(self._session) or {}).get("structures", [])
        left_out, wanted = self._session.state["left_out"], self._filter.text.strip().casefold()
        self._list.blockSignals(True)
        if labels != self._labels:
            self._labels = labels
            self._list.clear()
            self._list.addItems([label["name"] for label in labels])
        for item, label in self._items():
            item.setCheckState(qt.Qt.Unchecked if label["value"] in left_out else qt.Qt.Checked)
            item.setHidden(wanted not in label["name"].casefold())
        self._list.blockSignals(False)

    def _items(self) -> list[tuple[Any, dict[str, Any]]]:
        return [(self._list.item(n), label) for n, label in enumerate(self._labels)]

    def _tick(self, tick: int) -> None:
        self._list.blockSignals(True)
        for item, _ in self._items():
            if not item.isHidden():
                item.setCheckState(tick)
        self._list.blockSignals(False)
        self._store()

    def _store(self) -> None:
        unticked = [label["value"] for item, label in self._items() if item.checkState() == qt.Qt.Unchecked]
        self._session.state["left_out"] = unticked


def _cells(found: dict[str, Any]) -> list[str]:
    place = "" if found["percentile"] is None else f"percentile {found['percentile']:.0f}"
    volume = f"{found['volume']:,.0f}" if found["volume"] >= 100 else f"{found['volume']:.3g}"
    return [found["name"], f"{volume} {found['unit']}", place]
