import copy
import math
import pickle

import numpy as np
import onnx
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.func import functional_call, grad, vmap

from tsallis_torch.entropy.constants import support_radius
from tsallis_torch.modules.head import QGaussianHead

BOX = {"low": [-0.3, 2.0], "high": [0.1, 50.0]}


@pytest.fixture(autouse=True)
def _seed(monkeypatch):
    torch.manual_seed(0)
    # Compiling turns torch's default validation off; this puts it back afterwards.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)


@pytest.fixture(params=[BOX, {}], ids=["bounded", "free"])
def head(request):
    return QGaussianHead(3, 2, q=0.6, **request.param)


def extreme_features(rows, dtype=torch.float32, largest=30):
    return (torch.randn(rows, 3) * torch.logspace(-3, largest, rows)[:, None]).to(dtype)


def inside(actions, low, high):
    """Compare in float64, since rounding the bounds would forgive a miss."""
    actions = actions.detach().double().numpy()
    return ((np.array(low) <= actions) & (actions <= np.array(high))).all()


@pytest.mark.parametrize(("q", "dtype"), [(0, torch.float32), (0.8, torch.float32), (0.999, torch.float64)])
def test_a_million_draws_at_extreme_inputs_lie_in_the_box(q, dtype):
    low, high = [-0.3, 1000, -1e6], [0.1, 1000.1, 1e-3]
    head = QGaussianHead(3, 3, q, low=low, high=high, dtype=dtype)
    h = extreme_features(2000, dtype).requires_grad_()
    law = head.distribution(h)
    actions = law.rsample((500,))
    log_prob = law.log_prob(actions) + law.log_prob(actions.detach())
    assert inside(actions, low, high)
    assert inside(head(h), low, high)
    assert log_prob.isfinite().all()
    loss = log_prob.mean() + actions.mean() + law.entropy().mean() + law.q_entropy().mean()
    assert all(slope.isfinite().all() for slope in torch.autograd.grad(loss, [h, *head.parameters()]))


@given(
    q=st.floats(0, 0.9999),
    low=st.floats(-100, 100),
    width=st.floats(1e-3, 1e4),
    dtype=st.sampled_from([torch.float32, torch.float64]),
)
def test_the_very_edge_of_the_support_lies_in_the_box(q, low, width, dtype):
    head = QGaussianHead(3, 2, q, low=low, high=low + width, dtype=dtype)
    law = head.distribution(extreme_features(500, dtype, largest=9))
    reach = support_radius(q, 2) * law.stddev
    assert (reach > 0).all()
    assert inside(torch.cat([law.mean - reach, law.mean + reach]), low, low + width)


@pytest.mark.parametrize("q", [0.3, 1, 1.3])
def test_a_free_head_survives_extreme_inputs(q):
    head = QGaussianHead(3, 2, q)
    law = head.distribution(extreme_features(2000))
    loss = (law.log_prob(law.rsample((10,))) + law.entropy()).mean()
    assert all(
        slope.isfinite().all() for slope in (loss, *torch.autograd.grad(loss, list(head.parameters())))
    )


def test_the_density_integrates_to_one_over_the_box_and_gives_the_entropy():
    law = QGaussianHead(3, 1, 0.5, low=2, high=5, dtype=torch.float64).distribution(
        torch.randn(4, 3).double()
    )
    grid = torch.linspace(2, 5, 20_001, dtype=torch.float64)
    density = law.log_prob(grid[:, None, None]).exp()
    torch.testing.assert_close(torch.trapezoid(density, grid, dim=0), torch.ones(4).double())
    torch.testing.assert_close(torch.trapezoid(-density.xlogy(density), grid, dim=0), law.entropy())


def test_eval_gives_the_mean_and_train_samples_the_distribution(head):
    h = torch.randn(2, 3)
    law = head.distribution(h)
    assert torch.equal(head.eval()(h), law.mean)
    assert (law.mean[0] != law.mean[1]).all()
    assert (law.stddev[0] != law.stddev[1]).all()
    actions = head.train()(h.expand(30_000, 2, 3))
    assert ((actions.mean(0) - law.mean).abs() < 0.03 * law.stddev).all()
    torch.testing.assert_close(actions.std(0), law.stddev, atol=0, rtol=0.02)
    assert law.support.check(actions).all()


