"""What the runs in an environment share: they are judged by the returns of whole episodes."""

import math
from typing import Any, ClassVar

from tsallis_torch._common.files import finite_or_none
from tsallis_torch._common.warnings import ControllerWarning, warn
from tsallis_torch.learning.environment import Environment
from tsallis_torch.training.artifacts.events import MAIN
from tsallis_torch.training.experiment import Experiment
from tsallis_torch.training.problems import TrainingProblem
from tsallis_torch.training.problems.episodes import Episodes
from tsallis_torch.training.settings import Settings

_RETURNS = ("episode_return", "random_return")


class EpisodicRun(Experiment):
    """A run of `problem=gym`. Its `advice` says what to try if the policy is poor."""

    source: Environment
    advice: ClassVar[str] = ""
    headlines: ClassVar = {
        "score/episode_return": "return {:.5g}",
        f"{MAIN}/exploring_return": "return while exploring {:.5g}",
    }
    finals = ("learning/estimated_stability_radius", *(f"score/{key}" for key in _RETURNS))

    def __init__(self, settings: Settings, problem: TrainingProblem) -> None:
        if not isinstance(problem.source, Environment):
            raise ValueError(
                f"model={settings.model} learns by acting in a Gymnasium environment; add problem=gym "
                "data=ID, or choose another model. For logged transitions, call fit_dynamics from Python."
            )
        super().__init__(settings, problem)
        self.episodes = Episodes(problem.source, settings.seed)

    def played(self) -> dict[str, Any]:
        """Return the scores of the present policy's episodes."""
        return self.episodes.scores(self.agent.policy())

    def scores(self) -> dict[str, float]:
        played = self.played()
        values = {f"score/{key}": played[key] for key in _RETURNS}
        return values | {f"{MAIN}/episode_return": played["episode_return"]}

    def verdict(self) -> dict[str, Any]:
        """Return the episodes' entries of result.json, after a warning if the policy fails."""
        scores = {key: finite_or_none(value) for key, value in self.played().items()}
        if not scores["better_than_random"]:
            ours, random = scores["episode_return"], scores["random_return"]
            chance = (
                " by more than chance" if ours is not None and random is not None and ours > random else ""
            )
            warn(
                f"The policy is no better than random actions{chance}: its mean return is {_number(ours)}, "
                f"against {_number(random)}. {self.advice}",
                ControllerWarning,
            )
        return scores

    def returns_table(self, result: dict[str, Any]) -> list[str]:
        """Return the episodes' part of the summary."""
        lines = [f"{len(self.episodes.seeds)} episodes".ljust(28) + f"{'mean return':>13}{'mean length':>13}"]
        for name, key in (("learned policy", "episode"), ("random actions", "random")):
            lines.append(f"{name:<28}{_number(result[f'{key}_return']):>13}{result[f'{key}_length']:13.1f}")
        if not result["better_than_random"]:
            lines.append("The policy is no better than random: do not use it.")
        return [*lines, ""]

    def loss(self, result: dict[str, Any]) -> float:
        return math.inf if result["episode_return"] is None else -result["episode_return"]


def _number(value: float | None) -> str:
    return "not finite" if value is None else f"{value:.6g}"
