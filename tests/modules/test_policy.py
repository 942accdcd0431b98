import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn
from torch.func import functional_call, grad, vmap

from tsallis_torch.modules import QGaussianPolicy

K = torch.tensor([[0.5, -1.0, 0.25], [2.0, 0.0, 1.0]])
COVARIANCE = torch.tensor([[0.5, -0.2], [-0.2, 2.0]])


@pytest.fixture(autouse=True)
def _seed(monkeypatch):
    torch.manual_seed(0)
    # Compiling turns torch's default validation off; this puts it back afterwards.
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)


@pytest.fixture
def policy():
    return QGaussianPolicy.from_gain(K, COVARIANCE, q=0.6)


def test_eval_gives_the_mean_and_train_gives_samples(policy):
    x = torch.tensor([1.0, 2, -1])
    torch.testing.assert_close(policy.eval()(x), -K @ x)
    actions = policy.train()(x.expand(50_000, 3))
    torch.testing.assert_close(actions.mean(0), -K @ x, atol=0.03, rtol=0)
    torch.testing.assert_close(actions.T.cov(), COVARIANCE, atol=0.04, rtol=0)
    assert policy.distribution(x).q == 0.6


@given(
    q=st.sampled_from([0, 0.8, 1, 1.2]),
    n=st.integers(1, 5),
    shape=st.sampled_from([(3,), (1, 3)]),
    bias=st.booleans(),
    size=st.sampled_from([1, 1e3]),
)
def test_one_action_is_the_distributions_own_draw(q, n, shape, bias, size):
    policy = QGaussianPolicy(3, n, q, bias=bias, dtype=torch.float64)
    for parameter in policy.parameters():
        nn.init.normal_(parameter, std=size)
    x, results = torch.randn(shape, dtype=torch.float64, requires_grad=True), []
    for act in (policy, lambda x: policy.distribution(x).rsample()):
        with torch.random.fork_rng():
            action = act(x)
        results.append((action, torch.autograd.grad(action.square().sum(), [x, *policy.parameters()])))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize("size", [1, 8])
def test_one_action_has_a_density_even_if_the_correlation_is_all_but_singular(size):
    policy, x = QGaussianPolicy(3, 60, q=0), torch.ones(3)
    nn.init.normal_(policy.coupling, std=size).data.clamp_(-25, 25)
    assert policy.distribution(x).log_prob(torch.stack([policy(x) for _ in range(300)])).isfinite().all()


def test_acting_in_inference_mode_does_not_spoil_later_gradients():
    policy = QGaussianPolicy(3, 7)
    with torch.inference_mode():
        policy(torch.ones(3))
    policy(torch.ones(3)).sum().backward()
    assert (policy.coupling.grad != 0).all()


@pytest.mark.parametrize("x", [torch.tensor([1.0, 2, -1]), np.float32([-1, 2, 1])[::-1], [[1, 2, -1]] * 2])
def test_a_state_may_be_an_array_or_have_another_dtype(policy, x):
    policy.double()
    assert policy.distribution(x).support.check(policy(x)).all()
    assert policy(x).dtype == torch.float64
    assert policy.eval()(x).reshape(-1, 2)[0].tolist() == [1.75, -1]


def test_the_bias_shifts_the_mean():
    policy = QGaussianPolicy(3, 2, bias=True).eval()
    nn.init.constant_(policy.bias, 4)
    assert policy(torch.zeros(3)).tolist() == [4, 4]


@given(
    n=st.sampled_from([1, 2, 5, 100]),
    low=st.integers(-12, 12),
    high=st.integers(-12, 12),
    rank=st.integers(1, 100),
)
def test_from_gain_gives_back_any_covariance_and_draws_nothing(n, low, high, rank):
    gain, root = torch.randn(n, 2, dtype=torch.float64), torch.randn(n, rank, dtype=torch.float64)
    std = torch.logspace(low, high, n, dtype=torch.float64)
    plain = root @ root.T / rank + 1e-11 * torch.eye(n, dtype=torch.float64)
    state = torch.get_rng_state()
    policy = QGaussianPolicy.from_gain(gain, plain * std.outer(std))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(policy.gain, gain)
    assert policy.gain.data_ptr() != gain.data_ptr()
    for covariance in (policy.covariance, policy.distribution(gain[0]).covariance_matrix):
        torch.testing.assert_close(covariance / std.outer(std), plain, atol=1e-13, rtol=1e-13)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("n", [1, 3, 60])
