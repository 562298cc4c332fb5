"""How uncertain raters and an automatic segmentation are: the Gibbs sampler of Chen (2002, section 3.3).

On the log scale a rater's volume is the true one plus noise (3.2). An automatic volume is the true one, plus the error
of the rating that served as its atlas, plus the method's own noise (3.1). All priors are flat.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from atlascore.errors import InputError
from atlascore.evaluation.chains import Convergence, Interval, convergence

CHAINS = 4
_BURN_IN = 1000
_ROUND = 2500  # Draws per chain between two checks of convergence.
_MOST_ROUNDS = 10
_THINNING = 10  # Of the true volumes, which are many.
_FEWEST_SPARE = 3  # Measurements beyond those that fix the volumes. With fewer, flat priors give no posterior.
_SMALLEST_VARIANCE = 1e-12


@dataclass(frozen=True)
class Measurement:
    """One volume of one region of one subject, in any unit."""

    subject: str
    region: str
    volume: float
    rater: str | None = None
    """Who drew the region or, for an automatic volume, the atlas. None: automatic, and from no single rating."""
    atlas: str | None = None
    """For an automatic volume, the subject whose region, as `rater` drew it, was carried over."""

    @property
    def manual(self) -> bool:
        """Whether a rater measured it."""
        return self.rater is not None and self.atlas is None


@dataclass(frozen=True)
class Uncertainty:
    """The posterior. Variances are those of log volumes, as draws (chains, draws)."""

    rater_variance: np.ndarray
    method_variance: np.ndarray
    true_volumes: dict[tuple[str, str], Interval]
    """By subject and region, in the unit of the measurements."""
    convergence: Convergence


def sample_uncertainty(measurements: Sequence[Measurement], seed: int = 0) -> Uncertainty:
    """Sample the posterior until the chains agree, or 100,000 draws are made. Raises InputError on unfit data."""
    _check_rows(measurements)
    by_region = defaultdict(list)
    for measurement in measurements:
        by_region[measurement.region].append(measurement)
    regions = [_Region.of(by_region[name]) for name in sorted(by_region)]
    _check_information(measurements)

    chain = _Chains(regions, np.random.default_rng(seed))
    chain.run(_BURN_IN)
    rounds = []
    for _ in range(_MOST_ROUNDS):
        rounds.append(chain.run(_ROUND))
        variances = np.concatenate([drawn for drawn, _ in rounds], axis=2)
        check = convergence(np.log(variances))
        if check.converged:
            break

    modes = np.concatenate([drawn for _, drawn in rounds])
    volumes: dict[tuple[str, str], Interval] = {}
    for region in regions:
        own, modes = np.split(modes, [len(region.keys)], axis=1)
        logs = region.centre + own @ region.basis.T
        volumes |= {key: Interval.of(np.exp(draws)) for key, draws in zip(region.keys, logs.T, strict=True)}
    return Uncertainty(variances[0], variances[1], volumes, check)


def _check_rows(measurements: Sequence[Measurement]) -> None:
    automatic = Counter(row for row in measurements if not row.manual)
    for row in measurements:
        if automatic[row] > 1:
            # Copies agree exactly, which the model would take for a method without error.
            raise InputError(f"{_name(row)} has the automatic volume {row.volume:g} more than once. Keep one row.")
        if not 0 < row.volume < np.inf:
            raise InputError(f"{_name(row)} has the volume {row.volume}. Give a positive number, or leave the row out.")
        if row.atlas == row.subject:
            raise InputError(f"{_name(row)} is its own atlas. Name the subject whose labels were carried over.")
        if row.atlas is not None and row.rater is None:
            raise InputError(f"{_name(row)} has the atlas {row.atlas} but no rater. Name who drew that atlas.")


def _check_information(measurements: Sequence[Measurement]) -> None:
    ratings = defaultdict(list)
    for row in measurements:
        if row.manual:
            ratings[row.subject, row.region].append(row.volume)
    repeats = sum(len(volumes) - 1 for volumes in ratings.values())
    if repeats < _FEWEST_SPARE:
        raise InputError(
            f"The raters' variance needs at least {_FEWEST_SPARE} ratings of regions that were rated already, and "
            f"there are {repeats}. Add a second rater's volumes."
        )
    if all(min(volumes) == max(volumes) for volumes in ratings.values()):
        raise InputError("The raters' volumes are identical, so they have no variance. Give independent ratings.")
    automatic = Counter((row.subject, row.region) for row in measurements if not row.manual)
    spare = sum(count - (key not in ratings) for key, count in automatic.items())
    if spare < _FEWEST_SPARE:
        raise InputError(
            f"The method's variance needs at least {_FEWEST_SPARE} automatic volumes of regions that were also "
            f"measured in another way, and there are {spare}. Add automatic volumes of the rated subjects."
        )


def _name(row: Measurement) -> str:
    return f"Subject {row.subject}" + (f", region {row.region}," if row.region else "")


@dataclass(frozen=True)
class _Region:
    """One region's linear model, with log volumes = centre + basis @ modes.

    The basis makes the modes independent given the variances, so all true volumes are drawn at once. The raters' and
    the method's sums of squares are `squares - 2 * pulls @ modes + weights @ modes**2`, one row each.
    """

    keys: list[tuple[str, str]]
    centre: np.ndarray
    basis: np.ndarray
    counts: np.ndarray
    squares: np.ndarray
    pulls: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, rows: list[Measurement]) -> "_Region":
        subjects = {subject: n for n, subject in enumerate(sorted({row.subject for row in rows}))}
        ratings = defaultdict(list)
        for row in rows:
            if row.manual:
                ratings[row.subject, row.rater].append(row.volume)
        design, logs = np.zeros((len(rows), len(subjects))), np.log([row.volume for row in rows])
        for n, row in enumerate(rows):
            design[n, subjects[row.subject]] = 1
            if row.atlas is not None:
                source = ratings[row.atlas, row.rater]
                if len(source) != 1:
                    raise InputError(
                        f"{_name(row)} was segmented from {row.atlas} as rated by {row.rater}, but there are "
                        f"{len(source)} such ratings. Give exactly one."
                    )
                design[n, subjects[row.atlas]] = -1
                logs[n] -= np.log(source[0])
        manual = np.array([row.manual for row in rows])
        normal = design.T @ design
        centre = np.linalg.solve(normal, design.T @ logs)
        whitening = np.linalg.inv(np.linalg.cholesky(normal)).T
        shares, turn = np.linalg.eigh(whitening.T @ design[manual].T @ design[manual] @ whitening)
        basis, kinds = whitening @ turn, np.stack([manual, ~manual])
        residuals = kinds * (logs - design @ centre)
        keys = [(subject, rows[0].region) for subject in subjects]
        weights = np.clip([shares, 1 - shares], 0, 1)
        return cls(keys, centre, basis, kinds.sum(1), (residuals**2).sum(1), residuals @ design @ basis, weights)


class _Chains:
    """Several Gibbs chains in step, from starts that lie far apart."""

    def __init__(self, regions: list[_Region], random: np.random.Generator) -> None:
        self.random = random
        self.counts = np.sum([region.counts for region in regions], axis=0)
        self.squares = np.sum([region.squares for region in regions], axis=0)
        self.pulls = np.hstack([region.pulls for region in regions])
        self.weights = np.hstack([region.weights for region in regions])
        self.variances = self.squares.sum() / self.counts.sum() * 30.0 ** np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]])

    def run(self, draws: int) -> tuple[np.ndarray, np.ndarray]:
        """Give the two variances (2, chains, draws) and a thinned sample of the modes (draws, modes)."""
        variances, kept = np.empty((2, CHAINS, draws)), []
        gammas = self.random.gamma(self.counts / 2 - 1, size=(draws, CHAINS, 2))
        for draw in range(draws):
            precisions = 1 / self.variances
            sharpness = precisions @ self.weights
            noise = self.random.standard_normal(sharpness.shape)
            modes = (precisions @ self.pulls + noise * np.sqrt(sharpness)) / sharpness  # 3.7 to 3.9
            squares = self.squares - 2 * modes @ self.pulls.T + modes**2 @ self.weights.T
            self.variances = np.maximum(squares / 2 / gammas[draw], _SMALLEST_VARIANCE)  # 3.5 and 3.6
            variances[..., draw] = self.variances.T
            if draw % _THINNING == 0:
                kept.append(modes.astype(np.float32))
        return variances, np.concatenate(kept)
