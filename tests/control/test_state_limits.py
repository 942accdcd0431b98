import math
import pickle

import daqp
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog, minimize
from torch.autograd import forward_ad, functional

from tsallis_torch import solve_trajectory

INF = math.inf


def tensor(value, **options):
    return torch.tensor(value, dtype=torch.float64, **options)


def squares(x, u):
    return x.square().sum(-1) + u.square().sum(-1)


def cart(x, u, drag=0.0):
    position, speed = x.unbind(-1)
    return torch.stack([position + 0.2 * speed, speed + 0.2 * (u[..., 0] - drag * speed**3)], -1)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.integers(1, 7), st.integers(1, 3), st.integers(1, 25), st.booleans())
def test_every_kind_of_limit_agrees_with_a_dense_qp(seed, m, n, steps, moves):
    rng = np.random.default_rng(seed)
    A, B, row = rng.normal(size=(m, m)), rng.normal(size=(m, n)), rng.normal(size=m + n)
    A *= 1.05 / abs(np.linalg.eigvals(A)).max()
    start, target, applied = rng.normal(size=m), 3 * rng.normal(size=m), rng.uniform(-0.2, 0.2, n)
    # States and moves as affine maps of all the actions, with a constant in the last column.
    U = np.eye(steps * n, steps * n + 1).reshape(steps, n, -1)
    X = [np.c_[np.zeros((m, steps * n)), start]]
    for action in U:
        X.append(A @ X[-1] + B @ action)
    X, constant = np.array(X), np.eye(steps * n + 1)[-1]
    D = np.diff(U, axis=0, prepend=[np.outer(applied, constant)])
    G = row @ np.concatenate([X[1:], U], 1)
    # Some actions meet the limits, since these are drawn around their path.
    known = np.r_[rng.uniform(-0.2, 0.2, steps * n), 1]
    low, high, most = (X[1:] @ known).min(0) - 0.1, (X[1:] @ known).max(0) + 0.1, (G @ known).max() + 0.1
    residuals = [X[:-1] - np.outer(target, constant), 0.3 * U, 0.5 * D * moves]
    rate = 0.5 if moves else 1e9
    bounded = [(U, -1, 1), (X[1:], low, high), (G[:, None], -1e9, most), (D, -rate, rate)]
    R = np.concatenate([part.reshape(-1, len(known)) for part in residuals])
    C = np.concatenate([part.reshape(-1, len(known)) for part, *_ in bounded])
    lower, upper = (
        np.concatenate([np.broadcast_to(kind[end], kind[0].shape[:2]).ravel() for kind in bounded]) - C[:, -1]
        for end in (1, 2)
    )
    H = R.T @ R
    expected, _, status, _ = daqp.solve(
        H[:-1, :-1].copy(), H[-1, :-1].copy(), C[:, :-1].copy(), upper, lower, primal_tol=1e-11
    )

    A, B, row, target = map(torch.from_numpy, (A, B, row, target))
    best = solve_trajectory(
        lambda x, u: x @ A.T + u @ B.T,
        lambda x, u: squares(x - target, 0.3 * u),
        start,
        steps=steps,
        limits=(-np.ones(n), 1),
        state_limits=(low, high),
        constraints=lambda x, u: torch.cat([x, u], -1) @ row[:, None] - most,
        **({"move_cost": 0.25, "rate_limits": rate, "applied": applied} if moves else {}),
    )
    assert status == 1
    assert best.converged
    assert best.violation < 1e-8
    np.testing.assert_allclose(best.u.ravel(), expected, atol=1e-6, rtol=0)
    assert best.cost.item() == pytest.approx(np.square(R @ np.r_[expected, 1]).sum())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_slsqp_cannot_improve_a_path_round_an_obstacle(dtype):
    def car(x, u):
        return x + 0.3 * torch.stack(
            [u[..., 0] * x[..., 2].cos(), u[..., 0] * x[..., 2].sin(), u[..., 1]], -1
        )

    def cost(x, u):
        return (x[..., 0] - 3) ** 2 + x[..., 1] ** 2 + 0.1 * u.square().sum(-1)

    def obstacle(x, u):
        return 0.36 - (x[..., :1] - 1.5) ** 2 - x[..., 1:2] ** 2

    def path(actions):
        u, states = torch.from_numpy(actions).view(8, 2), [start.double()]
        for action in u:
            states.append(car(states[-1], action))
        return torch.stack(states), u

    start = torch.tensor([0.0, 0.1, 0.0], dtype=dtype)
    best = solve_trajectory(car, cost, start, steps=8, limits=([-2, -2], 2), constraints=obstacle)
    polished = minimize(
        lambda a: cost(path(a)[0][:-1], path(a)[1]).sum().item(),
        best.u.double().ravel().numpy(),
        bounds=[(-2, 2)] * 16,
        constraints={"type": "ineq", "fun": lambda a: -obstacle(path(a)[0][1:], None).ravel().numpy()},
        tol=1e-12,
    )
    assert best.converged
    assert abs(obstacle(best.x, None).max()) < 1e-5
    assert best.cost.item() == pytest.approx(polished.fun, rel=1e-5)