@pytest.mark.parametrize("size", [1, 30, 1e4, 1e30])
def test_the_covariance_is_valid_after_any_step(size, n, dtype):
    policy, x = QGaussianPolicy(2, n, q=0.5, dtype=dtype), torch.randn(100, 2, dtype=dtype)
    optimizer = torch.optim.SGD([policy.log_std, policy.coupling], lr=size)
    for _ in range(5):
        for parameter in (policy.log_std, policy.coupling):
            parameter.grad = torch.randn_like(parameter)
        optimizer.step()
        assert torch.linalg.cholesky(policy.covariance).isfinite().all()
        law = policy.distribution(x)
        assert law.log_prob(law.sample()).isfinite().all()
        assert law.entropy().isfinite().all()


def test_gradients_reach_every_parameter_of_a_sequential():
    network = nn.Sequential(nn.Linear(4, 3), nn.Tanh(), QGaussianPolicy(3, 2, bias=True))
    network(torch.randn(5, 7, 4)).square().sum().backward()
    assert all((parameter.grad != 0).all() for parameter in network.parameters())


def test_the_state_dict_carries_q_exactly(policy):
    other = nn.Sequential(QGaussianPolicy(3, 2, q=1.1))
    other.load_state_dict({name: value.clone() for name, value in nn.Sequential(policy).state_dict().items()})
    assert other[0].q == 0.6
    assert torch.equal(other[0].gain, K)
    assert torch.equal(other[0].covariance, policy.covariance)


def test_a_deep_copy_is_independent(policy):
    policy(torch.ones(3))
    twin = copy.deepcopy(policy)
    nn.init.zeros_(policy.gain)
    assert torch.equal(twin.gain, K)
    assert twin.q == 0.6


@pytest.mark.parametrize("dtype", [torch.float64, torch.bfloat16, torch.float16])
def test_to_another_dtype(policy, dtype):
    policy.to(dtype)
    assert policy(torch.ones(3, dtype=dtype)).dtype == policy.covariance.dtype == dtype
    torch.testing.assert_close(policy.covariance.float(), COVARIANCE, atol=0.02, rtol=0)
    assert policy.q == 0.6


def test_autocast_leaves_the_covariance_alone(policy):
    with torch.autocast("cpu"):
        torch.testing.assert_close(policy.distribution(torch.ones(3)).covariance_matrix, COVARIANCE)


def test_nothing_assumes_the_cpu(policy):
    x = torch.empty(5, 3, device="meta")
    law = policy.to("meta").distribution(x)
    results = policy(x), policy.covariance, law.log_prob(law.sample()), law.q_entropy(), law.variance
    assert all(result.is_meta for result in results)


def test_vmap_draws_afresh_for_each_row(policy):
    actions = vmap(policy, randomness="different")(torch.zeros(20_000, 3))
    torch.testing.assert_close(actions.T.cov(), COVARIANCE, atol=0.06, rtol=0)


def test_vmap_over_an_ensemble():
    policies, x = [QGaussianPolicy(3, 2) for _ in range(4)], torch.randn(3)
    for policy in policies:
        nn.init.constant_(policy.log_std, -9)
    stacked, _ = torch.func.stack_module_state(policies)
    actions = vmap(lambda p: functional_call(policies[0], p, x), randomness="different")(stacked)
    torch.testing.assert_close(actions, torch.stack([-p.gain @ x for p in policies]), atol=1e-3, rtol=0)