def test_a_mean_at_a_wall_learns_its_way_back():
    head, h = QGaussianHead(3, 1, low=-1, high=1), torch.ones(64, 3)
    nn.init.constant_(head.linear.bias, 20)  # In float32, tanh has no slope at all from 9 on.
    assert (head(h) > 0.99).all()
    optimizer = torch.optim.Adam(head.parameters(), 0.05)
    for _ in range(300):
        optimizer.zero_grad()
        (head(h) + 0.5).square().mean().backward()
        optimizer.step()
    assert head.distribution(h[0]).mean.item() == pytest.approx(-0.5, abs=0.05)


@pytest.mark.parametrize("output", [-1e5, -30.0, 30.0, 1e5])
def test_the_mean_keeps_its_slope_at_a_wall(output):
    head = QGaussianHead(3, 1, low=-1, high=1).eval()
    nn.init.constant_(head.linear.bias, output)
    head(torch.zeros(3)).backward()
    assert head.linear.bias.grad[0].item() == pytest.approx((1 + output**2) ** -1.5, rel=0.02, abs=0)


def test_gradients_agree_with_finite_differences(head):
    def outputs(h):
        torch.manual_seed(1)
        return head(h), head.distribution(h).q_entropy()

    head.double()
    assert torch.autograd.gradcheck(outputs, torch.randn(4, 3, dtype=torch.float64, requires_grad=True))


def test_copies_carry_q_and_the_exact_bounds(head):
    h, other = torch.randn(5, 3), QGaussianHead(3, 2, q=0.1, low=7, high=8)
    other.load_state_dict(head.state_dict())
    for twin in (other, copy.deepcopy(head), pickle.loads(pickle.dumps(head))):
        assert (twin.q, twin.low, twin.high) == (0.6, head.low, head.high)
        assert torch.equal(twin.distribution(h).entropy(), head.distribution(h).entropy())


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_another_dtype_keeps_the_box(dtype):
    head = QGaussianHead(3, 2, q=0, **BOX).to(dtype)
    actions = head(extreme_features(20_000, dtype, largest=3))
    assert actions.dtype == dtype
    assert inside(actions, **BOX)


def test_autocast_keeps_the_box_and_the_density():
    network, h = (
        nn.Sequential(nn.Linear(3, 3), QGaussianHead(3, 2, 0, **BOX)),
        extreme_features(5000, largest=6),
    )
    with torch.autocast("cpu"):
        actions = network(h)
        log_prob = network[1].distribution(network[0](h)).log_prob(actions)
    log_prob.mean().backward()
    assert inside(actions, **BOX)
    assert log_prob.isfinite().all()
    assert all(parameter.grad.isfinite().all() for parameter in network.parameters())


def test_nothing_assumes_the_cpu():
    with torch.device("meta"):
        head, h = QGaussianHead(3, 2, **BOX), torch.empty(5, 3)
    law = head.distribution(h)
    assert all(result.is_meta for result in (head(h), law.log_prob(law.sample()), law.q_entropy()))


def test_vmap_draws_afresh_for_each_row(head):
    actions = vmap(head, randomness="different")(torch.zeros(20_000, 3))
    torch.testing.assert_close(actions.std(0), head.distribution(torch.zeros(3)).stddev, atol=0, rtol=0.03)


def test_per_sample_gradients_agree_with_autograd(head):
    class Score(nn.Module):
        def __init__(self):
            super().__init__()
            self.head = head

        def forward(self, h, u):
            return self.head.distribution(h).log_prob(u)

    score, h = Score(), torch.randn(4, 3)
    u, parameters = head(h).detach(), dict(score.named_parameters())
    rows = vmap(grad(lambda p, h, u: functional_call(score, p, (h, u))), (None, 0, 0))(parameters, h, u)
    score(h, u).sum().backward()
    for name, parameter in parameters.items():
        torch.testing.assert_close(rows[name].sum(0), parameter.grad)


def test_compiles_to_one_graph_with_the_same_draws_and_gradients(head):
    def loss(h):
        law = head.distribution(h)
        return (head(h).sum(-1) + law.log_prob(law.rsample()) - law.q_entropy()).sum()

    results = []
    for function in (loss, torch.compile(loss, fullgraph=True, backend="aot_eager")):
        torch.manual_seed(0)
        value = function(torch.ones(5, 3))
        results.append((value, torch.autograd.grad(value, list(head.parameters()))))
    torch.testing.assert_close(*results)


