import itertools

import numpy as np
import pytest
from scipy import stats

from tsallis_torch.portfolio.beliefs.estimates import Estimates


def estimate(excess, shrink=True):
    return Estimates.of(excess, 12, shrink=shrink)


def test_without_shrinkage_the_moments_are_the_sample_ones(make_market):
    excess = make_market().returns.to_numpy()
    found = estimate(excess, shrink=False)
    np.testing.assert_allclose(found.mean, excess.mean(0))
    np.testing.assert_allclose(found.covariance, np.cov(excess.T, ddof=0))
    assert (found.mean_shrinkage, found.covariance_shrinkage, found.entropy_penalty) == (0, 0, None)


def test_the_mean_and_its_errors_are_the_normal_posterior(make_market):
    excess = make_market().returns.to_numpy() * [1, 2, 0.3, 1]
    V, deviation = np.cov(excess.T, ddof=0), excess.std(0)
    prior = 0.3 * np.minimum(deviation * 12**0.5, 0.2) / 12
    precisions = np.linalg.inv(V / 240), np.linalg.inv((V + 0.02 * np.diag(deviation**2)) / 480)
    posterior, found = np.linalg.inv(sum(precisions)), estimate(excess)
    np.testing.assert_allclose(
        found.mean, posterior @ (precisions[0] @ excess.mean(0) + precisions[1] @ prior)
    )
    errors = found.mean_errors(np.eye(4), 100_000, np.random.default_rng(0))
    np.testing.assert_allclose(np.cov(errors.T), posterior, rtol=0.05)


@pytest.mark.parametrize(("rows", "assets"), [(60, 20), (20, 40)])
def test_shrinkage_comes_closer_to_planted_moments(rows, assets):
    rng = np.random.default_rng(0)
    loadings, mean = rng.uniform(0.02, 0.05, assets), rng.uniform(0.004, 0.008, assets)
    covariance = np.outer(loadings, loadings) + 0.04**2 * np.eye(assets)
    errors = {True: [], False: []}
    for excess in rng.multivariate_normal(mean, covariance, (20, rows)):
        for shrink, misses in errors.items():
            found = estimate(excess, shrink)
            misses.append([np.linalg.norm(found.mean - mean), np.linalg.norm(found.covariance - covariance)])
        assert np.linalg.eigvalsh(estimate(excess).covariance).min() > 1e-5
    assert (np.mean(errors[True], 0) < np.mean(errors[False], 0)).all()


def test_distinct_correlations_survive_a_long_history():
    correlation = np.array([[1, 0.9, 0], [0.9, 1, 0], [0, 0, 1]])
    excess = np.random.default_rng(0).multivariate_normal(np.zeros(3), correlation, 2000)
    assert 0 < estimate(excess).covariance_shrinkage < 0.01


@pytest.mark.parametrize("rows", [24, 240])
@pytest.mark.parametrize("bond_mean", [-0.02, 0.05])
def test_a_bond_fund_leaves_the_stocks_estimates_alone(make_market, rows, bond_mean):
    stocks = make_market(rows).returns.to_numpy()
    bond = bond_mean / 12 + 0.01 * np.random.default_rng(1).standard_normal(rows) - 0.1 * stocks[:, 0]
    both = estimate(np.column_stack([stocks, bond]))
    np.testing.assert_allclose(12 * both.mean[:4], 12 * estimate(stocks).mean, atol=0.005)
    assert both.covariance[4, 4] == pytest.approx(bond.var())


def test_a_fund_and_its_inverse_are_no_free_money(make_market):
    excess = make_market().returns.to_numpy()
    mean = estimate(np.column_stack([excess, -excess[:, 0]])).mean
    assert mean[0] + mean[-1] == pytest.approx(0, abs=1e-12)


def test_compounding_equals_every_sequence_of_rows():
    excess = np.random.default_rng(0).normal(0.02, 0.1, (5, 2))
    sequences = (1.01 + np.array(list(itertools.product(excess, repeat=3)))).prod(1) - 1.01**3
    found = estimate(excess, shrink=False).compound(3, 0.01)
    np.testing.assert_allclose(found.mean, sequences.mean(0))
    np.testing.assert_allclose(found.covariance, np.cov(sequences.T, ddof=0))


@pytest.mark.parametrize("shrink", [True, False])
@pytest.mark.parametrize(("rows", "assets", "per_step"), [(100, 3, 1), (100, 3, 4.33), (5, 12, 1)])
def test_scenarios_and_outcomes_have_exactly_the_moments(make_market, rows, assets, per_step, shrink):
    found = estimate(make_market(rows, assets).returns.to_numpy(), shrink).compound(per_step, 0.001)
    scenarios, mixes = found.scenarios(np.random.default_rng(0)), np.tri(assets)
    np.testing.assert_allclose(scenarios.mean(0), found.mean, atol=1e-12)
    np.testing.assert_allclose(np.cov(scenarios.T, ddof=0), found.covariance, atol=1e-12)
    np.testing.assert_allclose(found.outcomes(mixes).mean(0), mixes @ found.mean, atol=1e-12)
    np.testing.assert_allclose(found.outcomes(mixes).std(0), (scenarios @ mixes.T).std(0))


def test_outcomes_keep_a_crash(make_market):
    excess = make_market().returns.to_numpy().copy()
    excess[7] = -0.4
    outcomes = estimate(excess).outcomes(np.full((1, 4), 0.25))
    assert stats.kurtosis(outcomes[:, 0]) == pytest.approx(stats.kurtosis(excess.mean(1)))
