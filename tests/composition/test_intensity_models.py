import itertools

import numpy as np
import pytest
from scipy.optimize import approx_fprime
from scipy.stats import norm

from atlascore.composition import intensity
from atlascore.composition.histogram import Histogram, bhattacharyya
from atlascore.composition.intensity import Absorption, Mixture, fit_mixture, has_spare_tissue


def partial_volumes(ndim, tissues):
    """True fractions of wavy shells, counted on a grid four times as fine."""
    size = 160 if ndim == 2 else 32
    axes = np.meshgrid(*[np.linspace(-1, 1, 4 * size, dtype=np.float32)] * ndim, sparse=True)
    radius = np.sqrt(sum(axis**2 for axis in axes)) + 0.05 * np.sin(9 * axes[0])
    shells = (radius * size / 10).astype(int) % (2 * tissues - 2)
    fine = np.minimum(shells, 2 * tissues - 2 - shells)
    blocks = fine.reshape([size, 4] * ndim)
    return np.array([(blocks == tissue).mean(tuple(range(1, 2 * ndim, 2))) for tissue in range(tissues)])


def scan(fractions, means, noise=0.025):
    clean = np.tensordot(means, fractions, 1)
    return (clean + np.random.default_rng(0).normal(0, noise, clean.shape)).astype(np.float32)


@pytest.mark.parametrize(("ndim", "means"), [(2, [0.2, 0.5, 0.9]), (3, [0.1, 0.6, 0.85]), (2, [0.1, 0.35, 0.7, 1.0])])
def test_means_and_fractions_are_recovered_from_a_partial_volume_phantom(ndim, means):
    truth = partial_volumes(ndim, len(means))
    values = scan(truth, means)
    histogram = Histogram.of(values.ravel())
    model = fit_mixture(histogram, len(means))
    found = model.fractions(values)

    assert model.means == pytest.approx(means, abs=0.01)
    assert model.spreads == pytest.approx(0.025, abs=0.006)
    assert found.reshape(len(means), -1).sum(1) == pytest.approx(truth.reshape(len(means), -1).sum(1), rel=0.03)
    mixed = (truth > 0.25) & (truth < 0.75)
    assert np.abs(found - truth)[mixed].mean() < 0.09
    assert np.abs(found - truth).mean() < 0.025
    assert not has_spare_tissue(model, histogram)


def test_coarse_intensity_steps_do_not_move_the_fit():
    values = np.round(scan(partial_volumes(2, 3), [0.2, 0.5, 0.9]) * 50) / 50
    assert fit_mixture(Histogram.of(values.ravel()), 3).means == pytest.approx([0.2, 0.5, 0.9], abs=0.01)


def test_expected_shares_do_not_move_peaks_that_can_be_seen():
    histogram = Histogram.of(scan(partial_volumes(2, 3), [0.2, 0.5, 0.9]).ravel())
    free = fit_mixture(histogram, 3)
    guided = fit_mixture(histogram, 3, free, free.shares + np.array([0.1, -0.1, 0]))
    assert guided.means == pytest.approx([0.2, 0.5, 0.9], abs=0.01)


@pytest.mark.parametrize("means", [[0.3, 0.8], [0.5, 0.5]])
def test_a_tissue_too_many_is_noticed_and_gives_finite_fractions(means):
    values = scan(partial_volumes(2, 2), means)
    histogram = Histogram.of(values.ravel())
    model = fit_mixture(histogram, 3)
    assert has_spare_tissue(model, histogram)
    assert model.fractions(values).sum(0) == pytest.approx(1)


def test_the_models_histogram_is_that_of_voxels_drawn_from_it():
    random = np.random.default_rng(1)
    model = Mixture(np.array([0.1, 0.5, 0.9]), np.array([0.02, 0.06, 0.04]), np.array([2, 3, 1, 2, 1, 1]) / 10)
    pairs = np.array([(0, 0), (1, 1), (2, 2), *itertools.combinations(range(3), 2)])
    first, second = pairs[random.choice(6, 400_000, p=model.weights)].T
    share = random.random(len(first))
    variance = share * model.spreads[first] ** 2 + (1 - share) * model.spreads[second] ** 2
    values = random.normal(share * model.means[first] + (1 - share) * model.means[second], np.sqrt(variance))
    edges = np.linspace(0, 1, 41)
    counted = np.histogram(np.clip(values, 0, 1), edges)[0] / len(values)
    assert model.binned(edges).sum(0) == pytest.approx(counted, abs=0.0015)


def test_bhattacharyya_distance_of_two_gaussians_follows_its_formula():
    edges = np.linspace(-10, 12, 2000)
    assert bhattacharyya(np.diff(norm.cdf(edges)), np.diff(norm.cdf(edges, 2))) == pytest.approx(2**2 / 8, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_the_fits_gradient_agrees_with_finite_differences(seed):
    random = np.random.default_rng(seed)
    plain = np.r_[random.uniform(0.1, 0.9, 3), random.uniform(-2.3, -1.5, 3), random.uniform(0.1, 0.4, 6)]
    parameters, rest = plain * intensity._scales(3), (random.dirichlet(np.ones(64)), 3, random.dirichlet(np.ones(3)))
    slopes = approx_fprime(parameters, lambda moved: intensity._objective(moved, *rest)[0], 1e-7)
    assert intensity._objective(parameters, *rest)[1] == pytest.approx(slopes, rel=2e-3, abs=1e-4)


@pytest.mark.parametrize("seed", range(5))
def test_any_voxel_is_wholly_made_of_at_most_two_tissues(seed):
    random = np.random.default_rng(seed)
    model = Mixture(np.sort(random.random(4)), random.uniform(0.005, 0.2, 4), random.dirichlet(np.ones(10)))
    fractions = model.fractions(np.linspace(-1, 2, 500, dtype=np.float32))
    assert fractions.sum(0) == pytest.approx(1)
    assert fractions.min() >= 0
    assert np.count_nonzero(fractions, axis=0).max() <= 2
    assert fractions[0, 0] == fractions[3, -1] == 1


def test_absorption_is_linear_between_the_ends_of_the_range():
    model = Absorption.of(Histogram.of(np.linspace(0.2, 0.6, 10_000)))
    assert model.fractions(np.array([0, 0.2, 0.3, 0.6, 1]))[1] == pytest.approx([0, 0, 0.25, 1, 1], abs=0.002)


def test_a_voxel_takes_the_most_probable_class_and_in_a_mixture_its_most_likely_fraction():
    def bright_share(weights, value):
        return Mixture(np.array([0.0, 1]), np.array([0.1, 0.1]), np.array(weights)).fractions(np.array([value]))[1, 0]

    assert bright_share([0.9, 0.05, 0.05], 0.2) == 0
    assert bright_share([0.05, 0.05, 0.9], 0.2) == pytest.approx(0.2, abs=0.01)
