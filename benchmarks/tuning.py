"""Put R="auto" on nonlinear rigs beside a PID, count false alarms, and time a fit and a step."""

import re
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch

from benchmarks.compiled import step_seconds
from benchmarks.plants import PLANTS
from benchmarks.rigs import RIGS, Kiln, log, pid, stepper, trial
from tsallis_torch import export_c, fit_controller

SEEDS = 3
ALARMS = "One more step of delay|overshoots|crawls|explain little"


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def transfer(kind, controller):
    """Return how far the output moves, in steps, once the controller takes over from a PID under a load."""
    before, after, actions = pid(kind), stepper(controller), []
    switch = 30 + 2 * kind.span - 60

    def act(y, setpoint, applied):
        actions.append(applied)
        if len(actions) == switch + 1:  # The action that holds the rig is the PID's without its jitter.
            applied = np.mean(actions[-30:], 0)
        return (before if len(actions) <= switch else after)(y, setpoint, applied)

    errors = trial(kind, act)
    return abs(errors[-60:] - errors[-61]).max()


def outage(kind, controller):
    """Return the overshoot that losing 30 readings during the step adds."""
    plain, blind = (trial(kind, stepper(controller), outage=lost) for lost in ((), range(3, 33)))
    return blind[: kind.span, 0].max() - plain[: kind.span, 0].max()


def on_rigs():
    """Print the worst seed of each rig, and return the fits."""
    print("| rig | as logged | a step late | 1.4x as strong | rate limit | transfer | outage | time |")
    print("|---|--:|--:|--:|--:|--:|--:|--:|")
    fits, ratios = [], []
    for kind in RIGS:
        changes = [{}, {"late": 1}, {"strength": 1.4}, {"rate": kind.rate}]
        peer = [abs(trial(kind, pid(kind), **change)).sum() for change in changes]
        rows = []
        for seed in range(SEEDS):
            y, u = log(kind, seed)
            _, given = timed(fit_controller, y, u, limits=kind.limits)
            plain, searched = timed(fit_controller, y, u, R="auto", limits=kind.limits)
            slewed = fit_controller(y, u, R="auto", limits=kind.limits, rate_limits=kind.rate)
            fits += [plain, slewed]
            acts = [stepper(fit.controller) for fit in (plain, plain, plain, slewed)]
            ours = [abs(trial(kind, act, **change)).sum() for act, change in zip(acts, changes, strict=True)]
            upsets = transfer(kind, plain.controller), outage(kind, plain.controller)
            rows.append([*np.divide(ours, peer), *upsets, searched / given])
        *errors, moved, added, slower = np.max(rows, 0)
        ratios += errors
        cells = [
            *(f"{error:.2f}" for error in errors),
            f"{moved:.0%}",
            f"{max(added, 0):.0%}",
            f"{slower:.1f}x",
        ]
        print(f"| {kind.__name__} | {' | '.join(cells)} |", flush=True)
    print(f"\nGeometric mean of the errors: {np.exp(np.log(ratios).mean()):.2f}")
    return fits


def false_alarms(fits):
    for plant in PLANTS.values():
        for seed in range(SEEDS):
            fits += [fit_controller(*plant.log(seed), R=R) for R in ("auto", plant.R)]
    alarms = [text for fit in fits if (text := re.search(ALARMS, " ".join(fit.warnings)))]
    print(f"Warned of delay, overshoot, crawling or skill: {len(alarms)} of {len(fits)} fits")


@torch.no_grad()
def step_times():
    controller = fit_controller(*log(Kiln, 0), R="auto", limits=Kiln.limits).controller
    y, applied = torch.tensor([[800.0], [40.0]], dtype=torch.float64)
    _, state = controller(y)
    for name, options in {"": {}, ", told what was applied": {"applied": applied}}.items():
        _, seconds = timed(lambda options=options: [controller(y, state, y, **options) for _ in range(5000)])
        print(f"A step of the module{name}: {seconds / 5000 * 1e6:.0f} microseconds")
    with tempfile.TemporaryDirectory() as folder:
        export_c(controller, Path(folder, "kiln.c"))
        seconds = step_seconds(Path(folder, "kiln.c"), [800.0])
    print(f"A step in C, with {len(controller.advance)} states: {seconds * 1e9:.0f} nanoseconds")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    step_times()
    false_alarms(on_rigs())
