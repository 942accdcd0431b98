"""The run of a linear policy, which is scored against the true model or by its own standard errors."""

import math
from typing import Any, ClassVar

from tsallis_torch._common.files import finite_or_none
from tsallis_torch.learning.linear.agent import LinearAgent
from tsallis_torch.learning.linear.learner import Learner, check_size, uniform_theta, variable_names
from tsallis_torch.learning.sources import Batch
from tsallis_torch.training.artifacts.events import MAIN
from tsallis_torch.training.experiment import Experiment
from tsallis_torch.training.runs.linear.scoring import Scorer
from tsallis_torch.training.runs.linear.summary import summarise

FORMAT_VERSION = 1
# Below this many variables, threads cost more to wake than they save.
_THREADED_SIZE = 20
_ROUND_OFF = 1e-16


class LinearRun(Experiment):
    """Its main curve is the suboptimality. An estimate of that is found only at the powers of two."""

    agent: LinearAgent
    agent_class: ClassVar[type[LinearAgent]] = LinearAgent
    logs_sparsely = True
    headlines: ClassVar = {"score/suboptimality": "suboptimality {:.1e}"}
    finals: ClassVar[tuple[str, ...]] = ("score/suboptimality", "learning/estimated_stability_radius")
    _measured_refits = -1

    def make_agent(self) -> LinearAgent:
        settings, problem = self.settings, self.problem
        m, n = len(problem.Q), len(problem.R)
        check_size(m, n, settings.noise)
        gamma = problem.gamma if settings.gamma is None else settings.gamma
        if gamma is None:
            raise ValueError("This problem has no default for gamma; choose 0 < gamma <= 1.")
        states = problem.state_names or variable_names("x", m)
        actions = problem.action_names or variable_names("u", n)
        self.learner = Learner(
            problem.Q,
            problem.R,
            gamma=gamma,
            exploration=settings.exploration,
            estimator=settings.estimator,
            theta=None if settings.initial_theta is None else uniform_theta(m + n, settings.initial_theta),
            beta=settings.beta,
            noise=settings.noise,
            names=[*states, *actions],
        )
        self.threaded = m + n >= _THREADED_SIZE
        self.scorer = None if problem.system is None else Scorer(problem.system, problem.Q, problem.R, gamma)
        online = settings.mode == "online"
        return self.agent_class(self.learner, problem.source, settings.samples, online=online)

    def curves(self, latest: Batch) -> dict[str, float]:
        learner = self.learner
        # Late iterations share a refit, and only the residual changes between refits.
        if (refits := learner.accepted + learner.rejected) != self._measured_refits:
            self._measured_refits = refits
            self._measured = self.agent.metrics() | self._true_scores()
        return {"learning/sample_bellman_residual": learner.bellman_residual(latest)} | self._measured

    def scores_are_due(self) -> bool:
        return self.iteration.bit_count() == 1

    def scores(self) -> dict[str, float]:
        estimator, estimate = self.learner.estimator, self.learner.estimate
        if self.scorer or not self.learner.accepted or not estimator.has_finite_cost(estimate.gain, estimate):
            return {}
        _, suboptimality = estimator.uncertainty(estimate) or (None, None)
        if suboptimality is None:
            return {}
        return {f"{MAIN}/log10_estimated_suboptimality": _log10(suboptimality)}

    def hyperparameters(self) -> dict[str, Any]:
        return super().hyperparameters() | {"gamma": self.learner.gamma}

    def check(self) -> None:
        self.fit = self.agent.result()

    def outcome(self) -> dict[str, Any]:
        learner = self.learner
        fit = self.fit
        result = {
            "format_version": FORMAT_VERSION,
            "state_names": list(learner.names[: learner.state_dim]),
            "action_names": list(learner.names[learner.state_dim :]),
            "gain": learner.estimate.gain.tolist(),
            "gain_stderr": None if fit.gain_stderr is None else fit.gain_stderr.tolist(),
            "covariance": fit.policy.covariance.tolist(),
            "theta": learner.estimate.theta.tolist(),
            "q": learner.exploration.q,
            "tau": fit.tau,
            "gamma": learner.gamma,
            "samples": fit.samples,
            "iterations": self.iteration,
            "rejected_updates": learner.rejected,
            "stability_radius": fit.stability_radius,
            "estimated_suboptimality": finite_or_none(fit.estimated_suboptimality),
            "periods_per_year": self.problem.periods_per_year,
        }
        if self.scorer is not None:
            result["optimal_gain"] = self.scorer.optimum.K.tolist()
            result["suboptimality"] = finite_or_none(self.scorer.suboptimality(learner.estimate.gain))
        return result

    def summary(self, result: dict[str, Any]) -> list[str]:
        return summarise(result)

    def loss(self, result: dict[str, Any]) -> float:
        value = result.get("suboptimality", result["estimated_suboptimality"])
        return math.inf if value is None else value

    def _true_scores(self) -> dict[str, float]:
        if self.scorer is None:
            return {}
        scores = self.scorer.scores(*self.learner.estimate)
        values = {f"score/{name}": value for name, value in scores.items()}
        return values | {f"{MAIN}/log10_suboptimality": _log10(scores["suboptimality"])}


def _log10(suboptimality: float) -> float:
    """Return the power of ten. A suboptimality falls by several, and TensorBoard shows 0.00001 as 0."""
    return math.log10(max(suboptimality, _ROUND_OFF))
