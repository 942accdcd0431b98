import importlib
import math

import pytest
import torch
from torch.distributions import Categorical, Gamma, Independent, MixtureSameFamily

from tsallis_torch.entropy import QGaussian, mixtures


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.mark.parametrize("validate", [None, False])
@pytest.mark.parametrize("batch", [(), (4,)])
def test_a_mixture_scores_its_own_samples_and_gives_finite_gradients(batch, validate):
    logits, loc = torch.randn(*batch, 3), 9 * torch.randn(*batch, 3, 2)
    parameters = [x.requires_grad_() for x in (logits, loc, torch.eye(2).repeat(3, 1, 1))]
    mixture = MixtureSameFamily(Categorical(logits=logits), QGaussian(*parameters[1:], q=0.3), validate)
    points = mixture.sample((200,))
    assert mixture.support.check(points).all()
    points[0] = 1e3
    log_prob = mixture.log_prob(points)
    assert not mixture.support.check(points)[0].any()
    assert (log_prob[0] == -math.inf).all()
    assert log_prob[1:].isfinite().all()
    assert all(slope.isfinite().all() for slope in torch.autograd.grad(log_prob.sum(), parameters))


@pytest.mark.parametrize("q", [0, 0.7, 1])
def test_a_mixtures_density_is_the_weighted_sum(q):
    components = QGaussian([[-4.0], [0.0], [1.0]], [[0.5]], q=q)
    weights = torch.tensor([0.2, 0.5, 0.3], dtype=torch.float64)
    grid = torch.linspace(-9, 9, 9001, dtype=torch.float64)
    density = MixtureSameFamily(Categorical(weights), components).log_prob(grid[:, None]).exp()
    torch.testing.assert_close(density, components.log_prob(grid[:, None, None]).exp() @ weights)
    assert torch.trapezoid(density, grid).item() == pytest.approx(1, abs=1e-5)


def test_components_may_be_independent_products():
    components = Independent(QGaussian(9 * torch.randn(3, 5, 1), torch.eye(1), q=0.5), 1)
    mixture = MixtureSameFamily(Categorical(torch.ones(3)), components, validate_args=True)
    points = mixture.sample((50,))
    assert mixture.support.check(points).all()
    assert mixture.log_prob(points).isfinite().all()


def test_other_mixtures_keep_torchs_validation():
    mixture = MixtureSameFamily(Categorical(torch.ones(2)), Gamma(torch.ones(2), 1), validate_args=True)
    assert mixture.log_prob(torch.tensor(2.0)).item() == pytest.approx(-2)
    with pytest.raises(ValueError, match="MixtureSameFamily"):
        mixture.log_prob(torch.tensor(-1.0))


@pytest.mark.parametrize("expand", [False, True])
@pytest.mark.parametrize("validate", [True, None, False])
def test_only_an_explicit_true_refuses_a_point_outside_every_component(validate, expand, monkeypatch):
    monkeypatch.setattr(torch.distributions.Distribution, "_validate_args", True)
    components = QGaussian([[-5.0], [5.0]], [[1.0]], q=0.5)
    mixture = MixtureSameFamily(Categorical(torch.ones(2)), components, validate_args=validate)
    mixture = mixture.expand((3,)) if expand else mixture
    assert mixture.log_prob(torch.tensor([5.0])).isfinite().all()
    if validate:
        with pytest.raises(ValueError, match="within the support"):
            mixture.log_prob(torch.tensor([0.0]))
    else:
        assert (mixture.log_prob(torch.tensor([0.0])) == -math.inf).all()


def test_mixtures_survive_a_reload():
    importlib.reload(importlib.reload(mixtures))
    test_other_mixtures_keep_torchs_validation()
    test_components_may_be_independent_products()
    assert MixtureSameFamily(Categorical(torch.ones(2)), Gamma(torch.ones(2), 1)).expand(
        (3,)
    ).batch_shape == (3,)
