import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.learning.linear.svec import quadratic_sums, svec, svec_congruence, unsvec


def normal(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


@given(st.integers(1, 40), st.integers(0, 999))
def test_svec_keeps_the_trace_product_and_inverts(size, seed):
    X, Y = (M + M.T for M in normal(seed, 2, size, size))
    torch.testing.assert_close(svec(X) @ svec(Y), (X @ Y).trace())
    torch.testing.assert_close(unsvec(svec(X)), X)


@given(st.integers(1, 5), st.integers(1, 3), st.sampled_from([1, 7, 9000]))
def test_chunked_sums_equal_sums_of_outer_products(size, m, count):
    one, z, y = normal(count, 1 + size + m, count).split([1, size, m])
    features = torch.cat([svec(v.T[:, :, None] * v.T[:, None]) for v in (one, z, y)], 1)
    expected = features.T @ features
    torch.testing.assert_close(quadratic_sums(one, z, y, square=True), expected)
    torch.testing.assert_close(quadratic_sums(one, z, y), expected[: 1 + size * (size + 1) // 2])


@pytest.mark.parametrize(("rough", "collinear"), [(False, False), (True, False), (True, True)])
def test_the_shortcuts_of_a_large_system_give_the_sums_of_the_formula(rough, collinear):
    one, z, y = normal(0, 35, 2500).split([1, 30, 4])
    if collinear:  # With a square that never varies, float32 would hide that from the regression.
        z[0] = one[0] * z[0].sign()
    # Units whose fourth powers lie beyond the range of float32.
    z, y = z * torch.logspace(-15, 15, 30).double()[:, None], y * 1e-25
    features = torch.cat([svec(v.T[:, :, None] * v.T[:, None]) for v in (one, z, y)], 1)
    g = features[:, :-10]
    errors = (quadratic_sums(one, z, y, rough=rough) - g.T @ features) / g.norm(dim=0).outer(
        features.norm(dim=0)
    )
    assert errors.abs().max() < (1e-5 if rough and not collinear else 1e-13)


@given(st.integers(1, 6), st.integers(1, 6), st.integers(0, 999))
def test_a_congruence_acts_on_svec_as_on_the_matrix(rows, columns, seed):
    M, X = normal(seed, rows, columns), normal(seed + 1, rows, rows)
    torch.testing.assert_close(svec(X + X.T) @ svec_congruence(M), svec(M.T @ (X + X.T) @ M))
