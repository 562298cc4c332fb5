"""Every call that only the desktop application has. The tests stand in for these, so each names its source.

Slicer 5.8 imports this file too, so it keeps to Python 3.9.
"""

from __future__ import annotations

import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import ctk
import qt
import slicer

# Base/Python/slicer/ScriptedLoadableModule.py
from slicer.ScriptedLoadableModule import (
    ScriptedLoadableModule,
    ScriptedLoadableModuleLogic,
    ScriptedLoadableModuleTest,
    ScriptedLoadableModuleWidget,
)

__all__ = [
    "ScriptedLoadableModule",
    "ScriptedLoadableModuleLogic",
    "ScriptedLoadableModuleTest",
    "ScriptedLoadableModuleWidget",
]

_own_databases: list[Any] = []


def application_logic() -> Any:
    """Give the vtkSlicerApplicationLogic (Base/QTCore/qSlicerCoreApplication.h)."""
    return slicer.app.applicationLogic()


def temporary_folder() -> Path:
    """Give Slicer's folder for temporary files (Base/QTCore/qSlicerCoreApplication.h)."""
    return Path(slicer.app.temporaryPath)


def data_folder() -> Path:
    """Give a folder of the extension's own, which outlives updates of the extension."""
    return Path(qt.QStandardPaths.writableLocation(qt.QStandardPaths.AppLocalDataLocation)) / "AtlasCore"


def python() -> str | None:
    """Find Slicer's interpreter, as `executePythonModule` does (Base/Python/slicer/util.py)."""
    return shutil.which("PythonSlicer")


def wait_while(condition: Callable[[], bool], pause: float = 0.02) -> None:
    """Keep the application responsive until `condition` ends. For the self-test and for scripts."""
    while condition():
        slicer.app.processEvents()
        time.sleep(pause)


def reset_3d_views() -> None:
    """Centre the 3D views on what they show (Base/Python/slicer/util.py). Without a main window there are none."""
    if slicer.app.layoutManager():
        slicer.util.resetThreeDViews()


def open_file(path: Path) -> None:
    """Show a file in the system's program for it."""
    qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(str(path)))


def versions() -> str:
    """Name this Slicer and its Qt.

    The first is a property of QCoreApplication, the second PythonQtStdDecorators.h's.
    """
    return f"Slicer {slicer.app.applicationVersion}, Qt {qt.Qt.qVersion()}"


def copy_text(text: str) -> None:
    """Put text on the clipboard (Docs/developer_guide/script_repository/markups.md)."""
    slicer.app.clipboard().setText(text)


def show_module(name: str) -> Any:
    """Switch to a scripted module, and give its widget object (Base/Python/slicer/util.py)."""
    slicer.util.selectModule(name)
    return slicer.util.getModuleWidget(name)


def edit_segmentation(segmentation: Any, volume: Any) -> None:
    """Open Segment Editor on a segmentation (Modules/Scripted/SegmentEditor, and qMRMLSegmentEditorWidget.h)."""
    editor = show_module("SegmentEditor").editor
    editor.setSegmentationNode(segmentation)
    editor.setSourceVolumeNode(volume)


def dicom_series() -> list[dict[str, str]]:
    """List the DICOM database (CTK, Libs/DICOM/Core/ctkDICOMDatabase.h). Only `patient` and `date` identify anyone."""
    if (database := _database()) is None:
        return []
    return [
        {
            "uid": series,
            "study": study,
            "patient": database.nameForPatient(patient).replace("^", " "),
            "date": database.fieldForStudy("StudyDate", study),
            "modality": database.fieldForSeries("Modality", series),
            "number": database.fieldForSeries("SeriesNumber", series),
            "description": database.descriptionForSeries(series),
        }
        for patient in database.patients()
        for study in database.studiesForPatient(patient)
        for series in database.seriesForStudy(study)
    ]


def dicom_files(series: str) -> list[Path]:
    """Give the files of a series, or none if it has left the database (ctkDICOMDatabase.h)."""
    database = _database()
    return [] if database is None else sorted(Path(file) for file in database.filesForSeries(series) if file)


def series_of_instance(instance: str) -> str:
    """Give the UID of the series that holds an image, or nothing (ctkDICOMDatabase.h)."""
    database = _database()
    return "" if database is None else database.seriesForFile(database.fileForInstance(instance))


def add_to_database(files: list[Path]) -> None:
    """Copy files into the DICOM database, if one is open (CTK, Libs/DICOM/Core/ctkDICOMIndexer.h)."""
    if (database := _database()) is not None:
        indexer = ctk.ctkDICOMIndexer()
        indexer.addListOfFiles(database, [str(file) for file in files], True)
        indexer.waitForImportFinished()


@contextmanager
def own_database(folder: Path) -> Iterator[None]:
    """Use a new DICOM database for a while, without touching the user's (as DICOMUtils.createTemporaryDatabase)."""
    folder.mkdir(parents=True)
    _own_databases.append(ctk.ctkDICOMDatabase())
    try:
        _own_databases[-1].openDatabase(str(folder / "ctkDICOM.sql"))
        yield
    finally:
        _own_databases.pop().closeDatabase()


def _database() -> Any:
    database = _own_databases[-1] if _own_databases else getattr(slicer, "dicomDatabase", None)
    return database if database is not None and database.isOpen else None
