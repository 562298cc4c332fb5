"""The start of every child process: `launch.py REQUEST.json`.

Slicer's launcher sets its variables afresh for each child, so they can only be undone here. It sets these
(CMake/SlicerBlockCTKAppLauncherSettings.cmake and SuperBuild/External_python.cmake):

- ITK_AUTOLOAD_PATH makes SimpleITK load a plug-in that was built for Slicer's own ITK, and crash. It is removed.
- PYTHONPATH, like PYTHONHOME's site-packages, offers libraries that were built for Slicer's numpy, which pydicom and
  others would take up as optional helpers. Only the standard library is kept.
- PYTHONHOME, PATH, the system's library path and LibraryPaths are what the interpreter itself needs. They stay: a
  wheel finds its own libraries beside itself, under names of its own.
- PYTHONNOUSERSITE, PIP_REQUIRE_VIRTUALENV and SSL_CERT_FILE serve pip. Nothing here reads SLICER_HOME, QT_PLUGIN_PATH
  or QTWEBENGINE_DISABLE_SANDBOX.
"""

import json
import os
import site
import sys
from pathlib import Path


def _is_standard(entry: str) -> bool:
    path = Path(entry).resolve()
    inside = any(path.is_relative_to(Path(home).resolve()) for home in (sys.base_prefix, sys.base_exec_prefix))
    return inside and not {"site-packages", "dist-packages"} & set(path.parts)


if __name__ == "__main__":
    request = json.loads(Path(sys.argv[1]).read_bytes())
    os.environ.pop("ITK_AUTOLOAD_PATH", None)
    sys.path[:] = [*filter(_is_standard, sys.path), str(Path(__file__).parent)]
    site.addsitedir(request["packages"])
    if "command" in request:
        from atlascore_cli.main import main

        sys.argv[1:] = request["command"]
        main()
    else:
        from atlascore_cli.tuning import tune_process

        tune_process()
        from queries import answer

        answer(request["query"], request["settings"], request["arguments"])
