from pathlib import Path

import numpy as np
import pytest
import torch

from tsallis_torch import (
    MPC,
    AccuracyWarning,
    DataWarning,
    DynamicsEnsemble,
    fit_dynamics,
    load_policy,
    save_policy,
)


def transitions(rows, seed=0, noise=0.0):
    rng = np.random.default_rng(seed)
    x, u = rng.uniform(-2, 2, (rows, 2)), rng.uniform(-1, 1, (rows, 1))
    change = np.c_[0.1 * x[:, 1], np.sin(x[:, 0]) + u[:, 0]]
    return x, u, x + change + noise * rng.normal(size=x.shape)


@pytest.fixture(scope="module")
def model():
    x, u, x_next = transitions(600, noise=0.05)
    return fit_dynamics(x, u, x_next, reward=-(x**2).sum(1), updates=400)


def test_it_finds_the_plant_and_the_reward_and_its_held_out_error_is_the_noise(model):
    x, u, x_next = transitions(500, seed=1)
    assert np.abs(model(x, u).detach().numpy() - x_next).mean() < 0.02
    assert np.abs(model.cost(x, u).detach().numpy() - (x**2).sum(1)).mean() < 0.1
    assert model.held_out_error.tolist() == pytest.approx([0.05, 0.05], rel=0.2)
    assert model(torch.zeros(3, 1, 2), torch.zeros(4, 1)).shape == (3, 4, 2)


def test_its_jacobians_are_autograds(model):
    z = torch.tensor([0.3, -1.0, 0.5], dtype=torch.float64)
    expected = torch.autograd.functional.jacobian(lambda z: model(z[:2], z[2:]), z)
    torch.testing.assert_close(model.jacobians(z)[0], expected)


def test_units_offsets_and_constant_columns_change_nothing_and_it_draws_nothing():
    x, u, x_next = transitions(200)
    scale, offset, before = np.array([1e-9, 1e7, 1]), np.array([1e-4, -1e12, 0]), torch.get_rng_state()
    x, x_next = (np.c_[part, np.full(200, 0.1)] for part in (x, x_next))
    plain = fit_dynamics(x, u, x_next, updates=40)(x, u).detach().numpy()
    with torch.inference_mode():
        scaled = fit_dynamics(x * scale + offset, 1e4 * u, x_next * scale + offset, updates=40)
    assert torch.get_rng_state().equal(before)
    predicted = scaled(x * scale + offset, 1e4 * u).detach().numpy()
    np.testing.assert_allclose((predicted - offset) / scale, plain, atol=1e-3)
    assert (predicted[:, 2] == 0.1).all()


@pytest.mark.parametrize("prize", [None, 50.0])
def test_a_plan_shuns_an_ending_unless_it_pays(prize):
    x, u = torch.rand(2, 300, 1, generator=torch.Generator().manual_seed(0)) * 2 - 1
    ended = (x + u)[:, 0] > 1
    reward = None if prize is None else prize * ended
    model = fit_dynamics(x, u, x + u, reward, ended, updates=150)
    u = MPC(model, model.cost, steps=3, limits=(-1, 1), final_cost=model.final_cost).eval()([0.8])[0]
    assert u.dtype == torch.float32
    assert u.item() < -0.2 if prize is None else u.item() > 0.2


def test_rows_that_do_not_line_up_are_warned_of():
    x, u, x_next = transitions(200)
    with pytest.warns(AccuracyWarning, match="predicts little"):
        model = fit_dynamics(x, u, x + np.roll(x_next - x, 1, 0), updates=50)
    with pytest.raises(ValueError, match="no cost"):
        model.cost(x, u)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (dict(zip(["x", "u", "x_next"], transitions(9), strict=True)), "9 rows"),
        ({"u": np.full(20, np.nan)}, "u has a NaN"),
        ({"reward": np.zeros(19)}, "reward has shape"),
        ({"reward": np.full(20, np.inf)}, r"reward\[0\] is inf"),
        ({"terminated": np.arange(20)}, "other than 0 and 1"),
        ({"updates": 0}, "updates=0"),
        ({"updates": 10**8}, "too large"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises(ValueError, match=message):
        fit_dynamics(**dict(zip(["x", "u", "x_next"], transitions(20), strict=True)) | change)


def test_a_pickle_and_a_state_dict_of_release_0_3_give_the_same_model():
    sample = torch.load(Path(__file__).parents[1] / "samples" / "ensemble-0.3.pickle", weights_only=False)
    blank = DynamicsEnsemble(2, 2).double()
    MPC(blank, blank.cost, steps=3, limits=(-1, 1)).load_state_dict(sample["state_dict"])
    x, u = sample["z"].split(2)
    for model in (sample["mpc"].dynamics, blank):
        torch.testing.assert_close(model(x, u), sample["next"])
        torch.testing.assert_close(model.cost(x, u), sample["cost"])
        torch.testing.assert_close(model.final_cost(x), sample["final_cost"])


def series(rows, drift=0.0):
    u = np.random.default_rng(0).uniform(-1, 1, rows)
    x = np.zeros(rows + 1)
    for t in range(rows):
        x[t + 1] = 0.9 * x[t] + np.sin(u[t]) * (1 + drift * (t > 0.9 * rows))
    return x, u


def test_a_failed_reading_is_left_out_and_a_long_tail_is_not(recwarn):
    x, u = series(1000)
    clean = fit_dynamics(x[:-1], u, x[1:], updates=150)
    tail = np.r_[1e4 * 0.7 ** np.arange(25), x[:500]]
    fit_dynamics(tail, 0 * tail, 0.7 * tail, updates=1)
    assert not any(warning.category is DataWarning for warning in recwarn)
    spoilt = x.copy()
    spoilt[400] = -9999
    with pytest.warns(DataWarning, match="2 rows.* row 399"):
        model = fit_dynamics(spoilt[:-1], u, spoilt[1:], updates=150)
    errors = [(fit(x[:-1, None], u[:, None]).detach().numpy()[:, 0] - x[1:]).std() for fit in (clean, model)]
    assert errors[1] < 2 * errors[0] < 0.05


def test_a_series_is_held_out_in_blocks_which_shows_a_drift():
    x, u = series(500, drift=1.0)
    order = np.random.default_rng(0).permutation(500)
    whole, shuffled = (fit_dynamics(x[:-1][at], u[at], x[1:][at], updates=150) for at in (slice(None), order))
    # The drift adds sin(u), of size 0.52, to one of three held-out blocks, or to a tenth of shuffled rows.
    assert whole.held_out_error.item() == pytest.approx(0.52 / 3**0.5, rel=0.2)
    assert shuffled.held_out_error.item() < 0.22


def test_autocast_changes_nothing():
    plain = fit_dynamics(*transitions(100), updates=30)
    with torch.autocast("cpu"):
        cast = fit_dynamics(*transitions(100), updates=30)
    assert cast.held_out_error.equal(plain.held_out_error)


def test_a_model_is_saved_alone(model, tmp_path):
    save_policy(model, tmp_path / "policy.pt")
    x, u, _ = transitions(5)
    loaded = load_policy(tmp_path / "policy.pt")
    assert loaded(x, u).equal(model(x, u))
    assert loaded.cost(x, u).equal(model.cost(x, u))
