"""The run of a linear policy in an environment, whose rewards judge it."""

from typing import Any

from tsallis_torch.learning.linear.agent import EnvironmentAgent
from tsallis_torch.modules import QGaussianPolicy
from tsallis_torch.training.runs.episodic import EpisodicRun
from tsallis_torch.training.runs.linear.run import LinearRun
from tsallis_torch.training.runs.linear.summary import summarise
from tsallis_torch.training.runs.returns import returns_table

_FAR_FROM_LINEAR = "For a task that is far from linear, such as a swing-up, use model=neural or model=actor."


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
        return [*returns_table(result), *summarise(result, played=True)]
