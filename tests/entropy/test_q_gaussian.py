"""The law itself: densities, entropies and samples, against values found another way."""

import math

import mpmath
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import MultivariateNormal

from tsallis_torch.entropy import QGaussian

LOC = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)
COVARIANCE = torch.tensor([[2, 0.3, 0], [0.3, 1, -0.2], [0, -0.2, 0.5]], dtype=torch.float64)
FACTOR = torch.linalg.cholesky(COVARIANCE)


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def test_reference_values(reference):
    given_ = reference["q_gaussian"]
    for case in given_["cases"]:
        law = QGaussian(given_["loc"], covariance_matrix=given_["covariance"], q=case["q"])
        assert law.log_prob(given_["point"]).item() == pytest.approx(case["log_prob"], abs=1e-6)
        assert law.entropy().item() == pytest.approx(case["shannon_entropy"], abs=1e-6)
        assert law.q_entropy().item() == pytest.approx(case["q_entropy"], abs=1e-6)
        assert law.tsallis_entropy().item() == pytest.approx(case["tsallis_entropy"], abs=1e-6)


def test_q_of_one_is_torchs_gaussian():
    law, peer = QGaussian(LOC, FACTOR, q=1), MultivariateNormal(LOC, scale_tril=FACTOR)
    points = law.sample((2000,), seeded())
    torch.testing.assert_close(law.log_prob(points), peer.log_prob(points))
    torch.testing.assert_close(law.entropy(), peer.entropy())


def test_q_above_one_is_scipys_student_t():
    law, freedom = QGaussian(LOC, FACTOR, q=1.25), 5
    peer = stats.multivariate_t(LOC.numpy(), COVARIANCE.numpy() * (freedom - 2) / freedom, df=freedom)
    points = law.sample((50,), seeded())
    assert law.log_prob(points).numpy() == pytest.approx(peer.logpdf(points.numpy()))
    assert law.entropy().item() == pytest.approx(peer.entropy())


@mpmath.workdps(60)
def high_precision(q, n, std, distance):
    """log_prob and the three entropies from the plain formulas, with digits to spare for cancellation."""
    q, h = mpmath.mpf(q), mpmath.mpf(n) / 2
    e, kappa = 1 - q, n + 4 - (n + 2) * q
    a = (2 - q) / e if q < 1 else -1 / e - h
    log_z = n * mpmath.log(std) + h * mpmath.log(mpmath.pi * kappa / abs(e))
    log_z += mpmath.loggamma(a) - mpmath.loggamma(a + h)
    power = mpmath.exp(-e * log_z)
    values = (
        mpmath.log(1 - e * distance / kappa) / e - log_z,
        log_z + (mpmath.digamma(a + h) - mpmath.digamma(a)) / abs(e),
        (1 - (power - 1) / e + n / kappa * power) / (2 - q),
        ((1 + e * h) / power - 1) / e,
    )
    return [float(value) for value in values]


@pytest.mark.parametrize(("dtype", "rel"), [(torch.float32, 2e-5), (torch.float64, 1e-12)])
@pytest.mark.parametrize("n", [1, 7, 500])
@pytest.mark.parametrize("gap", [0.2, 0.03, 1e-3, 1e-6, 1e-13, -1e-13, -1e-6, -1e-3])
def test_accurate_near_one_and_in_many_dimensions(gap, n, dtype, rel):
    law = QGaussian(torch.zeros(n, dtype=dtype), torch.eye(n, dtype=dtype) * 0.375, q=1 - gap)
    ours = [law.log_prob([0.1875] * n), law.entropy(), law.q_entropy(), law.tsallis_entropy()]
    assert {value.dtype for value in ours} == {dtype}
    expected = high_precision(1 - gap, n, 0.375, n / 4)
    assert [value.item() for value in ours] == pytest.approx(expected, rel=rel, abs=rel)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    ("q", "n"), [(0, 1), (0.8, 3), (0.5, 500), (1 - 1e-6, 3), (1, 3), (1 + 1e-6, 3), (1.3, 2)]
)
def test_sample_radii_follow_their_law(q, n, dtype):
    law = QGaussian(torch.zeros(n, dtype=dtype), torch.eye(n, dtype=dtype), q=q)
    squared = law.sample((5000,), seeded()).double().square().sum(-1).numpy()
    if q == 1:
        radius = stats.chi2(n)
    else:
        scale = (n + 4 - (n + 2) * q) / abs(1 - q)
        family, shape = (stats.beta, (2 - q) / (1 - q)) if q < 1 else (stats.betaprime, 1 / (q - 1) - n / 2)
        radius = family(n / 2, shape, scale=scale)
    assert stats.kstest(squared, radius.cdf).pvalue > 1e-3


@pytest.mark.parametrize("q", [0, 0.8, 1, 1.1])
def test_samples_have_the_stated_mean_covariance_and_entropy(q):
    law = QGaussian(LOC, FACTOR, q=q)
    points = law.sample((200_000,), seeded())
    torch.testing.assert_close(points.mean(0), LOC, atol=0.015, rtol=0)
    torch.testing.assert_close(points.T.cov(), COVARIANCE, atol=0.03, rtol=0)
    assert -law.log_prob(points).mean().item() == pytest.approx(law.entropy().item(), abs=0.015)


