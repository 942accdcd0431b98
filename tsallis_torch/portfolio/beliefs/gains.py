"""The three sources of the gain K, and the band that entropy puts around the holdings."""

import json
import math
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from tsallis_torch._common.arguments import TensorLike, as_tensors, check_count, check_finite
from tsallis_torch._common.memory import memory_limit
from tsallis_torch.control import LinearSystem, solve_riccati
from tsallis_torch.entropy import optimal_covariance
from tsallis_torch.entropy.constants import kappa
from tsallis_torch.learning import learn_policy
from tsallis_torch.modules import QGaussianPolicy, load_policy
from tsallis_torch.portfolio.beliefs.estimates import Estimates
from tsallis_torch.portfolio.request.limits import Limits

_DEFAULT_Q = 0.8
_BAND_RISK = 0.1
"""With no tau given, the largest departure from the holdings carries this share of their risk."""
_LEARNING_ROUNDS = 30
_MOST_SAMPLES = 60_000_000
_BYTES_PER_NUMBER = 64  # A round's states and actions are float64, and held in several copies.


@dataclass(frozen=True, eq=False)
class Gain:
    """K, (n,), with the Q-function's action block, and the q of the policy it came from, if any."""

    source: str
    K: np.ndarray
    theta_uu: np.ndarray
    q: float | None = None
    stderr: np.ndarray | None = None


