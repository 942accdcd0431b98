"""A Tsallis actor-critic that swings up Gymnasium's Pendulum-v1. Needs the `gym` extra.

It is soft actor-critic with two changes: the actor is a tanh-squashed q-Gaussian, and the entropy bonus
uses log_q in place of log.
"""

import argparse
import copy

import gymnasium as gym
import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import TanhTransform, TransformedDistribution

from tsallis_torch import QGaussianPolicy, log_q

STATE_DIM, MAX_TORQUE = 3, 2.0
WIDTH, BATCH, WARM_UP = 64, 128, 500
GAMMA, TAU, TARGET_RATE, LEARNING_RATE = 0.98, 0.1, 0.01, 2e-3


def body(inputs: int) -> nn.Sequential:
    return nn.Sequential(nn.Linear(inputs, WIDTH), nn.ReLU(), nn.Linear(WIDTH, WIDTH), nn.ReLU())


class Actor(nn.Module):
    def __init__(self, q: float) -> None:
        super().__init__()
        self.body, self.head = body(STATE_DIM), QGaussianPolicy(WIDTH, 1, q, bias=True)

    def forward(self, x: Tensor) -> Tensor:
        """Return an action in (-1, 1): a sample in train mode, the squashed mean in eval mode."""
        return self.head(self.body(x)).tanh()

    def explore(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return a sampled action and a one-sample estimate of H_q, which has no closed form after tanh."""
        # The cache lets log_prob see the unsquashed sample; atanh of a saturated action would not.
        law = TransformedDistribution(self.head.distribution(self.body(x)), TanhTransform(cache_size=1))
        u, q = law.rsample(), self.head.q
        # The cap keeps the density of a saturated action within float32.
        density = law.log_prob(u).clamp(max=30).exp()
        return u, (1 - log_q(density, q)) / (2 - q)


class Critics(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.pair = nn.ModuleList(nn.Sequential(body(STATE_DIM + 1), nn.Linear(WIDTH, 1)) for _ in range(2))

    def forward(self, x: Tensor, u: Tensor) -> Tensor:
        """Return two estimates of the return, (2, batch). The lower one guards against optimism."""
        z = torch.cat([x, u], -1)
        return torch.stack([critic(z).squeeze(-1) for critic in self.pair])


def descend(optimizer: torch.optim.Optimizer, loss: Tensor) -> None:
    optimizer.zero_grad()
    loss.backward(inputs=optimizer.param_groups[0]["params"])
    optimizer.step()


def act(actor: Actor, observation: np.ndarray) -> np.ndarray:
    with torch.no_grad():
        return actor(torch.from_numpy(observation)).numpy()


def train(actor: Actor, steps: int, seed: int) -> None:
    critics = Critics()
    targets = copy.deepcopy(critics).requires_grad_(False)
    actor_optimizer = torch.optim.Adam(actor.parameters(), LEARNING_RATE, fused=True)
    critic_optimizer = torch.optim.Adam(critics.parameters(), LEARNING_RATE, fused=True)
    columns = [STATE_DIM, 1, 1, STATE_DIM]
    replay = torch.empty(steps, sum(columns))

    env = gym.make("Pendulum-v1")
    observation, _ = env.reset(seed=seed)
    for step in range(steps):
        action = act(actor, observation)
        next_observation, reward, _, truncated, _ = env.step(MAX_TORQUE * action)
        replay[step] = torch.from_numpy(np.concatenate([observation, action, [reward], next_observation]))
        # An episode ends only by its time limit, so every transition bootstraps.
        observation = env.reset()[0] if truncated else next_observation
        if step < WARM_UP:
            continue

        x, u, rewards, x_next = replay[torch.randint(step + 1, (BATCH,))].split(columns, -1)
        with torch.no_grad():
            u_next, entropy = actor.explore(x_next)
            goal = rewards.squeeze(-1) + GAMMA * (targets(x_next, u_next).amin(0) + TAU * entropy)
        descend(critic_optimizer, (critics(x, u) - goal).square().mean())

        u, entropy = actor.explore(x)
        descend(actor_optimizer, -(critics(x, u).amin(0) + TAU * entropy).mean())
        for target, critic in zip(targets.parameters(), critics.parameters(), strict=True):
            target.lerp_(critic.detach(), TARGET_RATE)


def evaluate(actor: Actor, episodes: int) -> float:
    """Return the mean return of the mean action, always from the same starting states."""
    env, total = gym.make("Pendulum-v1"), 0.0
    actor.eval()
    for episode in range(episodes):
        observation, _ = env.reset(seed=10_000 + episode)
        truncated = False
        while not truncated:
            observation, reward, _, truncated, _ = env.step(MAX_TORQUE * act(actor, observation))
            total += float(reward)
    actor.train()
    return total / episodes


def main(q: float = 0.8, steps: int = 10_000, seed: int = 0, episodes: int = 20) -> tuple[float, float]:
    """Train, then print and return the mean return before and after."""
    torch.manual_seed(seed)
    actor = Actor(q)
    before = evaluate(actor, episodes)
    print(f"Mean return before training: {before:.0f}", flush=True)
    train(actor, steps, seed)
    after = evaluate(actor, episodes)
    print(f"Mean return after {steps:,} steps: {after:.0f}")
    return before, after


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--q", type=float, default=0.8)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
