import copy
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tsallis_torch import MPC, load_policy, optimal_covariance, save_policy, solve_horizon, solve_trajectory

SAMPLE = Path(__file__).parents[1] / "samples" / "policy-v4.pt"
A = torch.tensor([[1.1, 0.2], [0.0, 0.9]], dtype=torch.float64)
B = torch.tensor([[0.5, 0.0], [0.3, 1.0]], dtype=torch.float64)


def linear(x, u):
    return x @ A.T.to(x) + u @ B.T.to(x)


def squares(x, u):
    return x.square().sum(-1) + 0.5 * u.square().sum(-1)


def pendulum(x, u):
    speed = x[..., 1] + 0.1 * (15 * x[..., 0].sin() + 3 * u[..., 0])
    return torch.stack([x[..., 0] + 0.1 * speed, speed], -1)


def upright(x, u):
    return 4 * (1 - x[..., 0].cos()) + 0.1 * x[..., 1] ** 2 + 0.01 * u[..., 0] ** 2


def run(mpc, x, count):
    state, actions = None, []
    for _ in range(count):
        u, state = mpc(x, state)
        actions.append(u)
        x = mpc.dynamics(x, u)
    return x, torch.stack(actions)


def test_with_no_limits_every_action_is_the_riccati_recursions():
    mpc, state = MPC(linear, squares, steps=6, limits=None).eval(), None
    K = solve_horizon(A, B, 1.0, 0.5, steps=6, final_cost=0.0).K[0]
    for x in np.random.default_rng(0).normal(size=(3, 4, 5, 2)):  # Never where the last plan led.
        u, state = mpc(x, state)
        np.testing.assert_allclose(u, -x @ K.T.numpy(), atol=1e-9)


def test_with_limits_it_finds_the_best_action():
    x = torch.tensor([[3.0, -1.0], [-0.2, 2.0], [0.1, 0.1]], dtype=torch.float64)
    arguments = {
        "steps": 8,
        "limits": ([-0.6, -1], [0.3, math.inf]),
        "final_cost": lambda x: 3 * x[..., 0] ** 2,
    }
    best = solve_trajectory(linear, squares, x, **arguments)
    torch.testing.assert_close(MPC(linear, squares, **arguments).eval()(x)[0], best.u[:, 0])


def test_sampling_swings_up_a_pendulum_that_is_too_weak_to_lift_itself():
    hanging = torch.tensor([[math.pi, 0.0], [2.5, 0.5]])
    x, _ = run(MPC(pendulum, upright, steps=12, limits=(-2, 2)).eval(), hanging, 60)
    assert upright(x, torch.zeros(1)).max() < 1e-4


def test_eval_mode_repeats_whatever_the_global_state_the_batch_or_the_callers_mode():
    mpc = MPC(pendulum, upright, steps=8, limits=(-2, 2)).eval()
    x = torch.tensor([[3.0, 0.0], [1.0, -1.0]], dtype=torch.float64)
    before = torch.get_rng_state()
    actions = run(mpc, x, 3)[1]
    assert torch.get_rng_state().equal(before)
    torch.rand(1)
    with torch.inference_mode():
        assert run(copy.deepcopy(mpc), x, 3)[1].equal(actions)
    torch.testing.assert_close(run(mpc, x[0], 3)[1], actions[:, 0])


def test_a_zeroed_row_of_the_state_starts_afresh():
    mpc = MPC(pendulum, upright, steps=8, limits=(-2, 2)).eval()
    x = torch.tensor([[3.0, 0.0], [0.1, 0.0]], dtype=torch.float64)
    state = mpc(x.flip(0))[1]
    state[1] = 0
    torch.testing.assert_close(mpc(x, state)[0][1], mpc(x[1])[0], atol=1e-4, rtol=0)


@pytest.mark.parametrize("q", [0.5, 1.0])
def test_train_mode_explores_with_the_optimal_covariance(q):
    torch.manual_seed(0)
    mpc = MPC(linear, squares, steps=2, limits=None, q=q, tau=0.3)
    u = mpc(torch.zeros(1500, 2, dtype=torch.float64))[0]
    expected = optimal_covariance(0.5 * torch.eye(2) + B.T @ B, q=q, tau=0.3)
    torch.testing.assert_close(u.T.cov(), expected, atol=0.1 * expected.max(), rtol=0)


