"""What the runs in an environment share: they are judged by the returns of whole episodes."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from tsallis_torch.learning.environment import Environment
from tsallis_torch.learning.sources import Batch
from tsallis_torch.learning.workers import ALONE, Workers
from tsallis_torch.training.artifacts.events import MAIN
from tsallis_torch.training.artifacts.folder import VIDEO
from tsallis_torch.training.experiment import Experiment
from tsallis_torch.training.problems import TrainingProblem
from tsallis_torch.training.runs.episodes import Episodes
from tsallis_torch.training.runs.returns import judge, return_loss
from tsallis_torch.training.runs.video import check_rendering, save_video
from tsallis_torch.training.settings import Settings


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

    def advance(self, workers: Workers = ALONE) -> Batch:
        before = self.source.steps
        batch = super().advance(workers)
        self.environment_steps += sum(workers.gather(self.source.steps - before))
        return batch

    def state_dict(self, workers: Workers = ALONE) -> dict[str, Any]:
        return super().state_dict(workers) | {"environment_steps": self.environment_steps}

    def load_state_dict(self, state: dict[str, Any], workers: Workers = ALONE) -> None:
        super().load_state_dict(state, workers)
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

    def curves(self, latest: Batch) -> dict[str, float]:
        return super().curves(latest) | {"learning/environment_steps": self.environment_steps}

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
            save_video(self.episodes, self.policy().eval(), self.played()[1, 0], folder / VIDEO)

    def loss(self, result: dict[str, Any]) -> float:
        return return_loss(result)