def test_a_battery_trades_as_a_linear_program_does():
    prices = np.sin(np.arange(150) / 3)
    best = solve_trajectory(
        torch.add,
        lambda x, u: u[..., 0] * tensor(prices),
        [1.0],
        steps=150,
        limits=(-1, 1),
        state_limits=(0, 3),
    )
    charge = np.tri(150)
    program = linprog(prices, np.r_[charge, -charge], np.repeat([2.0, 1.0], 150), bounds=(-1, 1))
    assert best.converged
    assert best.cost.item() == pytest.approx(program.fun, abs=1e-7)


def test_more_active_limits_than_fit_in_memory_are_refused(monkeypatch):
    def solve(top):
        return solve_trajectory(
            torch.add, lambda x, u: squares(x - 1, u), [0.0], steps=40, state_limits=(0, top)
        )

    monkeypatch.setattr("tsallis_torch.control.trajectory.qp._MOST_NUMBERS", 10 * 41 * 2)  # Ten limits.
    assert solve(np.r_[0.5, 0.5, [9] * 38][:, None]).x[1:3, 0].tolist() == pytest.approx([0.5, 0.5])
    with pytest.raises(ValueError, match=r"More than 10 limits bind .* take fewer steps"):
        solve(0.5)


def test_an_economic_cost_converges():
    def reactor(x, u):
        (a, b), flow = x.unbind(-1), u[..., 0]
        return x + 0.1 * torch.stack([flow * (1 - a) - 2 * a * a, 2 * a * a - flow * b], -1)

    best = solve_trajectory(
        reactor, lambda x, u: u[..., 0] * (0.2 - x[..., 1]), [0.5, 0.1], steps=30, limits=(0, 4)
    )
    assert best.converged
    assert best.cost < -9.06  # Where L-BFGS-B ends.


def test_an_unstable_state_that_costs_nothing_is_kept_within_its_limits():
    best = solve_trajectory(
        lambda x, u: 1.2 * x + u, lambda x, u: u[..., 0] ** 2, [1.0], steps=200, state_limits=(-2, 2)
    )
    assert best.converged
    assert best.cost.item() == pytest.approx(1.2**2 - 1)  # The least energy that stabilises it.


def test_a_first_guess_that_overflows_is_no_obstacle():
    best = solve_trajectory(lambda x, u: x + x**3 + u, squares, [1.0], steps=20)
    assert best.converged
    assert best.x[-2].abs() < 1e-6


