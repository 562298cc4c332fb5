"""Engine mesh: a piecewise-affine field that minimises absolute differences (Petrović et al. 2007, section 2.1)."""

import itertools
from dataclasses import dataclass

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Field, Grid, Image, Transform
from atlascore.geometry.field import LOWEST_JACOBIAN
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.resampling import kept_by
from atlascore.kernels import fields, sampling, simplices
from atlascore.registration.mesh_lattice import Mesh
from atlascore.registration.pairs import Pair

SMALLEST_ELEMENT = 0.2
"""No element shrinks below this share of its volume."""

_SHORTEST_EDGE = 4  # Voxels. Smaller elements hold too few to place their vertices.
_GROUPS = (8, 4, 2, 1)  # Edges between the vertices that lead a group, coarse to fine.
_SAMPLES_PER_EDGE = {2: 8, 3: 4}
_STEPS = {"fast": 20, "default": 40, "best": 80}
_ROUND_TRIP = 0.48  # Voxels.
_ROUNDING = 0.01  # Of the intensity range: differences below this count as squares, which keeps the gradient smooth.
_FIRST_STEP = 0.1  # Of the distance between the leading vertices.


def register(pair: Pair, config: Config) -> Transform:
    """Go on from the start by moving coarse groups of vertices, then finer ones, then each vertex alone."""
    grid = pair.fixed.grid
    edge = _edge(grid, config.mesh.points)
    mesh = Mesh.over(grid, edge)
    shifts = _starting_shifts(mesh, pair)
    steps = _STEPS[config.preset] // (2 if pair.quick else 1)
    for group in _GROUPS:
        if group == 1 or 2.5 * group * edge <= _side(grid):
            differences = Differences.of(mesh, pair, group * edge / _SAMPLES_PER_EDGE[grid.ndim])
            shifts = _descend(mesh, shifts, differences, group, steps, config.mesh.stiffness)
    return Transform.deformable(pair.matrix, *_dense(mesh, shifts, rough=pair.quick))


def _side(grid: Grid) -> float:
    return (grid.size * grid.voxel_volume) ** (1 / grid.ndim)


def _edge(grid: Grid, points: int) -> float:
    return max(_side(grid) / (points - 1), _SHORTEST_EDGE * grid.voxel_volume ** (1 / grid.ndim))


@dataclass(frozen=True, eq=False)
class Differences:
    """The absolute differences between a pair's images at one resolution, as a function of the vertices' shifts."""

    mesh: Mesh
    corners: np.ndarray
    weights: np.ndarray
    fixed: np.ndarray
    moving: np.ndarray
    allowed: np.ndarray
    to_moving: np.ndarray
    sample_volume: float

    @classmethod
    def of(cls, mesh: Mesh, pair: Pair, spacing: float) -> "Differences":
        """Sample both images about every `spacing` millimetres of the fixed space."""
        enlargement = abs(np.linalg.det(pair.matrix)) ** (1 / pair.fixed.grid.ndim)
        fixed, moving = _reduced(pair.fixed, spacing), _reduced(pair.moving, spacing * enlargement)
        sampled = kept_by(pair.fixed_mask, fixed.grid)
        positions = apply_matrix(pair.fixed.grid.to_index @ fixed.grid.to_world, np.argwhere(sampled))
        corners, weights = mesh.locate(np.clip(positions, 0, np.array(pair.fixed.grid.shape) - 1))
        to_moving = moving.grid.to_index @ pair.matrix @ pair.fixed.grid.to_world
        if fixed.grid.ndim == 2:
            to_moving[0] = 0
        allowed = kept_by(pair.moving_mask, moving.grid)
        values = fixed.voxels[sampled]
        return cls(mesh, corners, weights, values, moving.voxels, allowed, to_moving, fixed.grid.voxel_volume)

    def __call__(self, shifts: np.ndarray) -> tuple[float, np.ndarray]:
        """Give the integral of the absolute difference, and its gradient."""
        positions = apply_matrix(self.to_moving, self.mesh.vertices + shifts).astype(np.float32)
        gradient = np.zeros_like(positions)
        total = simplices.absolute_differences(
            positions, self.corners, self.weights, self.fixed, self.moving, self.allowed, _ROUNDING, gradient
        )
        return total * self.sample_volume, gradient @ self.to_moving[:3, :3] * self.sample_volume


def _reduced(image: Image, spacing: float) -> Image:
    small = image.shrunk(np.maximum(np.round(spacing / image.grid.spacing), 1).astype(int))
    return small.smoothed(0.5 * spacing)


