import pickle

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode

import tsallis_torch
from tsallis_torch.control import (
    InfiniteCostError,
    RiccatiError,
    evaluate_gain,
    policy_iteration,
    solve_riccati,
    value_iteration,
)


def arguments(case):
    return {name: case[name] for name in ("A", "B", "Q", "R", "S", "noise", "gamma") if name in case}


def from_a_rough_gain(**problem):
    return policy_iteration(1.1 * solve_riccati(**problem).K, **problem)


@pytest.mark.parametrize("solver", [solve_riccati, value_iteration, from_a_rough_gain])
@pytest.mark.parametrize("name", ["paper_market", "general_system"])
def test_reference_values(reference, name, solver):
    case = reference[name]
    solution = solver(**arguments(case))
    for field in ("P", "K", "theta"):
        assert_allclose(getattr(solution, field), case[field], rtol=1e-8)
    assert solution.residual <= 1e-12
    assert solution.iterations > 0


def test_hard_reference_values(reference):
    for case in reference["hard_riccati"].values():
        assert_allclose(solve_riccati(**arguments(case)).P, case["P"], rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("strength", [0.05, 0.4])
@pytest.mark.parametrize(("m", "n", "channels"), [(1, 1, 1), (1, 30, 30), (2, 3, 1), (6, 3, 3), (16, 6, 2)])
@pytest.mark.parametrize("seed", range(3))
def test_noisy_solution_is_the_cost_of_its_own_stable_greedy_gain(
    random_problem, kronecker, m, n, channels, strength, seed
):
    problem = random_problem(m, n, channels, seed=seed, strength=strength)
    P, K, theta, residual, _ = solve_riccati(**problem, gamma=0.9)
    operator, W = kronecker(K, **problem)
    assert 0.9 * np.abs(np.linalg.eigvals(operator)).max() < 1
    assert_allclose(P.flatten(), np.linalg.solve(np.eye(m * m) - 0.9 * operator, W.flatten()), atol=1e-10)
    A, B, Q, R, S, noise = (value.numpy() for value in problem.values())
    expected = np.block([[Q, S], [S.T, R]]) + 0.9 * sum(
        M.T @ P.numpy() @ M for M in (np.hstack([A, B]), *noise)
    )
    assert_allclose(theta, expected, atol=1e-10)
    assert_allclose(expected[m:, m:] @ K.numpy(), expected[m:, :m], atol=1e-10)
    assert residual < 1e-12


@pytest.mark.parametrize("m", [1, 3, 14])
@pytest.mark.parametrize("margin", [1e-2, 1e-5, 1e-8])
def test_both_sides_of_the_edge_that_noise_sets(m, margin):
    # x+ = ax + (1 + w)u has the least radius a^2 / 2, and with R = 0, P = 1 / (1 - a^2 / 2).
    eye = np.eye(m)
    problem = {"B": eye, "Q": eye, "R": 0 * eye, "noise": [np.hstack([0 * eye, eye])]}
    inside = solve_riccati(eye * (2 - 2 * margin) ** 0.5, **problem)
    assert_allclose(inside.P * margin, eye, atol=1e-6)
    with pytest.raises(RiccatiError, match=r"cannot be stabilised.*noise is too strong"):
        solve_riccati(eye * (2 + 2 * margin) ** 0.5, **problem)


@pytest.mark.parametrize("m", [2, 14])
def test_noise_on_an_unstable_mode_that_the_cost_does_not_see(m):
    # P = (4 + 1/4) P - 4 P^2 / (1 + P) has the roots 0 and 13/3.
    eye = np.eye(m)
    solution = solve_riccati(2 * eye, eye, 0 * eye, eye, noise=[np.hstack([eye / 2, 0 * eye])])
    assert_allclose(solution.P, 13 / 3 * eye, atol=1e-11)


@pytest.mark.parametrize(("m", "channels"), [(4, 0), (4, 2), (14, 2)])
@pytest.mark.parametrize("singular", [False, True])
def test_units_do_not_matter(random_problem, m, channels, singular):
    problem = random_problem(m, 2, channels, strength=0.1)
    if singular:
        problem.update(R=0 * problem["R"], S=0 * problem["S"])
    units = 10 ** torch.tensor(np.random.default_rng(0).uniform(-6, 6, m + 2))
    x, u = units[:m], units[m:]
    factors = {
        "A": x / x[:, None],
        "B": u / x[:, None],
        "Q": x * x[:, None],
        "R": u * u[:, None],
        "S": u * x[:, None],
        "noise": units / x[:, None],
    }
    scaled = solve_riccati(**{name: value * factors[name] for name, value in problem.items()})
    plain = solve_riccati(**problem)
    assert_close(scaled.P / factors["Q"], plain.P, rtol=1e-8, atol=1e-8)
    assert_close(scaled.K * u[:, None] / x, plain.K, rtol=1e-8, atol=1e-8)


@given(exponent=st.integers(-100, 100), gamma=st.floats(0.01, 1))
def test_scalar_closed_form_at_any_scale(exponent, gamma):
    a, scale = 1.5, 10.0**exponent
    half = (gamma * a * a + gamma - 1) / (2 * gamma)
    solution = solve_riccati(a, 1, scale, scale, gamma=gamma)
    assert solution.P.item() / scale == pytest.approx(half + (half * half + 1 / gamma) ** 0.5, rel=1e-11)


def test_twin_free_actions_share_the_work():
    assert_allclose(solve_riccati(2, [[1, 1]], 1, np.zeros((2, 2))).K, [[1], [1]])


@pytest.mark.parametrize(
    ("problem", "reason"),
    [
        ((2, 0, 1, 1), "cannot be stabilised.* gives 4.*B does not reach"),
        ((1, 0, 1, 1), "cannot be stabilised.* gives 1"),
        (([[1.5, 0.5], [0.5, 1.5]], [[1], [-1]], np.eye(2), 1), "cannot be stabilised.* gives 4"),
        ((1, 1, 0, 1), "edge of stability"),
        (([[1, 1], [0, 1]], [[0], [1]], np.zeros((2, 2)), 1), "edge of stability"),
        (([[0, 1], [-1, 0]], [[0], [1]], np.zeros((2, 2)), 1), "edge of stability"),
        ((np.diag([1, 0.5]), [[1], [1]], np.diag([0, 1]), 1), "edge of stability"),
        ((0.5, 1, -1, 1), "indefinite"),
    ],
)
def test_no_solution_is_explained(problem, reason):
    with pytest.raises(RiccatiError, match=reason):
        solve_riccati(*problem)


def test_the_error_names_the_batch_entry():
    B, Q = torch.ones(2, 3, 1, 1), torch.ones(2, 3, 1, 1)
    B[1, 2], Q[0, 1] = 0, 0
    with pytest.raises(RiccatiError, match=r"batch entry \[1, 2\]"):
        solve_riccati(2, B, Q, 1)


@pytest.mark.parametrize(("m", "channels", "size"), [(3, 0, 130), (1, 2, 6), (3, 2, 6), (13, 1, 4)])
def test_a_batch_of_easy_and_hard_entries_equals_a_loop(random_problem, m, channels, size):
    problem = random_problem(m, min(m, 3), channels, batch=(size,), strength=0.05)
    problem["S"][:3], problem["R"][1], problem["Q"][2] = 0, 0, 0
    together = solve_riccati(**problem)
    for i in range(size):
        alone = solve_riccati(**{name: value[i] for name, value in problem.items()})
        assert_close(together.P[i], alone.P, rtol=1e-9, atol=1e-9)
        assert_close(together.K[i], alone.K, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("channels", [0, 2])
@pytest.mark.parametrize("rows", [0, 2])
def test_leading_dimensions_broadcast(random_problem, channels, rows):
    problem = random_problem(channels=channels)
    single = solve_riccati(**problem)
    problem.update(A=problem["A"].expand(rows, 1, 3, 3), R=problem["R"].expand(4, 2, 2))
    solution = solve_riccati(**problem)
    assert_close(solution.theta, single.theta.expand(rows, 4, 5, 5))
    assert solution.residual.shape == (rows, 4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_low_precision_loses_only_the_final_rounding(random_problem, dtype):
    problem = {name: value.to(dtype) for name, value in random_problem().items()}
    exact = solve_riccati(**{name: value.double() for name, value in problem.items()})
    assert_close(solve_riccati(**problem).P, exact.P.to(dtype), rtol=0, atol=0)


def test_a_result_too_large_for_the_dtype_is_refused():
    with pytest.raises(ValueError, match="pass float64"):
        solve_riccati(torch.tensor([[2.0]]), 1e-20, 1, 1)


def test_round_off_asymmetry_is_accepted_and_nothing_is_overwritten(random_problem):
    problem = random_problem()
    expected = solve_riccati(**problem).P
    problem["Q"][0, 1] += 1e-9
    before = {name: value.clone() for name, value in problem.items()}
    P = solve_riccati(**problem).P
    assert_close(P, expected)
    assert torch.equal(P, P.mT)
    assert_close(problem, before, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"A": np.ones((3, 2))}, r"A has shape \(3, 2\).*need \(3, 3\)"),
        ({"B": np.ones((2, 2))}, r"B has shape \(2, 2\)"),
        ({"B": np.ones((3, 0))}, "at least one"),
        ({"S": np.ones((2, 3))}, r"S has shape \(2, 3\)"),
        ({"noise": np.ones((3, 5))}, r"need \(k, 3, 5\)"),
        ({"Q": np.triu(np.ones((3, 3)))}, r"Q is not symmetric: Q\[0, 1\] is 1 but Q\[1, 0\] is 0"),
        ({"R": [[1, 0], [0, np.nan]]}, r"R\[1, 1\] is nan"),
        ({"R": None}, "R is None"),
        ({"Q": [1, 2]}, r"Q has shape \(2,\).*its 3 diagonal entries or one number"),
        ({"B": np.ones(6)}, r"B has shape \(6,\)"),
        ({"A": 0.5}, r"B has shape \(3, 2\); 1 states"),
        ({"A": np.ones((2, 3, 3)), "B": np.ones((3, 3, 2))}, r"do not broadcast: A \(2,\), B \(3,\)"),
        ({"gamma": 1.5}, "gamma=1.5"),
    ],
)
def test_bad_arguments_are_named(random_problem, change, message):
    with pytest.raises(ValueError, match=message):
        solve_riccati(**random_problem() | change)


