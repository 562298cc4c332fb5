"""3D Slicer's markups: .mrk.json, and the older .fcsv."""

import copy
import csv
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from atlascore.errors import InputError
from atlascore.io.files import atomic
from atlascore.io.points.positions import TO_LPS, PointFile
from atlascore.io.points.table import coordinate, shown
from atlascore.io.tables import read_text

_MILLIMETRES = {"mm": 1.0, "um": 1e-3}
_FCSV_SYSTEMS = {"0": "RAS", "1": "LPS"}
_FCSV_COLUMNS = "id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"


def read_markups(path: Path, encoding: str | None = None) -> PointFile:
    """Read the placed control points of every point list, line, angle and curve."""
    try:
        content = json.loads(read_text(path, encoding))
        placed = _placed(path, content)
        positions = np.array([np.array(point["position"], float) * factors for point, factors in placed]).reshape(-1, 3)
        if not np.isfinite(positions).all() or any(len(point["position"]) != 3 for point, _ in placed):
            raise ValueError
    except (ValueError, KeyError, TypeError, AttributeError):
        raise InputError(f"{path} is damaged, or holds no markups of 3D Slicer. Save it again as .mrk.json.") from None

    def rewrite(moved: np.ndarray, out: Path) -> None:
        result = copy.deepcopy(content)
        for (point, factors), position in zip(_placed(path, result), moved, strict=True):
            point["position"] = (position / factors).round(6).tolist()
        for measurement in (entry for markup in result["markups"] for entry in markup.get("measurements", [])):
            measurement.pop("value", None)  # A length or an angle of the old positions. Slicer computes it afresh.
        with atomic(out) as partial:
            partial.write_text(json.dumps(result, indent=2) + "\n", "utf-8")

    return PointFile(positions, [str(point.get("label", "")) for point, _ in placed], rewrite)


def read_fcsv(path: Path, encoding: str | None = None) -> PointFile:
    """Read a list of fiducials. One that states no coordinate system is from the time when all were RAS."""
    text = read_text(path, encoding)
    header = {key.lower(): value for key, value in re.findall(r"^# *(\w+) *= *(.*?)[\s,]*$", text, re.MULTILINE)}
    stated = header.get("coordinatesystem", "RAS").upper()
    signs = _factors(path, _FCSV_SYSTEMS.get(stated, stated))
    columns, lines = header.get("columns", _FCSV_COLUMNS).replace(" ", "").split(","), text.rstrip("\n").split("\n")
    rows = {n: next(csv.reader([line])) for n, line in enumerate(lines) if line.strip(" ,") and line[0] != "#"}
    if not {"x", "y", "z"} <= set(columns) or any(len(cells) <= columns.index("z") for cells in rows.values()):
        raise InputError(f"{path} is damaged: a line lacks x, y or z. Save it again from 3D Slicer.")
    places = [columns.index(axis) for axis in "xyz"]
    positions = [[coordinate(cells[at], f"{path}, line {n + 1}") for at in places] for n, cells in rows.items()]

    def rewrite(moved: np.ndarray, out: Path) -> None:
        new = {n: dict(zip(places, map(shown, at), strict=True)) for n, at in zip(rows, moved * signs, strict=True)}
        with atomic(out) as partial, partial.open("w", encoding="utf-8", newline="") as file:
            writer = csv.writer(file, lineterminator="\n")
            for n, line in enumerate(lines):
                if n in rows:
                    writer.writerow(new[n].get(at, cell) for at, cell in enumerate(rows[n]))
                else:
                    file.write(f"{line}\n")

    names = [dict(zip(columns, cells, strict=False)).get("label", "") for cells in rows.values()]
    notes = [] if "coordinatesystem" in header else [f"{path.name} states no coordinate system, and was taken as RAS."]
    return PointFile(np.reshape(positions, (-1, 3)) * signs, names, rewrite, notes=notes)


def _placed(path: Path, content: Any) -> list[tuple[Any, np.ndarray]]:
    """Give each control point that has a position, with the factors that take it to LPS millimetres."""
    placed = []
    for markup in content["markups"]:
        if markup.get("type") in ("ROI", "Plane"):
            raise InputError(
                f"{path} holds a markup of type {markup['type']}, which is more than its points. "
                "Give point lists, lines, angles or curves."
            )
        unit = markup.get("coordinateUnits", "mm")
        scale = _MILLIMETRES[unit if isinstance(unit, str) else unit[0]]
        factors = scale * _factors(path, markup.get("coordinateSystem", "LPS"))
        points = markup.get("controlPoints", [])
        placed += [(point, factors) for point in points if point.get("positionStatus", "defined") == "defined"]
    return placed


def _factors(path: Path, system: str) -> np.ndarray:
    if system not in TO_LPS:
        raise InputError(f"{path} is in the coordinate system {system}. Save it in LPS or RAS.")
    return TO_LPS[system]
