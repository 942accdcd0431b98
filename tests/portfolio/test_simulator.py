import numpy as np
import pytest
import torch

from tsallis_torch.control import solve_riccati
from tsallis_torch.portfolio.beliefs.gains import ResampledMarket, default_costs


@pytest.mark.parametrize("rows", [40, 2])
def test_the_system_has_the_moments_of_the_rows_even_when_singular(rows):
    excess = np.random.default_rng(0).normal(0.01, 0.05, (rows, 3))
    system = ResampledMarket(excess, 1.002).system
    factor = system.noise[:, 0, 1:].numpy()
    assert system.A.item() == 1.002
    np.testing.assert_allclose(system.B[0], excess.mean(0))
    np.testing.assert_allclose(factor.T @ factor, np.cov(excess.T, ddof=0), atol=1e-15)


def test_a_step_draws_whole_rows_evenly():
    market = ResampledMarket([[0.1, 0.0], [-0.1, 0.3]], 1.5)
    x, u = torch.full((4000, 1), 2.0, dtype=torch.float64), torch.ones(4000, 2, dtype=torch.float64)
    values, counts = market.step(x, u, torch.Generator().manual_seed(0)).unique(return_counts=True)
    assert values.tolist() == pytest.approx([3.1, 3.2])
    assert abs(counts[0] - 2000) < 4 * 1000**0.5


def test_default_costs_give_one_gain_at_every_frequency():
    def gain(per_year):
        gamma, r = default_costs(per_year, 1.0)
        noise = [[[0, 0.15 / per_year**0.5]]]
        return solve_riccati([[1.0]], [[0.06 / per_year]], [[1.0]], [[r]], noise=noise, gamma=gamma).K.item()

    assert default_costs(12, 1.003) == (0.98, 0.001)
    assert gain(252) == pytest.approx(gain(12), rel=0.02)


@pytest.mark.parametrize(
    ("excess", "rate", "message"),
    [([0.1], 1, "shape"), ([[np.nan]], 1, "finite"), ([[0.1]], 0, "gross_rate")],
)
def test_bad_input_is_refused(excess, rate, message):
    with pytest.raises(ValueError, match=message):
        ResampledMarket(excess, rate)
