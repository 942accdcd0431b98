"""The agent of a linear policy: it explores around its estimator's gain, and decides when to refit it."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from tsallis_torch._common.arguments import check_count, check_gamma, check_positive
from tsallis_torch._common.memory import memory_limit
from tsallis_torch._common.warnings import AccuracyWarning, AssumptionWarning, warn
from tsallis_torch.control.limits import half_range
from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.exploration import Exploration
from tsallis_torch.learning.learner import Fit
from tsallis_torch.learning.linear.assumptions import diagnose
from tsallis_torch.learning.linear.estimators.additive import Additive
from tsallis_torch.learning.linear.estimators.baselines import LeastSquares, Recursive
from tsallis_torch.learning.linear.estimators.estimator import Estimator, QEstimate
from tsallis_torch.learning.linear.estimators.instrumental import Instrumental, WeightedInstrumental
from tsallis_torch.learning.linear.svec import svec_size, unsvec
from tsallis_torch.learning.loop import MOST_SAMPLES, Agent, Batch, Source, Workers
from tsallis_torch.learning.sources import Log
from tsallis_torch.modules import QGaussianPolicy, QuadraticQ

ESTIMATORS: dict[str, type[Estimator]] = {
    "weighted_iv": WeightedInstrumental,
    "iv": Instrumental,
    "recursive": Recursive,
    "ols": LeastSquares,
}
MAX_SIZE = {"any": 128, "additive": 4096}
_DOUBTFUL_SUBOPTIMALITY = 0.25
_BYTES_PER_NUMBER = 40  # A batch, its weighted copy and the products of both are alive at once.
# A late batch barely moves the fit, so it waits for others, unless this many rows are waiting.
_WAITING_ROWS = 32_768
_REFIT_EVERY = 10  # batches
_LATE = 200  # From this batch on, refits come half as often.
# The size of the random actions, in turn, until some support a policy. Large ones can drive a plant so far
# from linear that the misfit looks like noise which no gain could stabilise.
_RANDOM_SHARES = (1.0, 0.3, 0.1, 0.03)


def variable_names(letter: str, count: int) -> list[str]:
    """Return names for variables that have none."""
    return [f"{letter}[{i}]" for i in range(count)]


def check_size(state_dim: int, action_dim: int, noise: str = "any") -> None:
    """Raise ValueError if `noise` is unknown, or if the sums of such a system would be too large."""
    if noise not in tuple(MAX_SIZE):
        raise ValueError(f"noise={noise} is unknown; choose {' or '.join(MAX_SIZE)}.")
    if (size := state_dim + action_dim) > MAX_SIZE[noise]:
        advice = (
            ": its sums grow as the fourth power. Use fewer or, if the noise does not grow with the state or "
            f"the action, noise=additive, which takes {MAX_SIZE['additive']}."
            if noise == "any"
            else " with noise=additive. Use fewer states or actions."
        )
        raise ValueError(
            f"{state_dim} states and {action_dim} actions make {size} variables, and the learner's limit is "
            f"{MAX_SIZE[noise]}{advice}"
        )


class LinearAgent(Agent):
    """Learns the gain that minimises the discounted sum of x'Qx + u'Ru, from batches of `samples`.

    Args:
        Q: (m, m), float64, positive semidefinite.
        R: (n, n), float64, positive semidefinite.
        noise: "any", or "additive" to assume that the noise does not grow with the state or the action.
        initial_theta: every svec entry of the first guess of Theta, as in the paper. None gives gain 0.
        beta: the variance of the `recursive` estimator's prior around that guess.
        names: of the states and then the actions, for messages.
        online: whether to explore around the current gain, or always around the first.

    Attributes:
        eager: the number of first batches that each end in a refit. Later ones share refits.
    """

    def __init__(
        self,
        source: Source,
        Q: Tensor,
        R: Tensor,
        samples: int = 1,
        *,
        gamma: float,
        exploration: Exploration,
        estimator: str = "weighted_iv",
        noise: str = "any",
        initial_theta: float | None = None,
        beta: float = 20.0,
        names: Sequence[str] | None = None,
        online: bool = True,
    ) -> None:
        m, n = len(Q), len(R)
        check_size(m, n, noise)
        check_gamma(gamma)
        check_positive("beta", beta)
        exploration.check(n)
        if estimator not in ESTIMATORS:
            raise ValueError(f"estimator={estimator} is unknown; choose one of {', '.join(ESTIMATORS)}.")
        if noise == "additive" and estimator != "weighted_iv":
            raise ValueError(
                f"noise=additive has its own estimator; drop estimator={estimator}, or use noise=any."
            )
        _check_samples(source, samples, m, n, noise)
        H = torch.block_diag(Q, R)
        kind = Additive if noise == "additive" else ESTIMATORS[estimator]
        names = names or variable_names("x", m) + variable_names("u", n)
        self.estimator = kind(H, float(gamma), _first_guess(H, m, initial_theta), beta, names)
        self.estimator.state_moment *= source.radii**2
        self.method = "noise=additive" if noise == "additive" else f"estimator={estimator}"
        self.exploration = exploration
        self.source = source
        self.samples = samples
        self.online = online
        self.eager = 30
        self.batches = 0
        self._waiting: list[Batch] = []
        self._behaviour: tuple[Tensor, Tensor] | None = None
        # The estimator as it was before the extra final refit, kept so that resuming is exact.
        self._rewind: dict[str, Any] | None = None

    def act(self, x: Tensor, generator: torch.Generator, age: int = 0) -> Tensor:
        self._undo_finish()
        if self._behaviour is None:
            estimate = self.estimator.estimate if self.online else self.estimator.first
            self._behaviour = estimate.gain, self._noise_factor()
        gain, factor = self._behaviour
        return self.exploration.sample(x @ -gain.T, factor, generator)

    def learn(self, batch: Batch, workers: Workers) -> None:
        self._undo_finish()
        self._waiting.append(batch)
        self.batches += 1
        if self._refit_is_due():
            self.estimator.update(Batch.joined(self._waiting), workers)
            self._waiting = []
            self._behaviour = None
        if self.batches == self.source.blocks:
            self.estimator.settle()

    def finish(self, workers: Workers) -> None:
        if self._waiting and self._rewind is None:
            self._rewind = self.estimator.state_dict()
            self.estimator.update(Batch.joined(self._waiting), workers)

    def metrics(self) -> dict[str, float]:
        covariance, tau = self._covariance()
        values = {
            "policy/entropy": self.exploration.entropy(covariance),
            "policy/exploration_size": float(covariance.trace().sqrt()),
            "learning/estimated_stability_radius": self.estimator.stability_radius(),
            "learning/conditioning": self.estimator.conditioning(),
            "learning/rejected_updates": self.estimator.rejected,
        }
        return values if tau is None else values | {"policy/tau": tau}

    def policy(self) -> QGaussianPolicy:
        """Return the present policy. With no entropy it has the exploration's covariance, and q = 0."""
        covariance, _ = self._covariance()
        return QGaussianPolicy.from_gain(self.estimator.estimate.gain, covariance, self.exploration.q or 0.0)

    def result(self) -> Fit:
        """Return the policy with its diagnostics, or raise ValueError if there is no good policy."""
        estimator = self.estimator
        estimate, count = estimator.estimate, estimator.count
        if isinstance(self.source, Log) and (fault := diagnose(self.source, estimator.H, estimator.gamma)):
            warn(fault, AssumptionWarning)
        samples = f"With {self.method}, the {count} samples support no"
        estimator.check_noise()
        stderr = excess = None
        if not estimator.has_finite_cost(estimate.gain):
            fault = (
                f"{samples} gain of finite cost at gamma={estimator.gamma}. Either the system cannot be "
                "stabilised, or they are too few: add samples, explore more, or lower gamma."
            )
            if not estimator.accepted:
                raise ValueError(fault)
            warn(f"{fault} This is the last gain that fewer samples supported.", AccuracyWarning)
        elif not estimator.accepted:
            warn(f"{samples} update, so this is still the first gain.", AccuracyWarning)
        else:
            stderr, excess = estimator.uncertainty()
        if (excess or 0) > _DOUBTFUL_SUBOPTIMALITY:
            warn(
                f"{count} samples leave the gain uncertain: its cost may be {excess:.0%} above the "
                "optimum, or infinite. Add samples, or explore more.",
                AccuracyWarning,
            )
        return Fit(
            self.policy(),
            QuadraticQ.from_theta(estimate.theta, estimator.state_dim),
            gain_stderr=stderr,
            estimated_suboptimality=excess,
            stability_radius=estimator.stability_radius(),
            tau=self._covariance()[1],
            samples=count,
        )

    def state_dict(self, workers: Workers) -> dict[str, Any]:
        return {
            "learner": self.estimator.state_dict(),
            "waiting": workers.gather([list(batch[:3]) for batch in self._waiting]),
            "rewind": self._rewind,
        }

    def load_state_dict(self, state: dict[str, Any], workers: Workers) -> None:
        self.batches = state["iteration"]
        self.estimator.load_state_dict(state["learner"])
        waiting = state["waiting"][workers.rank] if "waiting" in state else []
        self._waiting = [Batch(*parts) for parts in waiting]
        self._rewind = state.get("rewind")
        self._behaviour = None

    def _covariance(self) -> tuple[Tensor, float | None]:
        return self.exploration.covariance(*self.estimator.estimate, self.estimator.state_moment)

    def _noise_factor(self) -> Tensor:
        return torch.linalg.cholesky(self._covariance()[0])

    def _undo_finish(self) -> None:
        if self._rewind is not None:
            self.estimator.load_state_dict(self._rewind)
            self._rewind = None

    def _refit_is_due(self) -> bool:
        return (
            self.batches <= self.eager
            or self.batches % (_REFIT_EVERY if self.batches < _LATE else 2 * _REFIT_EVERY) == 0
            or not self.estimator.accepted
            or len(self._waiting) * self.samples >= _WAITING_ROWS
            or self.source.blocks is not None
            or not self.estimator.pools_batches
        )


