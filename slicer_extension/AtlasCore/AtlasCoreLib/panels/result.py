"""What the tab Segment shows of a result, and what can be done with it."""

from functools import partial
from typing import Any

from AtlasCoreLib import desktop, results, scene
from AtlasCoreLib.jobs import Steps
from AtlasCoreLib.panels import widgets
from AtlasCoreLib.panels.shared import ReportButton
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import building, segmenting

_DICE = (
    "Expected Dice estimates how well an outline overlaps the true one, from 0 (not at all) to 1 (exactly). "
    "The doubtful structures come first."
)
_NO_DICE = "This run has no estimate of accuracy. The structures on which the subjects agree least come first."
_PERCENTILE = "The percentile ranks its volume among the atlas's subjects, whatever their age or size."


class ResultView:
    """Follows the chosen output, and is hidden unless that is the result of a run."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._checked: tuple[Any, ...] = ()
        self._warning, self._edited, self._legend = widgets.alarm(), widgets.alarm(), widgets.note()
        self._table = widgets.Table(["Structure", "Volume", "Expected Dice", "Percentile"], numbers=[1, 2, 3])
        self._table.widget.connect("itemSelectionChanged()", self._point)
        self._surfaces = widgets.check_box("Show 3D", self._show_3d, "Makes a surface of each structure.")
        self._report = ReportButton(session, lambda: session.report((self._record() or {}).get("report")))
        self._full = widgets.button("Full table", lambda: scene.show_table(results.table_of(self._node())))
        kinds = {"As a DICOM SEG": "seg", "As an RT structure set": "rtstruct"}
        self._save = widgets.menu_button(
            "Save to DICOM",
            {text: partial(self._start, segmenting.save_to_database, kind) for text, kind in kinds.items()},
        )
        self._parts = widgets.column(
            self._warning,
            self._edited,
            self._table.widget,
            self._legend,
            widgets.row(self._surfaces, self._full, self._report.widget),
            widgets.row(
                widgets.button("Correct…", partial(self._start, _correct), "Opens it in Segment Editor."),
                widgets.button(
                    "Add to atlas",
                    partial(self._start, building.add_result),
                    "Stores the scan with your corrections in the atlas, so that later scans are segmented better.",
                ),
                self._save,
            ),
        )
        self.widget = widgets.column(self._parts)

    def refresh(self) -> None:
        """Show the state."""
        node, record = self._node(), self._record()
        self._parts.setVisible(record is not None)
        if record is None:
            return
        widgets.say(self._warning, record["warning"])
        if self._checked != (now := (node, record["digest"], self._session.visits)):
            self._checked = now
            self._table.widget.clearSelection()
            edited = results.holds_own_work(node)
            widgets.say(self._edited, "The outlines were edited. These figures are from before that." * edited)
        self._table.show([_line(found) for found in record["structures"]])
        estimated = any(found["expected_dice"] is not None for found in record["structures"])
        self._table.widget.setColumnHidden(2, not estimated)
        self._legend.setText(f"{_DICE if estimated else _NO_DICE} Click one to go to it. {_PERCENTILE}")
        if not self._session.jobs.busy:
            widgets.set_quietly(self._surfaces, "checked", results.has_surfaces(node))
        self._full.setEnabled(results.table_of(node) is not None)
        self._report.refresh()

    def _node(self) -> Any:
        return self._session.state.node_of("segmentation")

    def _record(self) -> dict[str, Any] | None:
        return results.record_of(self._node())

    def _start(self, step: Any, *arguments: Any) -> None:
        self._session.jobs.start(step(self._session, self._node(), *arguments))

    def _point(self) -> None:
        if rows := self._table.selected():
            segmenting.show_result(self._session, self._node())
            results.point_at(self._node(), rows)

    def _show_3d(self, wanted: bool) -> None:
        if wanted:
            self._session.jobs.start(results.make_surfaces(self._node()))
        else:
            self._node().RemoveClosedSurfaceRepresentation()


def _correct(session: Session, node: Any) -> Steps:
    yield "Opening Segment Editor"
    segmenting.show_result(session, node)
    desktop.edit_segmentation(node, results.volume_of(node))
    return "When the outlines are right, press Add to atlas, and later scans will benefit."


def _line(found: dict[str, Any]) -> widgets.Line:
    volume, dice, rank = found["volume"], found["expected_dice"], found["percentile"]
    unit = found["unit"].replace("2", "²").replace("3", "³")
    size = "not found" if not volume else f"{volume:,.0f} {unit}" if volume >= 100 else f"{volume:.3g} {unit}"
    texts = [found["name"], size, "" if dice is None else f"{dice:.2f}"]
    texts.append("" if rank is None or not volume else f"{rank:.0f}")
    doubtful = not volume or (dice is not None and dice < results.DOUBTFUL_DICE)
    return widgets.Line(texts, doubtful, {2: _DICE, 3: _PERCENTILE}, found["colour"])
