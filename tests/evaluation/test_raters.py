from dataclasses import replace

import numpy as np
import pytest

from atlascore.errors import InputError
from atlascore.evaluation.chains import convergence
from atlascore.evaluation.raters import Measurement, sample_uncertainty
from atlascore.evaluation.raters_section import uncertainty_section


def study(rater_sd, method_sd, *, subjects=18, regions=4, raters=4, atlases=2, seed=0):
    """Draw volumes from equations 3.1 and 3.2. The defaults are the size of the thesis's study."""
    random, rows, truth = np.random.default_rng(seed), [], {}
    for region in map(str, range(regions)):
        true = np.exp(random.normal(5, 0.5, subjects))
        truth |= {(f"s{n}", region): volume for n, volume in enumerate(true)}
        for rater in map(str, range(raters)):
            rated = true * np.exp(random.normal(0, rater_sd, subjects))
            for n in range(subjects):
                rows.append(Measurement(f"s{n}", region, rated[n], rater))
                for atlas in ((n + step) % subjects for step in range(1, atlases + 1)):
                    volume = true[n] * rated[atlas] / true[atlas] * np.exp(random.normal(0, method_sd))
                    rows.append(Measurement(f"s{n}", region, volume, rater, f"s{atlas}"))
        if not atlases:
            found = true * np.exp(random.normal(0, method_sd, subjects))
            rows += [Measurement(f"s{n}", region, volume) for n, volume in enumerate(found)]
    return rows, truth


@pytest.mark.parametrize(("rater_sd", "method_sd", "atlases"), [(0.13, 0.14, 2), (0.2, 0.03, 2), (0.05, 0.2, 0)])
def test_the_sampler_recovers_known_variances_and_volumes(rater_sd, method_sd, atlases):
    rows, truth = study(rater_sd, method_sd, subjects=60, atlases=atlases)
    result = sample_uncertainty(rows)
    assert result.convergence.converged
    assert np.sqrt(np.median(result.rater_variance)) == pytest.approx(rater_sd, rel=0.1)
    assert np.sqrt(np.median(result.method_variance)) == pytest.approx(method_sd, rel=0.1)
    covered = [result.true_volumes[key].low < volume < result.true_volumes[key].high for key, volume in truth.items()]
    assert np.mean(covered) > 0.9


def test_the_draws_follow_the_posterior_found_by_integration():
    rows, _ = study(0.1, 0.2, subjects=5, regions=1, raters=3, atlases=1)
    rated = {(row.subject, row.rater): row.volume for row in rows if row.manual}
    design = np.array([[(row.subject == f"s{n}") - (row.atlas == f"s{n}") for n in range(5)] for row in rows])
    logs = np.log([row.volume / rated.get((row.atlas, row.rater), 1) for row in rows])
    values = np.geomspace(5e-4, 2, 120)
    density = np.empty((120, 120))
    for i, j in np.ndindex(density.shape):
        weights = 1 / np.where([row.manual for row in rows], values[i], values[j])
        normal = design.T * weights @ design
        residuals = logs - design @ np.linalg.solve(normal, design.T * weights @ logs)
        fit = np.log(weights).sum() - np.linalg.slogdet(normal)[1] - weights @ residuals**2
        density[i, j] = np.exp(fit / 2) * values[i] * values[j]
    density /= density.sum()
    result = sample_uncertainty(rows)
    assert np.log(result.rater_variance).mean() == pytest.approx(density.sum(1) @ np.log(values), abs=0.03)
    assert np.log(result.method_variance).mean() == pytest.approx(density.sum(0) @ np.log(values), abs=0.03)


def test_the_seed_fixes_the_draws_and_the_unit_does_not_matter():
    rows, _ = study(0.1, 0.1, subjects=6, regions=1)
    first, again, other = (sample_uncertainty(rows, seed).rater_variance for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    litres = sample_uncertainty([replace(row, volume=row.volume * 1e-6) for row in rows], 1)
    assert np.median(litres.rater_variance) == pytest.approx(np.median(first), rel=0.03)


def test_the_convergence_check_notices_chains_that_disagree_drift_or_stick():
    draws = np.random.default_rng(0).normal(size=(1, 4, 2000))
    assert convergence(draws).converged
    assert convergence(draws).effective_draws == pytest.approx(8000, rel=0.15)
    assert not convergence(draws + np.array([0, 0, 0, 1])[:, None]).converged
    assert not convergence(draws + np.linspace(0, 2, 2000)).converged
    sticky = convergence(np.repeat(draws[..., :100], 20, axis=2))
    assert sticky.effective_draws == pytest.approx(400, rel=0.3)
    assert "did not converge" in sticky.verdict()


def test_the_section_plots_both_posteriors_and_lists_every_volume():
    rows, truth = study(0.1, 0.1, subjects=6, regions=2)
    parts = {part.title: part for part in uncertainty_section(sample_uncertainty(rows)).parts}
    assert [np.trapezoid(series.y, series.x) for series in parts["Posterior"].series] == pytest.approx([1, 1], abs=0.02)
    assert {tuple(row[:2]) for row in parts["True volumes"].rows} == set(truth)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda rows: rows + rows, "more than once"),
        (lambda rows: [], "second rater"),
        (lambda rows: [row for row in rows if row.rater == "0"], "second rater"),
        (lambda rows: [row for row in rows if row.manual], "Add automatic volumes"),
        (lambda rows: [replace(row, volume=5) for row in rows], "identical"),
        (lambda rows: [*rows, Measurement("s1", "0", 0, "1")], "Subject s1, region 0, has the volume 0"),
        (lambda rows: [*rows, Measurement("s1", "0", float("nan"))], "positive number"),
        (lambda rows: [*rows, Measurement("s1", "0", 5, "1", "s1")], "own atlas"),
        (lambda rows: [*rows, Measurement("s1", "0", 5, None, "s2")], "no rater"),
        (lambda rows: [*rows, Measurement("s1", "0", 5, "1", "s99")], "0 such ratings"),
    ],
)
def test_measurements_that_give_no_posterior_are_refused(spoil, message):
    with pytest.raises(InputError, match=message):
        sample_uncertainty(spoil(study(0.1, 0.1, subjects=5, regions=1)[0]))
