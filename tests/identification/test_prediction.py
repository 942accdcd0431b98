import numpy as np
import pytest
from scipy import linalg, signal, stats

from benchmarks.plants import PLANTS
from tsallis_torch.identification import prediction
from tsallis_torch.identification.model import run, whitener
from tsallis_torch.identification.prediction import Reduction
from tsallis_torch.identification.record import read_record


def start(name, order, lengths):
    logs = [PLANTS[name].log(seed, length) for seed, length in enumerate(lengths)]
    record = read_record(*zip(*logs, strict=True), None, None)
    return Reduction(record, 4).start(order), record


def test_the_scan_is_the_recursion():
    A, forcing = np.array([[0.9, 1], [0, 0.99]]), np.random.default_rng(0).standard_normal((777, 2))
    expected = signal.dlsim((A, np.eye(2), np.eye(2), np.zeros((2, 2)), 1), forcing)[1]
    np.testing.assert_allclose(run(A, forcing), expected, atol=1e-9)


def test_the_loss_is_the_gaussian_likelihood_given_the_first_rows():
    fit, record = start("oscillator", 2, [40])
    model, (y, u) = fit.model, record.rows.T
    powers = np.array([(model.C @ np.linalg.matrix_power(model.A, t))[0] for t in range(40)])
    mean = model.offset + linalg.toeplitz(np.r_[0, powers[:-1] @ model.B[:, 0]], np.zeros(40)) @ u
    mean += np.r_[0, np.cumsum(powers[:-1] @ model.drift)]
    shocks = linalg.toeplitz(np.r_[1, powers[:-1] @ model.K[:, 0]], np.zeros(40))
    spread = (
        fit.covariance * shocks @ shocks.T + 1e4 * powers @ powers.T
    )  # A first state that could be anything.
    given = [stats.multivariate_normal(mean[:k], spread[:k, :k]).logpdf(y[:k]) for k in (40, 2)]
    assert fit.loss == pytest.approx(-2 * (given[0] - given[1]) - 38 * (1 + np.log(2 * np.pi)), abs=0.01)


def test_the_slope_is_the_loss_s():
    fit, record = start("oscillator", 2, [20, 25, 20, 60])
    whiten = whitener(fit.covariance)
    _, slope = prediction._normal_equations(fit, record, whiten)

    def loss(step):
        return prediction.predict(prediction._moved(fit.model, step), record, whiten).loss

    expected = [(loss(-step) - loss(step)) / 4e-6 for step in 1e-6 * np.eye(len(slope))]
    np.testing.assert_allclose(slope, expected, rtol=1e-4, atol=1e-3)
