"""The run of a linear policy in an environment, whose rewards judge it."""

from typing import Any

from tsallis_torch.learning.linear.agent import EnvironmentAgent
from tsallis_torch.modules import QGaussianPolicy
from tsallis_torch.training.runs.episodic import EpisodicRun
from tsallis_torch.training.runs.linear.run import LinearRun
from tsallis_torch.training.runs.linear.summary import summarise

_FAR_FROM_LINEAR = "For a task that is far from linear, such as a swing-up, use model=neural."


class LinearEnvironmentRun(EpisodicRun, LinearRun):
    """Learns on the picked observations, and saves a policy that takes them all."""

    agent_class = EnvironmentAgent
    quick = False
    advice = (
        "It is linear, and steers the picked observations to 0. Pick those that are 0 at the goal with "
        f"problem.states, and keep the data near it with problem.region. {_FAR_FROM_LINEAR}"
    )

    def played(self) -> dict[str, Any]:
        return self.episodes.scores(self.learner.estimate.gain)

    def outcome(self) -> tuple[dict[str, Any], QGaussianPolicy]:
        try:
            result, _ = super().outcome()
        except ValueError as error:
            raise ValueError(f"{error} {_FAR_FROM_LINEAR}") from None
        policy = self.agent.policy()
        gain = policy.gain.new_zeros(self.source.action_dim, self.source.observation_dim)
        gain[:, self.source.picked] = policy.gain.detach()
        result |= self.verdict() | {"states": self.source.picked}
        return result, QGaussianPolicy.from_gain(gain, policy.covariance, policy.q)

    def summary(self, result: dict[str, Any]) -> list[str]:
        return [*self.returns_table(result), *summarise(result, played=True)]
