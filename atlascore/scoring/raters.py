"""Evaluating a table of volumes by raters and by an automatic method."""

from functools import partial
from pathlib import Path

import numpy as np

from atlascore.config import Config
from atlascore.errors import InputError
from atlascore.evaluation.raters import Measurement, sample_uncertainty
from atlascore.evaluation.raters_section import uncertainty_section
from atlascore.evaluation.summary import Assessment
from atlascore.io.cohorts.ratings import read_measurements
from atlascore.tasks import Runner


class RaterStudy:
    """The uncertainty of raters, of the method and of the true volumes (Chen 2002, section 3.3)."""

    title = "Raters and automatic segmentation"

    def __init__(self, table: Path, config: Config) -> None:
        self.table, self.config = table, config
        self.measurements = read_measurements(table, config.input)
        self.inputs = {"table": [table]}

    def assess(self, runner: Runner) -> Assessment:
        """Run the Gibbs sampler."""
        runner.expect("Sampling", 1.0, 1)
        try:
            return runner.keep("Sampling", partial(_sample, self.measurements, self.config.seed)).load()
        except InputError as error:
            raise InputError(f"{self.table}: {error}") from error


def _sample(measurements: list[Measurement], seed: int) -> Assessment:
    result = sample_uncertainty(measurements, seed)
    check = result.convergence
    return Assessment(
        {
            "rater_variance": float(np.median(result.rater_variance)),
            "method_variance": float(np.median(result.method_variance)),
            "r_hat": float(check.r_hat),
        },
        [uncertainty_section(result)],
        [] if check.converged else [check.verdict()],
    )