def _descend(
    mesh: Mesh, shifts: np.ndarray, differences: Differences, group: int, steps: int, stiffness: float
) -> np.ndarray:
    """Take shrinking steps of Adam, with one step length per group, against the differences and the strain."""
    grid, edge = mesh.lattice.grid, mesh.lattice.edge
    carry = mesh.groups(group)
    gather = carry.T.tocsr()
    # The gradient of stiffness * the integral of the squared displacement gradient.
    spring = 4 * grid.ndim * stiffness * edge ** (grid.ndim - 2)
    momentum, energy = np.zeros((carry.shape[1], 3)), np.zeros((carry.shape[1], 1))
    for step in range(steps):
        gradient = gather @ (differences(shifts)[1] / grid.spacing + spring * (mesh.laplacian @ shifts) * grid.spacing)
        weight = max(1 / (step + 1), 0.1)
        momentum += max(weight, 0.3) * (gradient - momentum)
        energy += weight * ((gradient**2).sum(1, keepdims=True) - energy)
        if not energy.any():
            break
        length = _FIRST_STEP * group * edge * (1 - step / steps)
        move = carry @ (momentum / np.sqrt(energy + 0.1 * energy.mean())) * (-length / grid.spacing)
        shifts = _moved(mesh, shifts, move)
    return shifts


def _moved(mesh: Mesh, shifts: np.ndarray, move: np.ndarray) -> np.ndarray:
    """Add a move, holding back the vertices of any element that it would crush."""
    for attempt in itertools.count():
        crushed = mesh.jacobians(shifts + move) < SMALLEST_ELEMENT
        if not crushed.any():
            break
        move[mesh.elements[crushed]] *= 0.5 if attempt < 2 else 0
    return shifts + move


def _starting_shifts(mesh: Mesh, pair: Pair) -> np.ndarray:
    """Put each free vertex where the start takes it, as far as that crushes no element."""
    if pair.start is None or pair.start.field is None:
        return np.zeros_like(mesh.vertices)
    grid = pair.fixed.grid
    reached = pair.start.points(apply_matrix(grid.to_world, mesh.vertices))
    shifts = apply_matrix(grid.to_index @ np.linalg.inv(pair.matrix), reached) - mesh.vertices
    return _relaxed(mesh, shifts * mesh.free[:, None] * grid.spatial, np.zeros(len(shifts), bool))


def _relaxed(mesh: Mesh, shifts: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """Draw the chosen vertices, and then those of crushed elements, towards their neighbours until none is crushed."""
    shifts, chosen = shifts.copy(), chosen.copy()
    for sweep in itertools.count(1):
        chosen[mesh.elements[mesh.jacobians(shifts) < SMALLEST_ELEMENT]] = True
        if not chosen.any():
            break
        if sweep % 10 == 0:  # A stubborn knot: calm the whole mesh, which ends at the identity at the latest.
            chosen[:] = True
        chosen &= mesh.free
        shifts[chosen] -= 0.25 * (mesh.laplacian @ shifts)[chosen]
        chosen[:] = False
    return shifts


def _dense(mesh: Mesh, shifts: np.ndarray, *, rough: bool) -> tuple[Field, Field]:
    """Give the field and its inverse, relaxing the mesh until they are sound between their voxels too.

    Interpolating across a sharp crease can fold a cell or spoil the round trip. A `rough` answer only avoids folds.
    """
    for attempt in itertools.count(1):
        field, inverse = mesh.field(shifts), mesh.inverse_field(shifts)
        folded = np.argwhere(fields.worst_corners(field.shifts) < LOWEST_JACOBIAN)
        faults = folded + 0.5 * field.grid.spatial - mesh.padding
        if not rough:
            faults = np.vstack([faults, np.argwhere(_round_trip(mesh, field, inverse) > _ROUND_TRIP)])
        if len(faults) == 0:
            break
        chosen = np.full(len(shifts), attempt % 10 == 0)
        chosen[mesh.locate(faults)[0]] = True
        shifts = _relaxed(mesh, shifts, chosen)
    return field, inverse


def _round_trip(mesh: Mesh, field: Field, inverse: Field) -> np.ndarray:
    """Give how far from home each voxel of the fixed image ends, in voxels."""
    grid = mesh.lattice.grid
    there = Transform.of(field).indices(grid, field.grid)
    own = (slice(width, width + size) for width, size in zip(mesh.padding, grid.shape, strict=True))
    return np.linalg.norm(field.shifts[:, *own] + sampling.sample_at(inverse.shifts, there), axis=0)