class ResampledMarket:
    """Wealth x+ = r x + p'u, where u holds amounts and p is a row of history drawn at random.

    Args:
        excess: Returns over the risk-free rate, per period and as fractions, (T, n).
        gross_rate: r, one plus the risk-free rate per period.
    """

    def __init__(self, excess: TensorLike, gross_rate: float) -> None:
        (self.excess,) = as_tensors(excess=excess)
        if self.excess.ndim != 2 or 0 in self.excess.shape:
            raise ValueError(f"excess has shape {tuple(self.excess.shape)}; pass (periods, assets).")
        check_finite("excess", self.excess)
        if not 0 < gross_rate < math.inf:
            raise ValueError(f"gross_rate={gross_rate} must be positive: it is 1 plus the rate per period.")
        self.gross_rate = float(gross_rate)

    def step(self, x: Tensor, u: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Return next wealth, (N, 1), for wealth x, (N, 1), and amounts u, (N, n)."""
        rows = torch.randint(len(self.excess), u.shape[:-1], generator=generator, device=self.excess.device)
        return self.gross_rate * x + (self.excess[rows] * u).sum(-1, keepdim=True)

    @cached_property
    def system(self) -> LinearSystem:
        """The linear system whose first two moments are exactly those of `step`."""
        mean = self.excess.mean(0, keepdim=True)
        # QR gives a factor of the covariance even when it is singular, where Cholesky fails.
        factor = torch.linalg.qr((self.excess - mean) / math.sqrt(len(self.excess)), mode="r").R
        noise = torch.nn.functional.pad(factor, (1, 0)).unsqueeze(1)
        return LinearSystem(mean.new_full((1, 1), self.gross_rate), mean, noise)


def default_costs(periods_per_year: float, gross_rate: float) -> tuple[float, float]:
    """Return the per-period (gamma, r), with R = r I, that suit real returns.

    Every frequency gets the yearly discount of 0.98 a month. Variance and u'Ru are both paid once a period,
    so their ratio r does not depend on the frequency.
    """
    gamma = 0.98 ** (12 / periods_per_year)
    # Where cash earns over about 11% a year, a gap would outgrow the usual discount and cost infinity.
    return min(gamma, gamma**0.1 / gross_rate**2), 0.001


def exact_gain(estimates: Estimates, gross_rate: float, steps_per_year: float) -> Gain:
    """Solve the Riccati equation of wealth: A = r, B = mean', and noise from a factor of the covariance."""
    gamma, r = default_costs(steps_per_year, gross_rate)
    R = r * np.eye(len(estimates.mean))
    noise = np.pad(estimates.factor(), ((0, 0), (1, 0)))[:, None, :]
    solution = solve_riccati([[gross_rate]], estimates.mean[None], [[1.0]], R, noise=noise, gamma=gamma)
    return Gain("exact", solution.K[:, 0].numpy(), solution.theta[1:, 1:].numpy())


def learned_gain(
    estimates: Estimates, gross_rate: float, steps_per_year: float, q: float | None, samples: int, seed: int
) -> Gain:
    """Learn the gain from `samples` simulated trades, with no sight of the moments."""
    n = len(estimates.mean)
    q = _DEFAULT_Q if q is None else q
    smallest_round = (n + 1) * (n + 2) + 2  # Twice the learner's unknowns.
    if samples < smallest_round:
        raise ValueError(f"{samples} samples are too few to learn {n} gains; give {smallest_round} or more.")
    if samples > (most := _LEARNING_ROUNDS * memory_limit() // (_BYTES_PER_NUMBER * (n + 2))):
        raise ValueError(f"{samples:,} samples do not fit in this machine's memory; give at most {most:.1e}.")
    check_count("samples", samples, most=_MOST_SAMPLES)
    rounds = min(samples // smallest_round, _LEARNING_ROUNDS)
    gamma, r = default_costs(steps_per_year, gross_rate)
    market = ResampledMarket(estimates.scenarios(np.random.default_rng([seed, 1])), gross_rate)
    R = r * np.eye(n)
    fit = learn_policy(
        market, [[1.0]], R, gamma=gamma, q=q, iterations=rounds, samples=samples // rounds, seed=seed
    )
    K = fit.policy.gain.detach()[:, 0].numpy()
    theta = fit.q_function.theta.detach().numpy()
    stderr = None if fit.gain_stderr is None else fit.gain_stderr[:, 0].numpy()
    return Gain("learned", K, theta[1:, 1:], q=q, stderr=stderr)


def saved_gain(source: QGaussianPolicy | str | os.PathLike[str], assets: list[str], exact: Gain) -> Gain:
    """Take K from a policy or its file. A policy holds no Q-function, so the norm is that of `exact`."""
    if not isinstance(source, QGaussianPolicy) and not Path(source).is_file():
        raise ValueError(f"The gain {str(source)!r} is not 'exact', 'learned' or the file of a saved policy.")
    policy = source if isinstance(source, QGaussianPolicy) else load_policy(source)
    if not isinstance(policy, QGaussianPolicy):
        raise ValueError(f"{source} holds the controller of a plant; give a policy from problem=market.")
    K = policy.gain.detach().to("cpu", torch.float64).numpy().copy()
    if K.shape != (len(assets), 1):
        raise ValueError(
            f"The policy maps {K.shape[1]} states to {K.shape[0]} actions, but this market needs "
            f"1 state and {len(assets)} actions. Train one on it with `tsallis-train problem=market`."
        )
    names = None if isinstance(source, QGaussianPolicy) else _trained_on(Path(source))
    if names is not None and names != assets:
        if sorted(names) != sorted(assets):
            stranger = next((name for name in assets if name not in names), assets[0])
            raise ValueError(f"{source} was trained on other assets: it does not know {stranger!r}.")
        K = K[[names.index(name) for name in assets]]
    return Gain("saved", K[:, 0], exact.theta_uu, float(policy.q))


def band_around(
    gain: Gain, limits: Limits, holdings: pd.Series, wealth: float, q: float | None, tau: float | None
) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the band and its note if entropy is on: by q, by tau, or by the policy that gave the gain."""
    q = gain.q if q is None else q
    if q is None and tau is not None:
        q = _DEFAULT_Q
    if q is None or wealth == 0:
        return None, []
    if q >= 1:
        return None, [f"The saved policy has q = {q:g}, whose draws have no bound, so there is no band."]
    weights = holdings / wealth
    radii = band_radii(gain.theta_uu, weights.to_numpy(), q, tau)
    highest = np.minimum(limits.caps, limits.max_leverage)
    low = np.maximum(weights - radii, np.maximum(limits.lowest, -highest))
    high = np.minimum(weights + radii, highest)
    size = f"sized so that a departure has at most {_BAND_RISK:.0%} of the plan's risk"
    note = (
        f"No draw from the q-Gaussian policy (q = {q:g}, {f'tau = {tau:g}' if tau else size}) leaves the "
        "band, which is cut to the limits. The plan holds the policy's mean."
    )
    return wealth * pd.DataFrame({"low": low, "high": high}), [note]


def band_radii(theta_uu: np.ndarray, weights: np.ndarray, q: float, tau: float | None) -> np.ndarray:
    """Return how far a draw from the optimal q-Gaussian can lie from each weight.

    The support is the ellipsoid d2 <= kappa / (1 - q), and these are the half-widths of the box around it.
    """
    if tau is None:
        # Sigma* is a multiple of inv(theta_uu) for every tau, so choosing the ellipsoid's size chooses tau.
        return _BAND_RISK * np.sqrt(weights @ theta_uu @ weights * np.linalg.inv(theta_uu).diagonal())
    variances = optimal_covariance(theta_uu, q=q, tau=tau).diagonal().numpy()
    return np.sqrt(kappa(q, len(weights)) / (1 - q) * variances)


def _trained_on(policy_file: Path) -> list[str] | None:
    """Return the asset names that a training run left beside its policy, if it did."""
    try:
        result = json.loads(policy_file.with_name("result.json").read_bytes())
        return [str(name) for name in result["action_names"]]
    except (OSError, ValueError, KeyError, TypeError):
        return None
