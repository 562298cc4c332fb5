"""The table of subjects on the tab Build an atlas."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import qt

from AtlasCoreLib import scene
from AtlasCoreLib.panels import dialogs, widgets
from AtlasCoreLib.session import Session
from AtlasCoreLib.steps import cohort, demo


class CohortTable:
    """A table of subjects, with what is wrong with each."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._table = widgets.Table(["Subject", "Scan", "Labels", "Channels", "Check"], editable=0)
        self._table.widget.connect("cellChanged(int,int)", self._rename)
        self._table.widget.connect("itemSelectionChanged()", self.refresh)
        self._table.widget.setEditTriggers(qt.QAbstractItemView.DoubleClicked)
        self._details = widgets.note()
        sources = {
            "Folder of scans or of DICOM folders…": self._add_folder,
            "CSV table…": self._add_table,
            "Volumes in the scene…": self._add_volumes,
            "Series in the DICOM database…": self._add_series,
        }
        self._adding = widgets.row(
            widgets.menu_button("Add subjects", sources),
            widgets.button(
                "Add the demo's subjects",
                lambda: session.jobs.start(demo.add_cohort(session)),
                "Generates six labelled heads, and one more to segment. Nothing is downloaded.",
            ),
        )
        self._editing = widgets.row(
            self._files_button("Labels", lambda: "labels"),
            self._files_button("Mask", lambda: "mask"),
            widgets.button("Remove", self._remove, "Takes the chosen subjects out of the table. Their data stay."),
            widgets.button("Check again", lambda: session.jobs.start(cohort.check(session, again=True))),
        )
        self._channel_name, self._channel = qt.QLineEdit(), self._files_button("Channel", self._channel_role)
        self._channel_name.setPlaceholderText("Letters and digits, such as T2")
        self._channel_name.connect("textChanged(QString)", lambda _: self.refresh())
        channels = widgets.column(
            widgets.note("A channel is a further scan of each subject, such as a T2 beside the T1. Name it first."),
            widgets.form([("Name", widgets.with_buttons(self._channel_name, self._channel))]),
        )
        parts = self._adding, self._table.widget, self._details, self._editing
        self.widget = widgets.column(*parts, widgets.folded("Further channels", channels))

    def refresh(self) -> None:
        """Show the state."""
        rows = self._session.state["cohort"]
        problems = cohort.problems_of(rows)
        self._table.show([self._line(row, own) for row, own in zip(rows, problems, strict=True)])
        self._table.widget.setColumnHidden(3, not any(map(_channels, rows)))
        self._editing.setEnabled(bool(rows))
        self._channel.setEnabled(bool(rows and self._channel_role()))
        told = self._table.selected()[:1] or [n for n, own in enumerate(problems) if own][:1]
        if told:
            self._details.setText(f"{rows[told[0]]['id']}: {self._verdict(rows[told[0]], problems[told[0]])}")
        elif rows:
            self._details.setText("Choose a subject to read about it. Double-click an id to change it.")
        else:
            self._details.setText(
                "Add scans of the same anatomy. With labels, the atlas can segment. One labelled scan is enough."
            )

    def _line(self, row: cohort.Row, problems: list[str]) -> widgets.Line:
        names = [self._name(row[role]) for role in ("image", "labels")]
        paths = [(row[role] or {}).get("path", "") for role in ("image", "labels")]
        noted = row["status"] and row["status"]["notes"]
        check = "Problem" if problems else "…" if not row["status"] else "OK, see note" if noted else "OK"
        hints = dict(enumerate([*paths, "", self._verdict(row, problems)], 1))
        return widgets.Line([row["id"], *names, ", ".join(_channels(row)), check], bool(problems), hints)

    def _verdict(self, row: cohort.Row, problems: list[str]) -> str:
        if problems or not row["status"]:
            return "\n".join(problems) or "Not checked yet."
        mask = [f"Mask: {self._name(row['mask'])}."] if row["mask"] else []
        return " ".join([f"{' × '.join(map(str, row['status']['size']))} voxels.", *mask, *row["status"]["notes"]])

    def _name(self, item: dict[str, str] | None) -> str:
        if item is None:
            return "none"
        if "node" in item:
            node = self._session.state.node_of(item["node"])
            return node.GetName() if node else "(deleted)"
        return item.get("text") or Path(item["path"]).name

    def _add_folder(self) -> None:
        if path := dialogs.ask_folder(self.widget, "Folder of scans, or of one DICOM folder per subject"):
            self._session.jobs.start(cohort.add_path(self._session, path))

    def _add_table(self) -> None:
        if path := dialogs.ask_file(
            self.widget, "Table with the columns id, image, labels", "Tables (*.csv *.tsv *.txt)"
        ):
            self._session.jobs.start(cohort.add_path(self._session, path))

    def _add_volumes(self) -> None:
        options = [(volume.GetName(), volume) for volume in scene.scans()]
        dialogs.ask_among(self.widget, "Volumes in the scene", options, partial(self._start, cohort.add_volumes))

    def _add_series(self) -> None:
        dialogs.ask_series(self.widget, partial(self._start, cohort.add_series), several=True)

    def _files_button(self, title: str, role: Callable[[], str | None]) -> Any:
        """Make the menu of a column. `role` gives that column, if there is one yet."""
        labels = "segmentation or label map", "structure set or SEG"
        node, series = ("volume", "series") if title == "Channel" else labels
        entries = {
            "For all: folder of files named like the subjects…": self._from_folder,
            "For the chosen subject: file…": self._from_file,
            f"For the chosen subject: {node} in the scene…": self._from_scene,
            f"For the chosen subject: {series} in the DICOM database…": self._from_dicom,
            "For the chosen subject: none": lambda column: self._set(column, None),
        }
        button = widgets.menu_button(title, {text: lambda act=act: act(role()) for text, act in entries.items()})
        menu = button.menu()

        def offer() -> None:
            for action in menu.actions()[1:]:
                action.setEnabled(len(self._table.selected()) == 1)

        menu.connect("aboutToShow()", offer)
        return button

    def _from_folder(self, role: str) -> None:
        if path := dialogs.ask_folder(self.widget, f"Folder with each subject's {role}"):
            self._start(cohort.pair_folder, role, path)

    def _from_file(self, role: str) -> None:
        if path := dialogs.ask_file(self.widget, f"File of the {role}", "All files (*)"):
            self._set(role, {"path": path})

    def _from_scene(self, role: str) -> None:
        def choose(chosen: list[Any]) -> None:
            self._set(role, cohort.node_item(self._session, chosen[0]))

        nodes = scene.scans() if role.startswith(cohort.CHANNEL) else scene.nodes(scene.SEGMENTATION, scene.LABEL_MAP)
        dialogs.ask_among(
            self.widget, "In the scene", [(node.GetName(), node) for node in nodes], choose, several=False
        )

    def _from_dicom(self, role: str) -> None:
        labels = not role.startswith(cohort.CHANNEL)
        dialogs.ask_series(self.widget, lambda chosen: self._set(role, cohort.series_item(chosen[0])), labels=labels)

    def _set(self, role: str, item: dict[str, str] | None) -> None:
        self._start(cohort.change, self._table.selected()[0], {role: item})

    def _channel_role(self) -> str | None:
        return cohort.channel_role(self._session, self._channel_name.text)

    def _rename(self, index: int, _: int) -> None:
        name = self._table.widget.item(index, 0).text()
        self._table.forget()
        self._start(cohort.change, index, {"id": name})

    def _remove(self) -> None:
        chosen = self._table.selected()
        self._table.widget.clearSelection()
        cohort.remove(self._session, chosen)

    def _start(self, step: Any, *arguments: Any) -> None:
        self._session.jobs.start(step(self._session, *arguments))


def _channels(row: cohort.Row) -> list[str]:
    return [role.removeprefix(cohort.CHANNEL) for role in cohort.roles_of(row) if role not in cohort.ROLES]
