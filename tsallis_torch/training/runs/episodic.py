"""What the runs in an environment share: they are judged by the returns of whole episodes."""

import math
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from tsallis_torch._common.messages import counted
from tsallis_torch._common.warnings import ControllerWarning, warn
from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.loop import Batch
from tsallis_torch.training.experiment import MAIN, Experiment
from tsallis_torch.training.folder import VIDEO
from tsallis_torch.training.problems import TrainingProblem
from tsallis_torch.training.runs.episodes import Episodes, check_rendering
from tsallis_torch.training.settings import Settings

_CONFIDENCE = 0.99
_BASELINES = {"random": "random actions", "zero": "doing nothing"}


class EpisodicRun(Experiment):
    """A run of `problem=gym`.

    Attributes:
        advice: what to try if the policy is poor.
        environment_steps: the environment's own steps in learning, over all the workers.
    """

    source: Environment
    advice: ClassVar[str] = ""
    headlines: ClassVar = {
        "score/episode_return": "return {:.5g}",
        f"{MAIN}/exploring_return": "return while exploring {:.5g}",
    }
    finals = (
        "learning/estimated_stability_radius",
        *(f"score/{key}_return" for key in ("episode", "random", "zero")),
    )
    environment_steps = 0
    _played_at = -1

    def __init__(self, settings: Settings, problem: TrainingProblem) -> None:
        if not isinstance(problem.source, Environment):
            raise ValueError(
                f"model={settings.model} learns by acting in a Gymnasium environment; add problem=gym "
                "data=ID, or choose another model. For logged transitions, call fit_dynamics from Python."
            )
        super().__init__(settings, problem)
        self.episodes = Episodes(problem.source, settings.seed, problem.episodes)
        if problem.video:
            check_rendering(problem.source)

    def advance(self) -> Batch:
        before = self.source.steps
        batch = super().advance()
        self.environment_steps += sum(self.workers.gather(self.source.steps - before))
        return batch

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"environment_steps": self.environment_steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.environment_steps = state.get("environment_steps", self.iteration * self.samples)

    def refuse_linear_keys(self) -> None:
        """Raise ValueError for a setting that only a linear policy obeys."""
        model = f"model={self.settings.model}"
        for key in ("states", "region"):
            if self.settings.problem.get(key) is not None:
                raise ValueError(f"{model} learns from every observation, anywhere; drop problem.{key}.")
        if self.settings.mode == "offline":
            raise ValueError(f"{model} gathers its data by its latest policy; drop mode=offline.")

    def play(self) -> np.ndarray:
        """Return the returns and the lengths of the present policy's episodes."""
        return self.episodes.play(self.policy().eval())

    def played(self) -> np.ndarray:
        """Return what `play` gives, which is asked once an iteration at most."""
        if self._played_at != self.iteration:
            self._played = self.play()
            self._played_at = self.iteration
        return self._played

    def curves(self) -> dict[str, float]:
        return super().curves() | {"learning/environment_steps": self.environment_steps}

    def scores(self) -> dict[str, float]:
        returns = self.played()[0]
        values = {f"score/{key}_return": rows[0].mean() for key, rows in self.episodes.baselines.items()}
        values["score/episode_std"] = returns.std(ddof=1)
        values["score/episode_return"] = values[f"{MAIN}/episode_return"] = returns.mean()
        return values

    def verdict(self) -> dict[str, Any]:
        """Return the episodes' entries of result.json, after a warning if the policy is poor."""
        entries = judge(self.played(), self.episodes.baselines, self.advice)
        return entries | {"environment_steps": self.environment_steps}

    def save_more(self, folder: Path) -> None:
        if self.problem.video:
            self.episodes.film(self.policy().eval(), self.played()[1, 0], folder / VIDEO)

    def loss(self, result: dict[str, Any]) -> float:
        return return_loss(result)


def judge(played: np.ndarray, baselines: dict[str, np.ndarray], advice: str = "") -> dict[str, Any]:
    """Return the entries of result.json for rows of returns and lengths. Warn unless the policy is ahead."""
    ours = played[0]
    result: dict[str, Any] = {"episode_returns": ours.tolist()}
    for key, (returns, lengths) in {"episode": played, **baselines}.items():
        result[f"{key}_return"] = float(returns.mean())
        result[f"{key}_std"] = float(returns.std(ddof=1))
        result[f"{key}_length"] = float(lengths.mean())
    doubts = []
    failures = int(np.isnan(ours).sum())
    for key in _BASELINES:
        theirs = baselines[key][0]
        # A baseline's episode that turned NaN has lost, by an amount that no test can use.
        lead = (ours - theirs)[np.isfinite(theirs)]
        result[f"better_than_{key}"] = better = not failures and (len(lead) < 2 or is_positive(lead))
        if not better:
            doubts.append((lead.sum() > 0, key))
    if not doubts:
        return result | {"verdict": "The policy is better than random actions, and than doing nothing."}

    is_ahead, key = min(doubts)  # A baseline that the policy trails comes first.
    means = f"mean return is {_number(result['episode_return'])}, against {_number(result[f'{key}_return'])}."
    baseline = _BASELINES[key]
    if failures:
        fault = f"{counted(failures, 'episode')} of {len(ours)} turned NaN or infinite"
        verdict = f"{fault}: do not use the policy."
        warning = f"{fault}, so the policy has no mean return. Check the environment."
    elif is_ahead:
        verdict = f"{len(ours)} episodes are too few to tell whether the policy is better than {baseline}."
        remedy = "To score it on more, run with evaluate=policy.pt and a larger problem.episodes."
        warning = f"{verdict} Its {means} {remedy}"
    else:
        fault = f"The policy is no better than {baseline}"
        verdict = f"{fault}: do not use it."
        warning = f"{fault}: its {means}"
    warn(f"{warning} {advice}".strip(), ControllerWarning)
    return result | {"verdict": verdict}


def is_positive(differences: np.ndarray) -> bool:
    """Return whether a one-sided t-test finds the mean of these differences above 0."""
    from scipy.special import stdtrit

    count = len(differences)
    error = differences.std(ddof=1) / math.sqrt(count)
    return bool(differences.mean() > stdtrit(count - 1, _CONFIDENCE) * error)


def returns_table(result: dict[str, Any]) -> list[str]:
    """Return the entries of `judge` as lines for the terminal."""
    rows = {f"{len(result['episode_returns'])} episodes": ["mean return", "std. dev.", "mean length"]}
    for key, name in {"episode": "learned policy", **_BASELINES}.items():
        mean, spread, length = (result[f"{key}_{figure}"] for figure in ("return", "std", "length"))
        rows[name] = [_number(mean), _number(spread, ".4g"), f"{length:.1f}"]
    lines = [name.ljust(28) + "".join(f"{cell:>13}" for cell in cells) for name, cells in rows.items()]
    return [*lines, result["verdict"], ""]


def return_loss(result: dict[str, Any]) -> float:
    """Return what a sweeper should minimise."""
    return -result["episode_return"] if math.isfinite(result["episode_return"]) else math.inf


def _number(value: float, form: str = ".6g") -> str:
    return format(value, form) if math.isfinite(value) else "not finite"
