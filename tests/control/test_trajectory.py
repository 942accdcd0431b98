import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, minimize

from tsallis_torch import TsallisWarning, solve_horizon, solve_trajectory

DOUBLE = {"dtype": torch.float64}


def linear_problem(seed, m, n, radius=1.05):
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(m, m)), rng.normal(size=(m, n))
    A *= radius / abs(np.linalg.eigvals(A)).max()
    root = rng.normal(size=(m + n, m + n)) + 2 * np.eye(m + n)
    return tuple(map(torch.from_numpy, (A, B, root, 3 * rng.normal(size=m))))


def functions(A, B, root):
    return lambda x, u: x @ A.T + u @ B.T, lambda x, u: (torch.cat([x, u], -1) @ root.T).square().sum(-1)


def dense_qp(A, B, root, start, steps, low, high):
    """The whole problem as bounded least squares in the actions, by SciPy."""
    A, B, root = A.numpy(), B.numpy(), root.numpy()
    m, n = B.shape
    state, rows = np.c_[np.zeros((m, steps * n)), start.numpy()], []
    for t in range(steps):
        action = np.eye(n, steps * n + 1, t * n)
        rows.append(root @ np.r_[state, action])
        state = A @ state + B @ action
    rows = np.concatenate(rows)
    bounds = np.tile(low, steps), np.tile(high, steps)
    return lsq_linear(rows[:, :-1], -rows[:, -1], bounds, "bvls", tol=1e-15, max_iter=2000).x.reshape(
        steps, n
    )


def pendulum(x, u, gravity=10.0):
    speed = x[..., 1] + 0.1 * (gravity * x[..., 0].sin() + u[..., 0])
    return torch.stack([x[..., 0] + 0.1 * speed, speed], -1)


def upright(x, u, weight=0.05):
    return 1 - x[..., 0].cos() + 0.1 * x[..., 1] ** 2 + weight * u[..., 0] ** 2


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(1, 4), st.integers(1, 20))
def test_limits_agree_with_a_dense_qp(seed, m, n, steps):
    A, B, root, start = linear_problem(seed, m, n)
    low, high = np.array([-0.3, -np.inf, 0.1, -1])[:n], np.array([0.5, 0.2, np.inf, 1])[:n]
    best = solve_trajectory(*functions(A, B, root), start, steps=steps, limits=(low, high))
    assert best.converged
    np.testing.assert_allclose(best.u, dense_qp(A, B, root, start, steps, low, high), atol=1e-7, rtol=0)


