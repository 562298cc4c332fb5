"""The extension may use only what the desktop application has, also on paths that no test takes."""

import ast
import importlib
import inspect
import sys

import pytest

from tests.slicer.application import ROOT, pythonqt, slicer, vtk

MODULE = ROOT / "slicer_extension" / "AtlasCore"
IN_SLICER = [path for path in MODULE.rglob("*.py") if path.parent.name != "child"]
STOOD_IN_FOR = {"app", "modules", "dicomDatabase", "ScriptedLoadableModule"}


def dotted(node):
    return [*dotted(node.value), node.attr] if isinstance(node, ast.Attribute) else [getattr(node, "id", "")]


@pytest.mark.parametrize("name", ["vtkITKImageWriter", "vtkTeemNRRDWriter", "vtkHTTPHandler", "getNode", "slicer_core"])
def test_what_only_the_wheel_calls_slicer_is_gone(name):
    assert not hasattr(slicer, name)


@pytest.mark.parametrize("path", IN_SLICER, ids=lambda path: str(path.relative_to(MODULE)))
def test_every_name_exists_and_only_one_file_needs_the_application(path):
    roots = {"slicer": slicer, "vtk": vtk, "vtkITK": sys.modules["vtkITK"], "qt": pythonqt.qt}
    allowed = {*sys.stdlib_module_names, *roots, "numpy", "AtlasCoreLib"}
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            modules = {(getattr(node, "module", None) or alias.name).split(".")[0] for alias in node.names}
            assert modules <= allowed | ({"ctk"} if path.name == "desktop.py" else set())
        root, *names = dotted(node)
        if root == "slicer" and names and names[0] in STOOD_IN_FOR:
            assert path.name == "desktop.py"
        elif root in roots:
            found = roots[root]
            for name in names:
                found = getattr(found, name)


def test_slicer_5_8_is_told_that_it_is_too_old(monkeypatch):
    for name in [name for name in sys.modules if name.startswith("AtlasCore")]:
        monkeypatch.delitem(sys.modules, name)
    with monkeypatch.context() as old:
        old.setattr(sys, "version_info", (3, 9, 10))
        module = importlib.import_module("AtlasCore")
    loaded = [sys.modules.pop(name) for name in list(sys.modules) if name.startswith("AtlasCore")]
    parent = pythonqt.qt.QWidget()
    pythonqt.qt.QVBoxLayout(parent)
    widget = module.AtlasCoreWidget(parent)
    for call in (widget.setup, widget.enter, widget.cleanup):
        call()
    assert "5.10 or later" in pythonqt.unwrap(parent).findChild(pythonqt.QtWidgets.QLabel).text()
    for file in loaded:
        tree = ast.parse(inspect.getsource(file), feature_version=(3, 9))
        unions = any(isinstance(node, ast.BitOr) for node in ast.walk(tree))
        assert not unions or hasattr(file, "annotations"), f"Python 3.9 cannot join types with |: {file.__file__}"
