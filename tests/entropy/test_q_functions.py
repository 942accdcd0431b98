import math

import mpmath
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.entropy import exp_q, log_q


def test_values_known_by_hand():
    assert exp_q([-3, -1, 2], 0).tolist() == pytest.approx([0, 0, 3])
    assert exp_q([-4, 2], 0.5).tolist() == pytest.approx([0, 4])
    assert exp_q([0.5, 1, 2], 2).tolist() == pytest.approx([2, math.inf, math.inf])
    assert log_q([0, 4, math.inf], 0.5).tolist() == pytest.approx([-2, 2, math.inf])
    assert log_q([0, 2, math.inf], 2).tolist() == pytest.approx([-math.inf, 0.5, 1])
    assert exp_q(1, 1).item() == pytest.approx(math.e)
    assert log_q(math.e, 1).item() == pytest.approx(1)


@given(x=st.floats(1e-3, 1e3), q=st.floats(0, 2))
def test_exp_q_undoes_log_q(x, q):
    assert exp_q(log_q(x, q), q).item() == pytest.approx(x, rel=1e-10)


@pytest.mark.parametrize("gap", [1e-3, 1e-6, -1e-6, 1e-12])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_accurate_near_one(gap, dtype):
    q, x, rel = 1 - gap, torch.tensor(2.5, dtype=dtype), 8 * torch.finfo(dtype).eps
    with mpmath.workdps(50):
        e = 1 - mpmath.mpf(q)
        assert exp_q(x, q).item() == pytest.approx(float((1 + e * 2.5) ** (1 / e)), rel=rel, abs=0)
        assert log_q(x, q).item() == pytest.approx(float((2.5**e - 1) / e), rel=rel, abs=0)


@pytest.mark.parametrize(("q", "points"), [(0, [-1.0, -5.0]), (0.5, [-2.0, -math.inf]), (1.5, [2.0, 9.0])])
def test_zero_gradient_past_the_cut_off(q, points):
    x = torch.tensor(points, requires_grad=True)
    exp_q(x, q).sum().backward()
    assert x.grad.tolist() == [0, 0]


@pytest.mark.parametrize("function", [exp_q, log_q])
class TestBoth:
    @pytest.mark.parametrize("q", [0, 0.8, 1, 1.3])
    def test_gradcheck(self, function, q):
        x = torch.tensor([0.2, 1.0, 2.0], dtype=torch.float64, requires_grad=True)
        assert torch.autograd.gradcheck(function, (x, q))

    def test_tensors_keep_their_dtype_and_the_rest_is_float64(self, function):
        assert function(torch.ones(2), 0.5).dtype == torch.float32
        assert function(np.ones(2, dtype=np.float32), 0.5).dtype == torch.float64

    def test_nan_is_not_hidden(self, function):
        assert function(math.nan, 0.5).isnan()
        with pytest.raises(ValueError, match="q=nan"):
            function(1.0, math.nan)
