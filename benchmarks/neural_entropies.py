"""Do the kind of entropy, and the q-exponential weights, matter to model=neural?

Each task is scored early, while the seeds still differ, and on at most 200 steps of each episode.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from scipy.stats import t

from benchmarks.neural import OUT, learn, score

STEPS = {"Pendulum-v1": 400, "Reacher-v5": 600, "InvertedPendulum-v5": 200, "InvertedDoublePendulum-v5": 600}
LENGTH = 200
# The entropy that gathers the data, and the index of the weights that the scored MPC uses.
VARIANTS = {
    "tsallis": ("tsallis", 0.5),
    "shannon": ("shannon", 0.5),
    "none": ("none", 0.5),
    "exponential weights": ("tsallis", 1.0),
}


def mean_return(out: Path, task: str, seed: int, entropy: str, weights_q: float) -> float:
    path, _ = learn(out, task, seed, STEPS[task], entropy)
    shorter = {"max_episode_steps": LENGTH} if "Inverted" in task else {}
    return score(task, path, weights_q, **shorter)[0]


def interval(values: np.ndarray) -> str:
    """Return the mean, and the half-width of its 95% t interval."""
    half = t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / len(values) ** 0.5
    return f"{values.mean():.4g} ± {half:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10))
    parser.add_argument("--out", type=Path, default=OUT)
    args = parser.parse_args()
    torch.set_num_threads(1)
    base, *others = VARIANTS
    print(f"| task | steps | {base} | {' | '.join(f'{name}, less {base}' for name in others)} |")
    print("|---" + "|--:" * (1 + len(VARIANTS)) + "|")
    for task, steps in STEPS.items():
        returns = {
            name: np.array([mean_return(args.out, task, seed, *variant) for seed in args.seeds])
            for name, variant in VARIANTS.items()
        }
        cells = [interval(returns[base]), *(interval(returns[name] - returns[base]) for name in others)]
        print(f"| {task} | {steps} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
