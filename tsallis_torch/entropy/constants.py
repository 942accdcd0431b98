"""The scalars of an n-dimensional q-Gaussian that depend on q and n alone.

They are Python floats, so float32 tensors get them at full precision. Differences of lgamma and digamma
cancel badly as q nears 1, so each is taken from a series in which the large terms are already gone.
"""

import math

from torch import Tensor

# From here on, the asymptotic series below are exact to double precision.
_SERIES_START = 30


def check_constant(q: float | Tensor) -> None:
    """Raise ValueError if q is a tensor that asks for a gradient, which it would never get."""
    if isinstance(q, Tensor) and q.requires_grad:
        raise ValueError("q requires a gradient, but nothing is differentiable in q; pass a plain number.")


def check_q(q: float, action_dim: int) -> None:
    """Raise ValueError unless a q-Gaussian of this dimension exists and has a finite variance.

    Examples:
        >>> from tsallis_torch.entropy import check_q
        >>> check_q(1.5, action_dim=3)
        Traceback (most recent call last):
        ValueError: q=1.5 gives infinite variance for 3 actions; choose q below 1.4.
    """
    check_constant(q)
    limit = (action_dim + 4) / (action_dim + 2)
    if not q >= 0:
        raise ValueError(f"q={q} is out of range; choose q from 0 to below {limit:.6g}.")
    if q >= limit or kappa(q, action_dim) <= 0:
        actions = "1 action" if action_dim == 1 else f"{action_dim} actions"
        raise ValueError(f"q={q} gives infinite variance for {actions}; choose q below {limit:.6g}.")


def kappa(q: float, n: int) -> float:
    """Return (n + 4) - (n + 2) q, the width at which exp_q(-|u|^2 / kappa) has unit covariance."""
    return 2 + (n + 2) * (1 - q)


def support_radius(q: float, n: int) -> float:
    """Return how many standard deviations an action can lie from its mean: infinity for q >= 1."""
    return math.sqrt(kappa(q, n) / (1 - q)) if q < 1 else math.inf


def gamma_shape(q: float, n: int) -> float:
    """Return the shape of the Gamma variable that sets a sample's radius, for q other than 1."""
    return (2 - q) / (1 - q) if q < 1 else 1 / (q - 1) - n / 2


def log_normaliser(q: float, n: int) -> float:
    """Return log C, where C is the integral of exp_q(-|u|^2 / kappa)."""
    if q == 1:
        return n / 2 * math.log(2 * math.pi)
    shape = gamma_shape(q, n)
    return n / 2 * math.log(math.pi * kappa(q, n) / (abs(1 - q) * shape)) - _lgamma_excess(shape, n / 2)


def mean_energy(q: float, n: int) -> float:
    """Return the mean of -log exp_q(-|u|^2 / kappa): the Shannon entropy less log C."""
    return n / 2 if q == 1 else _digamma_rise(gamma_shape(q, n), n / 2) / abs(1 - q)


def _lgamma_excess(x: float, h: float) -> float:
    """Return lgamma(x + h) - lgamma(x) - h log x."""
    if x < _SERIES_START:
        return math.lgamma(x + h) - math.lgamma(x) - h * math.log(x)
    y = x + h
    tail = (y**-1 - x**-1) / 12 - (y**-3 - x**-3) / 360 + (y**-5 - x**-5) / 1260 - (y**-7 - x**-7) / 1680
    return (y - 0.5) * math.log1p(h / x) - h + tail


def _digamma_rise(x: float, h: float) -> float:
    """Return digamma(x + h) - digamma(x)."""
    rise = 0.0
    while x < _SERIES_START:
        rise += h / (x * (x + h))
        x += 1
    y = x + h
    tail = (x**-2 - y**-2) / 12 - (x**-4 - y**-4) / 120 + (x**-6 - y**-6) / 252 - (x**-8 - y**-8) / 240
    return rise + math.log1p(h / x) + h / (2 * x * y) + tail
