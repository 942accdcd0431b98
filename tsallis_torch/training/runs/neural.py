"""`model=neural`: learn a model of an environment, and control it by MPC."""

from dataclasses import asdict
from typing import Any

from tsallis_torch.learning.batch import Batch
from tsallis_torch.learning.neural.fit import unexplained
from tsallis_torch.learning.neural.planning_agent import PlanningAgent
from tsallis_torch.modules import MPC
from tsallis_torch.training.artifacts.events import MAIN
from tsallis_torch.training.runs import facts_table
from tsallis_torch.training.runs.episodic import EpisodicRun

FORMAT_VERSION = 3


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
        for key in ("states", "region"):
            if settings.problem.get(key) is not None:
                raise ValueError(f"model=neural learns from every observation, anywhere; drop problem.{key}.")
        if settings.mode == "offline":
            raise ValueError("model=neural gathers its data by its latest plans; drop mode=offline.")
        return PlanningAgent(
            self.problem.source, settings.exploration, settings.samples, settings.lookahead, self.streams
        )

    def curves(self, latest: Batch) -> dict[str, float]:
        steps = self.agent.latest
        mean_return = float(steps.reward.sum()) / int(steps.first.sum())
        return {f"{MAIN}/exploring_return": mean_return} | self.agent.metrics()

    def outcome(self) -> tuple[dict[str, Any], MPC]:
        model, data = self.agent.model, self.agent.data
        result = {
            "format_version": FORMAT_VERSION,
            **self.verdict(),
            "samples": len(data.x),
            "iterations": self.iteration,
            "q": self.settings.exploration.q,
            "held_out_error": model.held_out_error.tolist(),
            "held_out_reward_error": float(model.held_out_reward_error),
            "model_error": unexplained(model, data),
            "settings": asdict(self.settings),
        }
        return result, self.agent.policy()

    def summary(self, result: dict[str, Any]) -> list[str]:
        facts = {
            "samples": f"{result['samples']:,}",
            "held-out error of the model": f"{result['model_error']:.1%} of a step's change",
            "and of the reward": f"{result['held_out_reward_error']:.3g}",
        }
        return [*self.returns_table(result), *facts_table(facts)]
