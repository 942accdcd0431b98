import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.modules import QuadraticQ


def test_the_greedy_gain_and_its_cost_match_the_reference(reference):
    system = reference["general_system"]
    q_function = QuadraticQ.from_theta(system["theta"], 3)
    assert q_function.theta.tolist() == pytest.approx(np.array(system["theta"]), rel=1e-14)
    gain, x = q_function.greedy_gain(), torch.tensor([1, -2, 0.5], dtype=torch.float64)
    assert gain.tolist() == pytest.approx(np.array(system["K"]), abs=1e-6)
    assert q_function(x, -gain @ x).item() == pytest.approx(x.numpy() @ system["P"] @ x.numpy())


def test_states_and_actions_broadcast():
    q_function = QuadraticQ.from_theta(torch.tensor([[1.0, 2], [2, 5]]), 1)
    x, u = torch.tensor([1.0, 2]).view(2, 1, 1), torch.tensor([0.0, 1, -1]).view(3, 1)
    assert q_function(x, u).tolist() == [[1, 10, 2], [4, 17, 1]]


def test_theta_stays_symmetric_and_the_gain_has_a_gradient():
    q_function = QuadraticQ(2, 1)
    (q_function.greedy_gain() - 1).square().sum().backward()
    torch.optim.SGD(q_function.parameters(), lr=0.1).step()
    assert torch.equal(q_function.theta, q_function.theta.T)
    assert q_function.greedy_gain().tolist() == [pytest.approx([0.1, 0.1])]


def noisy_rows(seed, m=2, n=2, count=200):
    rng = np.random.default_rng(seed)
    x, u = rng.normal(size=(count, m)), rng.normal(size=(count, n))
    x_next = 0.5 * x + u @ rng.normal(0, 0.3, (n, m)) + rng.normal(0, 0.1, (count, m))
    return x, u, (x**2).sum(1) + (u**2).sum(1), x_next, rng.normal(0, 0.2, (n, m))


@given(st.integers(0, 1000), st.integers(1, 3), st.integers(1, 3), st.sampled_from([0.5, 0.9, 0.99]))
def test_fit_equals_the_papers_formula_written_row_by_row(seed, m, n, gamma):
    *rows, K = noisy_rows(seed, m, n)
    upper = np.triu_indices(m + n)
    factor = np.where(upper[0] == upper[1], 1, 2**0.5)

    def features(x, u):
        z = np.r_[x, u]
        return np.r_[np.outer(z, z)[upper] * factor, 1]

    left = right = 0
    for x, u, b, x_next in zip(*rows, strict=True):
        g = features(x, u)
        left = left + np.outer(g, g - gamma * features(x_next, -K @ x_next))
        right = right + g * b
    theta = QuadraticQ(m, n).double().fit(*rows, gain=K, gamma=gamma).theta.detach().numpy()
    np.testing.assert_allclose(theta[upper] * factor, np.linalg.solve(left, right)[:-1], atol=1e-9)


def test_fit_does_not_depend_on_units():
    x, u, cost, x_next, K = noisy_rows(0)
    plain = QuadraticQ(2, 2).double().fit(x, u, cost, x_next, gain=K, gamma=0.9)
    scaled = QuadraticQ(2, 2).double().fit(1e6 * x, 1e-6 * u, cost, 1e6 * x_next, gain=1e-12 * K, gamma=0.9)
    torch.testing.assert_close(1e12 * scaled.greedy_gain(), plain.greedy_gain())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (
            lambda rows: {"u": (-rows["x"] @ rows["gain"].T).astype("float32")},
            "only [0-9] of the 11 unknowns",
        ),
        (lambda rows: {"x": rows["x"] * [1, 0]}, "only 7 of the 11"),
        (lambda rows: {key: rows[key][:5] for key in ("x", "u", "cost", "x_next")}, "The 5 rows"),
        (lambda rows: {"cost": rows["cost"][:5]}, r"cost has shape \(5,\)"),
        (lambda rows: {"gain": rows["gain"] * np.nan}, r"gain\[0, 0\] is nan"),
        (lambda rows: {"gamma": 2}, "gamma=2"),
    ],
)
def test_fit_refuses_what_does_not_determine_theta_and_keeps_its_own(change, message):
    rows = dict(zip(("x", "u", "cost", "x_next", "gain"), noisy_rows(0), strict=True), gamma=0.9)
    q_function = QuadraticQ(2, 2)
    with pytest.raises(ValueError, match=message):
        q_function.fit(**rows | change(rows))
    assert q_function.theta.equal(torch.eye(4))


def test_from_theta_copies():
    theta = torch.eye(2)
    q_function = QuadraticQ.from_theta(theta, 1)
    theta.zero_()
    assert torch.equal(q_function.theta, torch.eye(2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: QuadraticQ(2, 0), "action_dim=0"),
        (lambda: QuadraticQ(2, 1)(torch.ones(1), torch.ones(2)), "x has shape"),
        (lambda: QuadraticQ(2, 1)(torch.ones(2), torch.ones(2)), "u has shape"),
        (lambda: QuadraticQ.from_theta(np.eye(2), 2), "larger than state_dim=2"),
        (lambda: QuadraticQ.from_theta([[1, 0], [0, math.nan]], 1), r"theta\[1, 1\] is nan"),
        (
            lambda: QuadraticQ.from_theta([[1, 0], [0, -1]], 1).greedy_gain(),
            "theta_uu has eigenvalues from -1",
        ),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.filterwarnings("ignore")  # The exporter has much to say of itself.
def test_the_tracing_exporter_writes_onnx_opset_17(tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    q_function = QuadraticQ.from_theta([[3.0, 2.0], [0.0, 2.0]], 1)
    x = torch.ones(1, 1, dtype=torch.float64)
    path = tmp_path / "q.onnx"
    torch.onnx.export(q_function, (x, 2 * x), path, input_names=["x", "u"], opset_version=17, dynamo=False)
    (cost,) = onnxruntime.InferenceSession(path).run(None, {"x": x.numpy(), "u": 2 * x.numpy()})
    assert cost.tolist() == [3 + 2 * 2 + 2 * 4]
