"""`model=linear`: learn a gain, from a simulator, a log or an environment."""

import itertools
import math
from typing import Any, ClassVar

import torch
from torch import Tensor

from tsallis_torch import control
from tsallis_torch._common.files import finite_or_none
from tsallis_torch.control.bellman import backup, state_value
from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.linear.agent import EnvironmentAgent, LinearAgent, variable_names
from tsallis_torch.modules import QGaussianPolicy
from tsallis_torch.training.experiment import MAIN, Experiment, facts_table
from tsallis_torch.training.problems import TrainingProblem
from tsallis_torch.training.runs.episodes import EpisodicRun, returns_table
from tsallis_torch.training.settings import Settings

FORMAT_VERSION = 1
# Below this many variables, threads cost more to wake than they save.
_THREADED_SIZE = 20
_ROUND_OFF = 1e-16
_SHOWN_ENTRIES = 60
_FAR_FROM_LINEAR = "For a task that is far from linear, such as a swing-up, use model=neural or model=actor."


class Scorer:
    """Holds the true model, which the learner never sees. Raises ValueError if it cannot be stabilised."""

    def __init__(self, system: control.LinearSystem, Q: Tensor, R: Tensor, gamma: float) -> None:
        self.system = system
        self.Q, self.R = Q, R
        self.gamma = gamma
        self.optimum = control.solve_riccati(system.A, system.B, Q, R, noise=system.noise, gamma=gamma)

    def suboptimality(self, K: Tensor) -> float:
        """Return tr P_K / tr P* - 1, which is infinite for a gain of infinite cost."""
        A, B, noise = self.system.A, self.system.B, self.system.noise
        try:
            P = control.evaluate_gain(K, A, B, self.Q, self.R, noise=noise, gamma=self.gamma)
        except control.InfiniteCostError:
            return math.inf
        return float((P - self.optimum.P).trace()) / (float(self.optimum.P.trace()) or 1.0)

    def curves(self, theta: Tensor, K: Tensor) -> dict[str, float]:
        """Return the suboptimality, the relative errors, and the true stability radius, by their tags."""
        A, B, noise = self.system.A, self.system.B, self.system.noise
        mean = torch.cat([A, B], 1)[None]
        channels = mean if noise is None else torch.cat([mean, noise])
        target = backup(state_value(theta, K), channels, torch.block_diag(self.Q, self.R), self.gamma)
        suboptimality = self.suboptimality(K)
        return {
            f"{MAIN}/log10_suboptimality": _log10(suboptimality),
            "score/suboptimality": suboptimality,
            "score/gain_error": _relative_error(K, self.optimum.K),
            "score/theta_error": _relative_error(theta, self.optimum.theta),
            "score/bellman_residual": _relative_error(theta, target),
            "score/stability_radius": float(control.stability_radius(K, A, B, noise=noise)),
        }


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
        gamma = problem.gamma if settings.gamma is None else settings.gamma
        if gamma is None:
            raise ValueError("This problem has no default for gamma; choose 0 < gamma <= 1.")
        states = problem.state_names or variable_names("x", m)
        actions = problem.action_names or variable_names("u", n)
        agent = self.agent_class(
            problem.source,
            problem.Q,
            problem.R,
            settings.samples,
            gamma=gamma,
            exploration=settings.exploration,
            estimator=settings.estimator,
            initial_theta=settings.initial_theta,
            beta=settings.beta,
            noise=settings.noise,
            names=[*states, *actions],
            online=settings.mode == "online",
        )
        self.estimator = agent.estimator
        self.threaded = m + n >= _THREADED_SIZE
        self.scorer = None if problem.system is None else Scorer(problem.system, problem.Q, problem.R, gamma)
        return agent

    def curves(self) -> dict[str, float]:
        estimator = self.estimator
        # Late iterations share a refit, and only the residual changes between refits.
        if (refits := estimator.accepted + estimator.rejected) != self._measured_refits:
            self._measured_refits = refits
            self._measured = self.agent.metrics()
            if self.scorer is not None:
                self._measured |= self.scorer.curves(*estimator.estimate)
        return {"learning/sample_bellman_residual": estimator.bellman_residual(self.latest)} | self._measured

    def scores_are_due(self) -> bool:
        return self.iteration.bit_count() == 1

    def scores(self) -> dict[str, float]:
        estimator = self.estimator
        if self.scorer or not estimator.accepted or not estimator.has_finite_cost(estimator.estimate.gain):
            return {}
        _, suboptimality = estimator.uncertainty()
        if suboptimality is None:
            return {}
        return {f"{MAIN}/log10_estimated_suboptimality": _log10(suboptimality)}

    def hyperparameters(self) -> dict[str, Any]:
        return super().hyperparameters() | {"gamma": self.estimator.gamma}

    def check(self) -> None:
        self.fit = self.agent.result()

    def outcome(self) -> dict[str, Any]:
        estimator = self.estimator
        fit = self.fit
        result = {
            "format_version": FORMAT_VERSION,
            "state_names": list(estimator.names[: estimator.state_dim]),
            "action_names": list(estimator.names[estimator.state_dim :]),
            "gain": estimator.estimate.gain.tolist(),
            "gain_stderr": None if fit.gain_stderr is None else fit.gain_stderr.tolist(),
            "covariance": fit.policy.covariance.tolist(),
            "theta": estimator.estimate.theta.tolist(),
            "q": self.agent.exploration.q,
            "tau": fit.tau,
            "gamma": estimator.gamma,
            "samples": fit.samples,
            "rejected_updates": estimator.rejected,
            "stability_radius": fit.stability_radius,
            "estimated_suboptimality": finite_or_none(fit.estimated_suboptimality),
            "periods_per_year": self.problem.periods_per_year,
        }
        if self.scorer is not None:
            result["optimal_gain"] = self.scorer.optimum.K.tolist()
            result["suboptimality"] = finite_or_none(self.scorer.suboptimality(estimator.estimate.gain))
        return result

    def summary(self, result: dict[str, Any]) -> list[str]:
        return [*_gain(result), "", *_facts(result, played=False)]

    def loss(self, result: dict[str, Any]) -> float:
        value = result.get("suboptimality", result["estimated_suboptimality"])
        return math.inf if value is None else value


