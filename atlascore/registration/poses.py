"""From many starts to the few affine maps that fit best."""

from dataclasses import dataclass, replace

import numpy as np

from atlascore.config import Config
from atlascore.geometry import Transform
from atlascore.geometry.pose import angle_of
from atlascore.registration.affine import Climber, useful
from atlascore.registration.metrics import metrics_for
from atlascore.registration.pairs import Pair
from atlascore.registration.pyramid import pyramid
from atlascore.registration.starts import Starts, stated_turns

_JUDGING_VOXELS = {2: 6000, 3: 60_000}
_CLIMBED, _FINALISTS = 8, 4
_TURN_COST = 0.1
"""A pose that the headers contradict must fit better by this share, or by twice that for unlike contrasts."""
_SIZE_COST, _STRAIN_COST, _MOST_FOR_SIZE = 1.0, 2.0, 0.25
"""Per squared logarithm of a change of size, and of an uneven stretch. The last bounds the cost of a wrong unit."""
_DISTINCT_VOXELS = 1.5


@dataclass(frozen=True)
class Pose:
    """An affine map from fixed to moving points."""

    matrix: np.ndarray
    score: float
    """How well it fits, less what is implausible about it."""
    turn: float
    """In degrees, against what the headers suggest."""


class Poses:
    """Finds and judges the poses of a pair."""

    def __init__(self, pair: Pair, config: Config, earlier: "Poses | None" = None) -> None:
        """`earlier` has the same images and masks, and lends its search."""
        self.pair, self._config, self._rigid = pair, config, config.engine == "rigid"
        self.levels, kind = useful(pyramid(pair), final=False), metrics_for(pair, config)[0]
        self._ndim, self._stated = pair.fixed.grid.ndim, stated_turns(pair.fixed.grid, pair.moving.grid)
        self._starts: Starts = (
            earlier._starts if earlier else Starts(self.levels[-1], config.affine.search, scaling=not self._rigid)
        )
        self._judged = max(sum(level.fixed.grid.size <= _JUDGING_VOXELS[self._ndim] for level in self.levels), 1)
        self._climbers = [Climber(kind(level, coarse=True)) for level in self.levels[: self._judged]]
        # Small windows tell poses apart better than the large ones that draw them in.
        self._judges = [kind(self.levels[number], coarse=False) for number in (0, self._judged - 1)]

    def rough(self) -> list[Pose]:
        """Give the best distinct results of a few rigid steps from each start."""
        found = self._starts.proper
        return self._best([self._climbers[0].climb(matrix, 6, 0.6, rigid=True) for matrix in found], 0, _CLIMBED)

    def fitted(self, matrices: list[np.ndarray]) -> list[Pose]:
        """Give the best distinct results of fitting all parameters, the best first."""
        matrices = [self._climbers[0].climb(matrix, 16, 0.4, rigid=self._rigid) for matrix in matrices]
        matrices = [pose.matrix for pose in self._best(matrices, 1, _FINALISTS)]
        for climber in self._climbers[1:]:
            matrices = [climber.climb(matrix, 10, 0.25, rigid=self._rigid) for matrix in matrices]
        return self._best(matrices, 1, _FINALISTS)

    def mirrored(self) -> float:
        """Give the best score of a mirror image, which is never chosen but shows a reversed axis."""
        matrices = [self._climbers[0].climb(matrix, 6, 0.6, rigid=True) for matrix in self._starts.mirrored()]
        return self.fitted([self._best(matrices, 0, 1)[0].matrix])[0].score if matrices else 0.0

    def polished(self, pose: Pose) -> Pose:
        """Go on through the levels that are too costly for several poses. Unlike contrasts get a finer metric."""
        kind = metrics_for(self.pair, self._config)[-1]
        for level in self.levels[max(len(self.levels) - 2, 0) if self.pair.unlike else self._judged :]:
            climber = Climber(kind(level, coarse=True))
            pose = replace(
                pose, matrix=climber.climb(pose.matrix, 16 if self.pair.unlike else 10, 0.3, rigid=self._rigid)
            )
        return pose

    def judged(self, matrix: np.ndarray, judge: int = 1) -> Pose:
        """Score a matrix."""
        metric, linear = self._judges[judge], matrix[: self._ndim, : self._ndim]
        logs = np.log(np.linalg.svd(linear, compute_uv=False))
        turn = min(angle_of(matrix[:3, :3] @ stated.T) for stated in self._stated) * (np.linalg.det(linear) > 0)
        cost = min(_SIZE_COST * logs.mean() ** 2, _MOST_FOR_SIZE) + _STRAIN_COST * self._ndim * logs.var()
        cost += (
            _TURN_COST * (1 + self.pair.unlike) * np.clip(turn / 30 - 1, 0, 1) * (self._config.affine.search != "wide")
        )
        merit = metric.merit(metric.value(metric.route(Transform.affine(matrix))), matrix)
        return Pose(matrix, float(merit * np.exp(-cost * np.sign(merit))), turn)

    def gap(self, one: Pose, other: Pose) -> float:
        """Give how far apart two poses put the fixed scan's content, as a share of its radius."""
        return self._climbers[0].gap(one.matrix, other.matrix)

    def on_one_slope(self, best: Pose, other: Pose) -> bool:
        """Tell whether the fit only falls from one pose to another, as when a tube is slid along itself."""
        if angle_of(best.matrix[:3, :3].T @ other.matrix[:3, :3]) > 30:
            return False
        return all(
            self.judged(best.matrix + way * (other.matrix - best.matrix)).score > other.score for way in (0.4, 0.7)
        )

    def _best(self, matrices: list[np.ndarray], judge: int, count: int) -> list[Pose]:
        ranked = sorted((self.judged(matrix, judge) for matrix in matrices), key=lambda pose: -pose.score)
        kept, near = ranked[:1], _DISTINCT_VOXELS * self._climbers[0].voxel
        for pose in ranked[1:]:
            if pose.score > 0.4 * ranked[0].score and min(self.gap(pose, other) for other in kept) > near:
                kept.append(pose)
        return kept[:count]
