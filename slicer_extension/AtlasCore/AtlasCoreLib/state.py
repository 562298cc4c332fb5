"""Everything that the user has chosen, kept in a node so that it is saved with the scene."""

import json
from collections.abc import Callable
from typing import Any

import slicer

_TAG = "AtlasCore"
_DEFAULTS: dict[str, Any] = {
    "settings": {},  # Of the build: by dotted name, those that differ from atlascore's defaults.
    "segment_settings": {},
    "register_settings": {},
    "cohort": [],
    "label_names": {},
    "out": "",
    "atlas": "",
    "overlay": "",
    "series": None,  # The DICOM series to segment, in place of a volume.
    "left_out": [],  # Values of the atlas's labels that are not to be segmented.
    "channels": [],  # The names of those that have been chosen for a scan.
    "scan_by_hand": False,
    "start_from": "",  # How a registration starts: "transform", "landmarks", or where the volumes are.
    "resample": False,
}


class State:
    """Values are JSON, and nodes are references. A value that is read is a copy: assign it to keep a change."""

    def __init__(self, on_change: Callable[[], None]) -> None:
        self._on_change = on_change

    def __getitem__(self, key: str) -> Any:
        node = self._existing()
        return json.loads((node and node.GetParameter(key)) or json.dumps(_DEFAULTS[key]))

    def __setitem__(self, key: str, value: Any) -> None:
        self._node().SetParameter(key, json.dumps(value))
        self._on_change()

    def node_of(self, role: str) -> Any:
        """Give the node that has a role, or None."""
        node = self._existing()
        return node and node.GetNodeReference(role)

    def set_node(self, role: str, node: Any) -> None:
        """Give a role to a node, or to None."""
        self._node().SetNodeReferenceID(role, node and node.GetID())
        self._on_change()

    def _existing(self) -> Any:
        return slicer.mrmlScene.GetSingletonNode(_TAG, "vtkMRMLScriptedModuleNode")

    def _node(self) -> Any:
        if self._existing() is None:
            node = slicer.vtkMRMLScriptedModuleNode()
            node.SetSingletonTag(_TAG)
            node.SetName(_TAG)
            node.SetAttribute("ModuleName", _TAG)
            slicer.mrmlScene.AddNode(node)
        return self._existing()
