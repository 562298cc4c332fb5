"""The atlases that were used last, kept from one scene and one start of Slicer to the next."""

import json
import logging
from pathlib import Path
from typing import Any

_MOST = 8


class Recent:
    """`atlases` holds what the query `describe` said of each, by folder, the latest first."""

    def __init__(self, path: Path) -> None:
        self._path = path
        try:
            known = json.loads(path.read_bytes())
            self.atlases = {folder: dict(about) for folder, about in known.items() if Path(folder).is_dir()}
        except (OSError, ValueError, AttributeError, TypeError):
            self.atlases = {}

    def remember(self, about: dict[str, Any]) -> None:
        """Put an atlas first."""
        others = [(folder, other) for folder, other in self.atlases.items() if folder != about["folder"]]
        self.atlases = dict([(about["folder"], about), *others][:_MOST])
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.write_text(json.dumps(self.atlases), encoding="utf-8")
        except OSError as error:
            logging.warning("AtlasCore cannot remember the atlas: %s", error)