class EnvironmentAgent(LinearAgent):
    """Acts at random until there is a policy. If that took small actions, exploring stays as small."""

    source: Environment
    _largest_spread: Tensor | None = None  # For each action, a bound on the noise's standard deviation.

    def act(self, x: Tensor, generator: torch.Generator, age: int = 0) -> Tensor:
        if self.estimator.accepted:
            return super().act(x, generator)
        share = _RANDOM_SHARES[self.batches % len(_RANDOM_SHARES)]
        self._largest_spread = None if share == 1 else share * half_range(*self.source.limits) / math.sqrt(3)
        return self.source.middle.lerp(self.source.random_action(), share)[None]

    def state_dict(self, workers: Workers) -> dict[str, Any]:
        return super().state_dict(workers) | {"largest_spread": self._largest_spread}

    def load_state_dict(self, state: dict[str, Any], workers: Workers) -> None:
        super().load_state_dict(state, workers)
        # Releases up to 0.3 kept it under "states".
        self._largest_spread = state.get("largest_spread", state["states"][workers.rank])

    def _noise_factor(self) -> Tensor:
        factor = super()._noise_factor()
        if self._largest_spread is None:
            return factor
        return factor * (self._largest_spread / factor.norm(dim=1)).clamp(max=1)[:, None]


