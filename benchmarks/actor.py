"""The returns of `learn_actor` at its defaults, on reset seeds 1000 to 1009, and what it costs.

Actors and returns are kept under --out, so a run that was stopped carries on. Needs the extras `sac` and
`dm-control`.
"""

import argparse
import subprocess
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks.compiled import STRICT, compiled_act, stated_bytes
from study.actor import OUT, SEEDS, learned, mean_return
from tsallis_torch import MPC, export_c, learn_actor, load_policy, solve_actor, solve_riccati
from tsallis_torch.learning.environment import Environment

# The environment's steps, and for how many each action is held. The last two played no part in the defaults.
TASKS = {
    "Pendulum-v1": (2000, 1),
    "Hopper-v5": (30_000, 1),
    "HalfCheetah-v5": (20_000, 1),
    "dm_control/cartpole-swingup-v0": (15_000, 2),
    "dm_control/walker-walk-v0": (30_000, 2),
    "Walker2d-v5": (30_000, 1),
    "InvertedDoublePendulum-v5": (4000, 1),
    "dm_control/finger-spin-v0": (10_000, 2),
}
PARTS = ["returns", "sac", "solve", "c"]
TIMED_STEPS = 600
TIMER = """#include <stdio.h>
#include <time.h>
#include "hopper.h"
int main(void) {
    float x[hopper_OBSERVATIONS] = {1.25f}, u[hopper_ACTIONS];
    for (int i = 0; i < 200000; i++) { hopper_act(x, u); x[5] = u[0]; }
    printf("%f", (double)clock() / CLOCKS_PER_SEC * 5.0);
    return 0;
}
"""


def returns(out, tasks, seeds, most_steps):
    print("| task | steps | median | each seed |\n|---|--:|--:|---|")
    for task in tasks:
        steps, repeat = TASKS[task]
        steps = min(steps, most_steps)
        runs = [learned(out, task, steps // repeat, seed, repeat=repeat) for seed in seeds]
        means = [run["return"] for run in runs]
        each = ", ".join(f"{mean:,.0f}" for mean in means)
        print(f"| {task} | {steps:,} | {np.median(means):,.0f} | {each} |", flush=True)


def against_sac():
    """Time both learners on Hopper, in turns. Each learns from its 100th step on."""
    from stable_baselines3 import SAC

    learners = {
        "ours": lambda steps: learn_actor("Hopper-v5", steps),
        "SAC": lambda steps: SAC("MlpPolicy", "Hopper-v5", seed=0, device="cpu").learn(steps),
    }
    seconds = dict.fromkeys(learners, 0.0)
    for steps in (101, TIMED_STEPS, TIMED_STEPS):  # The first round only warms up.
        for name, learn in learners.items():
            start = time.process_time()
            learn(steps)
            seconds[name] += (time.process_time() - start) * (steps == TIMED_STEPS)
    ours, theirs = (1000 * total / (2 * (TIMED_STEPS - 100)) for total in seconds.values())
    print(f"A step of learning: {ours:.1f} ms, against SAC's {theirs:.1f}: {ours / theirs:.2f} times.")


def in_c(out):
    """Compare Hopper's actor with its C, over the scoring episodes."""
    actor = load_policy(learned(out, "Hopper-v5", TASKS["Hopper-v5"][0], 0)["path"])
    source = out / "hopper.c"
    export_c(actor, source)
    act = compiled_act(source, "hopper", actor.action_dim)
    gaps = []

    class Compiled(torch.nn.Module):
        def forward(self, x):
            u = torch.from_numpy(act(x))
            gaps.append(float((u - actor(x)).abs().max()))
            return u

    with Environment("Hopper-v5") as environment:
        module, compiled = (mean_return(environment, policy) for policy in (actor, Compiled()))
    (out / "timer.c").write_text(TIMER)
    subprocess.run([*STRICT, out / "timer.c", source, "-o", out / "timer"], check=True)
    microseconds = float(subprocess.check_output([out / "timer"]))
    constants, stack = stated_bytes(source.with_suffix(".h"))
    print(f"In C: return {compiled:,.0f} against {module:,.0f}, with actions within {max(gaps):.1e}.")
    print(f"A call takes {microseconds:.1f} us, {constants:,} bytes of constants and {stack:,} of stack.")


def pendulum(x, u):
    speed = x[..., 1] + 0.1 * (15 * x[..., 0].sin() + 3 * u[..., 0])
    return torch.stack([x[..., 0] + 0.1 * speed, speed], -1)


def upright(x, u):
    return 4 * (1 - x[..., 0].cos()) + 0.1 * x[..., 1] ** 2 + 0.01 * u[..., 0] ** 2


@torch.no_grad()
def closed_loop(policy, dynamics, cost, x, steps, gamma=1.0):
    """Return the mean cost from the starts x, and the CPU seconds of an action."""
    total, seconds, state = 0.0, 0.0, None
    for step in range(steps):
        start = time.process_time()
        u, state = policy(x, state) if isinstance(policy, MPC) else (policy(x), None)
        seconds += (time.process_time() - start) * (step > 0)
        total += gamma**step * float(cost(x, u).mean())
        x = dynamics(x, u)
    return total, seconds / (steps - 1)


def on_known_models():
    """Compare `solve_actor` with the Riccati optimum, and with the MPC on the manual's pendulum."""
    torch.manual_seed(0)
    A = torch.tensor([[1.05, 0.1, 0], [0, 1, 0.1], [0, -0.1, 0.95]])
    B = torch.tensor([[0, 0.1], [0.1, 0], [0.05, 0.1]])
    linear = (lambda x, u: x @ A.T + u @ B.T), (lambda x, u: (x * x).sum(-1) + 0.3 * (u * u).sum(-1))
    starts, x = torch.randn(2, 500, 3)
    P = solve_riccati(A, B, torch.eye(3), 0.3 * torch.eye(2), gamma=0.99).P
    cost, _ = closed_loop(solve_actor(*linear, starts, limits=(-20, 20)), *linear, x, 500, 0.99)
    print(f"A linear plant: {cost / (x @ P * x).sum(-1).mean() - 1:.2%} above the optimum.", flush=True)

    starts, x = ((2 * torch.rand(count, 2) - 1) * torch.tensor([torch.pi, 1]) for count in (1000, 256))
    start = time.process_time()
    actor = solve_actor(pendulum, upright, starts, limits=(-2, 2))
    print(f"The pendulum's actor took {time.process_time() - start:.0f} CPU seconds.")
    mpc = MPC(pendulum, upright, steps=12, limits=(-2, 2)).eval()
    for name, first in {"256 random starts": x, "hanging": torch.tensor([torch.pi, 0])}.items():
        (ours, fast), (theirs, slow) = (closed_loop(p, pendulum, upright, first, 60) for p in (actor, mpc))
        print(f"{name}: cost {ours:.1f}, the MPC's {theirs:.1f}; {fast * 1e6:.0f} us, {slow / fast:.0f}x.")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, nargs="+", default=SEEDS[:3])
    parser.add_argument("--most-steps", type=int, default=30_000)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--out", type=Path, default=OUT)
    args = parser.parse_args()
    torch.set_num_threads(1)
    if "returns" in args.parts:
        returns(args.out, args.tasks, args.seeds, args.most_steps)
    if "sac" in args.parts:
        against_sac()
    if "solve" in args.parts:
        on_known_models()
    if "c" in args.parts:
        in_c(args.out)


if __name__ == "__main__":
    main()
