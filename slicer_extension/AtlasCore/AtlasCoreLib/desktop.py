"""Every call that only the desktop application has. The tests stand in for these, so each names its source.

Slicer 5.8 imports this file too, so it keeps to Python 3.9.
"""

from __future__ import annotations

import shutil
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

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


def wait_while(condition: Callable[[], bool]) -> None:
    """Keep the application responsive until `condition` ends. For the self-test and for scripts."""
    while condition():
        slicer.app.processEvents()
        time.sleep(0.02)


def reset_3d_views() -> None:
    """Centre the 3D views on what they show (Base/Python/slicer/util.py). Without a main window there are none."""
    if slicer.app.layoutManager():
        slicer.util.resetThreeDViews()


def open_file(path: Path) -> None:
    """Show a file in the system's program for it."""
    qt.QDesktopServices.openUrl(qt.QUrl.fromLocalFile(str(path)))


def dicom_series() -> list[dict[str, str]]:
    """List the DICOM database (CTK, Libs/DICOM/Core/ctkDICOMDatabase.h). Only `patient` and `date` identify anyone."""
    database = getattr(slicer, "dicomDatabase", None)
    if database is None or not database.isOpen:
        return []
    return [
        {
            "uid": series,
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
    database = getattr(slicer, "dicomDatabase", None)
    if database is None or not database.isOpen:
        return []
    return sorted(Path(file) for file in database.filesForSeries(series) if file)
