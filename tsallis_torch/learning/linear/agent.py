"""The agent of a linear policy: it explores around the learner's gain, and decides when to refit it."""

import math
from typing import Any

import torch
from torch import Tensor

from tsallis_torch._common.arguments import check_count
from tsallis_torch._common.memory import check_batch_fits
from tsallis_torch._common.warnings import AssumptionWarning, warn
from tsallis_torch.control.limits import half_range
from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.linear.assumptions import diagnose
from tsallis_torch.learning.linear.learner import Fit, Learner
from tsallis_torch.learning.loop import Agent
from tsallis_torch.learning.sources import MOST_SAMPLES, Batch, Log, Source
from tsallis_torch.learning.workers import Workers
from tsallis_torch.modules import QGaussianPolicy

# A late batch barely moves the fit, so it waits for others, unless this many rows are waiting.
_WAITING_ROWS = 32_768
# The size of the random actions, in turn, until some support a policy. Large ones can drive a plant so far
# from linear that the misfit looks like noise which no gain could stabilise.
_RANDOM_SHARES = (1.0, 0.3, 0.1, 0.03)


class LinearAgent(Agent):
    """Feeds a learner with batches of `samples` from `source`.

    Attributes:
        online: whether to explore around the current gain, or always around the first.
        eager: the number of first batches that each end in a refit. Later ones share refits.
    """

    def __init__(self, learner: Learner, source: Source, samples: int = 1, *, online: bool = True) -> None:
        if source.rows is None:
            check_count("samples", samples, most=MOST_SAMPLES)
            check_batch_fits(samples, len(learner.H) + learner.state_dim)
        learner.check_samples(samples if source.rows is None else source.rows)
        learner.state_moment *= source.radii**2
        self.learner = learner
        self.source = source
        self.samples = samples
        self.online = online
        self.eager = 30
        self.batches = 0
        self._waiting: list[Batch] = []
        self._behaviour: tuple[Tensor, Tensor] | None = None
        # The learner as it was before the extra final refit, kept so that resuming is exact.
        self._rewind: dict[str, Any] | None = None

    def act(self, x: Tensor, generator: torch.Generator, age: int = 0) -> Tensor:
        self._undo_finish()
        if self._behaviour is None:
            estimate = self.learner.estimate if self.online else self.learner.first
            self._behaviour = estimate.gain, self._noise_factor()
        gain, factor = self._behaviour
        return self.learner.exploration.sample(x @ -gain.T, factor, generator)

    def learn(self, batch: Batch, workers: Workers) -> None:
        self._undo_finish()
        self._waiting.append(batch)
        self.batches += 1
        if self._refit_is_due():
            self.learner.update(Batch.joined(self._waiting), workers)
            self._waiting = []
            self._behaviour = None
        if self.batches == self.source.blocks:
            self.learner.settle()

    def finish(self, workers: Workers) -> None:
        if self._waiting and self._rewind is None:
            self._rewind = self.learner.state_dict()
            self.learner.update(Batch.joined(self._waiting), workers)

    def metrics(self) -> dict[str, float]:
        learner = self.learner
        covariance, tau = learner.covariance()
        values = {
            "policy/entropy": learner.exploration.entropy(covariance),
            "policy/exploration_size": float(covariance.trace().sqrt()),
            "learning/estimated_stability_radius": learner.estimator.stability_radius(learner.estimate),
            "learning/conditioning": learner.estimator.conditioning(),
            "learning/rejected_updates": learner.rejected,
        }
        return values if tau is None else values | {"policy/tau": tau}

    def policy(self) -> QGaussianPolicy:
        return self.learner.policy()

    def result(self) -> Fit:
        """Return what was learned, after a warning if the source is a log that breaks the assumptions."""
        learner = self.learner
        if isinstance(self.source, Log) and (fault := diagnose(self.source, learner.H, learner.gamma)):
            warn(fault, AssumptionWarning)
        return learner.result()

    def state_dict(self, workers: Workers) -> dict[str, Any]:
        return {
            "learner": self.learner.state_dict(),
            "waiting": workers.gather([list(batch[:3]) for batch in self._waiting]),
            "rewind": self._rewind,
        }

    def load_state_dict(self, state: dict[str, Any], workers: Workers) -> None:
        self.batches = state["iteration"]
        self.learner.load_state_dict(state["learner"])
        waiting = state["waiting"][workers.rank] if "waiting" in state else []
        self._waiting = [Batch(*parts) for parts in waiting]
        self._rewind = state.get("rewind")
        self._behaviour = None

    def _noise_factor(self) -> Tensor:
        return torch.linalg.cholesky(self.learner.covariance()[0])

    def _undo_finish(self) -> None:
        if self._rewind is not None:
            self.learner.load_state_dict(self._rewind)
            self._rewind = None

    def _refit_is_due(self) -> bool:
        return (
            self.batches <= self.eager
            or self.batches % (10 if self.batches < 200 else 20) == 0
            or not self.learner.accepted
            or len(self._waiting) * self.samples >= _WAITING_ROWS
            or self.source.blocks is not None
            or not self.learner.estimator.pools_batches
        )


class EnvironmentAgent(LinearAgent):
    """Acts at random until there is a policy. If that took small actions, exploring stays as small."""

    source: Environment
    _largest_spread: Tensor | None = None  # For each action, a bound on the noise's standard deviation.

    def act(self, x: Tensor, generator: torch.Generator, age: int = 0) -> Tensor:
        if self.learner.accepted:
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
