"""`model=neural`: learn a model of an environment, and control it by MPC."""

import math
from typing import Any

import numpy as np
import torch

from tsallis_torch._common.warnings import ControllerWarning, warn
from tsallis_torch.learning.environment import Transition
from tsallis_torch.learning.neural.fit import unexplained
from tsallis_torch.learning.neural.planning_agent import PlanningAgent
from tsallis_torch.training.experiment import MAIN, facts_table
from tsallis_torch.training.runs.episodes import EpisodicRun, returns_table

FORMAT_VERSION = 3
# An episode's late steps matter if this share of them lie this many ranges outside the model's data.
_NEW_SHARE = 0.1
_MARGIN = 0.1


class NeuralRun(EpisodicRun):
    """Scoring takes as many plans as learning does, so it waits for the last iteration."""

    agent: PlanningAgent
    checkpoint_version = 3
    advice = (
        "Raise iterations or, if an action takes long to pay, lookahead. The observation must hold the "
        "whole state, and the rewards must lead towards the goal."
    )

    def make_agent(self) -> PlanningAgent:
        settings = self.settings
        self.refuse_linear_keys()
        return PlanningAgent(
            self.problem.source, settings.exploration, settings.samples, settings.lookahead, self.streams
        )

    def curves(self) -> dict[str, float]:
        steps = self.agent.latest
        mean_return = float(steps.reward.sum()) / int(steps.first.sum())
        return {f"{MAIN}/exploring_return": mean_return} | super().curves()

    def play(self) -> np.ndarray:
        """Play, and note whether each step past those that learning saw leaves the range of its data."""
        data = self.agent.data
        seen = torch.cat([data.x_next, data.reward[:, None]], 1).numpy()
        low, high = seen.min(0), seen.max(0)
        margin = _MARGIN * (high - low)
        self._horizon = math.ceil(self.samples / self.workers.size)
        self._late_and_new: list[bool] = []

        def watch(step: int, outcome: Transition) -> None:
            if step >= self._horizon:
                point = np.append(outcome.observation, outcome.reward)
                self._late_and_new.append(bool(((point < low - margin) | (point > high + margin)).any()))

        return self.episodes.play(self.policy(), watch)

    def outcome(self) -> dict[str, Any]:
        model, data = self.agent.model, self.agent.data
        result = {
            "format_version": FORMAT_VERSION,
            **self.verdict(),
            "samples": len(data.x),
            "q": self.settings.exploration.q,
            "held_out_error": model.held_out_error.tolist(),
            "held_out_reward_error": float(model.held_out_reward_error),
            "model_error": unexplained(model, data),
        }
        late = self._late_and_new
        is_poor = result["episode_return"] <= max(result["random_return"], result["zero_return"])
        if late and (is_poor or np.mean(late) > _NEW_SHARE):
            warn(
                f"Learning saw only the first {self._horizon} steps of an episode, and the policy's episodes "
                f"last {result['episode_length']:.0f}. Of the later steps, {np.mean(late):.0%} lie outside "
                "the model's data. Raise samples, or use model=actor, whose episodes carry on.",
                ControllerWarning,
            )
        return result

    def summary(self, result: dict[str, Any]) -> list[str]:
        facts = {
            "samples": f"{result['samples']:,}",
            "held-out error of the model": f"{result['model_error']:.1%} of a step's change",
            "and of the reward": f"{result['held_out_reward_error']:.3g}",
        }
        return [*returns_table(result), *facts_table(facts)]
