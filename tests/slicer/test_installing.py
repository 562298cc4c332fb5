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
    user, before = arrive(), installed_here()
    assert not (tmp_path / "data").exists()
    assert not user.visible(QtWidgets.QTabWidget)
    user.click("Install atlascore")
    user.wait_until(lambda: "Collecting" in user.reads() or not user.session.jobs.busy)
    assert user.session.jobs.busy, "pip's words show while it runs"
    user.wait()
    assert installed_here() == before
    (origin,) = (tmp_path / "data").glob("AtlasCore/*/atlascore-*.dist-info/direct_url.json")
    assert json.loads(origin.read_text())["url"] == ROOT.as_uri()
    user.tab("Build an atlas")
    user.menu("Add subjects", "Folder", answer=cohort_2d / "images")
    user.wait()
    assert [row[3] for row in user.rows()] == ["OK"] * 6
    size = sum(path.stat().st_size for path in (tmp_path / "data").rglob("*"))
    shutil.rmtree(tmp_path / "data")
    assert 0.5e9 < size < 1.5e9, "the panel and the manual say about 1 GB"


def test_a_failed_update_says_why_and_leaves_the_earlier_installation(arrive, tmp_path, monkeypatch):
    record = application.install_without_pip(tmp_path / "data")
    record.write_text(json.dumps(json.loads(record.read_text()) | {"source": "of an earlier version"}))
    monkeypatch.setenv("PIP_CONFIG_FILE", os.devnull)
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    user = arrive()
    assert not user.visible(QtWidgets.QTabWidget)
    user.click("Update atlascore")
    user.wait("failed")
    assert "Check the internet connection" in user.reads()
    assert list((tmp_path / "data" / "AtlasCore").iterdir()) == [record.parent]
    assert record.exists()


def pip_gives(monkeypatch, tmp_path, broken=None):
    """In place of a download, pip links this environment's packages, of which one may fail to load."""
    from AtlasCoreLib.installation import Installation

    source = application.install_without_pip(tmp_path / "download").parent
    (source / "installed.json").unlink()
    if broken:
        (source / f"{broken}.py").write_text(f"raise ImportError('{broken} was built for another numpy')")
    monkeypatch.setattr(Installation, "pip_arguments", lambda _, target: ["cp", "-rv", f"{source}/.", str(target)])


@pytest.mark.parametrize("library", ["numba", "sklearn"])
def test_an_installation_whose_library_does_not_load_is_not_kept(arrive, tmp_path, monkeypatch, library):
    pip_gives(monkeypatch, tmp_path, library)
    user = arrive()
    user.click("Install atlascore")
    user.wait("failed")
    assert f"{library} was built for another numpy" in user.reads()
    assert not user.session.installation.is_current()


def test_an_installation_that_broke_later_is_repaired_by_the_button(user, cohort_2d, tmp_path, monkeypatch):
    (user.session.installation.packages / "numpy.py").write_text("raise ImportError('half deleted')")
    user.tab("Build an atlas")
    user.menu("Add subjects", "Folder", answer=cohort_2d / "images")
    user.wait("failed")
    assert "press Reinstall atlascore" in user.reads()
    pip_gives(monkeypatch, tmp_path)
    user.click("If something does not work")
    user.click("Reinstall atlascore")
    user.answer("Reinstall")
    user.wait()
    assert not (user.session.installation.packages / "numpy.py").exists()
    assert list(user.session.workspace.glob("*/out/to_fixed.h5")), "the trial is a real registration"


def test_the_launcher_would_spoil_a_child_that_did_not_undo_it(user, tmp_path):
    from AtlasCoreLib.installation import launch, python

    assert subprocess.run([python(), "-c", "import SimpleITK"], check=False).returncode == 139
    packages = user.session.installation.packages
    (packages / "atlascore_cli").mkdir()
    (packages / "atlascore_cli" / "__init__.py").touch()
    probe = "import importlib.util, SimpleITK\ndef main(): print(importlib.util.find_spec('gdcm'))"
    (packages / "atlascore_cli" / "main.py").write_text(probe)
    assert subprocess.check_output(launch(packages, {"command": []}, tmp_path), text=True) == "None\n"


def test_an_intel_mac_gets_the_last_numba_that_has_wheels(user, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    assert user.session.installation.pip_arguments(tmp_path)[-2:] == [str(ROOT), "numba<0.63"]


@pytest.mark.skipif(not shutil.which("cmake"), reason="needs cmake")
def test_cmake_packages_every_script_and_atlascores_source(tmp_path):
    """Slicer's macro is replaced by one that only installs what it is given."""
    (tmp_path / "empty.cmake").touch()
    (tmp_path / "use.cmake").write_text(
        "install(FILES ${EXTENSION_LICENSE_FILE} ${EXTENSION_README_FILE} DESTINATION .)"
    )
    (tmp_path / "SlicerConfig.cmake").write_text("""
        set(Slicer_USE_FILE ${CMAKE_CURRENT_LIST_DIR}/use.cmake)
        foreach(name EXTENSION_GENERATE_CONFIG EXTENSION_CPACK)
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
    for name in ("LICENSE", "README.md"):
        assert (tmp_path / "package" / name).read_bytes() == (ROOT / name).read_bytes()
    module, packaged = EXTENSION / "AtlasCore", tmp_path / "package" / "modules"
    assert all(
        (packaged / path.relative_to(module)).exists() for kind in ("*.py", "*.png") for path in module.rglob(kind)
    )
    for name in ("pyproject.toml", "README.md", "atlascore/report/assets/page.html", "cli/atlascore_cli/main.py"):
        assert (packaged / "Resources" / "AtlasCoreSource" / name).exists()
