"""Logs that would mislead a linear fit: experiments with their own offsets, and a smooth input."""

import numpy as np
import pytest
from scipy.signal import lfilter

from tsallis_torch import fit_controller
from tsallis_torch.identification.linear_plant import prepare
from tsallis_torch.identification.record import read_record


def experiments(pole, sensor_offset, input_offset=0.0):
    rng = np.random.default_rng(0)
    u = [np.repeat(rng.standard_normal(40), 5) + rng.normal() for _ in range(8)]
    true = [lfilter([0, 0.02], [1, -pole], run + input_offset * rng.normal()) for run in u]
    return [run + sensor_offset * rng.normal() + 0.01 * rng.standard_normal(200) for run in true], u


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("offset", [0.1, 5, 100])
def test_each_experiment_may_have_its_own_offset(offset):
    y, u = experiments(0.9, offset)
    fit = fit_controller(y, u, R=0.01, setpoint=y[0].mean())
    A, B, C, _ = fit.plant
    assert (C @ np.linalg.solve(np.eye(len(A)) - A, B)).item() == pytest.approx(0.2, rel=0.05)
    assert fit.held_out.measured[:, 0] == pytest.approx(np.concatenate(y))
    assert 0.8 < fit.prediction_fit < 0.97  # The offsets do not count as spread that was explained.


def test_an_integrator_may_have_a_new_load_in_each_experiment():
    fit = fit_controller(*experiments(1.0, 3, input_offset=0.5), R=0.01)
    A, B, C, _ = fit.plant
    assert (C @ np.linalg.matrix_power(A, 30) @ B).item() == pytest.approx(0.02, rel=0.05)


def test_a_sound_log_is_left_as_it_is():
    record = read_record(*experiments(0.9, 0), None, None)
    assert prepare(record)[0] is record


@pytest.mark.parametrize("split", [False, True], ids=["one experiment", "two"])
def test_a_smooth_input_gives_no_wild_gain_at_high_frequencies(split):
    rng = np.random.default_rng(0)
    angles = np.outer(np.arange(1024), np.linspace(0.01, 0.35, 50)) + rng.uniform(0, 7, 50)
    u = (3 + 0.15 * np.sin(angles).sum(1)).round(4)
    upper, lower, y = 6.0, 6.0, []
    for flow in u:  # Two tanks in a row. The upper one overflows.
        y.append(lower + 0.02 * rng.standard_normal())
        lower += 0.2 * (upper**0.5 - lower**0.5)
        upper = min(upper + 0.165 * flow - 0.2 * upper**0.5, 8)
    if split:
        y, u = [y[550:], y[:500]], [u[550:], u[:500]]
    with pytest.warns(match="Too little excitation|far from linear|held-out|not white"):
        fit = fit_controller(y, u, R="auto", limits=(0, 10))
    A, B, C, _ = fit.plant
    assert abs(C @ np.linalg.solve(-np.eye(len(A)) - A, B)).item() < 0.02  # The tanks' is 0.002.
    assert fit.recovery_steps < 300
