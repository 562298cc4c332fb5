"""Set up everything in `.venv` beside this file, then run the demo or the tests. It needs only Python 3.11 or later.

python quickstart.py demo [options of atlascore demo]
python quickstart.py test [options of pytest]
"""

import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def install(extras: str) -> None:
    """Install the project, unless that was done for the present `pyproject.toml`."""
    stamp, wanted = ENVIRONMENT / f"installed{extras}", (ROOT / "pyproject.toml").read_bytes()
    if stamp.is_file() and stamp.read_bytes() == wanted:
        return
    print(f"Installing into {ENVIRONMENT}. This takes a few minutes, once.", flush=True)
    if not PYTHON.exists():
        venv.create(ENVIRONMENT, with_pip=True)
    options = ["--quiet", "--prefer-binary"]  # The latest numba has no wheel for Intel Macs.
    if subprocess.call([PYTHON, "-m", "pip", "install", *options, "--editable", f".{extras}"], cwd=ROOT):
        sys.exit(f"The installation failed; pip's message is above. To start afresh, delete {ENVIRONMENT}.")
    stamp.write_bytes(wanted)


def main() -> int:
    """Give the exit status of the demo or of the tests."""
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("atlascore needs Python 3.11 or later.")
    command, options = sys.argv[1:2], sys.argv[2:]
    if command == ["demo"]:
        install("")
        return subprocess.call([PYTHON, "-m", "atlascore_cli", "demo", *options])
    if command == ["test"]:
        install("[test]")
        workers = ["--numprocesses=auto", "--maxprocesses=4", "--dist=loadfile"]
        return subprocess.call([PYTHON, "-m", "pytest", *workers, *options], cwd=ROOT)
    sys.exit(__doc__)


if __name__ == "__main__":
    sys.exit(main())
