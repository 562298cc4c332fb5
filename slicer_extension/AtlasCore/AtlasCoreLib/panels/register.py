"""The tab Register."""

from functools import partial
from pathlib import Path
from typing import Any

import qt

from AtlasCoreLib import scene, tasks
from AtlasCoreLib.panels import widgets
from AtlasCoreLib.panels.settings import Controls
from AtlasCoreLib.panels.shared import ReportButton
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import registering

_STARTS = {
    "": ("Where the volumes are", ""),
    "transform": ("A transform", "One that lays the moving volume roughly on the fixed one, in place of its own."),
    "landmarks": ("Landmarks", "Two point lists of the Markups module: the same three or more places, in one order."),
}
_MASK = "A segmentation or label map. Only what it marks is compared."
_NEW = "new"


class RegisterPanel:
    """Two volumes in; a transform and perhaps a resampled volume out."""

    title = "Register"

    def __init__(self, session: Session) -> None:
        self._session, state = session, session.state
        self._controls = Controls(session, tasks.REGISTER)
        self._nodes = {
            side: widgets.Choice(partial(registering.choose_volume, session, side), hint)
            for side, hint in (("fixed", "Stays where it is."), ("moving", "Is put under the transform."))
        }
        hints = {"fixed_mask": _MASK, "moving_mask": _MASK, "transform": "Lays the moving volume on the fixed one."}
        for role in (*hints, "start", "fixed_points", "moving_points"):
            self._nodes[role] = widgets.Choice(partial(state.set_node, role), hints.get(role, ""))
        self._resampled = widgets.Choice(self._choose_resampled, "A copy of the moving volume on the fixed one's grid.")
        self._start, self._about_start = widgets.Choice(partial(state.__setitem__, "start_from")), widgets.note()
        self._starts = {
            "transform": self._form({"Starting transform": "start"}),
            "landmarks": self._form({"Fixed landmarks": "fixed_points", "Moving landmarks": "moving_points"}),
        }
        rows = self._rows({"Fixed volume": "fixed", "Moving volume": "moving"})
        rows += [("Quality", self._controls.quality), *self._rows({"Output transform": "transform"})]
        guides = self._rows({"Fixed mask": "fixed_mask", "Moving mask": "moving_mask"})
        guides.append(("Start from", widgets.column(self._start.widget, self._about_start)))
        self.inputs = widgets.column(
            widgets.label("Lays the moving volume on the fixed one. It is bent to match, unless Advanced says not to."),
            widgets.form([*rows, ("Output volume", self._resampled.widget)]),
            widgets.folded(
                "Masks and starting point", widgets.column(widgets.form(guides, 18), *self._starts.values())
            ),
            self._controls.advanced,
            widgets.main_button("Register", lambda: session.jobs.start(registering.register(session))),
        )
        self._opacity, self._report = widgets.slider(scene.set_opacity), ReportButton(session, self._find_report)
        self._result = widgets.row(qt.QLabel("Fixed"), self._opacity, qt.QLabel("Moving"), self._report.widget)
        self.results = widgets.column(self._result)

    def refresh(self) -> None:
        """Show the state."""
        state, scans, transforms = self._session.state, scene.scans(), scene.nodes(scene.TRANSFORM)
        offers = {"start": ("Choose a transform", transforms)}
        for side in ("fixed", "moving"):
            offers[side] = "Choose a volume", scans
            offers[f"{side}_mask"] = "None", scene.nodes(scene.SEGMENTATION, scene.LABEL_MAP)
            offers[f"{side}_points"] = "Choose a point list", scene.nodes(scene.POINTS)
        for role, offer in offers.items():
            self._nodes[role].show_nodes(*offer, state.node_of(role))
        self._nodes["transform"].show_nodes("A new transform", transforms, state.node_of("transform"), "Replace {}")
        free = [node for node in scans if node not in map(state.node_of, ("fixed", "moving"))]
        options = [("None", None), ("A new volume", _NEW), *((f"Replace {node.GetName()}", node) for node in free)]
        self._resampled.show(options, (state.node_of("resampled") or _NEW) if state["resample"] else None)
        self._start.show([(title, start) for start, (title, _) in _STARTS.items()], state["start_from"])
        widgets.say(self._about_start, _STARTS[state["start_from"]][1])
        for start, form in self._starts.items():
            form.setVisible(start == state["start_from"])
        self._controls.refresh()
        self._result.setVisible(bool(self._reported()))
        self._report.refresh()
        widgets.set_quietly(self._opacity, "value", round(100 * scene.opacity()))

    def _rows(self, roles: dict[str, str]) -> list[tuple[str, Any]]:
        return [(title, self._nodes[role].widget) for title, role in roles.items()]

    def _form(self, roles: dict[str, str]) -> Any:
        return widgets.form(self._rows(roles), 18)

    def _choose_resampled(self, choice: Any) -> None:
        self._session.state["resample"] = choice is not None
        self._session.state.set_node("resampled", None if choice == _NEW else choice)

    def _reported(self) -> str | None:
        transform = self._session.state.node_of("transform")
        return transform and transform.GetAttribute(registering.REPORT)

    def _find_report(self) -> Path | None:
        return self._session.report(self._reported())