def test_large_systems_never_form_the_kronecker_matrix(random_problem):
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **kwargs or {})
            self.size = max(self.size, result.numel() if torch.is_tensor(result) else 0)
            return result

    problem = random_problem(60, 20)
    problem["A"].requires_grad_()
    with Largest() as largest:
        solution = solve_riccati(**problem)
        solution.K.sum().backward()
    assert solution.residual < 1e-12
    assert 60**2 < largest.size < 50 * 60**2


def test_the_textbook_iterations_say_when_they_fail():
    with pytest.raises(InfiniteCostError):
        policy_iteration(0, 2, 1, 1, 1)
    with pytest.raises(RiccatiError, match="did not reach"):
        policy_iteration(1, 1, 1, 0, 1)
    with pytest.raises(RiccatiError, match="does not stabilise"):
        value_iteration(2, 1, 0, 1)
    with pytest.raises(RiccatiError, match="did not converge"):
        value_iteration(2, 0, 1, 1)
    with pytest.raises(RiccatiError, match="in 3 steps"):
        value_iteration(2, 1, 1, 1, max_iterations=3)


@pytest.mark.parametrize(
    ("short", "full"),
    [
        ({"B": [0, 1], "Q": 2, "R": 3}, {"B": [[0], [1]], "Q": 2 * np.eye(2), "R": [[3]]}),
        (
            {"B": np.eye(2), "Q": [1, 0], "R": [2, 3]},
            {"B": np.eye(2), "Q": np.diag([1, 0]), "R": np.diag([2, 3])},
        ),
        (
            {"B": [0, 1], "Q": 1, "R": [1], "S": [0.1, 0.2]},
            {"B": [[0], [1]], "Q": np.eye(2), "R": [[1]], "S": [[0.1], [0.2]]},
        ),
        ({"A": 2, "B": [1, 2], "Q": 1, "R": 3}, {"A": [[2]], "B": [[1, 2]], "Q": [[1]], "R": 3 * np.eye(2)}),
    ],
)
def test_numbers_diagonals_and_flat_lists_stand_for_matrices(short, full):
    system = {"A": [[1, 1], [0, 1]]}
    expected = solve_riccati(**system | full)
    assert_close(solve_riccati(**system | short), expected, rtol=0, atol=0)
    assert_close(value_iteration(**system | short).K, expected.K)
    assert_close(
        evaluate_gain(expected.K.flatten() if 1 in expected.K.shape else expected.K, **system | short),
        expected.P,
    )


