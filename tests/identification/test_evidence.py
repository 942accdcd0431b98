"""A log that breaks an assumption gets a warning or an error that says which."""

import re
import warnings

import numpy as np
import pytest
import torch
from scipy import signal

from tsallis_torch import fit_controller
from tsallis_torch.identification.evidence import whiteness

U, NOISE, OTHER = np.random.default_rng(0).standard_normal((3, 1000))
TIME = np.arange(1000)


def lag(u, noise=0.02):
    return signal.lfilter([0, 0.2], [1, -0.8], u) + noise * NOISE


def under_feedback():
    y = signal.lfilter([0, 0.1], [1, -0.6], NOISE)
    return y, -y


Y = lag(U)


@pytest.mark.parametrize(
    ("y", "u", "options", "message"),
    [
        (lag(1.0 * (TIME > 300)), 1.0 * (TIME > 300), {}, "excitation from u.0.: it made only about 1 "),
        (lag(np.sin(TIME / 5)), np.sin(TIME / 5), {}, "excitation.*sine"),
        (*under_feedback(), {}, "excitation.*feedback"),
        (lag(1e-3 * U), 1e-3 * U, {}, "excitation.*cannot be told from the noise"),
        (lag(U), np.c_[U, 2 * U], {}, r"excitation from u\[1\]"),
        (lag(np.tanh(2 * U)), U, {}, "far from linear.*Log again near the setpoint"),
        (lag(U + 0.5 * U**2), U, {}, "far from linear"),
        (lag(U - U.clip(-0.8, 0.8)), U, {}, "far from linear"),
        (lag(np.roll(U, -1)), U, {}, "move it up a row"),
        (lag(U * np.where(TIME < 750, 1, -1)), U, {}, "held-out rows.*changed"),
        (np.where(TIME == 400, -99, Y), U, {}, "jumps near row 400"),
        (signal.lfilter([0, 1], [1, -1.6, 0.9], U) + 0.1 * NOISE, U, {"order": 1}, "not white"),
        (lag(np.diff(U, prepend=0)), U, {}, "no integral action|cannot support"),
        (np.cumsum(NOISE) + 0.5 * Y, U, {}, "inputs explain little"),
        (lag(U, 1e-4) + 0.05 * lag(OTHER, 0), U, {"R": 1e-4}, "One more step of delay"),
        (signal.lfilter([0, 1, -0.97], [1, -1.6, 0.9], U) + 0.01 * NOISE, U, {"R": 1e3}, "overshoots"),
        (Y, U, {"rate_limits": 0.002}, "crawls"),
        (lag(np.roll(U, 8)), U, {"R": "auto", "settling": 5}, "No safe controller meets settling=5"),
        (Y, U, {"setpoint": 50}, "far outside the log's range"),
        (Y, U, {"setpoint": 0.8, "limits": (-0.5, 0.5)}, "outside its limits"),
    ],
)
def test_a_broken_assumption_is_warned_of(y, u, options, message):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fit_controller(y, u, **options)
    assert fit.warnings == tuple(str(warning.message) for warning in caught)
    assert any(re.search(message, text) for text in fit.warnings), fit.warnings


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "u", [np.sign(U), np.repeat(np.sign(U[:50]), 20), lag(U, 0)], ids=["binary", "held", "slow"]
)
def test_usual_test_signals_pass(u):
    fit = fit_controller(lag(u), u)
    assert fit.stable_share == 1
    assert fit.prediction_fit > 0.85


def test_the_held_out_fit_is_what_the_noise_allows():
    y = lag(U, 0.2)
    fit = fit_controller(y, U)
    assert fit.prediction_fit == pytest.approx(1 - 0.2 / y.std(), abs=0.04)
    assert fit.held_out.unseen.tolist() == (TIME >= 750).tolist()


def test_white_noise_of_varying_size_gives_uniform_p_values():
    rng = np.random.default_rng(0)
    size = 1 + 3 * (TIME[:, None] < 100)
    p_values = np.array([whiteness(size * rng.standard_normal((1000, 2)))[0] for _ in range(1000)])
    assert 0.4 < p_values.mean() < 0.6
    assert (p_values < 0.01).mean() < 0.03


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": U[:-1]}, "y has 1000 rows and u has 999"),
        ({"u": np.ones(1000)}, r"u\[0\] never moved from 1; the log has no excitation"),
        ({"y": np.where(TIME == 17, np.nan, Y)}, "y has a NaN.* in row 17"),
        ({"y": Y[:20], "u": U[:20]}, "20 rows .* too few"),
        ({"y": Y[None], "u": U[None]}, "time down the rows|too few"),
        ({"y": [Y, Y]}, "2 experiments and u holds 1"),
        ({"y": [Y, np.c_[Y, Y]], "u": [U, U]}, r"shape \(1000, 2\) in experiment 1"),
        ({"y": [], "u": []}, "y has shape"),
        ({"disturbances": np.zeros(1000)}, r"d\[0\] never moved"),
        ({"Q": 0}, "nothing to control"),
        ({"R": -1}, "R has the eigenvalue"),
        ({"setpoint": [1, 2]}, "setpoint has shape"),
        ({"setpoint": np.nan}, "setpoint=nan"),
        ({"limits": (1, 0)}, "low below high"),
        ({"limits": 5}, "not a pair"),
        ({"rate_limits": 0}, "rate_limits=0 is not usable"),
        ({"rate_limits": np.nan}, "rate_limits=nan"),
        ({"rate_limits": (-1, 1)}, "rate_limits has shape"),
        ({"R": "fast"}, 'R=fast is not usable; choose "auto"'),
        ({"settling": 50}, 'pass R="auto"'),
        *(({"R": "auto", "settling": bad}, "no number of steps") for bad in (0, 2.5, True, "9", np.nan, 1e9)),
        ({"order": 0}, "order=0"),
        ({"order": 500}, "order=500 is more than"),
        ({"gamma": 2}, "gamma=2"),
        ({"q": 2}, "q=2"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        fit_controller(**{"y": Y, "u": U} | change)


def test_rows_may_come_as_lists_or_tensors_and_the_global_seeds_stay():
    before, expected = torch.get_rng_state(), fit_controller(Y, U).plant.B
    np.testing.assert_array_equal(fit_controller(list(Y[:, None]), U.tolist()).plant.B, expected)
    single = fit_controller(torch.tensor(Y).float(), torch.tensor(U).float())
    assert single.controller([0.0])[0].dtype == torch.float32
    assert torch.equal(torch.get_rng_state(), before)
