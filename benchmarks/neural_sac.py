"""SAC's learning curves on the tasks of `benchmarks.neural`, by steps and by CPU time.

It is Stable-Baselines3's SAC with its defaults, but for a learning rate of 0.001. Scoring is not charged.
Needs the `sac` extra. Each curve is added to a file of JSON lines, which `benchmarks.neural` draws.
"""

import argparse
import json
import time
from pathlib import Path

import gymnasium
import numpy as np
import torch
from stable_baselines3 import SAC

STEPS = {
    "Pendulum-v1": 6000,
    "Reacher-v5": 20_000,
    "InvertedPendulum-v5": 10_000,
    "InvertedDoublePendulum-v5": 12_000,
}
CHECK_EVERY = 1000


def mean_return(model, env):
    total = 0.0
    for seed in range(1000, 1010):
        observation, over = env.reset(seed=seed)[0], False
        while not over:
            action = model.predict(observation, deterministic=True)[0]
            observation, reward, terminated, truncated, _ = env.step(action)
            total += float(reward)
            over = terminated or truncated
    return total / 10


def curve(task, seed):
    model, env = SAC("MlpPolicy", task, learning_rate=1e-3, seed=seed, device="cpu"), gymnasium.make(task)
    steps, seconds, returns = range(CHECK_EVERY, STEPS[task] + 1, CHECK_EVERY), [], []
    for _ in steps:
        start = time.process_time()
        model.learn(CHECK_EVERY, reset_num_timesteps=False)
        seconds.append(time.process_time() - start)
        returns.append(mean_return(model, env))
    return {"steps": list(steps), "seconds": np.cumsum(seconds).tolist(), "returns": returns}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0])
    parser.add_argument("--out", type=Path, default=Path("outputs/neural/sac.jsonl"))
    args = parser.parse_args()
    args.out.parent.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    for seed in args.seeds:
        for task in STEPS:
            line = json.dumps({"task": task, "seed": seed} | curve(task, seed))
            print(line, flush=True)
            with args.out.open("a") as file:
                print(line, file=file)


if __name__ == "__main__":
    main()
