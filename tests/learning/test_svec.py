import torch
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.learning.svec import quadratic_sums, svec, unsvec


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
