"""Compiled code is kept wherever the package lies, and is dropped when its source changes."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import atlascore
from atlascore.kernels import machine

PROGRAM = """
import sys
import numpy as np
from atlascore.kernels import filters, watching
with watching.watching((events := []).append):
    assert filters.shrink(np.arange(8).reshape(2, 2, 2), (2, 2, 2)) == 3.5
print("compiled" if events else "loaded by numba" if "numba" in sys.modules else "loaded")
"""

pytestmark = pytest.mark.skipif(
    not machine.is_usable(), reason="machine code is loaded directly on Linux for x86-64 only"
)


@pytest.fixture
def kernels(tmp_path):
    source, ignore = Path(atlascore.__file__).parent / "kernels", shutil.ignore_patterns("__pycache__")
    copy = shutil.copytree(source, tmp_path / "site/atlascore/kernels", ignore=ignore)
    (copy.parent / "__init__.py").touch()
    (tmp_path / "tmp").mkdir()
    return copy


def run(tmp_path, **more):
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"XDG_CACHE_HOME": str(tmp_path / "cache"), "TMPDIR": str(tmp_path / "tmp")} | more
    command = [sys.executable, "-c", PROGRAM]
    return subprocess.check_output(command, cwd=tmp_path / "site", env=environment, text=True).strip()


@pytest.mark.parametrize("home", [True, False])
def test_code_is_kept_where_the_installation_cannot_be_written(tmp_path, kernels, home):
    # A file in a folder's place stops even root, whom permissions do not.
    (kernels / "__pycache__").touch()
    if not home:
        (tmp_path / "cache").touch()
    assert [run(tmp_path), run(tmp_path)] == ["compiled", "loaded"]
    assert list((tmp_path / ("cache" if home else "tmp")).rglob("*.code"))


def test_a_temporary_folder_that_others_can_write_is_not_used(tmp_path, kernels):
    (kernels / "__pycache__").touch()
    (tmp_path / "cache").touch()
    folder = tmp_path / f"tmp/atlascore-kernels-{os.getuid()}"
    folder.mkdir()
    folder.chmod(0o777)
    assert run(tmp_path) == "compiled"
    assert not list(folder.iterdir())


def test_an_edit_to_an_imported_file_of_kernels_is_noticed(tmp_path, kernels):
    assert [run(tmp_path), run(tmp_path)] == ["compiled", "loaded"]
    with (kernels / "lanes.py").open("a") as file:
        file.write("# Edited.\n")
    assert run(tmp_path) == "compiled"


def test_damaged_machine_code_is_compiled_again(tmp_path, kernels):
    assert run(tmp_path) == "compiled"
    (file,) = kernels.rglob("*.code")
    file.write_bytes(file.read_bytes()[:-100] + bytes(100))
    assert run(tmp_path) == "compiled"


def test_with_settings_of_its_own_numba_keeps_and_calls_the_code_as_on_other_platforms(tmp_path, kernels):
    assert [run(tmp_path, NUMBA_OPT="3") for _ in range(2)] == ["compiled", "loaded by numba"]
    with (kernels / "vectors.py").open("a") as file:
        file.write("# Edited.\n")
    assert run(tmp_path, NUMBA_OPT="3") == "compiled"
