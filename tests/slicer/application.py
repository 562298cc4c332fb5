"""As much of Slicer as can be had without the desktop: its own scene and logics, from the slicer-core wheel.

Stand-ins are left only for what `AtlasCoreLib/desktop.py` calls. Importing this module skips a test where the wheel is
missing, and makes the extension importable.
"""

import atexit
import re
import shutil
import ssl
import sys
import sysconfig
import tempfile
import types
import unittest
from pathlib import Path

import pytest

pytest.importorskip("slicer_core", reason="needs the slicer-core wheel in an environment of its own: run .ci/slicer")

import pydicom
import slicer
import slicer.util
import slicer_core
import vtk

from tests.slicer import pythonqt

ROOT = Path(__file__).resolve().parents[2]
HOME = Path(tempfile.mkdtemp(prefix="slicer-home-"))
atexit.register(shutil.rmtree, HOME, ignore_errors=True)

VIEWS = ("Red", "Green", "Yellow")


# The desktop's kits (Base/Python/CMakeLists.txt, mrml.py and slicer/logic.py), and the libraries that it takes from
# each loaded module (Base/QTCore/qSlicerScriptedUtils.cxx).
_DESKTOP_LIBRARIES = re.compile(
    r"slicer_core\.(MRML(CLI|Core|DisplayableManager|Logic)|vtkAddonPython|vtkSegmentationCore|vtkSlicerBaseLogic"
    r"|vtkSlicer\w+Module(Logic|MRML|MRMLDisplayableManager|VTKWidgets))"
)


def _keep_the_desktops_names():
    """The wheel's `slicer` also holds vtkITK, vtkTeem, vtkRemoteIO and all that is in `slicer.util`."""
    libraries = [library for name, library in sys.modules.items() if _DESKTOP_LIBRARIES.fullmatch(name)]
    kept = {"util", *(name for library in libraries for name in vars(library))}
    for name in [name for name in vars(slicer) if name not in kept and not name.startswith("_")]:
        delattr(slicer, name)
    sys.modules["vtkITK"] = slicer_core.vtkITK


def _start():
    scene = slicer.mrmlScene = slicer.vtkMRMLScene()
    slicer.vtkMRMLSliceNode.AddDefaultSliceOrientationPresets(scene)
    cache, transfers = slicer.vtkCacheManager(), slicer.vtkDataIOManager()
    cache.SetRemoteCacheDirectory(str(HOME / "cache"))
    transfers.SetCacheManager(cache)
    scene.SetCacheManager(cache)
    scene.SetDataIOManager(transfers)
    logic = slicer.vtkSlicerApplicationLogic()
    logic.SetMRMLScene(scene)
    logic.SetHomeDirectory(str(HOME))
    logic.SetShareDirectory("share")
    logic.SetTemporaryPath(str(HOME))
    logic.SetViewLogics(vtk.vtkCollection())
    modules = {"Colors": slicer.vtkSlicerColorLogic()}
    for name in ("Volumes", "Segmentations", "Markups", "Tables", "Plots", "Models"):
        modules[name] = getattr(slicer, f"vtkSlicer{name}{'Module' * (name == 'Segmentations')}Logic")()
    modules |= {"Transforms": slicer.vtkSlicerTransformLogic()}
    for name, module in modules.items():
        module.SetMRMLApplicationLogic(logic)
        module.SetMRMLScene(scene)
        logic.SetModuleLogic(name, module)
    modules["Layout"] = slicer.vtkMRMLLayoutLogic()
    modules["Layout"].SetMRMLScene(scene)
    views, collection = {}, vtk.vtkCollection()
    for name in VIEWS:
        view = views[name] = slicer.vtkMRMLSliceLogic()
        view.SetMRMLApplicationLogic(logic)
        view.SetMRMLScene(scene)
        view.SetSliceNode(scene.GetSingletonNode(name, "vtkMRMLSliceNode"))  # The layout has made it.
        collection.AddItem(view)
    logic.SetSliceLogics(collection)
    return logic, modules, views


_keep_the_desktops_names()
logic, modules, slice_logics = _start()


class DicomDatabase:
    """ctkDICOMDatabase, over real files."""

    def __init__(self):
        self.isOpen, self._headers = False, {}

    def openDatabase(self, path):
        self.isOpen, self._folder = Path(path).parent.is_dir(), Path(path).parent

    def closeDatabase(self):
        self.isOpen = False

    def fileForInstance(self, instance):
        return next((file for file, header in self._headers.items() if header.SOPInstanceUID == instance), "")

    def seriesForFile(self, file):
        return str(self._headers[file].SeriesInstanceUID) if file in self._headers else ""

    def _find(self, wanted, key=None, value=None):
        headers = (header for header in self._headers.values() if key is None or header.get(key) == value)
        return tuple(sorted({str(header.get(wanted, "")) for header in headers}))

    def patients(self):
        return self._find("PatientID")

    def nameForPatient(self, patient):
        return self._find("PatientName", "PatientID", patient)[0]

    def studiesForPatient(self, patient):
        return self._find("StudyInstanceUID", "PatientID", patient)

    def seriesForStudy(self, study):
        return self._find("SeriesInstanceUID", "StudyInstanceUID", study)

    def fieldForStudy(self, field, study):
        return self._find(field, "StudyInstanceUID", study)[0]

    def fieldForSeries(self, field, series):
        return self._find(field, "SeriesInstanceUID", series)[0]

    def descriptionForSeries(self, series):
        return self.fieldForSeries("SeriesDescription", series)

    def filesForSeries(self, series):
        return tuple(file for file, header in self._headers.items() if header.SeriesInstanceUID == series)


