import math

import numpy as np
import onnxruntime
import pytest
import torch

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
    q_function = QuadraticQ.from_theta([[3.0, 2.0], [0.0, 2.0]], 1)
    x = torch.ones(1, 1, dtype=torch.float64)
    path = tmp_path / "q.onnx"
    torch.onnx.export(q_function, (x, 2 * x), path, input_names=["x", "u"], opset_version=17, dynamo=False)
    (cost,) = onnxruntime.InferenceSession(path).run(None, {"x": x.numpy(), "u": 2 * x.numpy()})
    assert cost.tolist() == [3 + 2 * 2 + 2 * 4]
