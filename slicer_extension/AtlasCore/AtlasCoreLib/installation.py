"""atlascore and all that it needs, in a folder of their own. Only child processes have it on their path."""

import hashlib
import json
import platform
import shutil
import sys
import tempfile
from functools import cached_property
from pathlib import Path
from typing import Any

from AtlasCoreLib import desktop
from AtlasCoreLib.jobs import Command, Problem, Question, Steps

_MODULE = Path(__file__).resolve().parents[1]
_LAUNCHER = Path(__file__).resolve().parent / "child" / "launch.py"
_RECORD = "installed.json"


def python() -> str:
    """Give the interpreter for child processes."""
    if found := desktop.python():
        return found
    raise Problem("PythonSlicer, the interpreter that comes with Slicer, was not found. Install Slicer again.")


def launch(packages: Path, request: dict[str, Any], workspace: Path) -> list[str]:
    """Give the arguments that run `request`. It travels in a file, out of reach of any launcher's own parsing."""
    path = workspace / "request.json"
    path.write_text(json.dumps({"packages": packages, **request}, default=str), encoding="utf-8")
    return [python(), str(_LAUNCHER), str(path)]


class Installation:
    """There is one for each Python version and processor, so that two Slicers can stand side by side."""

    def __init__(self, home: Path) -> None:
        self.packages = home / f"python{sys.version_info.major}.{sys.version_info.minor}-{platform.machine()}"
        packaged = _MODULE / "Resources" / "AtlasCoreSource"
        self.source = packaged if packaged.is_dir() else _MODULE.parents[1]
        try:
            self._record = json.loads((self.packages / _RECORD).read_bytes())
        except (OSError, ValueError):
            self._record = {}

    @property
    def schema(self) -> dict[str, Any] | None:
        """The JSON Schema of the installed version's settings."""
        return self._record.get("schema")

    @property
    def versions(self) -> dict[str, str]:
        """The versions of the installed libraries."""
        return self._record.get("versions", {})

    @cached_property
    def digest(self) -> str:
        """What tells one version of atlascore's source from another."""
        files = [path for name in ("atlascore", "cli") for path in (self.source / name).rglob("*") if path.is_file()]
        total = hashlib.sha256()
        for path in sorted([*files, *self.source.glob("pyproject.toml")]):
            if "__pycache__" not in path.parts and not path.name.startswith("."):
                total.update(path.read_bytes())
        return total.hexdigest()

    def is_current(self) -> bool:
        """Tell whether what is installed came from the extension's present files."""
        return bool(self._record) and self._record.get("source") == self.digest

    def install(self, workspace: Path) -> Steps:
        """Install beside any earlier version, which is replaced only once the new one has run."""
        if not (self.source / "pyproject.toml").is_file():
            raise Problem(f"atlascore's files are not in {self.source}. Add the module from a whole clone, in place.")
        if self.is_current():
            yield Question("Download and install atlascore again? Your atlases and results stay.", "Reinstall")
        staging = self.packages.with_name(f"{self.packages.name}.partial")
        yield from _remove(staging)
        staging.mkdir(parents=True)
        try:
            yield Command(
                self.pip_arguments(staging),
                "Downloading and installing",
                advice="Check the internet connection and the free disk space, and press the button again.",
            )
            result = yield from _try(staging, workspace)
            record = {"source": self.digest, "schema": result["schema"], "versions": result["versions"]}
            (staging / _RECORD).write_text(json.dumps(record), encoding="utf-8")
            self._record = {}
            (self.packages / _RECORD).unlink(missing_ok=True)
            yield from _remove(self.packages)
            staging.rename(self.packages)
            self._record = record
        finally:
            shutil.rmtree(staging, ignore_errors=True)
        return "atlascore is installed."

    def pip_arguments(self, target: Path) -> list[str]:
        """With --target, pip neither uses nor changes Slicer's own packages. atlascore is named by its path alone."""
        # The last numba with wheels for Intel Macs. Slicer runs as an Intel program on Apple silicon too.
        limits = ["numba<0.63"] if (sys.platform, platform.machine()) == ("darwin", "x86_64") else []
        options = ["--only-binary", ":all:", "--no-input", "--disable-pip-version-check", "--progress-bar", "off"]
        return [python(), "-m", "pip", "install", *options, "--target", str(target), str(self.source), *limits]


def _try(packages: Path, workspace: Path) -> Steps:
    request = {"query": "trial", "settings": {}, "arguments": {"folder": tempfile.mkdtemp(dir=workspace)}}
    try:
        return (yield Command(launch(packages, request, workspace), "Trying the installation", advice=""))
    except Problem as problem:
        raise Problem(f"What was downloaded does not work on this computer, and was not kept. {problem}") from None


def _remove(folder: Path) -> Steps:
    if folder.exists():
        for path in list(folder.iterdir()):
            if path.is_dir():
                yield "Removing the earlier installation"
                shutil.rmtree(path)
        shutil.rmtree(folder)