def test_gradients_and_gains_hold_with_every_kind_of_limit_active():
    def solve(start, drag, top, radius, weight, rate, applied):
        return solve_trajectory(
            lambda x, u: cart(x, u, drag),
            lambda x, u: squares(x[..., :1] - 2, 0.1 * u),
            start,
            steps=7,
            state_limits=(None, torch.stack([top + INF, top])),
            constraints=lambda x, u: (x[..., :1] + 1) ** 2 + u**2 / 20 - radius,
            move_cost=weight,
            rate_limits=rate,
            applied=applied,
        )

    inputs = [tensor(value, requires_grad=True) for value in ([0.0, 0.1], 0.3, 0.8, 3.2, 0.02, 1.5, [0.2])]
    best = solve(*inputs)
    assert best.converged
    slopes = torch.autograd.grad(best.cost, inputs, retain_graph=True)
    assert all(slope.abs().min() > 1e-3 for slope in slopes)  # So each limit is active.
    assert torch.autograd.gradcheck(lambda *inputs: solve(*inputs)[:2], inputs, fast_mode=True)
    later = best.x[1].detach().requires_grad_()
    rest = solve_trajectory(cart, squares, later, steps=5, state_limits=(None, [None, 0.0]), limits=(-9, 9))
    torch.testing.assert_close(torch.autograd.grad(rest.u[0, 0], later)[0], -rest.K[0, 0], atol=1e-6, rtol=0)


def test_limits_that_cannot_be_met_are_passed_least_and_spoil_no_other_problem():
    best = solve_trajectory(
        torch.add,
        lambda x, u: squares(x - 9, u),
        [[4.5], [0.5]],
        steps=6,
        limits=(-1, 1),
        state_limits=(None, 1),
    )
    assert best.converged.tolist() == [False, True]
    assert best.violation.tolist() == pytest.approx([2.5, 0], abs=1e-6)
    np.testing.assert_allclose(best.x[:, 1:, 0], [[3.5, 2.5, 1.5, 1, 1, 1], [1] * 6], atol=1e-6)


def test_a_curved_constraint_that_cannot_be_met_is_passed_least():
    best = solve_trajectory(
        torch.add,
        lambda x, u: squares(x - 1, u),
        [0.3],
        steps=3,
        limits=(-1, 1),
        constraints=lambda x, u: x * x + 1,
    )
    assert not best.converged
    assert best.violation.item() == pytest.approx(1)


def test_the_limits_win_over_the_rate_limits():
    best = solve_trajectory(torch.add, squares, [5.0], steps=3, limits=(-1, 1), rate_limits=0.5, applied=3)
    assert best.u[:2, 0].tolist() == pytest.approx([1, 0.5], abs=1e-6)
    assert best.violation.item() == pytest.approx(1.5, abs=1e-6)


def test_without_applied_the_first_move_is_free():
    best = solve_trajectory(
        torch.add, lambda x, u: (u[..., 0] - 7) ** 2, [0.0], steps=3, move_cost=9, rate_limits=1
    )
    assert best.u[:, 0].tolist() == pytest.approx([7] * 3)


def test_a_solution_unpacks_as_five_fields_and_keeps_its_violation():
    best = solve_trajectory(torch.add, squares, [3.0], steps=1, limits=(-1, 1), state_limits=(0, 1))
    assert len(best) == 5
    for same in (pickle.loads(pickle.dumps(best)), best._replace(K=None)):
        assert same.violation.item() == pytest.approx(1)


def two_steps(x):
    return solve_trajectory(torch.add, squares, x, steps=2)


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # Forward mode loads it.
def test_every_mode_of_autograd_is_right_or_refuses():
    one = tensor([1.0])
    assert functional.jvp(lambda x: two_steps(x).u[0], one, one)[1].item() == pytest.approx(-0.5)
    with forward_ad.dual_level():
        best = two_steps(forward_ad.make_dual(one, one))
        tangents = [forward_ad.unpack_dual(part).tangent.item() for part in (best.u[0], best.cost)]
    assert tangents == pytest.approx([-0.5, 3])
    for field in ("cost", "u"):
        with pytest.raises(RuntimeError, match="first derivatives only"):
            functional.hessian(lambda x, field=field: getattr(two_steps(x), field).sum(), one)
    with pytest.raises(RuntimeError, match=r"inside torch\.func"):
        torch.func.grad(lambda x: two_steps(x).cost)(one)


