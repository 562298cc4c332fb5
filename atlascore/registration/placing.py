"""Placing one scan on another before an engine runs: where it lies, what both show, and whether they look alike."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Image, LabelMap, Transform, resample_labels
from atlascore.geometry.outline import body_of, filled_beyond
from atlascore.geometry.pose import rigid_part
from atlascore.geometry.resampling import kept_by
from atlascore.registration.metrics import LocalCorrelation, UnsignedCorrelation
from atlascore.registration.pairs import Pair
from atlascore.registration.poses import Pose, Poses
from atlascore.registration.pyramid import Level, shrunk_to

Side = Literal["fixed", "moving"]

_WORKING_VOXELS = {2: 40_000, 3: 400_000}
_OUTLINE_VOXELS = 3_000_000
_STRIPPED = 0.75
"""A scan was stripped if, when only its inside is fitted, the other fills this share of a shell around it."""
_SUSPECT, _SUSPECT_IF_SMALL = 0.55, 0.3
"""That fit is tried from this share on, or from the lower one if the scan is small."""
_SMALL = 0.6  # Of the other's volume.
_SURELY_ALIKE, _UNLIKE = 0.6, 0.12
"""Of the agreement in sign. Below the first, the scans are placed again without regard to sign."""
_CLOSE = 0.75
"""So they are if a rival scores this share of the best."""
_APART = 0.5
"""A rival puts the content at least this share of its radius elsewhere."""


@dataclass(frozen=True)
class Placement:
    """What placing has found."""

    start: Transform | None
    stripped: Side | None = None
    """The scan of which something was taken away that the other shows, as a skull from a brain."""
    outline: LabelMap | None = None
    """What counts of that scan."""
    unlike: bool = False
    """Whether the contrasts differ."""
    turn: float = 0.0
    """In degrees, against what the headers suggest."""
    score: float = 1.0
    rival: float = 0.0
    """The score of the best pose elsewhere, as a share of the chosen one's."""
    mirrored: float = 0.0
    """The same for the best mirror image."""
    given: bool = False
    """Whether the start is the user's."""
    kept: tuple[float, float] = (1.0, 1.0)
    """The share of the fixed and of the moving scan's content that its own mask keeps."""

    def on(self, pair: Pair) -> Pair:
        """Give the pair that was placed as an engine should get it."""
        pair = replace(pair, start=self.start, unlike=self.unlike)
        return _masked(pair, self.stripped, self.outline) if self.stripped and self.outline else pair

    def moving_mask(self, pair: Pair, transform: Transform) -> LabelMap | None:
        """Give what counts of the moving scan: its own mask, less whatever it or the fixed scan was stripped of."""
        if self.outline is None:
            return pair.moving_mask
        grid = pair.moving.grid
        inside = resample_labels(self.outline, grid, transform.inverse() if self.stripped == "fixed" else None)
        return LabelMap(grid, inside.voxels * kept_by(pair.moving_mask, grid))


@dataclass(frozen=True)
class _Reading:
    """One way to understand a pair, and the poses that follow from it."""

    poses: Poses
    found: list[Pose]
    stripped: Side | None

    @property
    def matrix(self) -> np.ndarray:
        return self.found[0].matrix

    def rival(self, best: Pose, others: list[Pose]) -> float:
        """Give the score of the best pose elsewhere, as a share of the best one's."""
        apart = (pose for pose in others if self.poses.gap(pose, best) > _APART)
        return max((pose.score for pose in apart if not self.poses.on_one_slope(best, pose)), default=0) / max(
            best.score, 1e-6
        )


def place(pair: Pair, config: Config) -> Placement:
    """Search for the affine start or, from a start that the user gave, fit one."""
    if pair.start is None and config.affine.optimiser == "staged":
        from atlascore.registration import staged

        return Placement(staged.register(pair, config))
    most = _WORKING_VOXELS[pair.fixed.grid.ndim]
    fixed, moving = (shrunk_to(Image(image.grid, image.voxels), most) for image in (pair.fixed, pair.moving))
    small = Pair(fixed, moving, pair.start, pair.fixed_mask, pair.moving_mask, unlike=pair.unlike)
    level = Level.of(small)
    # The fixed scan sets the levels and the lever arms, so the smaller of two takes that part.
    swapped = level.volume_ratio > 2
    if swapped:
        start = pair.start and Transform.affine(np.linalg.inv(pair.matrix))
        small = Pair(moving, fixed, start, pair.moving_mask, pair.fixed_mask, unlike=pair.unlike)
    reading = _with_contrast(small, config)
    poses, best = reading.poses, reading.poses.polished(reading.found[0])
    start = Transform.affine(np.linalg.inv(best.matrix) if swapped else best.matrix)
    stripped = _other(reading.stripped) if swapped and reading.stripped else reading.stripped
    others = reading.found if pair.start is None else poses.fitted([pose.matrix for pose in poses.rough()])
    return Placement(
        pair.start if pair.start and pair.start.field else start,
        stripped,
        stripped and _outline(pair, stripped),
        poses.pair.unlike,
        best.turn,
        best.score,
        reading.rival(best, others),
        poses.mirrored() / max(best.score, 1e-6),
        pair.start is not None,
        (_kept(level.fixed, level.fixed_mask), _kept(level.moving, level.moving_mask)),
    )