@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_without_limits_it_is_solve_horizon(batch):
    A, B, _, _ = linear_problem(0, 3, 2)
    generator = torch.Generator().manual_seed(0)
    start, reference = (
        torch.randn(*batch, *shape, generator=generator, **DOUBLE) for shape in [(3,), (9, 3)]
    )
    best = solve_trajectory(
        lambda x, u: x @ A.T + u @ B.T,
        lambda x, u: (x - reference[..., :-1, :]).square().sum(-1) + 0.5 * u.square().sum(-1),
        start,
        steps=8,
        final_cost=lambda x: 4 * (x - reference[..., -1, :]).square().sum(-1),
    )
    K, k, _ = solve_horizon(A, B, 1.0, 0.5, steps=8, final_cost=4.0, reference=reference)
    assert best.converged.shape == best.cost.shape == batch
    assert best.converged.all()
    torch.testing.assert_close(best.K, K, atol=1e-10, rtol=0)
    torch.testing.assert_close(best.u, k - (K @ best.x[..., :-1, :, None])[..., 0], atol=1e-10, rtol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_scipy_cannot_improve_a_swing(dtype):
    starts = torch.tensor([[2.5, 0.0], [0.3, 0.0], [0.0, 0.0]], dtype=dtype)
    best = solve_trajectory(pendulum, upright, starts, steps=15, limits=(-4, 4))
    assert best.converged.all()
    assert best.u.dtype == best.K.dtype == dtype
    assert best.u.abs().max() == 4

    def total(actions):
        u = torch.tensor(actions, requires_grad=True)
        x, cost = starts[0].double(), 0
        for action in u[:, None]:
            cost, x = cost + upright(x, action), pendulum(x, action)
        return cost.item(), torch.autograd.grad(cost, u)[0].numpy()

    polished = minimize(total, best.u[0, :, 0].double().numpy(), jac=True, bounds=[(-4, 4)] * 15, tol=1e-14)
    assert best.cost[0].item() == pytest.approx(polished.fun, rel=100 * torch.finfo(dtype).eps)


def test_gradients_agree_with_differences_under_curvature_and_active_limits():
    def solve(start, gravity, weight, high):
        best = solve_trajectory(
            lambda x, u: pendulum(x, u, gravity),
            lambda x, u: upright(x, u, weight),
            start,
            steps=6,
            limits=(-8.0, high),
            final_cost=lambda x: weight * x.pow(4).sum(-1),
        )
        assert best.converged.all()
        assert 0 < (best.u == high).sum() < 6
        return best.x, best.u, best.cost

    values = [[-0.5, 0.2], [0.9, -1.0]], [10.0, 7.0], 0.05, 2.5
    inputs = [torch.tensor(value, requires_grad=True, **DOUBLE) for value in values]
    assert torch.autograd.gradcheck(solve, inputs, atol=1e-6, rtol=1e-5)


def test_the_gain_is_the_derivative_of_the_best_action():
    start = torch.tensor([0.8, -0.5], requires_grad=True, **DOUBLE)
    best = solve_trajectory(pendulum, upright, start, steps=8)
    torch.testing.assert_close(torch.autograd.grad(best.u[0, 0], start)[0], -best.K[0, 0])


def test_a_modules_parameters_get_gradients_and_solving_leaves_none():
    torch.manual_seed(0)
    net = torch.nn.Sequential(torch.nn.Linear(4, 8), torch.nn.Tanh(), torch.nn.Linear(8, 2)).double()

    def loss():
        best = solve_trajectory(
            lambda x, u: x + net(torch.cat([x, u], -1)),
            lambda x, u: x.square().sum(-1) + 0.1 * u.square().sum(-1),
            [1.0, -1.0],
            steps=4,
            limits=(-1, 1),
        )
        return best.u.square().sum() + best.x.sum()

    value = loss()
    assert net[0].weight.grad is None
    value.backward()
    direction, ends = torch.randn_like(net[0].weight), []
    for step in (1e-6, -2e-6):
        net[0].weight.data += step * direction
        ends.append(loss().item())
    assert (net[0].weight.grad * direction).sum().item() == pytest.approx(
        (ends[0] - ends[1]) / 2e-6, rel=1e-5
    )


@pytest.mark.parametrize("weight", [0.05, 1e-6])
def test_neither_an_offset_nor_a_check_of_the_actions_in_the_cost_changes_the_path(weight):
    def shifted(x, u):
        return upright(x, u, weight) + 1e5

    def checked(x, u):
        if (u < -4).any():
            raise ValueError("u is too low")
        return upright(x, u, weight)

    plain, *others = (
        solve_trajectory(pendulum, cost, [0.6, 0.0], steps=8, limits=(-4, 40))
        for cost in (lambda x, u: upright(x, u, weight), shifted, checked)
    )
    assert plain.u.min() == -4
    for other in others:
        assert other.converged
        torch.testing.assert_close(other.x[:-1], plain.x[:-1], atol=1e-6, rtol=0)


def test_it_leaves_a_maximum():
    def wells(x, u):
        return (x[..., 0] ** 2 - 1) ** 2 + 0.1 * u[..., 0] ** 2

    best = solve_trajectory(torch.add, wells, [0.0], steps=6)
    assert best.converged
    assert best.x[-1].abs().item() == pytest.approx(1, abs=1e-3)


def test_a_problem_with_no_minimum_spoils_no_other():
    curvature = torch.tensor([[1.0], [-1.0]], requires_grad=True, **DOUBLE)
    best = solve_trajectory(
        torch.add, lambda x, u: x[..., 0] ** 2 + curvature * u[..., 0] ** 2, [[1.0], [1.0]], steps=2
    )
    assert best.converged.tolist() == [True, False]
    assert best.x.isfinite().all()
    best.u[0, 0, 0].backward()  # u = -1 / (1 + curvature)
    assert curvature.grad[:, 0].tolist() == pytest.approx([0.25, 0])


def test_a_large_batch_gives_the_paths_and_gradients_of_a_small_one():
    starts = torch.linspace(-0.5, 0.5, 800, **DOUBLE).view(400, 2).requires_grad_()
    large, small = (
        solve_trajectory(pendulum, upright, x, steps=10, limits=(-3, 3)) for x in (starts, starts[::100])
    )
    assert large.converged.all()
    torch.testing.assert_close(large.u[::100], small.u)
    slopes = [torch.autograd.grad(u.sum(), starts)[0] for u in (large.u[::100], small.u)]
    torch.testing.assert_close(*slopes)


@pytest.mark.parametrize("gravity", [10.0, [[10.0], [4.0]], [10.0, 7.0, 4.0]])
def test_problems_that_settle_at_different_times_keep_their_own_parameters(gravity):
    gravity = torch.tensor(gravity, **DOUBLE)
    starts = torch.tensor([[[0, 0], [2.5, 0], [0.1, 0]], [[1, 1], [0, 0], [-2, 1]]], **DOUBLE)

    def solve(x, gravity):
        return solve_trajectory(lambda x, u: pendulum(x, u, gravity), upright, x, steps=8, limits=(-4, 4)).u

    alone = list(map(solve, starts.flatten(0, 1), gravity.expand(2, 3).flatten()))
    torch.testing.assert_close(solve(starts, gravity).flatten(0, 1), torch.stack(alone))


def test_a_cost_that_falls_until_it_overflows_has_not_converged():
    best = solve_trajectory(
        lambda x, u: x + 0.1 * torch.cat([x[..., 1:], u], -1),
        lambda x, u: -(x * x).sum(-1) - (u * u).sum(-1),
        torch.ones(2, dtype=torch.float32),
        steps=5,
        actions=torch.zeros(5, 1),
    )
    assert not best.converged
    assert best.cost.isfinite()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode, lambda: torch.device("meta")])
