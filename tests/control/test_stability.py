import numpy as np
import pytest
import torch
from hypothesis import example, given
from hypothesis import strategies as st

from tsallis_torch.control import stability_radius
from tsallis_torch.control.stability import operator_radius


@pytest.mark.parametrize("channels", [0, 2])
@pytest.mark.parametrize("m", [1, 4, 13, 20])
def test_radius_of_a_batch_against_the_kronecker_matrix(random_problem, kronecker, m, channels):
    system = {name: value for name, value in random_problem(m, 2, channels).items() if name not in "QRS"}
    gains = 0.1 * np.random.default_rng(0).standard_normal((2, 2, m))
    expected = [np.abs(np.linalg.eigvals(kronecker(K, **system)[0])).max() for K in gains]
    assert stability_radius(gains, **system).tolist() == pytest.approx(expected, rel=1e-9)


@example(m=30, size=1, deviation=1e-3)
@given(m=st.integers(1, 14), size=st.floats(0, 2), deviation=st.floats(0, 1))
def test_a_rotation_whose_eigenvalues_all_tie(m, size, deviation):
    rotation = np.linalg.qr(np.random.default_rng(m).standard_normal((m, m)))[0]
    radius = stability_radius(
        np.zeros((1, m)), size * rotation, np.ones((m, 1)), noise=[deviation * np.eye(m, m + 1)]
    )
    assert radius.item() == pytest.approx(size**2 + deviation**2, rel=1e-8, abs=1e-12)


@pytest.mark.parametrize("m", [3, 16])
@pytest.mark.parametrize("weight", [0.01, 5.0])
def test_a_map_that_is_not_positive(m, weight):
    M, N = torch.tensor(np.random.default_rng(1).standard_normal((2, m, m)))
    i, j = np.triu_indices(m)
    full = (torch.kron(M, M) - weight * torch.kron(N, N)).numpy().reshape(m, m, m, m)[i, j]
    on_symmetric = full[:, i, j] + (i != j) * full[:, j, i]
    radius = operator_radius(lambda X: M @ X @ M.T - weight * N @ X @ N.T, M)
    assert radius.item() == pytest.approx(np.abs(np.linalg.eigvals(on_symmetric)).max(), rel=1e-9)


@pytest.mark.parametrize("m", [2, 100])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(("factor", "expected"), [(0.0, 0.0), (-0.5, 0.5), (torch.nan, torch.inf)])
def test_trivial_maps(m, dtype, factor, expected):
    radius = operator_radius(lambda X: factor * X, torch.empty(m, m, dtype=dtype))
    assert radius.dtype == dtype
    assert radius.item() == pytest.approx(expected, rel=1e-5)