def _check_samples(source: Source, samples: int, m: int, n: int, noise: str) -> None:
    """Raise ValueError if a batch would be too large to hold, or the first too small to fix Theta."""
    if source.rows is None:
        check_count("samples", samples, most=MOST_SAMPLES)
        limit = memory_limit()
        if samples > (most := limit / (_BYTES_PER_NUMBER * (2 * m + n))):
            raise ValueError(
                f"samples={samples} cannot fit in this machine's {limit / 1e9:.3g} GB of memory; choose at "
                f"most {10 ** math.floor(math.log10(most))} and raise iterations, which takes no more memory."
            )
    count = samples if source.rows is None else source.rows
    unknowns = m + n if noise == "additive" else svec_size(m + n)
    if count < unknowns + 2:
        raise ValueError(
            f"{count} samples are too few: m={m} states and n={n} actions need at least {unknowns + 2}, "
            "and a good fit needs many times that."
        )


def _first_guess(H: Tensor, state_dim: int, entry: float | None) -> QEstimate:
    if entry is None:
        theta = H if QEstimate.of(H, state_dim) else torch.eye(len(H)).to(H)
    else:
        theta = unsvec(H.new_full((svec_size(len(H)),), entry))
    if (first := QEstimate.of(theta, state_dim)) is None:
        raise ValueError("The first guess of Theta has no greedy gain; choose a positive initial_theta.")
    return first
