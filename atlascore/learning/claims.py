"""The labels that contend for each voxel of a fused scan, described as rows of numbers.

A *claim* is one label's on one voxel. It is described along the normal of that label's outline, so what is learned
about one side of a structure holds for every side.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from atlascore.evaluation.overlap import label_boxes
from atlascore.fusion.texture import UNIT
from atlascore.fusion.votes import ABSENT, BACKGROUND, Fused
from atlascore.geometry import Grid, Image, LabelMap
from atlascore.geometry.grid import Box
from atlascore.kernels.sampling import sample_at

# A stored network means something only with this description. Changing any of it needs a new version of the file.
_LEAST_SUPPORT = 0.03
_BLUR = 0.35  # Of a ring's radius.
_NEARBY = 3  # Units.
_TURN = 0.1  # Radians by which a normal is jittered for learning.
_GAIN = 0.1

SIDED = slice(0, 2)
"""The features that change sign when left and right are exchanged."""
VOTED = 6
"""The feature that holds the fusion's log-odds."""


@dataclass(frozen=True)
class Evidence:
    """What the atlas's subjects say about a block of a scan."""

    scan: Image
    """Prepared."""
    levels: tuple[float, float]
    """The mean and the spread of its intensities among all the atlas's structures."""
    oddness: np.ndarray
    """Its texture less the mean of the subjects'."""
    fused: Fused
    counted: Fused
    """The plain vote."""
    pose: np.ndarray
    """3x3, from directions in the scan to those in the template."""


@dataclass(frozen=True)
class Claims:
    """One label's claims."""

    code: int
    box: Box
    """A block that holds the label with room to spare."""
    voxels: np.ndarray
    """(3, n), within the box."""
    support: np.ndarray
    """From 0 to 1: the label's share of the votes around each voxel."""
    rivals: np.ndarray
    """The other code that has the most support there."""


def share_of(fused: Fused, code: int, box: Box) -> np.ndarray:
    """Give one code's share of the vote in a block."""
    codes, shares = fused.codes[:, *box], fused.shares[:, *box]
    return shares[0] * (codes[0] == code) + shares[1] * (codes[1] == code)


def is_flat(grid: Grid) -> bool:
    """Tell whether outlines are best followed within a slice."""
    return grid.ndim == 2 or grid.spacing.max() > 2 * grid.finest


