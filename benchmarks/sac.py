"""Compare with Stable-Baselines3's SAC: samples and time to 5% suboptimality on the paper's market.

Slow: minutes for each seed. Needs the `sac` extra. Both sides run on one thread for the same budget, and
neither is charged for the checks. SAC keeps its defaults, but for gamma. It is scored by the linear gain
nearest to its mean action on |x| <= 1, which forgives its offset and its curvature.
"""

import time

import gymnasium
import numpy as np
import torch
from stable_baselines3 import SAC

from tsallis_torch.training.problems import portfolio
from tsallis_torch.training.run import build_experiment
from tsallis_torch.training.runs.linear import Scorer
from tsallis_torch.training.settings import compose_config, read_settings

MARKET = portfolio()
SCORER = Scorer(MARKET.system, MARKET.Q, MARKET.R, 0.9)
GOAL, CHECK_EVERY, BUDGET, SEEDS = 0.05, 200, 20_000, 5


class Market(gymnasium.Env):
    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,), np.float64)
    action_space = gymnasium.spaces.Box(-1, 1, (3,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.x = self.np_random.uniform(-1, 1, 1)
        return self.x, {}

    def step(self, action):
        u = action.astype(float)
        cost = self.x @ self.x + u @ MARKET.R.numpy() @ u
        self.x = MARKET.system.step(self.x, u).numpy()
        return self.x, -cost, False, False, {}


def race(advance, gain):
    """Return the samples and CPU seconds at the first check below the goal, and at the one that stays below.

    A run that never gets there is charged only the budget.
    """
    seconds, scores = [], []
    for _ in range(BUDGET // CHECK_EVERY):
        start = time.process_time()
        advance()
        seconds.append(time.process_time() - start)
        scores.append(SCORER.suboptimality(gain()))
    below = np.array(scores) < GOAL
    stays = np.minimum.accumulate(below[::-1])[::-1]
    checks = [passed.argmax() + 1 if passed.any() else len(passed) for passed in (below, stays)]
    return [*(value for k in checks for value in (k * CHECK_EVERY, sum(seconds[:k]))), scores[-1]]


def ours(seed):
    experiment = build_experiment(read_settings(compose_config(f"seed={seed}", f"samples={CHECK_EVERY}")))
    return race(experiment.advance, lambda: experiment.estimator.estimate.gain)


def sac(seed):
    model = SAC("MlpPolicy", gymnasium.wrappers.TimeLimit(Market(), 5), gamma=0.9, seed=seed, device="cpu")
    grid = np.linspace(-1, 1, 101)[:, None]
    return race(
        lambda: model.learn(CHECK_EVERY, reset_num_timesteps=False),
        lambda: -torch.from_numpy(np.linalg.lstsq(grid, model.predict(grid, deterministic=True)[0])[0].T),
    )


def main():
    torch.set_num_threads(1)
    print(
        "| median of seeds | samples to first reach 5% | seconds | samples to stay below | seconds | final |"
    )
    print("|---|---|---|---|---|---|")
    rows = {learner.__name__: np.median([*map(learner, range(SEEDS))], axis=0) for learner in (ours, sac)}
    rows["ratio"] = rows["sac"] / rows["ours"]
    for name, row in rows.items():
        print(
            f"| {name} | {' | '.join(f'{value:,.0f}' if value >= 100 else f'{value:.2g}' for value in row)} |"
        )


if __name__ == "__main__":
    main()
