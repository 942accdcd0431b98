"""Count how often `fit_policy` warns of a spoiled log, names the cause, and warns of a sound one."""

import argparse
import time
import warnings
from collections import Counter

import numpy as np
import torch
from scipy import linalg

from tsallis_torch import fit_policy
from tsallis_torch.learning.linear.assumptions import diagnose
from tsallis_torch.learning.sources import Log

GAMMA, R = 0.99, 0.1


def sampled(A, B, dt):
    m, n = np.shape(B)
    step = linalg.expm(dt * np.block([[np.array(A), np.array(B)], [np.zeros((n, m + n))]]))
    return step[:m, :m], step[:m, m:]


def random_plant(rng, m, n):
    A = rng.standard_normal((m, m))
    return 0.95 * A / np.abs(np.linalg.eigvals(A)).max(), rng.standard_normal((m, n)) / m**0.5, 0.05


# Each gives A, B, and the size of the noise on the actions.
PLANTS = {
    "spring": lambda rng: (*sampled([[0, 1], [-4, -0.4]], [[0], [4]], 0.1), 0.1),
    "pendulum": lambda rng: (*sampled([[0, 1], [10, -0.1]], [[0], [10]], 0.05), 0.3),
    "heater": lambda rng: (*sampled([[-0.05, 0.05], [0.01, -0.03]], [[0], [0.02]], 1), 2.0),
    "cart": lambda rng: (*sampled([[0, 1], [0, 0]], [[0], [1]], 0.2), 0.5),
    "random, 4 by 2": lambda rng: random_plant(rng, 4, 2),
    "random, 12 by 3": lambda rng: random_plant(rng, 12, 3),
}


def simulate(
    plant, rng, *, steps=2000, runs=1, layout="episodes", loop=False, process=0.01, gain_noise=0.0,
    tails=None, bend=0.0, hold=1, growth=None, delay=0, sensor=0.0, hidden=0, offset=0.0, dtype=np.float64,
):  # fmt: skip
    """Return (x, u, x_next) from `runs` trajectories. An unstable plant is logged in closed loop."""
    A, B, dither = PLANTS[plant](rng)
    m, n = B.shape
    radius = np.abs(np.linalg.eigvals(A)).max()
    if growth:
        A = A * growth / radius
    late = np.block([[A, B, np.zeros((m, n * delay))], [np.eye(n * delay, m + n + n * delay, m + n)]])
    F, G, K = late[:, :-n], late[:, -n:], np.zeros((n, len(late)))
    if not growth and (loop or radius > 0.999):
        P = linalg.solve_discrete_are(F, G, np.diag(np.arange(len(F)) < m).astype(float), 3 * np.eye(n))
        K = np.linalg.solve(3 * np.eye(n) + G.T @ P @ G, G.T @ P @ F)

    def noise(*shape):
        if tails == "skewed":
            return (rng.lognormal(size=shape) - np.e**0.5) / 2
        return rng.standard_t(tails, shape) / 2 if tails else rng.standard_normal(shape)

    states = np.zeros((steps + 1, runs, len(late)))
    states[0, :, :m] = 0.05 * rng.standard_normal((runs, m))
    pushes = dither * rng.standard_normal((steps, runs, n)).repeat(hold, 0)
    shocks, slips = process * noise(steps, runs, m), gain_noise * noise(steps, runs, n + 1)
    states[1:] = pushes[:steps] @ G.T
    states[1:, :, :m] += shocks
    closed = (F - G @ K).T
    for t in range(steps):
        state, ahead = states[t], states[t + 1]
        ahead += state @ closed
        if gain_noise:
            ahead += (pushes[t] - state @ K.T) * slips[t, :, 1:] @ G.T
            ahead[:, :m] += 0.2 * slips[t, :, :1] * state[:, :m]
        if bend:
            sine = np.sin(state[:, :m])
            ahead[:, :m] += bend * (sine - state[:, :m] + 0.1 * sine**2)
    actions = pushes[:steps] - states[:-1] @ K.T
    y = states[..., : m - hidden]
    spread = y.std((0, 1))
    y = y + spread * (offset + sensor * rng.standard_normal(y.shape))
    tables = [y[:-1], actions, y[1:]]
    if layout == "episodes":
        tables = [table.swapaxes(0, 1) for table in tables]
    rows = {"shuffled": rng.permutation, "resampled": lambda size: rng.integers(size, size=3 * size)}
    order = rows.get(layout, np.arange)(steps * runs)
    return [torch.from_numpy(table.reshape(steps * runs, -1)[order].astype(dtype)) for table in tables]


