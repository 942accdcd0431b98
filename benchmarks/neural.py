"""The returns of model=neural at its defaults, on reset seeds 1000 to 1009, beside SAC's curves.

Policies and returns are kept under --out, so a run that was stopped carries on, and `neural_entropies` reuses
them. SAC's curves are drawn if `benchmarks.neural_sac` has left them there.
"""

import argparse
import json
import time
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure

from tsallis_torch import MPC, load_policy, save_policy
from tsallis_torch.learning.environment import Environment
from tsallis_torch.training.run import build_experiment
from tsallis_torch.training.runs.episodes import Episodes
from tsallis_torch.training.settings import compose_config, read_settings

STEPS = {
    "Pendulum-v1": (600, 1000),
    "Reacher-v5": (1000, 2000),
    "InvertedPendulum-v5": (300, 600),
    "InvertedDoublePendulum-v5": (1000, 2000),
    "benchmarks.neural_tasks:Rover-v0": (1000,),
    "benchmarks.neural_tasks:Levitator-v0": (1000,),
}
OUT = Path("outputs/neural")


def learn(out, task, seed, steps, entropy="tsallis"):
    """Return the policy after so many steps, and the CPU seconds that learning took."""
    folder = out / task.rpartition(":")[2] / entropy / str(seed)
    if not (folder / f"{steps}.json").exists():
        overrides = "problem=gym", "model=neural", f"data={task}", f"seed={seed}", f"entropy={entropy}"
        experiment = build_experiment(read_settings(compose_config(*overrides)))
        start = time.process_time()
        for done in range(experiment.samples, steps + 1, experiment.samples):
            experiment.advance()
            save_policy(experiment.agent.policy(), folder / f"{done}.pt")
            (folder / f"{done}.json").write_text(json.dumps(time.process_time() - start))
    return folder / f"{steps}.pt", json.loads((folder / f"{steps}.json").read_text())


def episodes(task, **make):
    played = Episodes(Environment(task, make=make), 0)
    played.seeds = list(range(1000, 1010))
    return played


def score(task, path, weights_q=0.5, **make):
    """Return a saved policy's mean return, and the CPU seconds that scoring took."""
    kept = path.with_name("-".join(map(str, [path.stem, "score", weights_q, *make.values()])) + ".json")
    if not kept.exists():
        policy = load_policy(path)
        policy.weights_q = weights_q
        start = time.process_time()
        returns, _ = episodes(task, **make).play(policy)
        kept.write_text(json.dumps([returns.mean(), time.process_time() - start]))
    return json.loads(kept.read_text())


def measure(out, task, seed):
    """Return, for each number of steps, the return and the seconds of learning and of scoring."""
    learn(out, task, seed, STEPS[task][-1])
    rows = []
    for steps in STEPS[task]:
        path, learning = learn(out, task, seed, steps)
        mean, scoring = score(task, path)
        rows.append((mean, learning, scoring))
    return rows


def bounds(task):
    """Return the returns of random actions, and of an MPC that knows one of our own tasks exactly."""
    played = episodes(task)
    known = played.environment.env.unwrapped
    mpc = MPC(known.dynamics, known.cost, steps=20, limits=played.environment.limits).eval()
    return played.baselines["random"][0].mean(), played.play(mpc)[0].mean()


def draw(results, curves, path):
    figure = Figure(figsize=(12, 5.6), dpi=100, layout="constrained")
    columns = figure.subplots(2, len(curves), sharey="col", squeeze=False).T
    for (by_steps, by_time), curve in zip(columns, curves, strict=True):
        task = curve["task"]
        returns, seconds, _ = results[task].T
        for ax, theirs, ours, label in (
            (by_steps, curve["steps"], np.array(STEPS[task]), "steps"),
            (by_time, curve["seconds"], seconds, "CPU seconds of learning"),
        ):
            ax.plot(theirs, curve["returns"], ".-", color="#E69F00", label="SAC")
            lines = ax.plot(ours, returns, "o-", color="#0072B2", alpha=0.5, markersize=4)
            lines[0].set_label("model=neural, each seed")
            ax.set(xlabel=label, xlim=(0, None))
            ax.spines[["top", "right"]].set_visible(False)
        by_steps.set_title(task, fontsize=11)
    for ax in columns[0]:
        ax.set_ylabel("mean return")
    figure.legend(
        *columns[0][0].get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=2
    )
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="+", choices=STEPS, default=list(STEPS))
    parser.add_argument("--seeds", type=int, nargs="+", default=range(5))
    parser.add_argument("--out", type=Path, default=OUT)
    args = parser.parse_args()
    torch.set_num_threads(1)
    print("| task | steps | median | each seed | longest run, CPU s |\n|---|--:|--:|---|--:|")
    results = {}
    for task in args.tasks:
        results[task] = np.array([measure(args.out, task, seed) for seed in args.seeds])
        for steps, (returns, *seconds) in zip(STEPS[task], results[task].transpose(1, 2, 0), strict=True):
            each = ", ".join(f"{value:.4g}" for value in returns)
            print(f"| {task} | {steps:,} | {np.median(returns):.4g} | {each} | {sum(seconds).max():.0f} |")
    for task in args.tasks:
        if ":" in task:
            print(
                "{}: random actions earn {:.4g}, and an MPC on the truth {:.4g}.".format(task, *bounds(task))
            )
    if (sac := args.out / "sac.jsonl").exists():
        curves = {curve["task"]: curve for curve in map(json.loads, sac.read_text().splitlines())}
        if shown := [curves[task] for task in args.tasks if task in curves]:
            draw(results, shown, args.out / "neural.png")


if __name__ == "__main__":
    main()