def test_per_sample_gradients_agree_with_autograd(policy):
    class Score(nn.Module):
        def __init__(self):
            super().__init__()
            self.policy = policy

        def forward(self, x, u):
            return self.policy.distribution(x).log_prob(u)

    score, x = Score(), torch.randn(4, 3)
    u, parameters = policy(x).detach(), dict(score.named_parameters())
    rows = vmap(grad(lambda p, x, u: functional_call(score, p, (x, u))), (None, 0, 0))(parameters, x, u)
    score(x, u).sum().backward()
    for name, parameter in parameters.items():
        torch.testing.assert_close(rows[name].sum(0), parameter.grad)


def test_func_grad_through_a_sample(policy):
    slope = grad(lambda x: policy(x).sum())(torch.ones(3))
    torch.testing.assert_close(slope, -K.sum(0))


def test_compiles_to_one_graph_with_the_same_draws_and_gradients(policy):
    def loss(x):
        law = policy.distribution(x)
        return (policy(x).square().sum(-1) + law.log_prob(law.rsample()) - law.q_entropy()).sum()

    results = []
    for function in (loss, torch.compile(loss, fullgraph=True, backend="aot_eager")):
        torch.manual_seed(0)
        value = function(torch.ones(5, 3))
        results.append((value, torch.autograd.grad(value, list(policy.parameters()))))
    torch.testing.assert_close(*results)


@pytest.mark.skipif(torch.__version__ < "2.8", reason="torch 2.7 traces Gamma draws only at a fixed size")
@pytest.mark.parametrize("dynamic", [None, True])
def test_one_compiled_function_serves_several_qs_and_batch_sizes(dynamic):
    def act(policy, x):
        law = policy.distribution(x)
        return law.log_prob(law.mean + 0.1) + law.entropy() + law.q_entropy() + 0 * policy(x).sum(-1)

    torch.compiler.reset()
    compiled = torch.compile(act, fullgraph=True, backend="eager", dynamic=dynamic)
    for q, rows in [(0.5, 4), (0.8, 7), (1.2, 7)]:
        arguments = QGaussianPolicy(3, 2, q), torch.randn(rows, 3)
        torch.testing.assert_close(compiled(*arguments), act(*arguments))


@pytest.mark.filterwarnings("ignore:.*LeafSpec.*:FutureWarning")  # Raised inside torch's own exporter.
def test_export_and_onnx_with_any_batch_size(tmp_path):
    network, x = nn.Sequential(nn.Linear(4, 3), QGaussianPolicy(3, 2, bias=True)).eval(), torch.randn(9, 4)
    program = torch.export.export(network, (x[:2],), dynamic_shapes=({0: torch.export.Dim("batch")},))
    torch.testing.assert_close(program.module()(x), network(x))
    torch.onnx.export(program, (), tmp_path / "policy.onnx", input_names=["x"], verbose=False)
    (actions,) = (
        pytest.importorskip("onnxruntime")
        .InferenceSession(tmp_path / "policy.onnx")
        .run(None, {"x": x.numpy()})
    )
    torch.testing.assert_close(torch.from_numpy(actions), network(x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: QGaussianPolicy(0, 2), "state_dim=0"),
        (lambda: QGaussianPolicy(3, 2.5), "action_dim=2.5"),
        (lambda: QGaussianPolicy(1, 3, q=1.4), "infinite variance"),
        (lambda: QGaussianPolicy(3, 2)(torch.ones(5, 2)), r"x has shape \(5, 2\); pass \(..., 3\)"),
        (lambda: QGaussianPolicy.from_gain(K.T, COVARIANCE), r"K has shape \(3, 2\)"),
        (lambda: QGaussianPolicy.from_gain([[math.nan]], [[1]]), r"K\[0, 0\] is nan"),
        (lambda: QGaussianPolicy.from_gain(K, COVARIANCE.tril()), "symmetric"),
        (lambda: QGaussianPolicy.from_gain(K, -COVARIANCE), "positive definite"),
        (lambda: QGaussianPolicy.from_gain(K, 1e-35 * COVARIANCE), "too extreme for torch.float32"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