SOUND = {
    "additive noise": {},
    "200 rows": {"steps": 200},
    "closed loop": {"loop": True},
    "actions held for 10 steps": {"hold": 10},
    "multiplicative noise": {"gain_noise": 0.5},
    "the same alone": {"gain_noise": 0.5, "process": 0},
    "the same, t(3)": {"gain_noise": 0.5, "tails": 3},
    "the same, lognormal": {"gain_noise": 0.5, "tails": "skewed"},
    "runaway": {"gain_noise": 0.5, "growth": 1.1, "steps": 400},
    "runaway, float32": {"growth": 1.1, "steps": 400, "dtype": np.float32},
    "on the edge of stability": {"growth": 1.0},
    "no noise": {"process": 0},
    "no noise, float32": {"process": 0, "dtype": np.float32},
    "400 episodes": {"steps": 5, "runs": 400, "gain_noise": 0.3},
    "interleaved": {"steps": 250, "runs": 8, "layout": "steps", "gain_noise": 0.3},
    "shuffled": {"layout": "shuffled", "gain_noise": 0.3},
    "resampled with repeats": {"layout": "resampled", "steps": 700},
    "independent rows": {"steps": 1, "runs": 2000, "gain_noise": 0.3},
    "mild nonlinearity": {"bend": 0.01},
    "the same, no noise": {"bend": 0.01, "process": 0},
    "200,000 rows, 0.5% sensor noise": {"steps": 1000, "runs": 200, "sensor": 0.005},
}
SPOILED = {
    "offset of 1 deviation": ("an offset", {"offset": 1}),
    "offset of 30": ("an offset", {"offset": 30}),
    "offset, independent rows": ("an offset", {"offset": 3, "steps": 1, "runs": 2000}),
    "hidden state": ("a hidden state", {"hidden": 1}),
    "hidden state, shuffled": ("a hidden state", {"hidden": 1, "layout": "shuffled"}),
    "delay of 1": ("a delay", {"delay": 1}),
    "delay of 3": ("a delay", {"delay": 3}),
    "delay, no noise": ("a delay", {"delay": 1, "process": 0}),
    "delay, interleaved": ("a delay", {"delay": 1, "steps": 250, "runs": 8, "layout": "steps"}),
    "delay, 400 episodes": ("a delay", {"delay": 1, "steps": 5, "runs": 400}),
    "10% sensor noise": ("sensor noise", {"sensor": 0.1}),
    "20% sensor noise": ("sensor noise", {"sensor": 0.2}),
    "the same, multiplicative noise": ("sensor noise", {"sensor": 0.2, "gain_noise": 0.5}),
    "all four": ("an offset", {"offset": 30, "hidden": 1, "delay": 2, "sensor": 0.1}),
}


def warning_for(x, u, x_next):
    """Return what `fit_policy` would say, without the time of the fit."""
    H = torch.block_diag(torch.eye(x.shape[1]), R * torch.eye(u.shape[1])).double()
    return diagnose(Log(x, u, x_next), H, GAMMA) or ""


def count(cases, seeds):
    total = Counter()
    for case, (label, (cause, options)) in enumerate(cases.items()):
        row, by_plant = Counter(), Counter()
        for number, plant in enumerate(PLANTS):
            for seed in range(seeds):
                text = warning_for(*simulate(plant, np.random.default_rng([case, number, seed]), **options))
                row.update(logs=1, warned=bool(text), named=bool(cause) and cause in text.partition(". ")[0])
                by_plant[plant] += bool(text) != bool(cause)
        wrong = ", ".join(f"{plant}: {errors}" for plant, errors in by_plant.items() if errors)
        print(
            f"| {label} | {row['logs']} | {row['warned']} | {row['named'] if cause else ''} | {wrong} |",
            flush=True,
        )
        total += row
    return total


def share_of_time(plant, **options):
    data, best = simulate(plant, np.random.default_rng(0), **options), {}
    works = {"check": lambda: warning_for(*data), "fit": lambda: fit_policy(*data, 1, R, gamma=GAMMA)}
    for name, work in [*works.items()] * 3:
        start = time.process_time()
        work()
        best[name] = min(best.get(name, np.inf), time.process_time() - start)
    return f"{best['check'] / best['fit']:.0%} at {len(data[0]):,} rows"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5, help="logs of each plant in each case")
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore")
    print("| log | logs | warned | cause named | wrong, by plant |\n|---|--:|--:|--:|---|")
    spoiled = count(SPOILED, seeds)
    sound = count({label: ("", options) for label, options in SOUND.items()}, seeds)
    print(
        f"\nSpoiled: {spoiled['warned']} of {spoiled['logs']} warned, {spoiled['named']} named the cause. "
        f"Sound: {sound['warned']} of {sound['logs']} warned."
    )
    shares = (share_of_time("random, 12 by 3", runs=runs) for runs in (1, 25, 250))
    print(f"The check's share of a fit's time, with 12 states and 3 actions: {', '.join(shares)}.")


if __name__ == "__main__":
    main()