def table(value):
    return torch.as_tensor(np.interp(value.detach().numpy(), [-9, 0, 9], [2, 0.5, 3]), dtype=value.dtype)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cost": lambda x, u: table(x[..., 0])}, "cost gives no gradient"),
        ({"cost": lambda x, u: squares(x, u) + table(x[..., 0])}, "cost gives no gradient"),
        ({"dynamics": lambda x, u: cart(x, u) + 0.1 * table(x)}, "dynamics gives no gradient"),
        ({"final_cost": lambda x: table(x[..., 0])}, "final_cost gives no gradient"),
        ({"constraints": lambda x, u: table(x) - 2}, "constraints gives no gradient"),
        (
            {"cost": lambda x, u: squares(x, u.diff(dim=-2, prepend=u[..., :1, :]))},
            "cost .* other steps.*move_cost",
        ),
        ({"cost": lambda x, u: squares(x - x[..., -1:, :], u)}, "cost .* other steps"),
        ({"constraints": lambda x, u: u.cumsum(-2) - 1}, "constraints .* other steps"),
        ({"constraints": lambda x, u: x[..., 0]}, r"constraints returned shape .* not \(\d, 4, k\)"),
        ({"constraints": lambda x, u: x * math.nan}, "constraints is not finite"),
        ({"state_limits": ([0, 1], [1, 0])}, "state_limits run from"),
        ({"state_limits": ([0, 0, 0], 1)}, "state_limits has shape"),
        ({"move_cost": -1}, "move_cost=-1"),
        ({"rate_limits": (-1, 1)}, r"rate_limits=\[-1"),
        ({"applied": [math.nan]}, r"applied\[0\] is nan"),
        ({"applied": [0, 0], "limits": ([-1], [1])}, "applied has shape"),
        ({"steps": 10**8}, "steps=100000000 is too large"),
    ],
)
def test_what_would_give_a_wrong_path_is_refused(change, message, dtype):
    arguments = {"dynamics": cart, "cost": squares, "x": torch.tensor([1.0, 0.0], dtype=dtype), "steps": 4}
    with pytest.raises(ValueError, match=message):
        solve_trajectory(**arguments | change)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_neither_units_nor_kinks_pass_for_a_missing_gradient(unit, dtype):
    def solve(unit):
        def dynamics(x, u):
            x, u = x / unit, u / unit
            return unit * (x + 0.3 * (x.sin() + u.clamp(-2, 2) + 0.2 * (x - 0.2).relu()))

        starts = unit * torch.linspace(-1, 1, 9, dtype=dtype)[:, None]
        limits = -unit, unit
        return solve_trajectory(
            dynamics, lambda x, u: squares(x / unit, u / unit), starts, steps=6, limits=limits
        )

    torch.testing.assert_close(solve(unit).cost, solve(1.0).cost, rtol=1e-4, atol=1e-6)


def test_a_stiff_plant_converges_from_starts_whose_first_steps_stray():
    def rates(x, u):
        (cells, food), dilution = x.unbind(-1), u[..., 0]
        growth = 0.5 * food / (0.3 + food + food * food / 2) * cells
        return torch.stack([growth - dilution * cells, dilution * (6 - food) - 2 * growth], -1)

    def chemostat(x, u):
        for _ in range(2):
            x = x + 0.25 * rates(x + 0.125 * rates(x, u), u)
        return x

    starts = tensor([0.5, 0.4]) + tensor([0.1, 0.2]) * torch.from_numpy(
        np.random.default_rng(0).uniform(-1, 1, (16, 2))
    )
    limits = {"limits": (0, 0.5), "state_limits": (0, [INF, 2]), "move_cost": 2, "applied": 0.05}
    assert solve_trajectory(chemostat, lambda x, u: -x[..., 0], starts, steps=20, **limits).converged.all()
