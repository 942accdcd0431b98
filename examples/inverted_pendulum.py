"""Balance MuJoCo's inverted pendulum from 500 random transitions.

    pip install ".[gym]"
    python examples/inverted_pendulum.py

The training program does the same with `problem=gym data=InvertedPendulum-v5 iterations=1 samples=500`.
"""

import gymnasium
import numpy as np
import torch

from tsallis_torch import QGaussianPolicy, fit_policy


def learn(env: gymnasium.Env, seed: int, transitions: int = 500) -> QGaussianPolicy:
    """Push the cart at random, and fit a policy to what happened."""
    env.action_space.seed(seed)
    state, _ = env.reset(seed=seed)
    rows = []
    for _ in range(transitions):
        action = env.action_space.sample()
        next_state, _, fell, timed_out, _ = env.step(action)
        rows.append((state, action, next_state))
        state = env.reset()[0] if fell or timed_out else next_state
    x, u, x_next = map(np.array, zip(*rows, strict=True))
    return fit_policy(x, u, x_next, Q=np.eye(4), R=np.eye(1), gamma=0.99, tau="auto").policy


@torch.no_grad()
def steps_held(env: gymnasium.Env, policy: QGaussianPolicy) -> int:
    """Return how long the mean action keeps the pole up, out of the episode's 1,000 steps."""
    policy.eval()
    state, _ = env.reset()
    steps, fell, timed_out = 0, False, False
    while not (fell or timed_out):
        action = policy(torch.as_tensor(state)).numpy().clip(env.action_space.low, env.action_space.high)
        state, _, fell, timed_out, _ = env.step(action)
        steps += not fell
    return steps


def main() -> None:
    env = gymnasium.make("InvertedPendulum-v5")
    for seed in range(10):
        print(f"seed {seed}: held for {steps_held(env, learn(env, seed))} steps")


if __name__ == "__main__":
    main()