@pytest.mark.parametrize("q", [0.8, 1, 1.2])
@pytest.mark.parametrize("method", ["sample", "rsample"])
def test_all_randomness_comes_from_the_generator(q, method):
    draw, state = getattr(QGaussian(LOC, FACTOR, q=q), method), torch.get_rng_state()
    assert torch.equal(draw((9,), generator=seeded()), draw((9,), generator=seeded()))
    assert not torch.equal(draw((9,), generator=seeded()), draw((9,), generator=seeded(1)))
    assert torch.equal(torch.get_rng_state(), state)


@given(
    q=st.sampled_from([0, 0.3, 0.8, 1 - 1e-6]),
    n=st.sampled_from([1, 2, 6, 40]),
    offset=st.sampled_from([0, 1e3, 1e5, 1e7]),
    thinnest=st.sampled_from([1, 1e-3, 1e-6]),
)
def test_every_float32_sample_scores_finite_however_it_is_rounded(q, n, offset, thinnest):
    generator = seeded()
    root = torch.randn(n, n, generator=generator, dtype=torch.float64) * torch.logspace(
        0, math.log10(thinnest), n
    )
    factor = torch.linalg.qr(root.T).R.T
    factor = (factor * factor.diagonal().sign()).float()
    law = QGaussian(offset * torch.randn(n, generator=generator), factor, q=q, validate_args=True)
    points = law.sample((10_000,), generator)
    assert law.support.check(points).all()
    assert law.log_prob(points).isfinite().all()
    assert torch.cat([law.log_prob(part) for part in points.split(500)]).isfinite().all()


def test_the_allowance_for_rounding_stays_in_its_own_coordinate():
    law = QGaussian(torch.tensor([1e8, 0]), torch.eye(2), q=0)
    edge = math.sqrt(6)
    assert law.support.check(torch.tensor([[1e8, 0.999 * edge], [1e8, 1.001 * edge]])).tolist() == [
        True,
        False,
    ]


@pytest.mark.parametrize(("dtype", "step"), [(torch.float32, 1e-5), (torch.float64, 1e-13)])
def test_the_support_ends_at_the_stated_radius(dtype, step):
    law = QGaussian(LOC.to(dtype), FACTOR.to(dtype), q=0.5)
    edge = FACTOR @ torch.tensor([2, -1, 2], dtype=torch.float64) / 3 * math.sqrt(4.5 / 0.5)
    points = torch.stack([LOC + (1 - step) * edge, LOC + (1 + step) * edge]).to(dtype)
    assert law.support.check(points).tolist() == [True, False]
    assert law.log_prob(points).isneginf().tolist() == [False, True]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("far", [10, 1e30, math.inf])
def test_points_outside_score_minus_infinity_and_leave_the_gradient_alone(far, dtype):
    def gradients(points):
        inputs = [tensor.to(dtype).clone().requires_grad_() for tensor in (LOC, FACTOR, points)]
        log_prob = QGaussian(*inputs[:2], q=0.5).log_prob(inputs[2])
        return log_prob, *torch.autograd.grad(log_prob.sum(), inputs)

    points = torch.tensor([[1.5, -2, 0], [far, 0, -far]])
    log_prob, by_loc, by_factor, by_point = gradients(points)
    alone = gradients(points[:1])
    assert log_prob[1] == -math.inf
    assert by_point[1].tolist() == [0, 0, 0]
    torch.testing.assert_close((log_prob[:1], by_loc, by_factor, by_point[:1]), alone)


def test_a_point_exactly_on_the_edge_has_a_finite_gradient():
    point = torch.tensor([3.0, 0, 0], requires_grad=True)
    QGaussian(torch.zeros(3), torch.eye(3), q=0.5).log_prob(point).backward()
    assert point.grad.isfinite().all()


@pytest.mark.parametrize("q", [1, 1.2])
def test_infinity_scores_minus_infinity_on_an_unbounded_support(q):
    assert QGaussian(LOC, FACTOR, q=q).log_prob([math.inf, 0, 0]) == -math.inf


@pytest.mark.parametrize("q", [0, 0.8, 1 - 1e-6, 1, 1.2])
@pytest.mark.parametrize("name", ["scale_tril", "covariance_matrix"])
def test_gradcheck(q, name):
    def outputs(loc, matrix, point):
        law = QGaussian(loc, q=q, **{name: matrix.tril() if name == "scale_tril" else matrix})
        entropies = law.entropy(), law.q_entropy(), law.tsallis_entropy()
        return law.log_prob(point), *entropies, law.rsample((2,), seeded())

    inputs = [
        x.clone().requires_grad_() for x in (LOC, FACTOR if name == "scale_tril" else COVARIANCE, LOC + 0.4)
    ]
    assert torch.autograd.gradcheck(outputs, inputs)
    assert torch.autograd.gradgradcheck(outputs, inputs, fast_mode=True)
