"""Tables of paired landmarks, from which a registration may start."""

from pathlib import Path

import numpy as np

from atlascore.errors import InputError
from atlascore.geometry import Grid
from atlascore.geometry.grid import apply_matrix
from atlascore.io.points.reading import is_point_file
from atlascore.io.points.table import coordinate, refuse_total
from atlascore.io.tables import TABLE_EXTENSIONS, read_table, read_text

_SIDES = "fixed", "moving"
_BEYOND = 0.25
"""A landmark may lie this share of its scan's size outside it."""


def is_landmark_table(path: Path, encoding: str | None) -> bool:
    """Tell a file of points from a transform. Either may end in .txt."""
    if path.suffix.lower() == ".txt":
        return "fixed" in (text := read_text(path, encoding).lower()) and "#insight transform" not in text
    return is_point_file(path)


def read_landmarks(path: Path, grids: tuple[Grid, Grid], encoding: str | None) -> tuple[np.ndarray, np.ndarray]:
    """Give the points (n, 3) in the fixed and in the moving scan, whose `grids` they must lie on."""
    ndim = grids[0].ndim
    columns = [f"{side}_{axis}" for side in _SIDES for axis in "xyz"[:ndim]]
    layout = f"Give a table with the columns {', '.join(columns)}, in LPS millimetres."
    if path.suffix.lower() not in TABLE_EXTENSIONS:
        raise InputError(f"{path} holds the points of one scan, and a start needs them in pairs. {layout}")
    aliases = {f"{side}_{axis}": f"{side}{axis} {side}{axis}mm {axis}{side}" for side in _SIDES for axis in "xyz"}
    try:
        rows = read_table(path, columns, aliases=aliases, encoding=encoding)
    except InputError as error:
        raise InputError(f"{error}\n{layout}") from None
    if not rows:
        raise InputError(f"{path} holds no landmarks. {layout}")
    points = np.zeros((len(rows), 2, 3))
    for row, both in zip(rows, points, strict=True):
        both[:, :ndim] = np.reshape([coordinate(row[name], row.place) for name in columns], (2, ndim))
        for side, grid, point in zip(_SIDES, grids, both, strict=True):
            if np.abs((apply_matrix(grid.to_index, point) + 0.5) / grid.shape - 0.5).max() > 0.5 + _BEYOND:
                raise InputError(
                    f"{row.place}: the {side} point lies outside the {side} scan. Landmarks are in LPS "
                    "millimetres: for RAS, as 3D Slicer shows them, negate x and y."
                )
    refuse_total(rows, points)
    return points[:, 0], points[:, 1]
