"""Maps from points of a fixed space to points of a moving space."""

from dataclasses import dataclass, replace

import numpy as np

from atlascore.geometry.field import Field
from atlascore.geometry.grid import Grid, apply_matrix
from atlascore.kernels import sampling


@dataclass(frozen=True, eq=False)
class Transform:
    """The point map `after(field(before(x)))` from fixed to moving space, as `sitk.Resample` expects.

    Matrices are 4x4 in LPS millimetres, and leave z alone in 2D.
    """

    before: np.ndarray
    field: Field | None
    after: np.ndarray
    backward: Field | None = None
    """The inverse of `field`, where it is known already."""
    repaired_folds: int = 0
    """How many folded cells the engine had to mend, where it counts them."""

    @classmethod
    def identity(cls) -> "Transform":
        """Make the transform that moves nothing."""
        return cls.affine(np.eye(4))

    @classmethod
    def affine(cls, matrix: np.ndarray) -> "Transform":
        """Make a transform without a field."""
        return cls(np.eye(4), None, np.asarray(matrix, np.float64))

    @classmethod
    def deformable(cls, matrix: np.ndarray, field: Field, backward: Field | None = None) -> "Transform":
        """Make `matrix(field(x))`, with the field in the fixed space. This is the form that engines return."""
        return cls(np.eye(4), field, np.asarray(matrix, np.float64), backward)

    @classmethod
    def of(cls, field: Field) -> "Transform":
        """Make a transform of a field alone."""
        return cls.deformable(np.eye(4), field)

    @property
    def matrix(self) -> np.ndarray:
        """The affine part."""
        return self.after @ self.before

    def points(self, points: np.ndarray) -> np.ndarray:
        """Map world points (n, 3)."""
        inner = apply_matrix(self.before, points)
        return apply_matrix(self.after, inner if self.field is None else self.field.points(inner))

    def inverse(self) -> "Transform":
        """Give the map from moving to fixed space. Inverting a field takes time, so keep the result."""
        backward = self.backward or (None if self.field is None else self.field.inverted())
        return Transform(np.linalg.inv(self.after), backward, np.linalg.inv(self.before), self.field)

    def within(self, fixed: Grid, margin: int) -> "Transform":
        """Keep only the part of the field that the points of `fixed` pass, and `margin` nodes around it."""
        if self.field is None:
            return self
        own = self.field.grid
        box = own.clipped(own.box_around(apply_matrix(self.before, fixed.corners()), margin))
        if any(part.stop - part.start <= real for part, real in zip(box, own.spatial, strict=True)):
            return self
        return Transform(self.before, Field(own.cropped(box), self.field.shifts[:, *box]), self.after)

    def then(self, other: "Transform", grid: Grid | None = None) -> "Transform":
        """Give the point map `other(self(x))`.

        Two fields merge into one on `grid`, in this transform's fixed space; the default is this one's field grid.
        """
        if other.field is None:
            return replace(self, after=other.matrix @ self.after)
        if self.field is None:
            return replace(other, before=other.before @ self.matrix)
        if grid is None:
            plain = Transform.deformable(self.after, self.field).then(other, self.field.grid)
            return replace(plain, before=self.before)
        matrix, inner = other.matrix @ self.matrix, other.field.grid
        indices = self.then(Transform.affine(other.before)).indices(grid, inner)
        indices += sampling.sample_at(other.field.shifts, indices)
        back = (grid.to_index @ np.linalg.solve(matrix, other.after) @ inner.to_world).astype(np.float32)
        indices = (back[:3, :3] @ indices.reshape(3, -1) + back[:3, 3:]).reshape(indices.shape)
        return Transform.deformable(matrix, _field_towards(grid, indices))

    def field_on(self, grid: Grid, matrix: np.ndarray | None = None) -> Field:
        """Give the field on `grid` for which `matrix(field(x))` is this transform. The default is its own matrix."""
        undo = Transform.affine(np.linalg.inv(self.matrix if matrix is None else matrix))
        return _field_towards(grid, self.then(undo).indices(grid, grid))

    def indices(self, fixed: Grid, moving: Grid) -> np.ndarray:
        """Give, for each voxel of `fixed`, the fractional index in `moving` that it maps to: (3, *fixed.shape)."""
        return sampling.locate(self.route(fixed, moving), fixed.shape)

    def route(self, fixed: Grid, moving: Grid) -> sampling.Route:
        """Give the transform in the voxel terms that the sampling kernels take."""
        entry, leave = self.before @ fixed.to_world, moving.to_index @ self.after
        if self.field is None:
            return sampling.Route(_rows(leave @ entry), sampling.NO_SHIFTS, _rows(np.eye(4)))
        grid = self.field.grid
        return sampling.Route(_rows(grid.to_index @ entry), self.field.shifts, _rows(leave @ grid.to_world))

    def finished(self, fixed: Grid | None = None) -> "Transform":
        """Give the transform as it is saved: free of folds, fading out beyond its grid, and with its inverse.

        The inverse is good to half a voxel of `fixed` or, without that, of the field's own grid.
        """
        if self.field is None:
            return self
        field = self.field.sealed()
        if field is self.field and self.backward is not None:
            return self
        field, backward = field.with_inverse(fixed or field.grid)
        return replace(self, field=field, backward=backward)


def _rows(matrix: np.ndarray) -> np.ndarray:
    # Rounding makes exact the zeros and halves by which the kernels recognise parallel grids.
    return np.ascontiguousarray(np.round(matrix[:3], 9), np.float32)


def _field_towards(grid: Grid, indices: np.ndarray) -> Field:
    for axis, own in enumerate(np.indices(grid.shape, np.float32, sparse=True)):
        indices[axis] -= own
    if grid.ndim == 2:
        indices[0] = 0
    return Field(grid, indices)