@pytest.mark.parametrize(("m", "n", "channels"), [(1, 2, 0), (4, 2, 0), (4, 2, 2), (1, 3, 3), (8, 1, 0)])
@pytest.mark.parametrize("size", [1, 200])
def test_numpy_and_torch_run_the_same_equations(random_problem, monkeypatch, m, n, channels, size):
    problem = random_problem(m, n, channels, batch=(size,), strength=0.02)
    problem["A"] *= 0.8
    problem["S"][::2], problem["Q"][::2, 1:], problem["Q"][::2, :, 1:] = 0, 0, 0
    in_numpy = solve_riccati(**problem)
    assert all(type(field) is torch.Tensor and field.is_contiguous() for field in in_numpy[:4])
    assert_close(evaluate_gain(in_numpy.K, **problem), in_numpy.P)
    monkeypatch.setattr("tsallis_torch.control.riccati.arrays._MAX_WIDTH", 0)
    assert_close(in_numpy[:3], solve_riccati(**problem)[:3], rtol=1e-9, atol=1e-9)


def test_numpy_is_left_as_it_was_found(random_problem):
    with np.errstate(all="raise"):
        before = np.geterr(), np.getbufsize()
        solve_riccati(**random_problem(channels=0, batch=(200,)))
        with pytest.raises(RiccatiError):
            solve_riccati(np.full((200, 1, 1), 2), 0, 1, 1)
        assert (np.geterr(), np.getbufsize()) == before


@pytest.mark.parametrize("name", ["riccati.RiccatiSolution", "trajectory.TrajectorySolution"])
def test_a_solution_is_still_where_a_released_pickle_looks_for_it(name):
    module, kind = name.split(".")
    reference = f"ctsallis_torch.control.{module}\n{kind}\n.".encode()
    assert pickle.loads(reference) is getattr(tsallis_torch, kind)
