"""`model=actor`: learn a neural policy in an environment, whose episodes carry on across iterations."""

import math
import pkgutil
from typing import Any

from tsallis_torch._common.arguments import check_count
from tsallis_torch._common.warnings import AccuracyWarning, warn
from tsallis_torch.learning.neural.actor_agent import GAMMA, ActorAgent
from tsallis_torch.training.experiment import facts_table
from tsallis_torch.training.runs.episodes import EpisodicRun, returns_table

FORMAT_VERSION = 4
_KEYS = ("hidden", "value_hidden", "model_hidden", "reward")
_MOST_SAMPLES = 100_000
# The actor is scored once in this many decisions, or more often if its curve would have fewer points.
_DECISIONS_PER_SCORE = 1000
_FEWEST_POINTS = 20


class ActorRun(EpisodicRun):
    """Its curves run over the environment's steps."""

    agent: ActorAgent
    checkpoint_version = 4
    scores_when_stopped = True
    advice = (
        "Raise iterations. The observation must hold the whole state, and the rewards must lead towards the "
        "goal. Where the task is small, model=neural explores better."
    )

    def make_agent(self) -> ActorAgent:
        settings = self.settings
        self.refuse_linear_keys()
        check_count("samples", settings.samples, most=_MOST_SAMPLES)
        for key in settings.actor.keys() - _KEYS:
            raise ValueError(f"actor.{key} is no setting; choose from {', '.join(_KEYS)}.")
        options = settings.actor | {"reward": _reward_function(settings.actor.get("reward"))}
        gamma = GAMMA if settings.gamma is None else settings.gamma
        source = self.problem.source
        source.carry_on = True
        return ActorAgent(source, settings.exploration, gamma=gamma, seed=settings.seed, **options)

    def curve_step(self) -> int:
        return self.environment_steps

    def curves(self) -> dict[str, float]:
        return {"learning/mean_reward": float(self.latest.reward.mean())} | super().curves()

    def scores_are_due(self) -> bool:
        every = min(math.ceil(_DECISIONS_PER_SCORE / self.samples), self.iterations // _FEWEST_POINTS)
        return self.iteration % max(every, 1) == 0

    def outcome(self) -> dict[str, Any]:
        if doubt := self.agent.doubt():
            warn(doubt, AccuracyWarning)
        return {
            "format_version": FORMAT_VERSION,
            **self.verdict(),
            "samples": self.agent.steps,
            "q": self.settings.exploration.q,
            "tau": self.agent.tau,
            "model_error": self.agent.metrics().get("learning/model_error"),
        }

    def summary(self, result: dict[str, Any]) -> list[str]:
        facts = {
            "samples": f"{result['samples']:,}",
            "steps of the environment": f"{result['environment_steps']:,}",
            "tau": f"{result['tau']:.4g}",
        }
        if result["model_error"] is not None:
            facts["error of the model"] = f"{result['model_error']:.1%} of a step's change, on new steps"
        return [*returns_table(result), *facts_table(facts)]


def _reward_function(name: Any) -> Any:
    if name is None:
        return None
    try:
        function = pkgutil.resolve_name(str(name))
    except (ImportError, AttributeError, ValueError) as error:
        raise ValueError(f"actor.reward={name} cannot be found ({error}); give MODULE.FUNCTION.") from None
    if not callable(function):
        raise ValueError(f"actor.reward={name} is no function; name one that takes x, u and x_next.")
    return function