@pytest.mark.skipif(torch.__version__ < "2.8", reason="torch 2.7 traces Gamma draws only at a fixed size")
def test_one_compiled_function_serves_several_heads_and_batch_sizes():
    def act(head, h):
        law = head.distribution(h)
        return law.log_prob(law.mean) + law.q_entropy() + 0 * head(h).sum(-1)

    torch.compiler.reset()
    compiled = torch.compile(act, fullgraph=True, backend="eager", dynamic=True)
    for q, high, rows in [(0.5, 1, 4), (0.8, 2.5, 7), (0.8, 3, 9)]:
        arguments = QGaussianHead(3, 2, q, low=0, high=high), torch.randn(rows, 3)
        torch.testing.assert_close(compiled(*arguments), act(*arguments))


@pytest.mark.filterwarnings("ignore:.*LeafSpec.*:FutureWarning")  # Raised inside torch's own exporter.
def test_export_and_onnx_with_any_batch_size(tmp_path):
    network, x = nn.Sequential(nn.Linear(4, 3), QGaussianHead(3, 2, **BOX)).eval(), torch.randn(9, 4)
    program = torch.export.export(network, (x[:2],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.testing.assert_close(program.module()(x), network(x))
    torch.onnx.export(program, (), tmp_path / "head.onnx", input_names=["x"], verbose=False)
    (actions,) = (
        pytest.importorskip("onnxruntime")
        .InferenceSession(tmp_path / "head.onnx")
        .run(None, {"x": x.numpy()})
    )
    torch.testing.assert_close(torch.from_numpy(actions), network(x))


class Moments(QGaussianHead):
    forward = QGaussianHead.moments


@pytest.mark.filterwarnings(
    "ignore::FutureWarning", "ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning"
)
@pytest.mark.parametrize(
    ("dtype", "dynamo"), [(torch.float32, True), (torch.float64, True), (torch.float64, False)]
)
def test_onnx_opset_17_gives_the_same_moments_in_either_precision(tmp_path, dtype, dynamo):
    head = Moments(3, 2, **BOX, dtype=dtype).eval()
    h = torch.randn(40, 3, dtype=dtype) * torch.logspace(-2, 30, 40, dtype=dtype)[:, None]
    path = tmp_path / "head.onnx"
    torch.onnx.export(head, (h,), path, input_names=["h"], opset_version=17, dynamo=dynamo, verbose=False)
    onnx.checker.check_model(path, full_check=True)
    assert onnx.load(path).opset_import[0].version == 17
    mean, std = map(
        torch.from_numpy,
        pytest.importorskip("onnxruntime").InferenceSession(path).run(None, {"h": h.numpy()}),
    )
    tolerance = 200 * torch.finfo(dtype).eps  # The box is 48 wide.
    torch.testing.assert_close(mean, head(h)[0], rtol=0, atol=tolerance)
    torch.testing.assert_close(std, head(h)[1])
    assert (mean > mean.new_tensor(BOX["low"])).all()
    assert (mean < mean.new_tensor(BOX["high"])).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"in_features": 0}, "in_features=0"),
        ({"q": 1.5}, "infinite variance"),
        ({"q": 1, **BOX}, "q=1 gives unbounded actions.*choose q below 1"),
        ({"low": 0}, "pass both"),
        ({"low": [0, 0, 0], "high": 1}, r"low has shape \(3,\)"),
        ({"low": 0, "high": [1, math.inf]}, r"high=\[1.0, inf\] is not finite"),
        ({"low": math.nan, "high": 1}, "low=nan"),
        ({"low": [0, 2], "high": 1}, "low=2.0 and high=1.0 leave action 1 no room"),
        ({"low": 0, "high": 0}, "no room"),
        ({"low": 1e8, "high": 1e8 + 1}, "no room in torch.float32"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        QGaussianHead(**{"in_features": 3, "action_dim": 2, **arguments})


def test_features_of_the_wrong_width_are_refused(head):
    with pytest.raises(ValueError, match=r"h has shape \(5, 2\); pass \(..., 3\)"):
        head(torch.ones(5, 2))
