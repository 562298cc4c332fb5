"""Thin-plate splines in 2D and 3D (Bookstein 1989), and their bending energy in closed form."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from atlascore.geometry import Field, Grid, Transform
from atlascore.geometry.grid import apply_matrix

_ENTRIES_AT_ONCE = 2**16


class SplineBasis:
    """The splines through given control points (n, 2) or (n, 3), as a linear function of the values there."""

    def __init__(self, points: np.ndarray) -> None:
        count, ndim = points.shape
        self._centre = points.mean(0)
        self.radius = float(np.sqrt(((points - self._centre) ** 2).sum(1).mean()))
        self._points = (points - self._centre) / self.radius
        system = np.zeros((count + ndim + 1,) * 2)
        system[:count] = self._terms(points)
        system[count:, :count] = system[:count, count:].T
        self._weights = np.linalg.inv(system)[:, :count]
        # The biharmonic operator turns either kernel into 8 pi times a unit impulse.
        self.bending = 8 * np.pi * self.radius ** (ndim - 4) * self._weights[:count]
        """The matrix B for which values v at the control points bend by v' B v, integrated over all space."""

    def at(self, places: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Interpolate `values` (control points, n) as float32. Without them, give the matrix that does so."""
        weights = self._weights if values is None else self._weights @ values
        out, step = np.empty((len(places), weights.shape[1]), np.float32), _ENTRIES_AT_ONCE // len(weights)
        for first in range(0, len(places), step):
            out[first : first + step] = self._terms(places[first : first + step]) @ weights
        return out

    def _terms(self, places: np.ndarray) -> np.ndarray:
        """Give the kernel, r² log r in 2D and -r in 3D, to each control point, and then the affine terms."""
        local = (places - self._centre) / self.radius
        kernel = cdist(local, self._points)
        kernel *= kernel * np.log(kernel + 1e-300) if local.shape[1] == 2 else -1
        return np.hstack([kernel, np.ones((len(local), 1)), local])


@dataclass(frozen=True, eq=False)
class SplineField(Field):
    """A field sampled from a thin-plate spline, which remembers that spline."""

    control_points: np.ndarray
    """World positions (n, 2) or (n, 3)."""
    moves: np.ndarray
    """The displacement of each control point, in millimetres."""

    @classmethod
    def sampled(cls, grid: Grid, control_points: np.ndarray, moves: np.ndarray, pitch: float = 0) -> "SplineField":
        """Fill `grid` by evaluating the spline about every `pitch` millimetres, and smooth away any fold."""
        sparse = grid.coarsened(np.maximum(np.ceil(pitch / grid.spacing), 1)).padded(1)
        nodes = apply_matrix(sparse.to_world, np.indices(sparse.shape).reshape(3, -1).T)
        vectors = np.zeros((sparse.size, 3), np.float32)
        vectors[:, : grid.ndim] = SplineBasis(control_points).at(nodes[:, : grid.ndim], moves)
        field = Field.from_millimetres(sparse, vectors.reshape(*sparse.shape, 3)).unfolded()
        return cls(grid, Transform.of(field).field_on(grid).unfolded().shifts, control_points, moves)

    def bending_energy(self) -> float:
        """Give the spline's squared second derivatives, integrated over all space."""
        return max(float((self.moves * (SplineBasis(self.control_points).bending @ self.moves)).sum()), 0.0)
