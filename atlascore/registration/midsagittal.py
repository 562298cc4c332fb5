"""Engine midsagittal: a rigid fit of two heads from their mid-sagittal slices alone (Prada and Grupp, section 3.1)."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from atlascore.config import Config
from atlascore.config.midsagittal import MidsagittalSettings
from atlascore.geometry import Grid, Image, LabelMap, Transform, resample, resample_covered, resample_labels
from atlascore.geometry.grid import apply_matrix
from atlascore.geometry.resampling import kept_by
from atlascore.registration.grid_search import grid_search
from atlascore.registration.histograms import matched
from atlascore.registration.moments import Moments, subsampled
from atlascore.registration.pairs import Pair
from atlascore.registration.staged import best_fit
from atlascore.registration.symmetry import ANGLE_STEP, Plane, symmetry_plane

_WORKING_VOXELS = {2: 16_000, 3: 600_000}
_CHECKING_VOXELS = 70_000
_SHIFT_STEP = 0.3  # Of the content's radius: the paper's 20 pixels on a 1 mm brain.
_LEFT = np.array([1.0, 0, 0])

_Move = Callable[[np.ndarray], np.ndarray]


def register(pair: Pair, config: Config) -> Transform:
    """Find each scan's plane of symmetry, match the histograms, and register the slices in those planes.

    A 2D image is its own slice.
    """
    if pair.start is not None:
        start = Transform.affine(pair.matrix)
        return register(_seen_through(pair, start), config).then(start)
    fixed, moving = (subsampled(image, _WORKING_VOXELS[image.grid.ndim]) for image in (pair.fixed, pair.moving))
    pair = replace(pair, fixed=fixed, moving=matched(moving, fixed))
    if fixed.grid.ndim == 2:
        return Transform.affine(_register_slices(pair, config.midsagittal))

    fits = []
    for fixed_frame, moving_frame in _frames(pair, either_way=config.midsagittal.max_rotation > 90):
        fixed_slice, fixed_mask = _cut(pair.fixed, pair.fixed_mask, fixed_frame)
        moving_slice, moving_mask = _cut(pair.moving, pair.moving_mask, moving_frame)
        # Were the moving field of view a mask too, sliding content out of it would lower the difference.
        slices = Pair(fixed_slice, moving_slice, None, fixed_mask, None if pair.moving_mask is None else moving_mask)
        within = _register_slices(slices, config.midsagittal)
        fits.append(moving_frame @ within @ np.linalg.inv(fixed_frame))
    fixed, moving = subsampled(pair.fixed, _CHECKING_VOXELS), subsampled(pair.moving, _CHECKING_VOXELS)
    return Transform.affine(best_fit(fits, fixed, moving, pair))


def _seen_through(pair: Pair, start: Transform) -> Pair:
    grid = pair.fixed.grid.padded(np.array(pair.fixed.grid.shape) // 8)
    mask = None if pair.moving_mask is None else resample_labels(pair.moving_mask, grid, start, linear=False)
    return replace(pair, moving=resample(pair.moving, grid, start, outside=0), moving_mask=mask, start=None)


def _frames(pair: Pair, *, either_way: bool) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Give pairs of rigid maps from the plane z = 0 into the fixed and the moving scan, for the slices to try.

    The headers' own sagittal planes come last. They serve an organ without symmetry, whose planes are arbitrary.
    """
    scans = ((pair.fixed, pair.fixed_mask), (pair.moving, pair.moving_mask))
    found = [symmetry_plane(*scan) for scan in scans]
    stated = [Plane(Moments.of(*scan).centre, _LEFT) for scan in scans]
    for fixed, moving in (found, stated):
        basis = fixed.basis()
        normal = moving.normal if moving.normal @ fixed.normal >= 0 else -moving.normal
        # Two reflections make the smallest rotation from one normal to the other, which keeps the headers' "up".
        halfway = (fixed.normal + normal) / np.linalg.norm(fixed.normal + normal)
        turned = (np.eye(3) - 2 * np.outer(halfway, halfway)) @ basis * [1, 1, -1]
        yield _rigid(basis, fixed.point), _rigid(turned, moving.point)
        if either_way:
            yield _rigid(basis, fixed.point), _rigid(turned * [-1, 1, -1], moving.point)


def _cut(image: Image, mask: LabelMap | None, frame: np.ndarray) -> tuple[Image, LabelMap]:
    """Give the slice that `frame` leads to, and which of its pixels count."""
    lattice = Grid.upright((2, 2), image.grid.finest)
    grid = lattice.cropped(lattice.box_around(apply_matrix(np.linalg.inv(frame), image.grid.corners())))
    pixels, covered = resample_covered(image, grid, Transform.affine(frame))
    return pixels, LabelMap(grid, kept_by(mask, grid, frame) & covered)


def _register_slices(pair: Pair, settings: MidsagittalSettings) -> np.ndarray:
    """Alternate between the rotation and the translation that give the lowest squared difference."""
    content, grid = Moments.of(pair.fixed, pair.fixed_mask), pair.fixed.grid
    in_fixed_mask = kept_by(pair.fixed_mask, grid)

    def shared(matrix: np.ndarray) -> np.ndarray:
        return in_fixed_mask & kept_by(pair.moving_mask, grid, matrix)

    def difference(matrix: np.ndarray) -> float:
        inside, moved = shared(matrix), resample(pair.moving, grid, Transform.affine(matrix))
        return float(np.square(moved.voxels - pair.fixed.voxels)[inside].mean()) if inside.any() else np.inf

    def improved(matrix: np.ndarray, move: _Move, start: list[float], step: float, reach: int) -> np.ndarray:
        best, _ = grid_search(lambda at: difference(matrix @ move(at)), start, step, reach=reach, halvings=7)
        return matrix @ move(best)

    matrix = _shift((Moments.of(pair.moving, pair.moving_mask).centre - content.centre)[:2])
    first_turns = int(np.radians(settings.max_rotation) / ANGLE_STEP + 1e-6)
    for turns, shifts in [(first_turns, 2)] + [(min(first_turns, 1), 1)] * (settings.rounds - 1):
        # About any other point, a turn would also be a shift, and the two searches would undo each other.
        pivot = Moments.of(pair.fixed, LabelMap(grid, shared(matrix))).centre
        matrix = improved(matrix, partial(_turn, pivot), [0], ANGLE_STEP, turns)
        matrix = improved(matrix, _shift, [0, 0], _SHIFT_STEP * content.radius, shifts)
    return matrix


def _turn(pivot: np.ndarray, angle: np.ndarray) -> np.ndarray:
    cosine, sine = np.cos(angle[0]), np.sin(angle[0])
    rotation = np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])
    return _rigid(rotation, pivot - rotation @ pivot)


def _shift(within_plane: np.ndarray) -> np.ndarray:
    return _rigid(np.eye(3), np.r_[within_plane, 0])


def _rigid(rotation: np.ndarray, shift: np.ndarray) -> np.ndarray:
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = rotation, shift
    return matrix
