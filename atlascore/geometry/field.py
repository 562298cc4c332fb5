"""Dense displacements on a grid."""

from dataclasses import dataclass

import numpy as np

from atlascore.geometry.grid import Grid, apply_matrix
from atlascore.kernels import fields, filters, inverses, sampling

LOWEST_JACOBIAN = 0.1
"""Unfolding lifts every corner of every cell to this determinant, which leaves the inverse room to be accurate."""

_ROUND_TRIP_VOXELS = 0.49
_ASTRAY_SHARE, _ASTRAY_NEARBY, _NEARBY = 0.002, 0.01, 5
"""The share of all nodes that may miss by more, and of those nearby: a cluster could be much of an organ."""
_CORNER_SHARE = 0.07
_BORDER = 2  # Slicer interpolates cubically, so it takes two nodes of zeros to leave outside points alone.


@dataclass(frozen=True, eq=False)
class Field:
    """The map x -> x + shift(x), linear between nodes. Beyond the grid the edge's shift goes on."""

    grid: Grid
    shifts: np.ndarray
    """Float32 (3, *grid.shape), in voxels of `grid` along its array axes. The first is zero in 2D."""

    def __post_init__(self) -> None:
        if self.shifts.shape != (3, *self.grid.shape):
            raise ValueError(f"shifts of shape {self.shifts.shape} do not fit a grid of shape {self.grid.shape}")
        object.__setattr__(self, "shifts", np.require(self.shifts, np.float32, ["C", "W", "A", "E"]))

    @classmethod
    def zero(cls, grid: Grid) -> "Field":
        """Make the field that moves nothing."""
        return cls(grid, np.zeros((3, *grid.shape), np.float32))

    @classmethod
    def from_millimetres(cls, grid: Grid, vectors: np.ndarray) -> "Field":
        """Make a field from LPS vectors (*grid.shape, 3)."""
        return cls(grid, np.moveaxis(vectors @ grid.to_index[:3, :3].T.astype(np.float32), -1, 0))

    def millimetres(self) -> np.ndarray:
        """Give the shifts as LPS vectors (*grid.shape, 3)."""
        return (self.shifts.reshape(3, -1).T @ self.grid.to_world[:3, :3].T.astype(np.float32)).reshape(
            *self.grid.shape, 3
        )

    def points(self, points: np.ndarray) -> np.ndarray:
        """Move world points (n, 3)."""
        indices = apply_matrix(self.grid.to_index, points)
        return apply_matrix(self.grid.to_world, indices + sampling.sample_at(self.shifts, indices.T).T)

    def jacobian(self) -> np.ndarray:
        """Give the Jacobian determinant at each node, by central differences."""
        real = np.flatnonzero(self.grid.spatial)
        m = [[np.gradient(self.shifts[row], axis=axis) + int(row == axis) for axis in real] for row in real]
        if len(real) == 2:
            return m[0][0] * m[1][1] - m[0][1] * m[1][0]
        return np.sum([m[0][n] * (m[1][n - 2] * m[2][n - 1] - m[1][n - 1] * m[2][n - 2]) for n in range(3)], axis=0)

    def folds(self) -> int:
        """Count the cells that are inside out at a corner."""
        return int(np.count_nonzero(fields.worst_corners(self.shifts) <= 0))

    def unfolded(self, floor: float = LOWEST_JACOBIAN, border: int = 0) -> "Field":
        """Smooth wherever a cell is folded or nearly so. The outer `border` nodes, which must be zero, stay so."""
        worst = fields.worst_corners(self.shifts)
        if worst.min() >= floor:
            return self
        shifts, inner = self.shifts.copy(), self._within(border)
        while not fields.relax_folds(shifts, worst, floor, border, 80):
            # A knot too large to mend locally: calm the whole field. That ends at the identity at the latest.
            shifts[inner] = 0.98 * filters.convolve(shifts, filters.gaussian_taps(0.8 * self.grid.spatial))[inner]
            worst = fields.worst_corners(shifts)
        return Field(self.grid, shifts)

    def sealed(self) -> "Field":
        """Fade to zero on a padded grid and unfold, so that the field maps its box one to one onto itself.

        ITK leaves points beyond a field alone, so only a sealed field means the same to every program.
        """
        real = np.flatnonzero(self.grid.spatial)
        ends = slice(_BORDER), slice(-_BORDER, None)
        rims = [[np.abs(self.shifts.swapaxes(1, axis + 1)[:, end]) for end in ends] for axis in real]
        if not any(rim.any() for both in rims for rim in both):
            return self.unfolded(border=_BORDER)
        widths = np.zeros((3, 2), int)
        for axis, both in zip(real, rims, strict=True):
            # Shifts along a face shear the cells beyond it, which cannot fold them. They count in millimetres.
            weights = np.where(np.arange(3) == axis, 1.5, 0.4 * self.grid.spacing / self.grid.spacing[axis])
            fades = [min(np.ceil((weights * rim.max((1, 2, 3))).max()), self.grid.shape[axis]) for rim in both]
            widths[axis] = np.add(fades, _BORDER)
        shifts = np.pad(self.shifts, [(0, 0), *widths], "edge")
        for axis in real:
            nodes, (first, last) = np.arange(shifts.shape[axis + 1]) - (_BORDER - 1), widths[axis] - (_BORDER - 1)
            ramp = np.clip(np.minimum(nodes / first, nodes[::-1] / last), 0, 1).astype(np.float32)
            shifts *= ramp.reshape([-1 if n == axis else 1 for n in range(3)])
        box = tuple(slice(-before, n + after) for (before, after), n in zip(widths, self.grid.shape, strict=True))
        return Field(self.grid.cropped(box), shifts).unfolded(border=_BORDER)

    def inverted(self) -> "Field":
        """Give the inverse, exact at the nodes. The field must be free of folds."""
        return Field(self.grid, inverses.invert(self.shifts))

    def with_inverse(self, voxels: Grid) -> tuple["Field", "Field"]:
        """Give a sealed field and its sealed inverse, such that going there and back stays within half a voxel.

        Where the field squeezes so hard that no inverse on its grid could follow, it is smoothed first, the more
        the farther the round trip misses.
        """
        to_voxels = voxels.to_index @ self.grid.to_world
        # A node that stands for two voxels lies halfway between them. Counted from the far end, the other is nearest.
        backwards = np.r_[np.c_[-np.eye(3), np.array(voxels.shape) - 1], [[0, 0, 0, 1]]] @ to_voxels
        field, inverse, inner = self, self._sealed_inverse(), self._within(_BORDER)
        box = self.grid.clipped(self.grid.box_around(voxels.corners()))
        around = filters.box_taps(np.rint(_NEARBY * self.grid.finest / self.grid.spacing) * self.grid.spatial)
        for attempt in range(12):
            misses = [inverses.round_trips(field.shifts, inverse.shifts, way, box) for way in (to_voxels, backwards)]
            squares = np.maximum(*misses) / np.float32(_ROUND_TRIP_VOXELS**2)
            astray = squares > 1
            if astray[box].mean() <= _ASTRAY_SHARE:
                astray &= filters.convolve(astray, around) > _ASTRAY_NEARBY
                if not astray.any():
                    break
            taps = filters.gaussian_taps((0.65 + 0.4 * attempt) * self.grid.spatial)
            weight = np.minimum((1 + attempt) * filters.convolve(np.sqrt(squares) * astray, taps), 1)
            shifts = field.shifts.copy()
            shifts[inner] += (weight * (filters.convolve(shifts, taps) - shifts))[inner]
            field = Field(self.grid, shifts).unfolded(border=_BORDER)
            inverse = field._sealed_inverse()
        return field, inverse

    def _sealed_inverse(self) -> "Field":
        """Give the inverse of a sealed field, itself sealed, and fitted for the points between its nodes too.

        Linear interpolation always cuts the corner of a curve. Moving the nodes outwards by a share of the second
        difference spreads that error over both sides, and lowers the round trip's by about a third.
        """
        taps = np.array([1 + 2 * _CORNER_SHARE, -_CORNER_SHARE], np.float32)
        shifts, inner = np.zeros_like(self.shifts), self._within(_BORDER)
        shifts[inner] = filters.convolve(inverses.invert(self.shifts), (taps, taps, taps))[inner]
        return Field(self.grid, shifts).unfolded(LOWEST_JACOBIAN / 20, _BORDER)

    def _within(self, border: int) -> tuple[slice, ...]:
        return slice(None), *(slice(border, n - border) if n > 1 else slice(None) for n in self.grid.shape)
