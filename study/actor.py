"""Does Tsallis entropy beat Shannon's, and none, as the regulariser of an actor?

Each task is scored early, while the seeds still differ. Actors and returns are kept under --out.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.stats import t

from tsallis_torch import learn_actor, save_policy
from tsallis_torch.learning.environment import Environment
from tsallis_torch.training.runs.episodes import Episodes

OUT = Path("outputs/actor")
SEEDS = range(5)
STEPS = {"Pendulum-v1": 600, "Reacher-v5": 1200}
ENTROPIES = {"tsallis": 0.8, "shannon": 1.0, "none": None}


def mean_return(environment: Environment, policy: torch.nn.Module) -> float:
    """Return the mean over the episodes of reset seeds 1000 to 1009."""
    episodes = Episodes(environment, 0)
    episodes.seeds = list(range(1000, 1010))
    return float(episodes.play(policy)[0].mean())


def learned(
    out: Path, task: str, steps: int, seed: int, entropy: str = "tsallis", repeat: int = 1
) -> dict[str, Any]:
    """Return a run's mean return, its CPU seconds of learning, and the path of its actor."""
    path = out / task / f"{entropy}-{steps}-{seed}.pt"
    record = path.with_suffix(".json")
    if not record.exists():
        start = time.process_time()
        actor = learn_actor(task, steps, q=ENTROPIES[entropy], seed=seed, repeat=repeat)
        seconds = time.process_time() - start
        save_policy(actor, path)
        with Environment(task, repeat=repeat) as environment:
            record.write_text(json.dumps({"return": mean_return(environment, actor), "seconds": seconds}))
    return json.loads(record.read_text()) | {"path": path}


def interval(values: np.ndarray) -> str:
    """Return the mean, and the half-width of its 95% t interval."""
    half = t.ppf(0.975, len(values) - 1) * values.std(ddof=1) / len(values) ** 0.5
    return f"{values.mean():.4g} ± {half:.3g}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=OUT)
    args = parser.parse_args()
    torch.set_num_threads(1)
    print("| task | steps | tsallis | shannon, less tsallis | none, less tsallis |\n|---|--:|--:|--:|--:|")
    for task, steps in STEPS.items():
        tsallis, *others = (
            np.array([learned(args.out, task, steps, seed, entropy)["return"] for seed in SEEDS])
            for entropy in ENTROPIES
        )
        cells = [interval(tsallis), *(interval(other - tsallis) for other in others)]
        print(f"| {task} | {steps:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
