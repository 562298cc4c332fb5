"""The tab Segment."""

from functools import partial
from typing import Any

import qt

from AtlasCoreLib import scene, tasks
from AtlasCoreLib.panels import dialogs, widgets
from AtlasCoreLib.panels.result import ResultView
from AtlasCoreLib.panels.settings import Controls
from AtlasCoreLib.panels.shared import AtlasField
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import atlases, demo, segmenting


class SegmentPanel:
    """A volume and an atlas in, a segmentation out."""

    title = "Segment"

    def __init__(self, session: Session) -> None:
        self._session = session
        self._atlas, self._controls = AtlasField(session), Controls(session, tasks.SEGMENT)
        self._structures, self._result = _Structures(session), ResultView(session)
        self._channels = _Channels(session)
        self._scan = widgets.Choice(self._choose_scan, "A volume of the scene, where its transforms put it.")
        series = widgets.button("DICOM…", self._ask_series, "Takes a series straight from the DICOM database.")
        self._output = widgets.Choice(partial(segmenting.show_alone, session))
        self._welcome = widgets.with_buttons(
            widgets.label(
                "An atlas is a folder of scans whose structures are outlined. Browse for one, make one on the tab "
                "Build an atlas, or try one of generated heads."
            ),
            widgets.button("Try the demo", lambda: session.jobs.start(demo.prepare(session)), "Downloads nothing."),
        )
        rows = [
            ("Volume", widgets.with_buttons(self._scan.widget, series)),
            ("Atlas", self._atlas.widget),
            ("Quality", self._controls.quality),
            ("Output", self._output.widget),
        ]
        self.inputs = widgets.column(
            self._welcome,
            widgets.form(rows),
            self._channels.widget,
            self._structures.widget,
            self._controls.advanced,
            widgets.main_button("Segment", lambda: session.jobs.start(segmenting.segment(session))),
        )
        self.results = self._result.widget

    def refresh(self) -> None:
        """Show the state."""
        state = self._session.state
        if not self._session.jobs.busy:
            segmenting.follow_view(self._session)
        options = [("Choose a volume", None), *((volume.GetName(), volume) for volume in scene.scans())]
        series = state["series"]
        self._scan.show([*options, (series["text"], series)] if series else options, series or state.node_of("scan"))
        outputs = [node for node in scene.nodes(scene.SEGMENTATION) if node is not state.node_of("atlas_labels")]
        self._output.show_nodes("A new segmentation", outputs, state.node_of("segmentation"), "Replace {}")
        self._welcome.setVisible(demo.is_offered(self._session))
        for part in (self._atlas, self._channels, self._controls, self._structures, self._result):
            part.refresh()

    def _choose_scan(self, scan: Any) -> None:
        if not isinstance(scan, dict):
            segmenting.choose_scan(self._session, scan, by_hand=True)

    def _ask_series(self) -> None:
        dialogs.ask_series(self.inputs, lambda chosen: segmenting.choose_series(self._session, chosen[0]))


class _Channels:
    """A list of volumes for each further channel of the atlas."""

    def __init__(self, session: Session) -> None:
        self._session, self._choices, self._form = session, dict[str, widgets.Choice](), None
        self.widget = widgets.column(widgets.note("This atlas can use further scans of the same patient."))

    def refresh(self) -> None:
        state, names = self._session.state, (atlases.description(self._session) or {}).get("channels", [])
        if names != list(self._choices):
            if self._form is not None:
                self._form.hide()
                self._form.deleteLater()
            self._choices = {n: widgets.Choice(partial(segmenting.choose_channel, self._session, n)) for n in names}
            self._form = widgets.form([(f"Channel {name}", choice.widget) for name, choice in self._choices.items()])
            self.widget.layout().addWidget(self._form)
        others = [volume for volume in scene.scans() if volume is not state.node_of("scan")]
        for name, choice in self._choices.items():
            choice.show_nodes("None", others, state.node_of(f"channel{name}"))
        self.widget.setVisible(bool(names))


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
        self._count = widgets.note()
        choosing = widgets.column(widgets.row(self._filter, *ticks), self._list)
        self.widget = widgets.column(widgets.folded("Structures", choosing), self._count)

    def refresh(self) -> None:
        labels = (atlases.description(self._session) or {}).get("structures", [])
        left_out, wanted = self._session.state["left_out"], self._filter.text.strip().casefold()
        self._list.blockSignals(True)
        if labels != self._labels:
            self._labels = labels
            self._list.clear()
            self._list.addItems([label["name"] for label in labels])
        for item, label in self._items():
            item.setCheckState(qt.Qt.Unchecked if label["value"] in left_out else qt.Qt.Checked)
            item.setHidden(wanted not in label["name"].casefold())
        ticked = sum(label["value"] not in left_out for label in labels)
        widgets.say(self._count, f"Only {ticked} of {len(labels)} structures are ticked." * (ticked < len(labels)))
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
