"""Asking for a file, a folder or entries of a list."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import qt

from AtlasCoreLib import desktop
from AtlasCoreLib.panels.widgets import button, label, row
from AtlasCoreLib.steps.cohort import DICOM_LABELS

_NOT_SCANS = (*DICOM_LABELS, "SR", "RTPLAN", "RTDOSE", "PR", "KO", "REG")


def ask_folder(parent: Any, title: str, start: str = "") -> str:
    """Ask for a folder. Gives nothing if the user cancels."""
    return _native(qt.QFileDialog.getExistingDirectory(parent, title, start))


def ask_file(parent: Any, title: str, kinds: str, *, save_as: str = "") -> str:
    """Ask for a file to read or, with `save_as`, to write. Gives nothing if the user cancels."""
    ask = qt.QFileDialog.getSaveFileName if save_as else qt.QFileDialog.getOpenFileName
    return _native(ask(parent, title, save_as, kinds))


def ask_among(
    parent: Any, title: str, options: list[tuple[str, Any]], then: Callable[[list[Any]], None], *, several: bool = True
) -> None:
    """Open a list of (text, value), and call `then` with the values that the user accepts."""
    dialog, listing = qt.QDialog(parent), qt.QListWidget()
    dialog.setWindowTitle(title)
    listing.addItems([text for text, _ in options])
    listing.setSelectionMode(
        qt.QAbstractItemView.ExtendedSelection if several else qt.QAbstractItemView.SingleSelection
    )

    def accept() -> None:
        chosen = [value for n, (_, value) in enumerate(options) if listing.item(n).isSelected()]
        dialog.accept()
        if chosen:
            then(chosen)

    layout = qt.QVBoxLayout(dialog)
    hint = "Hold Shift or Ctrl to choose several." if several else "Choose one."
    layout.addWidget(label(hint if options else "There is nothing to choose from yet."))
    layout.addWidget(listing)
    layout.addWidget(row(button("OK", accept), button("Cancel", lambda: dialog.reject())))
    dialog.connect("finished(int)", lambda _: dialog.deleteLater())
    dialog.resize(560, 380)
    dialog.setModal(True)
    dialog.show()


def ask_series(parent: Any, then: Callable[[list[Any]], None], *, labels: bool = False, several: bool = False) -> None:
    """Ask for scans in the DICOM database or, with `labels`, for its structure sets and SEGs."""
    options = [
        ("{patient}, {date}: {modality} series {number} {description}".format(**series), series)
        for series in desktop.dicom_series()
        if (series["modality"] in DICOM_LABELS if labels else series["modality"] not in _NOT_SCANS)
    ]
    ask_among(parent, "The DICOM database", options, then, several=several)


def _native(path: str) -> str:
    return str(Path(path)) if path else ""
