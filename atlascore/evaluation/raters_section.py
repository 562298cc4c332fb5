"""What the report shows of the raters' and the method's uncertainty."""

import numpy as np

from atlascore.evaluation.chains import Interval
from atlascore.evaluation.raters import Uncertainty
from atlascore.findings import Cell, Chart, Section, Series, Table

_NORMAL_90 = 1.645


def uncertainty_section(result: Uncertainty) -> Section:
    """Describe the posterior, with its plot, the chains, and the tables uncertainty.csv and true_volumes.csv."""
    draws = {"raters": result.rater_variance, "method": result.method_variance}
    ratio = Interval.of(np.sqrt(result.method_variance / result.rater_variance))
    raters, method = (100 * np.expm1(_NORMAL_90 * np.sqrt(np.median(values))) for values in draws.values())
    text = (
        f"Nine in ten of the raters' volumes lie within {raters:.1f}% of the true volume, and the method's own error "
        f"stays within {method:.1f}% as often. The method's standard deviation is {ratio.median:.2f} times the raters' "
        f"(95% interval {ratio.low:.2f} to {ratio.high:.2f}). {result.convergence.verdict()}"
    )
    bounds = ["median", "low_95", "high_95"]
    summary: list[list[Cell]] = [
        [f"variance of log volume: {name}", *_cells(Interval.of(draws[name]))] for name in draws
    ]
    summary.append(["standard deviation: method over raters", *_cells(ratio)])
    volumes: list[list[Cell]] = [[*key, *_cells(interval)] for key, interval in result.true_volumes.items()]
    check = result.convergence
    diagnosis: list[Cell] = [round(check.r_hat, 4), round(check.effective_draws), "yes" if check.converged else "no"]
    return Section(
        "Uncertainty of the volumes",
        text,
        [
            Chart("Posterior", "variance of log volume", "density", [_density(*item) for item in draws.items()]),
            Table("Variances", ["quantity", *bounds], summary, "uncertainty.csv"),
            *(_traces(*item) for item in draws.items()),
            Table("Convergence", ["r_hat", "effective_draws", "converged"], [diagnosis], "convergence.csv"),
            Table("True volumes", ["subject", "region", *bounds], volumes, "true_volumes.csv"),
        ],
    )


def _cells(interval: Interval) -> list[Cell]:
    return [float(f"{value:.5g}") for value in (interval.median, interval.low, interval.high)]


def _density(name: str, draws: np.ndarray) -> Series:
    low, high = np.percentile(draws, [0.1, 99.5])
    counts, edges = np.histogram(draws, 40, (low, high))
    return Series(name, ((edges[:-1] + edges[1:]) / 2).tolist(), (counts / draws.size / np.diff(edges)).tolist())


def _traces(name: str, draws: np.ndarray) -> Chart:
    steps = np.linspace(0, draws.shape[1] - 1, 100).astype(int)
    series = [Series(f"chain {n + 1}", steps.tolist(), chain[steps].tolist()) for n, chain in enumerate(draws)]
    return Chart(f"Chains: {name}", "draw", "variance of log volume", series)
