"""Planted faults must be named, and sound logs must pass. benchmarks/assumptions.py counts many more."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.assumptions import SOUND, SPOILED, simulate, warning_for
from tsallis_torch import fit_policy
from tsallis_torch.learning.linear.assumptions import ancestors
from tsallis_torch.learning.sources import Log


@pytest.mark.parametrize("plant", ["spring", "pendulum"])
@pytest.mark.parametrize("case", SPOILED)
def test_a_fault_is_named(plant, case):
    cause, options = SPOILED[case]
    assert cause in warning_for(*simulate(plant, np.random.default_rng(0), **options)).partition(". ")[0]


@pytest.mark.parametrize("plant", ["spring", "random, 4 by 2"])
@pytest.mark.parametrize("case", SOUND)
def test_a_sound_log_passes(plant, case):
    assert not warning_for(*simulate(plant, np.random.default_rng(0), **SOUND[case]))


@pytest.mark.parametrize("options", [{}, {"noise": "additive"}, {"estimator": "iv"}])
def test_fit_policy_warns_once_at_the_callers_line_and_points_on(options):
    data = simulate("spring", np.random.default_rng(0), delay=3)
    with pytest.warns(UserWarning, match="delay .* 3 steps late.*fit_controller.*problem=series") as caught:
        fit_policy(*data, 1, 0.1, gamma=0.9, **options)
    assert [warning.filename for warning in caught if "log shows" in str(warning.message)] == [__file__]


def test_a_significant_misfit_counts_only_if_it_moves_the_action():
    x, u, e = torch.from_numpy(np.random.default_rng(0).standard_normal((3, 4000, 1)))
    x_next = 0.9 * x + u + 1e-4 * e
    assert not warning_for(x, u, x_next + 1e-3)  # Hundreds of standard errors.
    assert "an offset" in warning_for(x, u, x_next + 0.1)


@given(st.integers(-50, 50), st.integers(-50, 50))
def test_units_change_nothing(state_power, action_power):
    x, u, x_next = simulate("spring", np.random.default_rng(0), steps=400, sensor=0.3)
    a, b = 10.0**state_power, 10.0**action_power
    with pytest.warns(UserWarning, match="sensor noise") as plain:
        fit_policy(x, u, x_next, 1, 1, gamma=0.9, noise="additive")
    with pytest.warns(UserWarning, match="sensor noise") as scaled:
        fit_policy(a * x, b * u, a * x_next, a**-2, b**-2, gamma=0.9, noise="additive")
    assert str(scaled[0].message) == str(plain[0].message)


@given(st.integers(0, 999), st.integers(1, 5), st.booleans())
def test_the_past_is_found_in_any_order(seed, runs, shuffle):
    generator = torch.Generator().manual_seed(seed)
    states = torch.randn(201, runs, 2, generator=generator)
    # The action records the step, so a row's true past is known.
    steps = torch.arange(200.0).repeat_interleave(runs)
    order = torch.randperm(200 * runs, generator=generator) if shuffle else torch.arange(200 * runs)
    log = Log(states[:-1].flatten(0, 1)[order], steps[order], states[1:].flatten(0, 1)[order])
    chain = ancestors(log, torch.arange(200 * runs))
    assert len(chain) == 17
    assert len(chain[0]) == (200 - 16) * runs
    for back, rows in enumerate(chain):
        assert torch.equal(log.u[rows], log.u[chain[0]] - back)
