import copy
import math
import pickle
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
        ({"steps": 10**8}, {}, "steps=100000000 is too large"),
        ({"iterations": 10**8}, {}, "iterations=100000000 is too large"),
        ({"state_limits": (1, 0)}, {}, "state_limits run from"),
        ({"cost": lambda x, u: upright(x.detach(), u)}, {}, "cost gives no gradient"),
        ({"cost": lambda x, u: upright(x, u - u.roll(1, -2))}, {}, "depends on other steps"),
        ({}, {"reference": 1.0}, "cost failed.*argument"),
        ({}, {"reference": math.nan}, "reference.* is nan"),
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
    model = load_policy(SAMPLE).dynamics
    for cost, constraints in ((squares, None), (model.cost, torch.add)):
        with pytest.raises(ValueError, match="holds no code"):
            save_policy(
                MPC(model, cost, steps=2, limits=None, constraints=constraints), tmp_path / "policy.pt"
            )


def test_the_version_7_sample_keeps_its_limits(tmp_path):
    """It is the model of version 4, with x at least 0.2, moves of at most 0.3, and a move cost of 0.01."""
    mpc = load_policy(SAMPLE.with_name("policy-v7.pt"))
    assert mpc([[0.4], [0.9]], applied=0)[0][:, 0].tolist() == pytest.approx([-0.2, -0.3], abs=0.02)
    save_policy(mpc, tmp_path / "policy.pt")
    assert torch.load(tmp_path / "policy.pt", weights_only=True)["format_version"] == 7
    torch.testing.assert_close(load_policy(tmp_path / "policy.pt").state_dict(), mpc.state_dict())


def test_a_released_pickle_with_its_state_and_its_state_dict_still_controls():
    """It holds the MPC of version 4, that MPC's state_dict, and its state after a call from 0.5."""
    mpc, tensors, state = pickle.loads(SAMPLE.with_name("mpc-0.3.pickle").read_bytes())
    mpc.load_state_dict(tensors)
    assert mpc([-0.2], state)[0].item() == pytest.approx(0.2, abs=0.05)


def heater(x, u):
    core, wall = x.unbind(-1)
    return torch.stack([core + 0.2 * (wall - core), wall + 0.2 * (u[..., 0] - wall * wall.abs())], -1)


def tracking(x, u, reference):
    return (x[..., 0] - reference[:, None]) ** 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_it_follows_a_reference_within_hard_limits_despite_knocks(dtype):
    limits = {"limits": (-4, 4), "state_limits": (None, [math.inf, 1.2]), "rate_limits": 1.5}
    mpc = MPC(
        heater, tracking, steps=10, final_cost=lambda x, r: (x[..., 0] - r) ** 2, move_cost=0.01, **limits
    )
    x, u, state, cores = torch.zeros(2, 2, dtype=dtype), torch.zeros(2, 1, dtype=dtype), None, []
    for t in range(50):
        last = u
        reference = torch.tensor([1.0, 2.0]) if t < 25 else torch.tensor([0.5, -0.5])
        u, state = mpc.eval()(x, state, applied=last if t == 0 else None, reference=reference)
        x = heater(x, u)
        assert (u - last).abs().max() <= 1.5 + 1e-6
        assert x[:, 1].max() <= 1.2 + 1e-5
        x = x + 0.15 * (t == 8)
        cores.append(x[:, 0].tolist())
    assert [*cores[24], *cores[-1]] == pytest.approx([1, 1.2, 0.5, -0.5], abs=0.02)


def test_under_state_limits_each_action_is_the_best_one():
    arguments = {"steps": 6, "limits": (-1, [1, 1]), "state_limits": ([-9, -0.1], 9), "move_cost": [0.3, 0.1]}
    mpc, state = MPC(linear, squares, **arguments).eval(), None
    rng = np.random.default_rng(0)
    for x, applied in zip(rng.uniform(0, 2, (4, 3, 2)), rng.uniform(-1, 1, (4, 3, 2)), strict=True):
        u, state = mpc(x, state, applied=applied)
        best = solve_trajectory(linear, squares, x, applied=applied, **arguments)
        torch.testing.assert_close(u, best.u[:, 0])


def test_beyond_a_limit_it_returns_as_fast_as_it_can():
    mpc = MPC(torch.add, lambda x, u: squares(x - 9, u), steps=5, limits=(-1, 1), state_limits=(0, 1)).eval()
    actions = run(mpc, torch.tensor([3.5], dtype=torch.float64), 4)[1]
    assert actions[:, 0].tolist() == pytest.approx([-1, -1, -0.5, 0], abs=1e-6)


def test_it_tells_how_far_each_plan_passes_a_limit():
    limits = {"limits": (-1, 1), "state_limits": (0, 9), "constraints": lambda x, u: x - 1}
    mpc, state = MPC(torch.add, lambda x, u: squares(x - 9, u), steps=4, **limits).eval(), None
    x, violations = torch.tensor([[3.5], [0.5], [-1.25]], dtype=torch.float64), []
    for _ in range(3):
        u, state = mpc(x, state)
        x = x + u
        violations.append(mpc.violation(state))
    np.testing.assert_allclose(violations, [[1.5, 0, 0.25], [0.5, 0, 0], [0, 0, 0]], atol=1e-6)


def test_exploring_obeys_the_rate_limits():
    torch.manual_seed(0)
    mpc = MPC(torch.add, squares, steps=2, limits=(-9, 9), rate_limits=0.1)
    moves = run(mpc, torch.zeros(20, 1), 4)[1].diff(dim=0).abs()
    assert moves.max().item() == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_wrapped_model_keeps_its_uncertainty(dtype):
    model = load_policy(SAMPLE).dynamics.to(dtype)
    with torch.no_grad():
        model.dynamics.skip[:, 1] += torch.tensor(
            [[2.0], [0.0], [-2.0]]
        )  # Only the members' mean is as it was.

    class Wrapper(torch.nn.Module):
        def forward(self, x, u):
            return model(x, u)

    def curvature(dynamics):
        return (
            MPC(dynamics, squares, steps=3, limits=(-1, 1)).plan(torch.tensor([0.5], dtype=dtype))[1].item()
        )

    for wrapped in (Wrapper(), torch.compile(model, backend="eager"), lambda x, u: model(x, u)):
        assert curvature(wrapped) == pytest.approx(curvature(model), rel=1e-4)
    assert curvature(model) > 1.5 * curvature(torch.add)


@pytest.mark.parametrize("count", [1, 2, 3, 33])
def test_a_networks_rounding_passes_the_checks_of_the_functions(count):
    model = load_policy(SAMPLE).dynamics
    mpc = MPC(lambda x, u: model(x, u), lambda x, u: model.cost(x, u), steps=3, limits=(-1, 1)).eval()
    assert mpc(torch.ones(count, 1))[0][:, 0].tolist() == pytest.approx([-1] * count, abs=0.1)


def test_a_remembered_plan_outside_the_dynamics_domain_is_replaced():
    mpc = MPC(lambda x, u: x.sqrt() + u, lambda x, u: squares(x - 2, u), steps=3, limits=(0, 1)).eval()
    u, state = mpc([1.0])
    state[1:, 0] = -1
    assert mpc([1.0], state)[0].item() == pytest.approx(u.item(), abs=0.02)