def test_auto_explores_by_a_twentieth_of_the_range():
    torch.manual_seed(0)
    u = MPC(torch.add, squares, steps=2, limits=(-30, 10))(torch.zeros(1500, 1))[0]
    assert u.std().item() == pytest.approx(2, rel=0.06)


@settings(max_examples=12)
@given(
    st.floats(-2, 2), st.sampled_from([0, 1e-3, 1, math.inf]), st.sampled_from(["auto", 50.0]), st.booleans()
)
def test_no_action_leaves_the_limits(low, width, tau, idle):
    def cost(x, u):
        return x.sum(-1) * 0 if idle else squares(x, u)

    mpc = MPC(linear, cost, steps=3, limits=([low, -1], [low + width, 1]), q=1.2, tau=tau)
    actions = run(mpc, torch.tensor([[30.0, -5.0], [0.0, 0.0]], dtype=torch.float64), 2)[1]
    assert ((mpc.low <= actions) & (actions <= mpc.high) & actions.isfinite()).all()


def test_a_modules_parameters_belong_to_the_mpc_and_set_its_dtype():
    class Plant(torch.nn.Linear):
        def forward(self, x, u):
            return x + super().forward(u)

    torch.manual_seed(0)
    mpc, other = (MPC(Plant(1, 1), squares, steps=3, limits=(-end, end)).eval() for end in (1, 2))
    other.load_state_dict(mpc.state_dict())
    u = mpc(np.array([4.0]))[0]
    assert (u.dtype, u.requires_grad, mpc.dynamics.weight.grad) == (torch.float32, False, None)
    torch.testing.assert_close(other.double()([4.0])[0], u.double())


@pytest.mark.parametrize(
    ("change", "call", "message"),
    [
        ({"dynamics": lambda x, u: x * math.nan}, {}, "dynamics is not finite"),
        ({"cost": lambda x, u: x.sum()}, {}, "cost returned shape"),
        ({"limits": (1, -1)}, {}, "low below high"),
        ({"q": 2.0}, {}, "q=2"),
        ({"tau": 0}, {}, "tau=0"),
        ({"weights_q": 2}, {}, "weights_q=2"),
        ({"seed": -1}, {}, "seed=-1"),
        ({}, {"x": [0.0, math.nan]}, r"x\[1\] is nan"),
        ({}, {"state": torch.zeros(2, 4, 5)}, "state has shape"),
    ],
)
def test_bad_input_is_named(change, call, message):
    arguments = {"dynamics": pendulum, "cost": upright, "steps": 3, "limits": (-2, 2)} | change
    with pytest.raises(ValueError, match=message):
        MPC(**arguments)(**{"x": [1.0, 0.0]} | call)


def test_the_version_4_sample_still_opens_and_is_saved_again_exactly(tmp_path):
    """It was fitted to x+ = x + u with the reward -(x + u)^2, so the best action is -x."""
    mpc, x = load_policy(SAMPLE), [[0.5], [-0.2], [2.0]]
    assert mpc(x)[0][:, 0].tolist() == pytest.approx([-0.5, 0.2, -1], abs=0.05)
    save_policy(mpc, tmp_path / "policy.pt")
    assert torch.load(tmp_path / "policy.pt", weights_only=True)["format_version"] == 4
    assert load_policy(tmp_path / "policy.pt")(x)[1].equal(mpc(x)[1])


@pytest.mark.parametrize(
    "damage",
    [
        lambda stored: stored["model"].pop("safe"),
        lambda stored: stored["model"]["motion.skip"].fill_(math.nan),
        lambda stored: stored["model"].update(centre=torch.zeros(7)),
        lambda stored: stored["model"].update(precision=torch.zeros(2, dtype=torch.int64)),
        lambda stored: stored.update(steps=0),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, damage):
    stored = torch.load(SAMPLE, weights_only=True)
    damage(stored)
    torch.save(stored, tmp_path / "policy.pt")
    with pytest.raises(ValueError, match="damaged policy file"):
        load_policy(tmp_path / "policy.pt")


def test_functions_are_not_saved(tmp_path):
    with pytest.raises(ValueError, match="holds no code"):
        save_policy(MPC(load_policy(SAMPLE).dynamics, squares, steps=2, limits=None), tmp_path / "policy.pt")
