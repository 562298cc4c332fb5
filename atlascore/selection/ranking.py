"""Ranking subjects by closeness to the cohort's mean geometry (Park et al. 2005, section 2.4)."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import csgraph_from_dense, shortest_path

from atlascore.config import Config
from atlascore.distance.outliers import far_out
from atlascore.errors import InputError
from atlascore.registration.engines import Engine
from atlascore.selection.linear import LinearDistances, linear_distances
from atlascore.selection.pairs import PairDistances, pair_distances
from atlascore.selection.scaling import Embedding, classical_scaling
from atlascore.tasks import Runner
from atlascore.templates.cohort import Cohort

MOST_FOR_ALL_PAIRS = 20
"""Larger cohorts are measured the linear way, unless the user says otherwise."""

REFERENCE = (
    "Park H, Bland PH, Hero AO, Meyer CR (2005). Least biased target selection in probabilistic atlas construction. "
    "MICCAI."
)


@dataclass(frozen=True)
class Selection:
    """Where each subject lies among the others."""

    ids: list[str]
    measured: np.ndarray
    """The distance matrix, with NaN where a registration failed."""
    placed: np.ndarray
    """Marks the subjects that enough registrations tie to the rest. Only they are embedded."""
    embedding: Embedding

    @classmethod
    def of(cls, ids: list[str], measured: np.ndarray, dimensions: int | None = None) -> "Selection":
        """Embed a distance matrix. The distance of a failed pair is that of the shortest way through other subjects."""
        known = np.isfinite(measured)
        partners = known.sum(1) - 1
        through_others = shortest_path(csgraph_from_dense(np.where(known, measured, np.inf), np.inf), directed=False)
        placed = np.isfinite(through_others[partners.argmax()]) & (2 * partners >= partners.max())
        distances = np.where(known, measured, through_others)[np.ix_(placed, placed)]
        return cls(ids, measured, placed, classical_scaling(distances, dimensions))

    @property
    def from_mean(self) -> np.ndarray:
        """Each subject's distance from the mean of the embedding; infinite if it has no place there."""
        distances = np.full(len(self.ids), np.inf)
        distances[self.placed] = np.linalg.norm(self.embedding.points, axis=1)
        return distances

    @property
    def order(self) -> list[int]:
        """The subjects from the best target to the worst. Those that differ only by rounding keep their order."""
        distances = self.from_mean
        return np.argsort(np.round(distances / (distances[self.placed].max() or 1), 7), kind="stable").tolist()

    @property
    def outliers(self) -> list[str]:
        """The subjects that are unusually far from the mean, or have no place at all."""
        return [self.ids[index] for index in np.flatnonzero(far_out(self.from_mean) | ~self.placed)]

    @property
    def flags(self) -> dict[str, str]:
        """A sentence for each subject that is an outlier or could not be registered."""
        flags, distances = {}, self.from_mean
        typical, outliers = np.median(distances[self.placed]), self.outliers
        for index, subject in enumerate(self.ids):
            failed = [self.ids[other] for other in np.flatnonzero(np.isnan(self.measured[index]) & self.placed)]
            if not self.placed[index]:
                flags[subject] = "Does not register to the rest of the cohort, and is ranked last. Check the scan."
            elif subject in outliers:
                flags[subject] = (
                    f"Outlier in shape: {distances[index]:.3g} from the cohort's mean, where {typical:.3g} is typical."
                )
            elif failed:
                flags[subject] = f"Did not register with {', '.join(failed)}; the distance is taken through others."
        return flags


def select_target(
    cohort: Cohort, engine: Engine, runner: Runner, config: Config, *, share: float, keep_transforms: bool = False
) -> tuple[Selection, PairDistances | LinearDistances]:
    """Measure the distances, scale them and rank. Also gives the registrations, for an atlas to reuse."""
    way = way_for(len(cohort.subjects), config)
    distances = (
        linear_distances(cohort, engine, runner, share=share)
        if way == "linear"
        else pair_distances(cohort, engine, runner, both=way == "both", keep_transforms=keep_transforms, share=share)
    )
    if np.isfinite(distances.matrix).sum() == len(cohort.subjects):
        raise InputError(
            f"No two of the {len(cohort.subjects)} scans could be registered with engine {config.engine}. "
            f"{distances.problem or 'After registration they still look unrelated.'}\n"
            "Check that they show the same anatomy; `atlascore register` shows how one pair fares."
        )
    selection = Selection.of(cohort.ids, distances.matrix, config.selection.dimensions)
    if (config.selection.dimensions or 0) > selection.embedding.dimensions:
        runner.note(f"The distances span only {selection.embedding.dimensions} of the dimensions asked for.")
    return selection, distances


def check_selectable(subjects: int, engine: Engine) -> None:
    """Refuse what no selection can be made from."""
    if subjects < 2:
        raise InputError(f"Choosing a target takes at least two subjects, and the cohort has {subjects}.")
    engine.require_deformable("A target is chosen by how much the subjects bend towards each other")


def way_for(subjects: int, config: Config) -> str:
    """Tell how the distances of a cohort of this size are measured: half, both or linear."""
    if config.selection.distances == "auto":
        return "half" if subjects <= MOST_FOR_ALL_PAIRS else "linear"
    return config.selection.distances


def description(selection: Selection, config: Config) -> str:
    """Say how the target was chosen, for a methods paragraph."""
    measured = {
        "half": "one registration of every pair",
        "both": "the registrations of every pair, averaged over both directions",
        "linear": "a sample of pairs, completed from the subjects' deformations from a provisional mean",
    }[way_for(len(selection.ids), config)]
    return (
        f"Distances between subjects were the square root of the bending energy of {measured}. Subjects were ranked "
        f"by their distance from the mean after classical multidimensional scaling to {selection.embedding.dimensions} "
        f"dimensions (Park et al. 2005); {selection.ids[selection.order[0]]} was the closest."
    )
