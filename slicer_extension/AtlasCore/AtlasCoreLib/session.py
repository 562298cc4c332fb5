"""What every panel and step shares: the state, the installation, the running job and a temporary folder."""

import hashlib
import json
import logging
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import qt
import slicer

from AtlasCoreLib import desktop
from AtlasCoreLib.installation import Installation, launch
from AtlasCoreLib.jobs import REPAIR, Command, Jobs, Problem
from AtlasCoreLib.recent import Recent
from AtlasCoreLib.schema import settings_of
from AtlasCoreLib.state import State
from AtlasCoreLib.tasks import Task


class Session:
    """`listeners` are called soon after any change, once for many."""

    def __init__(self) -> None:
        self.listeners: list[Callable[[], None]] = []
        self.visits = 0
        """How often the user has come to the module, perhaps from editing a result."""
        self._timer = qt.QTimer()
        self._timer.setSingleShot(True)
        self._timer.connect("timeout()", self._announce)
        desktop.temporary_folder().mkdir(parents=True, exist_ok=True)
        self.workspace = Path(tempfile.mkdtemp(prefix="AtlasCore-", dir=desktop.temporary_folder()))
        self.installation = Installation(desktop.data_folder())
        self.settle_in(desktop.data_folder())
        self.state = State(self._changed)
        self.jobs = Jobs(self.workspace / "child.log", self._changed)
        scene = slicer.mrmlScene
        changes = (scene.NodeAddedEvent, scene.NodeRemovedEvent, scene.EndImportEvent, scene.EndCloseEvent)
        self._observers = [(scene, scene.AddObserver(event, lambda *_: self._changed())) for event in changes]
        self._observers.append((scene, scene.AddObserver(scene.StartCloseEvent, lambda *_: self._scene_closes())))
        # These say which volume is in view, and outlive the scene.
        for kind in ("vtkMRMLSliceCompositeNode", "vtkMRMLSelectionNode"):
            for node in slicer.util.getNodesByClass(kind):
                self._observers.append((node, node.AddObserver("ModifiedEvent", lambda *_: self._changed())))

    def settle_in(self, home: Path, *, small_demo: bool = False) -> None:
        """Choose the folder for the demo and for the list of recent atlases. The self-test has one of its own."""
        self.home, self.recent, self.small_demo = home, Recent(home / "recent.json"), small_demo

    def close(self) -> None:
        """End any job, and remove the temporary files, which hold copies of scans."""
        self.jobs.cancel()
        self._timer.stop()
        while self._observers:
            observed, tag = self._observers.pop()
            observed.RemoveObserver(tag)
        shutil.rmtree(self.workspace, ignore_errors=True)

    def command(self, title: str, *words: str | Path, settings: dict[str, Any]) -> Command:
        """Make a call of the command line."""
        flags = [word for key, value in settings.items() for word in ("--set", f"{key}={as_text(value)}")]
        return Command(self._launch({"command": [*words, *flags, "--progress", "json"]}), title)

    def query(
        self,
        title: str,
        name: str,
        on_event: Callable[[dict[str, Any]], None] | None = None,
        settings: dict[str, Any] | None = None,
        **arguments: Any,
    ) -> Command:
        """Make a call of a function in `child/queries.py`."""
        typed = {key: as_text(value) for key, value in (settings or {}).items()}
        request = {"query": name, "settings": typed, "arguments": arguments}
        return Command(self._launch(request), title, on_event, advice=REPAIR)

    def task(self, key: str) -> Task:
        """Give the settings that one of the tasks in `tasks` offers."""
        return Task(key, settings_of(self.installation.schema or {}))

    def settings(self, key: str) -> dict[str, Any]:
        """Give the values that the user has set for a task."""
        return self.task(key).in_effect(self.state[key])

    def results_folder(self, inputs: list[Path], settings: dict[str, Any]) -> Path:
        """Give a temporary folder that is the same for the same work, so that a cancelled run resumes in it."""
        digest = hashlib.sha256(json.dumps([settings, [path.name for path in inputs]], sort_keys=True).encode())
        for path in inputs:
            for file in sorted(path.iterdir()) if path.is_dir() else [path]:
                digest.update(file.read_bytes())
        return self.workspace / f"results-{digest.hexdigest()[:16]}"

    def report(self, path: str | None) -> Path | None:
        """Give the report of a segmentation or a registration, while its temporary folder lasts."""
        return Path(path) if path and Path(path).is_relative_to(self.workspace) and Path(path).is_file() else None

    def _launch(self, request: dict[str, Any]) -> list[str]:
        if not self.installation.is_current():
            raise Problem("atlascore is not installed yet. Press the button at the top of this module.")
        return launch(self.installation.packages, request, self.workspace)

    def _scene_closes(self) -> None:
        """Slicer has already decided, so there is no asking."""
        if self.jobs.busy:
            message = "Closing the scene ended the run. Start it again on the same scans to go on from the saved work."
            logging.warning("AtlasCore: %s", message)
            self.jobs.cancel(message)

    def _changed(self) -> None:
        self._timer.start(0)

    def _announce(self) -> None:
        if not slicer.mrmlScene.IsBatchProcessing():
            for listener in self.listeners:
                listener()
        else:
            self._timer.start(100)


def as_text(value: Any) -> str:
    """Give a value as it would be typed after --set."""
    return value if isinstance(value, str) else "" if value is None else json.dumps(value, ensure_ascii=False)