class DicomIndexer:
    """ctkDICOMIndexer. Without `copy`, the database only refers to the files."""

    def addListOfFiles(self, database, files, copy=False, /):
        for file in pythonqt.unwrap(files):
            header = pydicom.dcmread(file, stop_before_pixels=True)
            kept = shutil.copyfile(file, database._folder / header.SOPInstanceUID) if copy else file
            database._headers[str(kept)] = header

    def waitForImportFinished(self):
        pass


def open_database(folder):
    """Make the application's DICOM database one that has imported the files in a folder."""
    slicer.dicomDatabase = DicomDatabase()
    slicer.dicomDatabase.openDatabase(str(folder / "ctkDICOM.sql"))
    DicomIndexer().addListOfFiles(slicer.dicomDatabase, list(map(str, folder.rglob("*.dcm"))))
    return slicer.dicomDatabase


class SegmentEditor:
    """qMRMLSegmentEditorWidget, which takes a source volume only once it has a segmentation."""

    segmentation = volume = None

    def setSegmentationNode(self, node, /):
        self.segmentation = node

    def setSourceVolumeNode(self, node, /):
        self.volume = self.segmentation and node


widgets = {"SegmentEditor": types.SimpleNamespace(editor=SegmentEditor())}
"""The widget objects of scripted modules, by name."""
visited = []


def _select_module(name):
    visited.append(name)
    getattr(widgets[name], "enter", lambda: None)()


class ScriptedLoadableModule:
    def __init__(self, parent):
        self.parent = parent


class ScriptedLoadableModuleWidget:
    def __init__(self, parent):
        self.parent, self.layout = parent, parent.layout()

    def setup(self):
        pass


class ScriptedLoadableModuleLogic:
    pass


class ScriptedLoadableModuleTest(unittest.TestCase):
    __test__ = False


slicer.app = types.SimpleNamespace(
    applicationLogic=lambda: logic,
    temporaryPath=str(HOME),
    processEvents=pythonqt.application.processEvents,
    layoutManager=lambda: None,
    applicationVersion="5.12.4",
    clipboard=lambda: pythonqt.wrap(pythonqt.application.clipboard()),
)
slicer.util.selectModule, slicer.util.getModuleWidget = _select_module, widgets.__getitem__
sys.modules["ctk"] = types.SimpleNamespace(ctkDICOMDatabase=DicomDatabase, ctkDICOMIndexer=DicomIndexer)
sys.modules["slicer.ScriptedLoadableModule"] = sys.modules[__name__]
sys.modules["qt"] = pythonqt.qt
sys.path.insert(0, str(ROOT / "slicer_extension" / "AtlasCore"))


_SITECUSTOMIZE = """
import os, sys

def crash_as_simpleitk_does(event, arguments):
    if event == "import" and arguments[0] == "SimpleITK" and os.environ.get("ITK_AUTOLOAD_PATH"):
        os._exit(139)

sys.addaudithook(crash_as_simpleitk_does)
"""


def write_launcher(folder):
    """Like that of Slicer 5.10, this PythonSlicer sets its variables, and runs Python as its child.

    Its bundled packages must not be used. ITK's plug-in is stood in for by a hook that ends the process.
    """
    bundled = folder / "lib" / "site-packages"
    bundled.mkdir(parents=True, exist_ok=True)
    for name in ("numpy", "SimpleITK", "atlascore", "gdcm", "pylibjpeg"):
        (bundled / f"{name}.py").write_text(f"raise SystemExit('the bundled {name} was used')")
    (bundled / "sitecustomize.py").write_text(_SITECUSTOMIZE)
    variables = {
        "SLICER_HOME": folder,
        "ITK_AUTOLOAD_PATH": folder / "lib" / "ITKFactories",
        "PYTHONHOME": sys.base_prefix,
        "PYTHONNOUSERSITE": 1,
        "PIP_REQUIRE_VIRTUALENV": 0,
        "SSL_CERT_FILE": ssl.get_default_verify_paths().cafile or "",
        "QTWEBENGINE_DISABLE_SANDBOX": 1,
    }
    paths = {"PATH": folder, "PYTHONPATH": bundled}
    paths |= dict.fromkeys(("LD_LIBRARY_PATH", "LibraryPaths", "QT_PLUGIN_PATH"), folder / "lib")
    variables |= {name: f"{path}${{{name}:+:${name}}}" for name, path in paths.items()}
    lines = ["#!/bin/sh", *(f'export {name}="{value}"' for name, value in variables.items())]
    (folder / "PythonSlicer").write_text("\n".join([*lines, f'"{sys.executable}" "$@"', "exit $?", ""]))
    (folder / "PythonSlicer").chmod(0o755)
    return folder


def install_without_pip(home):
    """Record an installation that points to the packages of this environment."""
    import json

    from AtlasCoreLib.installation import Installation

    from atlascore.config import Config

    installation = Installation(home / "AtlasCore")
    installation.packages.mkdir(parents=True)
    (installation.packages / "tests.pth").write_text(f"{ROOT}\n{ROOT / 'cli'}\n{sysconfig.get_path('purelib')}\n")
    record = {"source": installation.digest, "schema": Config.model_json_schema()}
    (installation.packages / "installed.json").write_text(json.dumps(record))
    return installation.packages / "installed.json"
