"""`fit_controller` against planted plants, whose optimal controllers SciPy gives."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, signal

from benchmarks.plants import PLANTS, Plant
from examples import tank
from tsallis_torch import fit_controller, solve_riccati

pytestmark = pytest.mark.filterwarnings("error")
OSCILLATOR = PLANTS["oscillator"]


def optimal_fit(plant, y, u, **options):
    return fit_controller(y, u, 1, plant.R, setpoint=plant.level, integral=False, gamma=0.9999, **options)


@torch.no_grad()
def settle(plant, controller, setpoint, load=0.0, steps=600):
    """Return the noiseless plant's last output under the controller, with a load added to the actions."""
    x, state = np.zeros(len(plant.A)), None
    for _ in range(steps):
        u, state = controller(plant.level + plant.C @ x, state, setpoint)
        x = plant.A @ x + plant.B @ (u.numpy() - plant.rest + load)
    return plant.level + plant.C @ x


@pytest.mark.parametrize("name", PLANTS)
def test_the_cost_is_near_the_optimum_and_nothing_is_warned_of(name):
    plant = PLANTS[name]
    fit = optimal_fit(plant, *plant.log(11))
    assert 0 < plant.excess(*plant.feedback(fit)) < 0.05
    assert fit.delays == (plant.delay,) * plant.B.shape[1]


@pytest.mark.parametrize(
    "name", ["integrating", "unstable, logged in closed loop", "two by two, non-minimum phase"]
)
def test_a_load_and_a_new_setpoint_leave_no_steady_error(name):
    plant = PLANTS[name]
    controller = fit_controller(*plant.log(1), R=plant.R).controller
    setpoint = plant.level + np.arange(1, len(plant.C) + 1)
    np.testing.assert_allclose(settle(plant, controller, setpoint, load=0.7), setpoint, atol=1e-3)


@pytest.mark.parametrize(
    ("B", "C"), [([[0], [3]], np.eye(2)), ([[0, 1], [3, 0]], [[1, 0]])], ids=["tall", "wide"]
)
def test_more_outputs_than_inputs_or_fewer(B, C):
    plant = Plant.sampled([[0, 1], [-3, -0.3]], B, C, 0.15)
    controller = fit_controller(*plant.log(2), R=plant.R).controller
    setpoint = plant.level + np.array([1.0, 0.0])[: len(plant.C)]
    np.testing.assert_allclose(settle(plant, controller, setpoint, load=0.5), setpoint, atol=1e-3)


def test_the_tank_example_settles_within_its_limits_and_does_not_wind_up():
    plant = tank.Tank(1)
    controller = fit_controller(*tank.record(plant), R=0.2, limits=(0, 1)).controller
    state = None
    for setpoint, plant.leak in [(2.0, 0), (0.5, 0.02)]:
        levels, openings, state = tank.follow(plant, controller, setpoint, state)
        assert levels[-100:].mean() == pytest.approx(setpoint, abs=0.003)
        assert 0 <= openings.min() < openings.max() <= 1
    _, openings, state = tank.follow(plant, controller, 10.0, state, steps=1000)
    assert openings.min() == 1
    assert tank.follow(plant, controller, 1.0, state, steps=1)[1] < 0.1


def test_many_short_experiments_are_not_joined():
    rng, logs = np.random.default_rng(0), [OSCILLATOR.log(seed, 140) for seed in range(50)]
    cuts = rng.integers(80, 110, 50)
    y, u = ([log[k][cut:] for log, cut in zip(logs, cuts, strict=True)] for k in range(2))
    assert OSCILLATOR.excess(*OSCILLATOR.feedback(optimal_fit(OSCILLATOR, y, u))) < 0.03


def test_a_long_log_is_used_whole(monkeypatch):
    monkeypatch.setattr("tsallis_torch.identification.linear_plant._SEARCHED_ROWS", 3000)
    y, u = OSCILLATOR.log(0, 16_000)
    assert OSCILLATOR.excess(*OSCILLATOR.feedback(optimal_fit(OSCILLATOR, y, u))) < 0.002


def test_a_measured_disturbance_is_cancelled_before_it_shows():
    rng = np.random.default_rng(0)
    u, d = rng.standard_normal(1500), 20 + signal.lfilter([0.2], [1, -0.95], rng.standard_normal(1500))
    y = signal.lfilter([0, 0.1], [1, -0.9], u + 2 * (d - 20)) + 0.02 * rng.standard_normal(1500)
    controller = fit_controller(y, u, disturbances=d, setpoint=0).controller
    assert controller([0.0], disturbance=[21.0])[0].item() == pytest.approx(-2, abs=0.05)


