"""R="auto", and the figures of trust, against simulations that share no code with them."""

import pickle
from functools import cache

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, signal

from benchmarks import rigs
from benchmarks.plants import PLANTS, Plant
from tsallis_torch import fit_controller

pytestmark = pytest.mark.filterwarnings("ignore:The plant is far from linear")


@cache
def tuned(name, **options):
    return fit_controller(*PLANTS[name].log(0, 1000), **{"R": "auto"} | options)


@torch.no_grad()
def on_its_model(fit, steps, step=0.0, load=0.0):
    """Return the model's first output, from its rest, under the module itself."""
    (A, B, C, _), controller = fit.plant, fit.controller
    x, outputs = np.zeros(len(A)), []
    _, state = controller(controller.rest_output)
    for _ in range(steps):
        outputs.append(C @ x)
        u, state = controller(controller.rest_output.numpy() + outputs[-1], state, controller.setpoint + step)
        x = A @ x + B @ ((u - controller.rest_action).numpy() + load)
    return np.array(outputs)[:, 0]


@pytest.mark.parametrize("kind", [rigs.Kiln, rigs.Drum, rigs.Dryer, rigs.TwoValves])
def test_auto_beats_a_pid_on_a_rig_that_is_late_or_strong(kind):
    fit = fit_controller(*rigs.log(kind, 5), R="auto", limits=kind.limits)
    assert min(fit.margin, fit.late_margin) >= 0.5
    for change in ({"late": 1}, {"strength": 1.4}):
        ours, peer = (
            rigs.trial(kind, act, **change) for act in (rigs.stepper(fit.controller), rigs.pid(kind))
        )
        assert abs(ours).sum() < abs(peer).sum()


def test_an_unstable_rig_survives_a_large_step_under_a_rate_limit():
    kind = rigs.Pendulum
    fit = fit_controller(*rigs.log(kind, 5), R="auto", limits=kind.limits, rate_limits=kind.rate)
    assert abs(rigs.trial(kind, rigs.stepper(fit.controller), rate=kind.rate)[-20:]).max() < 0.05


@settings(max_examples=3)
@given(st.lists(st.integers(-6, 6), min_size=4, max_size=4), st.floats(-1000, 1000))
def test_auto_is_the_same_in_any_units(powers, shift):
    y, u = PLANTS["two by two"].log(0, 1000)
    y_unit, u_unit = np.split(10.0 ** np.array(powers), 2)
    other = fit_controller(y_unit * (y + shift), u_unit * u, R="auto", limits=(0, 7 * u_unit))
    expected = tuned("two by two", limits=(0, 7)).controller_matrices.D[:, :2]
    np.testing.assert_allclose(other.controller_matrices.D[:, :2] * y_unit / u_unit[:, None], expected, 1e-4)


@pytest.mark.parametrize(("name", "steps"), [("oscillator", 200), ("integrating", 60)])
def test_settling_takes_about_as_long_as_was_asked(name, steps):
    outputs = on_its_model(tuned(name, settling=steps), 2 * steps, step=1.0)
    assert 0.75 * steps <= np.flatnonzero(abs(outputs - 1) > 0.05)[-1] < steps


def test_the_step_figures_are_those_of_the_module():
    fit = tuned("double integrator", R=0.05, rate_limits=0.3)
    y, u = PLANTS["double integrator"].log(0, 1000)
    outputs = on_its_model(fit, 300, step=y.std()) / y.std()
    assert fit.overshoot == pytest.approx(outputs.max() - 1, abs=1e-6)
    assert fit.settling_steps == np.flatnonzero(abs(outputs - 1) > 0.05)[-1] + 1
    loaded = abs(on_its_model(fit, 300, load=0.7 * u.std()))
    assert fit.recovery_steps == np.flatnonzero(loaded > 0.1 * loaded.max())[-1] + 1


@pytest.mark.parametrize("name", ["oscillator", "integrating", "two by two"])
def test_the_loop_turns_unstable_at_the_delay_margin(name):
    fit = tuned(name, R=0.1)
    a, b, c, d = fit.controller_matrices
    p, whole = len(fit.plant.C), int(fit.delay_margin)
    late = (Plant(*fit.plant[:3], delay=delay) for delay in (whole, whole + 1))
    assert [plant.cost(a, b[:, :p], c, d[:, :p]) < np.inf for plant in late] == [True, False]


def test_skill_is_what_the_moves_explain_even_behind_a_long_dead_time():
    rng = np.random.default_rng(0)
    u = np.repeat(rng.standard_normal(1000), 4)
    y = signal.lfilter([0] * 26 + [0.5], [1, -0.5], u)
    measured = y + 0.3 * rng.standard_normal(4000)
    # Twenty steps on, y is independent of its past, and "no change" is the better of the two blind guesses.
    blind = np.sqrt(2 * measured.var())
    assert fit_controller(measured, u).skill == pytest.approx(1 - 0.3 / blind, abs=0.02)


def test_a_given_r_corrects_a_load_in_good_time_on_a_quiet_log():
    rng = np.random.default_rng(1)
    u = np.repeat(rng.uniform(-1, 1, 150), 10)
    y = signal.lfilter([0] * 9 + [0.3], [1, -0.7], u + 0.01 * rng.standard_normal(1500))
    outputs = abs(on_its_model(fit_controller(y, u), 100, load=1.0))
    assert outputs[40:].max() < 0.1 * outputs.max()


def test_the_pid_runs_as_it_is_documented():
    fit = pickle.loads(pickle.dumps(tuned("lag with 12 steps of delay")))
    kp, ki, kd, filter_steps, error_ratio = fit.pid
    difference, lag = np.array([1, -1]), np.array([1 + filter_steps, -filter_steps])
    top = np.convolve(kp * difference + [ki, 0], lag) + kd * np.convolve(difference, difference)
    loop = np.convolve(top, [0] * 13 + [0.1]), np.convolve(np.convolve(difference, lag), [1, -0.95])
    assert abs(1 + signal.freqz(*loop, np.linspace(1e-3, np.pi, 3000))[1]).min() > 0.45
    closed = loop[0] + np.pad(loop[1], (0, 12))
    assert signal.lfilter(loop[0], closed, np.ones(200))[-1] == pytest.approx(1, abs=0.02)
    assert 0.8 < error_ratio < 1.5  # For one lag and a dead time, a PID is close to the best.
    assert tuned("two by two", R=0.1).pid is None


def test_a_large_controller_is_reduced_and_still_removes_a_load(monkeypatch):
    # The regression itself is taken as the model, as on real logs that no small model fits as well.
    monkeypatch.setattr(
        "tsallis_torch.identification.linear_plant.identify", lambda whole, _: (None, whole.model())
    )
    y, u = Plant([[0.97]], [[0.03]], [[1]], process=0.001).log(0, 4000)
    small = fit_controller(y, u, R=1)
    monkeypatch.setattr("tsallis_torch.design.truncation._SMALL_ENOUGH", 1000)
    large = fit_controller(y, u, R=1)
    assert 2 * len(small.controller_matrices.A) <= len(large.controller_matrices.A)
    ours, whole = (on_its_model(fit, 400, step=1.0, load=0.3) for fit in (small, large))
    assert abs(ours - whole).max() < 0.05
    assert ours[-1] == pytest.approx(1, abs=1e-6)
    assert abs(linalg.eigvals(small.controller_matrices.A) - 1).min() < 1e-8
