"""The cohort on its way to one space: each subject's transform so far, and the path that it has taken."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from atlascore.bundling.appearance import Projection, appearance, choose_probes, intensity_distances
from atlascore.bundling.moves import bending_between
from atlascore.config import Config
from atlascore.distance.geodesics import Geodesics, nearest_edges
from atlascore.distance.outliers import far_out
from atlascore.geometry import Transform
from atlascore.registration.engines import Engine
from atlascore.tasks import Held, Runner, Stored
from atlascore.templates.cohort import Aligned, Cohort


class Group:
    """Holds handles only. Images are made afresh from the scans whenever a task needs one, so no blur builds up."""

    def __init__(self, cohort: Cohort, engine: Engine, runner: Runner, config: Config) -> None:
        self.cohort, self.engine, self.runner, self.settings = cohort, engine, runner, config.absorb
        self.transforms: list[Stored[Transform]] = [Held(one.affine) for one in cohort.subjects]
        self.registrations = 0
        runner.expect("Comparing the subjects", 0.01, 2 * len(cohort.subjects) + 4)
        self._probes = choose_probes(cohort, runner, config.seed)
        self._looks = runner.map("Comparing the subjects", partial(appearance, self._probes), self.everyone)
        self._projection = runner.keep("Projecting the subjects", partial(Projection.of, self._looks)).load()
        self.differences, places = runner.keep("Placing the subjects", self._survey).load()
        self.first_spread = self.spread()
        self.paths: list[list[np.ndarray]] = [[place] for place in places]

    @property
    def everyone(self) -> list[Aligned]:
        """Each subject with its transform so far."""
        return list(zip(self.cohort.subjects, self.transforms, strict=True))

    def update(self, stage: str, transforms: Mapping[int, Stored[Transform]]) -> None:
        """Take new transforms for some subjects, free the old ones, and compare everyone again."""
        self.runner.discard([held[index] for held in (self.transforms, self._looks) for index in transforms])
        aligned = [(self.cohort.subjects[index], transform) for index, transform in transforms.items()]
        looks = self.runner.map(f"{stage}: comparing", partial(appearance, self._probes), aligned)
        for (index, transform), look in zip(transforms.items(), looks, strict=True):
            self.transforms[index], self._looks[index] = transform, look
        self.differences, places = self.runner.keep(f"{stage}: placing", self._survey).load()
        for index in transforms:
            self.paths[index].append(places[index])

    def geodesics(self, stage: str, nodes: list[int]) -> Geodesics:
        """Build the nearest-neighbour graph of some subjects as they are now, by the configured distance.

        Bending costs a registration, so it is measured only to twice as many candidates, found by intensity.
        """
        distances, neighbours = self.differences[np.ix_(nodes, nodes)], self.settings.neighbours
        if self.settings.distance == "bending":
            edges, everyone = np.argwhere(np.triu(nearest_edges(distances, 2 * neighbours))), self.everyone
            pairs = [(everyone[nodes[first]], everyone[nodes[second]]) for first, second in edges]
            lengths = self.runner.map(
                f"{stage}: bending", partial(bending_between, self.engine, self.cohort.grid), pairs
            )
            self.registrations += len(pairs)
            distances = np.where(np.eye(len(nodes)), 0, np.inf)
            distances[*edges.T] = distances[*edges.T[::-1]] = [length.load() for length in lengths]
        return Geodesics.of(distances, neighbours)

    def spread(self, nodes: list[int] | None = None) -> float:
        """Give the typical intensity difference between two of these subjects, or of all."""
        distances = self.differences if nodes is None else self.differences[np.ix_(nodes, nodes)]
        return float(distances.sum() / max(len(distances) * (len(distances) - 1), 1))

    def loners(self) -> dict[str, str]:
        """Give a sentence for each subject that is unusually far even from its nearest neighbour."""
        nearest = np.where(self.differences > 0, self.differences, np.inf).min(1)
        return {
            self.cohort.ids[index]: f"Looks like no other subject: {nearest[index] / np.median(nearest):.1f} times the "
            "usual distance from its nearest neighbour. Check the scan."
            for index in np.flatnonzero(far_out(nearest) & (nearest > self.spread()))
        }

    def _survey(self) -> tuple[np.ndarray, np.ndarray]:
        return intensity_distances(self._looks), self._projection.points(self._looks)