class Contest:
    """All claims on a scan. Distances are in multiples of `unit` mm, by which outlines usually err."""

    def __init__(self, evidence: Evidence, unit: float, radii: np.ndarray) -> None:
        self.evidence, self.unit, self.radii, self.grid = evidence, unit, radii, evidence.scan.grid
        supports, shape = list(self._supports()), self.grid.shape
        leaders, best = np.zeros((2, *shape), np.uint16), np.zeros((2, *shape), np.float32)
        for code, box, voxels, support in supports:
            enter(leaders[:, *box], best[:, *box], code, voxels, support)
        self.open = (best[1] > 0) & (evidence.fused.codes[0] != ABSENT)
        self.claims, self._images = [], self._blurred()
        for code, box, voxels, support in supports:
            kept = self.open[box][*voxels]
            first, second = leaders[:, *box][:, *voxels[:, kept]]
            self.claims.append(
                Claims(code, box, voxels[:, kept], support[kept], np.where(first == code, second, first))
            )

    def _supports(self) -> Iterator[tuple[int, Box, np.ndarray, np.ndarray]]:
        fused, counted, grid = self.evidence.fused, self.evidence.counted, self.grid
        extents: dict[int, list[Box]] = {}
        for codes in (*fused.codes, *counted.codes):
            for code, box in label_boxes(LabelMap(grid, codes)).items():
                extents.setdefault(code, []).append(box)
        room = np.ceil(_NEARBY * self.unit / grid.spacing).astype(int).tolist()
        for code, boxes in sorted(extents.items()):
            box = grid.clipped(
                tuple(
                    slice(min(b[n].start for b in boxes) - room[n], max(b[n].stop for b in boxes) + room[n])
                    for n in range(3)
                )
            )
            both = Image(grid.cropped(box), (share_of(fused, code, box) + share_of(counted, code, box)) / 2)
            support = (both.voxels + both.smoothed(self.unit).voxels) / 2
            voxels = np.array(np.nonzero(support > _LEAST_SUPPORT))
            yield code, box, voxels, support[*voxels]

    def _blurred(self) -> np.ndarray:
        """Give the scan, its oddness, both of those blurred, and the scan blurred for each wider ring."""
        mean, spread = np.array(self.evidence.levels, np.float32)
        scan, odd = (
            Image(self.grid, (self.evidence.scan.voxels - mean) / spread),
            Image(self.grid, self.evidence.oddness / np.float32(UNIT)),
        )
        rings = [scan if n < 2 else scan.smoothed(_BLUR * radius) for n, radius in enumerate(self.radii)]
        parts = scan, odd, scan.smoothed(_NEARBY * self.unit), odd.smoothed(self.unit), *rings[2:]
        return np.stack([part.voxels for part in parts])

    def described(
        self, claims: Claims, rows: np.ndarray, random: np.random.Generator | None = None
    ) -> Iterator[np.ndarray]:
        """Give features (count, rows) for some of a label's claims, a few thousand at a time.

        With `random`, each is seen a little differently, as it might be in another scan.
        """
        evidence, box, grid = self.evidence, claims.box, self.grid.cropped(claims.box)
        scan, odd, around, odd_around = self._images[:4, *box]
        share = Image(grid, share_of(evidence.fused, claims.code, box))
        counted, near = share_of(evidence.counted, claims.code, box), share.smoothed(self.unit).voxels
        wide, first, second = (
            Image(grid, share.voxels * each).smoothed(_NEARBY * self.unit).voxels for each in (1, scan, scan * scan)
        )
        total = max(float(share.voxels.sum()), 1e-3)
        mean = float((share.voxels * scan).sum()) / total
        spread = np.sqrt(max(float((share.voxels * scan * scan).sum()) / total - mean**2, 0) + 0.01)
        areas = [share.voxels.sum(axes) + np.float32(1e-6) for axes in ((1, 2), (0, 2), (0, 1))]
        centre = np.array([np.average(np.arange(len(each)), weights=each) for each in areas])
        size = np.sqrt(
            sum(
                np.average((np.arange(len(a)) - c) ** 2, weights=a) * s * s
                for a, c, s in zip(areas, centre, grid.spacing, strict=True)
            )
        )
        to_template = (evidence.pose @ grid.axes).astype(np.float32)
        corner = np.array([part.start for part in box], np.float32)[:, None, None]
        slope = near + np.float32(0.5) * wide

        for start in range(0, len(rows), 4096):
            voxels = claims.voxels[:, rows[start : start + 4096]]
            at = np.ravel_multi_index(tuple(voxels), grid.shape)
            frame, steepness = _frames(grid, slope, voxels, random)
            own, weight, level = share.voxels.take(at), wide.take(at), scan[*voxels]
            inside = (first.take(at) + 0.01 * mean) / (weight + 0.01)
            outside = (around[*voxels] - first.take(at) + 0.01 * level) / (np.maximum(1 - weight, 0) + 0.01)
            local = np.sqrt(
                np.maximum((second.take(at) + 0.01 * (mean**2 + spread**2)) / (weight + 0.01) - inside**2, 0) + 0.01
            )
            place = to_template @ ((voxels - centre[:, None]) * grid.spacing[:, None] / (size + self.unit))
            place *= claims.code != BACKGROUND  # Its middle is only that of the block.
            normal, contrast = to_template @ frame[0], inside - outside
            plain = [
                place[0], normal[0], *place[1:], *normal[1:],
                _odds(own), _odds(counted.take(at)), _odds(near.take(at)), _odds(weight),
                steepness * self.unit, evidence.scan.voxels[box][*voxels],
                np.tanh((level - mean) / (3 * spread)), np.tanh(np.abs(level - mean) / (3 * spread)),
                np.tanh(np.abs(level - inside) / (3 * local)),
                np.tanh((level - (inside + outside) / 2) * contrast / (contrast**2 + 0.05)),
                *(np.sqrt(each / each.max())[index] for each, index in zip(areas, voxels, strict=True)),
            ]  # fmt: skip
            shades = [
                level[None],
                inside[None],
                outside[None],
                local[None],
                odd[*voxels][None],
                odd_around[*voxels][None],
            ]
            shares = []
            for ring, radius in enumerate(self.radii):
                points = voxels[:, None].astype(np.float32) + _offsets(grid, frame, radius)
                shades.append(sample_at(self._images[0 if ring < 2 else ring + 2][None], points + corner)[0])
                shares.append(sample_at((share.voxels if ring < 2 else near)[None], points)[0])
            features = np.concatenate([plain, *shares, *shades], dtype=np.float32)
            if random is not None:
                features[-sum(map(len, shades)) :] *= np.exp(_GAIN * random.standard_normal(len(at), np.float32))
            yield features


