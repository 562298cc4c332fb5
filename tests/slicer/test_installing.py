import ast
import json
import os
import shutil
import subprocess
import sys
from importlib.metadata import distributions

import pytest

from tests.slicer import application
from tests.slicer.application import ROOT
from tests.slicer.pythonqt import QtWidgets

EXTENSION = ROOT / "slicer_extension"


def installed_here():
    return sorted((package.name, package.version) for package in distributions())


@pytest.mark.skipif("ATLASCORE_TEST_INSTALL" not in os.environ, reason="downloads packages: set ATLASCORE_TEST_INSTALL")
def test_the_button_installs_a_working_atlascore_apart_from_slicers_packages(arrive, cohort_2d, tmp_path):
    (tmp_path / "bundled").mkdir()
    for name in ("numpy", "SimpleITK", "atlascore"):
        (tmp_path / "bundled" / f"{name}.py").write_text(f"raise SystemExit('the bundled {name} was used')")
    application.write_launcher(tmp_path / "bin", tmp_path / "bundled")
    user, before = arrive(), installed_here()
    assert not (tmp_path / "data").exists()
    assert not user.button("Add subjects").isEnabled()
    user.click("Install atlascore")
    user.wait()
    assert installed_here() == before
    (origin,) = (tmp_path / "data").glob("AtlasCore/*/atlascore-*.dist-info/direct_url.json")
    assert json.loads(origin.read_text())["url"] == ROOT.as_uri()
    user.menu("Add subjects", "Folder", answer=cohort_2d / "images")
    user.wait()
    assert [row[3] for row in user.rows()] == ["OK"] * 6
    user.tab("Build")
    user.choose("Method", "tree")
    size = sum(path.stat().st_size for path in (tmp_path / "data").rglob("*"))
    shutil.rmtree(tmp_path / "data")
    assert 0.5e9 < size < 1.5e9, "the panel and the manual say about 1 GB"


def test_a_failed_update_says_why_and_leaves_the_earlier_installation(arrive, tmp_path, monkeypatch):
    record = application.install_without_pip(tmp_path / "data")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"source": "of an earlier version"}))
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    user = arrive()
    assert not user.visible(QtWidgets.QTabWidget)[0].isEnabled()
    user.click("Update atlascore")
    user.wait("failed")
    assert "Check the internet connection" in user.reads()
    assert list((tmp_path / "data" / "AtlasCore").iterdir()) == [record.parent]
    assert record.exists()


def test_an_intel_mac_gets_the_last_numba_that_has_wheels(user, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    assert user.session.installation.pip_arguments(tmp_path)[-2:] == [str(ROOT), "numba<0.63"]


def test_only_one_file_touches_the_desktop_application_and_only_children_import_atlascore():
    desktop_only = {"app", "modules", "dicomDatabase", "ScriptedLoadableModule"}
    for path in (path for path in EXTENSION.rglob("*.py") if path.parent.name != "child"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                modules = [getattr(node, "module", None) or alias.name for alias in node.names]
                assert not any(name.startswith(("atlascore", "ctk", "SimpleITK")) for name in modules), path
            if isinstance(node, ast.Attribute) and getattr(node.value, "id", "") == "slicer":
                assert node.attr not in desktop_only or path.name == "desktop.py", path


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs cmake")
def test_cmake_packages_every_script_and_atlascores_source(tmp_path):
    """Slicer's macro is replaced by one that only installs what it is given."""
    (tmp_path / "empty.cmake").touch()
    (tmp_path / "SlicerConfig.cmake").write_text("""
        foreach(name USE_FILE EXTENSION_GENERATE_CONFIG EXTENSION_CPACK)
          set(Slicer_${name} ${CMAKE_CURRENT_LIST_DIR}/empty.cmake)
        endforeach()
        set(Slicer_QTSCRIPTEDMODULES_LIB_DIR modules)
        set(Slicer_INSTALL_QTSCRIPTEDMODULES_LIB_DIR modules)
        function(slicerMacroBuildScriptedModule)
          cmake_parse_arguments(MY "WITH_GENERIC_TESTS" "NAME" "SCRIPTS;RESOURCES" ${ARGN})
          foreach(file ${MY_SCRIPTS} ${MY_RESOURCES})
            get_filename_component(folder ${file} DIRECTORY)
            install(FILES ${file} DESTINATION modules/${folder})
          endforeach()
        endfunction()
    """)
    subprocess.run(["cmake", "-S", ROOT, "-B", tmp_path / "build", f"-DSlicer_DIR={tmp_path}"], check=True)
    subprocess.run(["cmake", "--install", tmp_path / "build", "--prefix", tmp_path / "package"], check=True)
    module, packaged = EXTENSION / "AtlasCore", tmp_path / "package" / "modules"
    assert all(
        (packaged / path.relative_to(module)).exists() for kind in ("*.py", "*.png") for path in module.rglob(kind)
    )
    for name in ("pyproject.toml", "README.md", "atlascore/report/assets/page.html", "cli/atlascore_cli/main.py"):
        assert (packaged / "Resources" / "AtlasCoreSource" / name).exists()