def test_a_log_with_no_noise_gives_the_plant():
    u = np.random.default_rng(0).standard_normal(300)
    y = 5 + signal.lfilter([0, 0, 0.3, 0.1], [1, -1.4, 0.6], u)
    fit = fit_controller(y, u)
    expected = signal.lfilter([0, 0, 0.3, 0.1], [1, -1.4, 0.6], np.eye(30)[0])
    np.testing.assert_allclose(signal.dimpulse((*fit.plant, 1), n=30)[1][0][:, 0], expected, atol=1e-6)


@pytest.mark.parametrize(
    "second", [lambda y: 2 * y + 1, lambda y: np.diff(y, axis=0, prepend=0)], ids=["copy", "speed"]
)
def test_an_output_that_is_computed_from_another_does_no_harm(second):
    y, u = OSCILLATOR.log(0)
    fit = fit_controller(np.c_[y, second(y)][1:], u[1:], Q=[1, 0], R=0.1)
    assert fit.stable_share == 1
    assert abs(fit.controller_matrices.D[:, :2]).max() < 10


@pytest.mark.parametrize("seed", range(3))
def test_a_drifting_disturbance_is_not_taken_for_the_plant(seed):
    y, u = OSCILLATOR.log(seed)
    fit = fit_controller(y + np.random.default_rng([seed, 1]).normal(0, 0.02, y.shape).cumsum(0), u, R=0.1)
    A, B, C, _ = fit.plant
    assert (C @ linalg.solve(np.eye(len(A)) - A, B)).item() == pytest.approx(1, abs=0.1)
    assert settle(OSCILLATOR, fit.controller, 41.0, load=0.5) == pytest.approx(41, abs=1e-3)


def test_an_unreliable_actuator_gets_a_cautious_gain():
    rng, x, rows = np.random.default_rng(0), 0.0, []
    for _ in range(4000):
        rows.append((x, rng.standard_normal()))
        x = 0.9 * x + rows[-1][1] * (1 + rng.standard_normal()) + 0.1 * rng.standard_normal()
    fit = fit_controller(*np.transpose(rows), R=0.01, integral=False)
    optimum = solve_riccati([[0.9]], [[1.0]], [[1.0]], [[0.01]], noise=[[[0.0, 1.0]]], gamma=0.99).K.item()
    # A gain that ignored the noise would be twice as large.
    assert -fit.controller_matrices.D[0, 0] == pytest.approx(optimum, rel=0.15)


@settings(max_examples=5)
@given(*[st.integers(-8, 8).map(lambda power: 10.0**power)] * 2, st.floats(-1000, 1000))
def test_units_and_origins_change_nothing(y_unit, u_unit, shift):
    y, u = OSCILLATOR.log(3, 400)
    plain = fit_controller(y, u).controller
    other = fit_controller(y_unit * (y + shift), u_unit * u, y_unit**-2, u_unit**-2).controller
    _, state = plain(y[0])
    _, other_state = other(y_unit * (y[0] + shift))
    expected = plain(y[1], state)[0].item()
    assert other(y_unit * (y[1] + shift), other_state)[0].item() / u_unit == pytest.approx(expected, rel=1e-5)


def test_the_margin_is_that_of_the_nyquist_curve():
    fit = fit_controller(*OSCILLATOR.log(0), R=0.01)
    a, b, c, d = fit.controller_matrices
    loops = (signal.ss2tf(*system) for system in (fit.plant, (a, b[:, :1], c, d[:, :1])))
    plant, controller = (
        signal.freqz(top[0], bottom, np.linspace(1e-3, np.pi, 5000))[1] for top, bottom in loops
    )
    assert fit.margin == pytest.approx(abs(1 - plant * controller).min(), rel=0.01)


def test_a_discount_that_would_let_the_plant_drift_is_raised():
    plant = Plant([[1.02]], [[0.05]], [[1]], R=0.001)
    with pytest.warns(UserWarning, match="gamma=0.9 .* drift away"):
        fit = fit_controller(*plant.log(0), R=100, gamma=0.9, integral=False)
    assert plant.excess(*plant.feedback(fit)) < np.inf


def test_a_given_order_is_kept():
    fit = fit_controller(*OSCILLATOR.log(0), order=3)
    assert fit.plant.A.shape == (3, 3)
    assert max(abs(linalg.eigvals(fit.plant.A))) < 1


def test_a_fit_that_was_pickled_by_0_3_opens_whole():
    from tsallis_torch.identification import ControllerFit
    from tsallis_torch.identification import fit_controller as released

    fit = pickle.loads((Path(__file__).parents[1] / "samples" / "controller-fit-0.3.pickle").read_bytes())
    assert released is fit_controller
    assert isinstance(fit, ControllerFit)
    assert fit.pid.kp == pytest.approx(0.7369963574684647)
    assert fit._find_pid() == pytest.approx(fit.pid)