def feature_count(ndim: int, rings: int) -> int:
    """Give the length of a claim's description."""
    return 25 + 2 * rings * (8 if ndim == 2 else 14)


def enter(codes: np.ndarray, shares: np.ndarray, code: int, voxels: np.ndarray, values: np.ndarray) -> None:
    """Let a code with its `values` at some voxels take its place among the two leading `codes` and their `shares`."""
    held, leader = shares[:, *voxels], codes[0][*voxels]
    first, second = values > held[0], values > held[1]
    codes[1][*voxels] = np.where(first, leader, np.where(second, code, codes[1][*voxels]))
    codes[0][*voxels] = np.where(first, code, leader)
    shares[1][*voxels], shares[0][*voxels] = np.clip(values, held[1], held[0]), np.maximum(values, held[0])


def _odds(shares: np.ndarray) -> np.ndarray:
    return np.log((shares + 0.01) / (1.01 - np.minimum(shares, 1)))


def _frames(
    grid: Grid, values: np.ndarray, voxels: np.ndarray, random: np.random.Generator | None
) -> tuple[np.ndarray, np.ndarray]:
    """Give unit vectors (3, 3, n) along the array's axes: up the slope of `values`, and two across. Also the slope."""
    slope, last = np.zeros(voxels.shape, np.float32), np.array(grid.shape)[:, None] - 1
    across = 0 if grid.ndim == 2 else int(grid.spacing.argmax()) if is_flat(grid) else 0
    for axis in range(3):
        if axis != across or not is_flat(grid):
            step = np.eye(3, dtype=int)[:, axis, None]
            rise = values[*np.minimum(voxels + step, last)] - values[*np.maximum(voxels - step, 0)]
            slope[axis] = rise / (2 * grid.spacing[axis])
    steepness, pole = np.linalg.norm(slope, axis=0), np.eye(3, dtype=np.float32)[:, across, None]
    slope[across - 1] += 1e-6
    normal = slope / np.linalg.norm(slope, axis=0)
    if random is not None:
        normal += _TURN * random.standard_normal(normal.shape, np.float32) * (1 - pole * is_flat(grid))
        normal /= np.linalg.norm(normal, axis=0)
    side = np.cross(normal, pole, axis=0)
    side[across - 2] += 1e-6
    side /= np.linalg.norm(side, axis=0)
    frame = np.stack([normal, side, np.cross(normal, side, axis=0)])
    if random is not None:
        frame[1:] *= random.choice(np.array([-1, 1], np.float32), (2, 1, len(steepness)))
    return frame, steepness


def _offsets(grid: Grid, frame: np.ndarray, radius: float) -> np.ndarray:
    """Give the steps (3, points, n) in voxels to a ring of points in each frame. Thick slices are left whole."""
    steps = np.array(
        [s for s in itertools.product((-1, 0, 1), repeat=3) if any(s) and not (s[2] and (s[1] or grid.ndim == 2))],
        float,
    )
    steps *= radius / np.linalg.norm(steps, axis=1, keepdims=True)
    if is_flat(grid):
        thickness = grid.spacing.max()
        steps[:, 2] = np.sign(steps[:, 2]) * np.ceil(np.abs(steps[:, 2]) / thickness) * thickness
    return steps.astype(np.float32) @ (frame.transpose(1, 0, 2) / grid.spacing[:, None, None].astype(np.float32))
