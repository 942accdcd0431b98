"""What a run of model=neural logs and leaves behind."""

from dataclasses import asdict
from typing import Any

from lightning.pytorch import Trainer

from tsallis_torch._common.files import finite_or_none
from tsallis_torch._common.warnings import ControllerWarning, warn
from tsallis_torch.learning.neural.fit import unexplained
from tsallis_torch.training.artifacts.events import MAIN
from tsallis_torch.training.artifacts.results import Results
from tsallis_torch.training.artifacts.summary import no_better_than_random
from tsallis_torch.training.engine.curves import Curves
from tsallis_torch.training.engine.module import PolicyIteration

FORMAT_VERSION = 3


class NeuralCurves(Curves):
    """Logs every iteration. Scoring takes as many plans as learning does, so it waits for the last."""

    def measure(self, trainer: Trainer, module: PolicyIteration) -> dict[str, float]:
        loop = module.experiment
        steps, episodes = loop.latest
        values = {
            f"{MAIN}/exploring_return": float(steps.reward.sum()) / episodes,
            "learning/terminations": int(steps.terminated.sum()),
            "learning/model_error": unexplained(loop.model, loop.data),
            "learning/reward_error": float(loop.model.held_out_reward_error),
        }
        if trainer.global_step == trainer.max_steps:
            values |= self.returns(loop.policy)
        return values


class NeuralResults(Results):
    """Saves the MPC, its returns and its model's errors."""

    def outcome(self, experiment: Any) -> tuple[dict[str, Any], Any]:
        assert self.episodes is not None
        scores = self.episodes.scores(experiment.policy)
        model = experiment.model
        result = {
            "format_version": FORMAT_VERSION,
            **{key: finite_or_none(value) for key, value in scores.items()},
            "samples": len(experiment.data.x),
            "iterations": experiment.iteration,
            "q": experiment.exploration.q,
            "held_out_error": model.held_out_error.tolist(),
            "held_out_reward_error": float(model.held_out_reward_error),
            "model_error": unexplained(model, experiment.data),
            "settings": asdict(experiment.settings),
        }
        if not result["better_than_random"]:
            warn(no_better_than_random(result), ControllerWarning)
        return result, experiment.policy