class LinearEnvironmentRun(EpisodicRun, LinearRun):
    """Learns on the picked observations, and saves a policy that takes them all."""

    agent_class = EnvironmentAgent
    advice = (
        "It is linear, and steers the picked observations to 0. Pick those that are 0 at the goal with "
        f"problem.states, and keep the data near it with problem.region. {_FAR_FROM_LINEAR}"
    )

    def check(self) -> None:
        try:
            super().check()
        except ValueError as error:
            raise ValueError(f"{error} {_FAR_FROM_LINEAR}") from None

    def policy(self) -> QGaussianPolicy:
        policy = self.agent.policy()
        gain = policy.gain.new_zeros(self.source.action_dim, self.source.observation_dim)
        gain[:, self.source.picked] = policy.gain.detach()
        return QGaussianPolicy.from_gain(gain, policy.covariance, policy.q)

    def outcome(self) -> dict[str, Any]:
        return super().outcome() | self.verdict() | {"states": self.source.picked}

    def summary(self, result: dict[str, Any]) -> list[str]:
        return [*returns_table(result), *_gain(result), "", *_facts(result, played=True)]


def linear_run(settings: Settings, problem: TrainingProblem) -> LinearRun:
    """Return the run that suits the problem's source."""
    kind = LinearEnvironmentRun if isinstance(problem.source, Environment) else LinearRun
    return kind(settings, problem)


def _relative_error(value: Tensor, truth: Tensor) -> float:
    return float((value - truth).norm()) / (float(truth.norm()) or 1.0)


def _log10(suboptimality: float) -> float:
    """Return the power of ten. A suboptimality falls by several, and TensorBoard shows 0.00001 as 0."""
    return math.log10(max(suboptimality, _ROUND_OFF))


def _gain(result: dict[str, Any]) -> list[str]:
    columns = {"gain": "learned", "gain_stderr": "std. error", "optimal_gain": "optimal"}
    columns = {key: title for key, title in columns.items() if result.get(key) is not None}
    states, actions = result["state_names"], result["action_names"]
    entries = itertools.islice(itertools.product(enumerate(actions), enumerate(states)), _SHOWN_ENTRIES)
    rows = [
        (action if len(states) == 1 else f"{action} on {state}", [result[key][i][j] for key in columns])
        for (i, action), (j, state) in entries
    ]
    heading = "gain K, u = -Kx"
    width = max(len(heading), *(len(label) for label, _ in rows))
    lines = [heading.ljust(width) + "".join(f"{title:>13}" for title in columns.values())]
    lines += [label.ljust(width) + "".join(f"{value:#13.4g}" for value in values) for label, values in rows]
    if hidden := len(states) * len(actions) - len(rows):
        lines.append(f"... and {hidden} more in result.json")
    return lines


def _facts(result: dict[str, Any], played: bool) -> list[str]:
    """Return how far to trust the gain. If it `played` episodes, they are the verdict."""
    facts = {"samples": f"{result['samples']:,}", "rejected updates": result["rejected_updates"]}
    if "suboptimality" in result:
        score = result["suboptimality"]
        facts["suboptimality"] = (
            "infinite: this gain's true cost diverges" if score is None else f"{score:.2e}"
        )
    if (expected := result["estimated_suboptimality"]) is not None and not played:
        facts["expected from the errors"] = f"{expected:.2e}"
    radius = result["stability_radius"]
    if radius >= 1:
        verdict = "not mean-square stable; a larger gamma may mend that"
    elif played:
        verdict = "of the fitted linear model, not of the environment"
    elif result["warnings"]:
        verdict = "of a fit that is in doubt; see the warning"
    else:
        verdict = "mean-square stable"
    facts["estimated stability radius"] = f"{radius:.4f} ({verdict})"
    if result["tau"] is not None:
        facts["tau"] = f"{result['tau']:.4g}"
    return facts_table(facts)