def _with_contrast(pair: Pair, config: Config) -> _Reading:
    """Read the pair as of one contrast or, if it plainly is not, without regard to the sign of its edges."""
    reading = _read(pair, config)
    if config.metric != "correlation" or pair.unlike:
        return reading
    if _agreement(reading) >= _SURELY_ALIKE and reading.rival(reading.found[0], reading.found) < _CLOSE:
        return reading
    other = _read(replace(pair, unlike=True), config, reading.poses)
    better = other.found[0].score >= 0.95 * other.poses.judged(reading.matrix).score
    return other if better and _agreement(other) < _UNLIKE else reading


def _read(pair: Pair, config: Config, earlier: Poses | None = None) -> _Reading:
    """Fit the pair as it is or, if one scan goes on all around the other, as a stripped and a whole one."""
    poses = Poses(pair, config, earlier)
    rough = _starts(poses)
    plain = _Reading(poses, poses.fitted(rough), None)
    bodies = {side: _body(getattr(poses.levels[-1], side)) for side in ("fixed", "moving")}

    def filled(side: Side, matrix: np.ndarray) -> float:
        return filled_beyond(bodies[side], bodies[_other(side)], matrix if side == "fixed" else np.linalg.inv(matrix))

    # A fit that may change sizes stretches a brain to the scalp, so the sizes that the headers state count too.
    unscaled = [plain.matrix, rigid_part(rough[0], poses.levels[0].fixed.grid.centre)]
    sides: tuple[Side, Side] = "fixed", "moving"
    share, side = max((filled(side, matrix), side) for side in sides for matrix in unscaled)
    volumes = {name: body.voxels.sum() * body.grid.voxel_volume for name, body in bodies.items()}
    if share < (_SUSPECT_IF_SMALL if volumes[side] < _SMALL * volumes[_other(side)] else _SUSPECT):
        return plain
    poses = Poses(_masked(pair, side, _outline(pair, side)), config)
    found = poses.fitted(_starts(poses))
    found = max(found, poses.fitted([plain.matrix]), key=lambda each: each[0].score)
    return _Reading(poses, found, side) if filled(side, found[0].matrix) >= _STRIPPED else plain


def _starts(poses: Poses) -> list[np.ndarray]:
    return [pose.matrix for pose in poses.rough()] if poses.pair.start is None else [poses.pair.matrix]


def _other(side: Side) -> Side:
    return "moving" if side == "fixed" else "fixed"


def _body(image: Image) -> Image:
    return Image(image.grid, body_of(image))


def _outline(pair: Pair, side: Side) -> LabelMap:
    image = shrunk_to(getattr(pair, side), _OUTLINE_VOXELS)
    return LabelMap(image.grid, body_of(image) & kept_by(getattr(pair, f"{side}_mask"), image.grid))


def _masked(pair: Pair, side: Side, mask: LabelMap) -> Pair:
    return replace(pair, fixed_mask=mask) if side == "fixed" else replace(pair, moving_mask=mask)


def _kept(image: Image, mask: Image | None) -> float:
    if mask is None or not (body := body_of(image)).any():
        return 1.0
    return float(mask.voxels[body].mean())


def _agreement(reading: _Reading) -> float:
    """Give 1 if the same side of every edge is the brighter in both scans, and -1 if never.

    Outlines are left out, since a body is brighter than air in any contrast.
    """
    level = reading.poses.levels[-1]
    inner = _body(level.fixed).smoothed(1.5 * level.fixed.grid.finest).voxels > 0.9
    within = inner if level.fixed_mask is None else inner * level.fixed_mask.voxels
    level = replace(level, fixed_mask=Image(level.fixed.grid, within))
    metrics = LocalCorrelation(level, coarse=False), UnsignedCorrelation(level, coarse=False)
    signed, unsigned = (metric.value(metric.route(Transform.affine(reading.matrix))) for metric in metrics)
    return signed / unsigned if unsigned > 0 else 1.0