def test_the_callers_mode_changes_nothing(mode):
    start = torch.tensor([1.0, 0.0], **DOUBLE)
    expected = solve_trajectory(pendulum, upright, start, steps=5, limits=(-3, 3))
    with mode():
        gravity = start.new_tensor(10.0)
        best = solve_trajectory(lambda x, u: pendulum(x, u, gravity), upright, start, steps=5, limits=(-3, 3))
    torch.testing.assert_close(best, expected)


def test_one_step_and_a_cost_that_is_linear_in_the_action():
    best = solve_trajectory(torch.add, lambda x, u: u[..., 0], [2.0], steps=1, limits=(-1, None))
    assert (best.u.tolist(), best.x.tolist(), bool(best.converged)) == ([[-1.0]], [[2.0], [1.0]], True)


def test_an_unclear_number_of_actions_is_warned_of():
    with pytest.warns(TsallisWarning, match="takes 1 action or 2"):
        best = solve_trajectory(torch.add, lambda x, u: x.square().sum(-1), [1.0, -2.0], steps=2)
    assert best.u.flatten().tolist() == pytest.approx([-1, 2, 0, 0])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dynamics": lambda x, u: x * math.nan}, "dynamics is not finite .* step 0"),
        ({"dynamics": lambda x, u: x.log(), "x": [[9.0, 9], [2, 2]], "steps": 5}, r"step 3 of problem \[0\]"),
        ({"dynamics": lambda x, u: x[..., :1]}, "dynamics returned shape"),
        ({"dynamics": lambda x, u: torch.stack([x[1], u[0]])}, "leading dimensions"),
        ({"dynamics": lambda x, u: x.float()}, "one dtype"),
        ({"cost": lambda x, u: x.sum()}, r"cost returned shape \(\)"),
        ({"cost": lambda x, u: 1.0}, "must return a torch tensor"),
        ({"cost": lambda x, u: 1 / u[..., 0]}, "cost is not finite"),
        ({"final_cost": lambda x: x}, "final_cost returned shape"),
        ({"x": [math.nan, 0.0]}, r"x\[0\] is nan"),
        ({"x": 1.0}, "x has shape"),
        ({"steps": 0}, "steps=0"),
        ({"dynamics": lambda x, u: (x + u).detach(), "limits": ([0], [1])}, "gives no gradient"),
        ({"cost": torch.eye(2)}, "cost failed.*not callable"),
        ({"limits": (1, -1)}, "low below high"),
        ({"limits": (math.nan, 1)}, "low below high"),
        ({"limits": 2.0}, "not a pair"),
        ({"limits": ([0, 0], [1, 1]), "actions": torch.zeros(3, 1)}, "limits that broadcast"),
        ({"actions": torch.zeros(4, 1)}, "actions has shape"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = {"dynamics": pendulum, "cost": upright, "x": [1.0, 0.0], "steps": 3} | change
    with pytest.raises(ValueError, match=message):
        solve_trajectory(**arguments)


def test_functions_that_are_linear_and_quadratic_only_at_the_first_guess():
    def dynamics(x, u):
        return x + u + (u - 0.2).relu() ** 2

    def cost(x, u):
        return ((x - 2) ** 2 + u**2 + 10 * (x - 1).relu() ** 2).sum(-1)

    def total(actions):
        x, value = torch.zeros(1, **DOUBLE), 0
        for u in torch.from_numpy(actions)[:, None]:
            value, x = value + cost(x, u).item(), dynamics(x, u)
        return value

    best = solve_trajectory(dynamics, cost, [0.0], steps=4)
    assert best.converged
    np.testing.assert_allclose(best.u[:, 0], minimize(total, np.zeros(4), tol=1e-10).x, atol=1e-5)
