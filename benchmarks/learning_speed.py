"""Time the learner against a bare matrix product, least squares, itself on more data, and an import."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import torch

from tsallis_torch import LinearSystem, fit_policy, learn_policy
from tsallis_torch.learning.linear.agent import variable_names
from tsallis_torch.learning.linear.estimators.sums import PooledSums
from tsallis_torch.learning.linear.svec import svec_size
from tsallis_torch.training.problems import portfolio

STREAM = """
import sys, torch
from tsallis_torch import LinearSystem, learn_policy
system = LinearSystem(0.9 * torch.eye(10).double(), torch.eye(10, 4).double(), None, torch.eye(10).double())
learn_policy(system, torch.eye(10), torch.eye(4), gamma=0.9, samples=20_000, iterations=int(sys.argv[1]))
# Not getrusage, whose peak a child inherits from its parent.
print(open("/proc/self/status").read().partition("VmHWM:")[2].split()[0])
"""


def best_times(*works, rounds):
    """Return each work's best time over rounds in which they take turns."""
    times = [[] for _ in works]
    for _ in range(rounds):
        for work, record in zip(works, times, strict=True):
            start = time.perf_counter()
            work()
            record.append(time.perf_counter() - start)
    return [min(record) for record in times]


def python(*arguments, env=None):
    command = [sys.executable, *arguments]
    return subprocess.run(command, check=True, capture_output=True, text=True, env=env).stdout


def row(work, peer, ratio):
    print(f"| {work} | {torch.get_num_threads()} | {peer} | {ratio} |", flush=True)


def transitions(m, n, count, *, additive=False):
    """Return x, u and x+ from a random system whose A has radius 1."""
    A, B, N = (torch.randn(shape).double() for shape in ((m, m), (m, n), (3, m, m + n)))
    noise = (None, 0.1 * torch.eye(m).double()) if additive else (0.2 * N / (3 * (m + n)) ** 0.5,)
    system = LinearSystem(A / torch.linalg.eigvals(A).abs().max(), B / m**0.5, *noise)
    x, u = torch.randn(count, m).double(), torch.randn(count, n).double()
    return x, u, system.step(x, u)


def intake():
    """Compare the whole intake of a block (weights, both stages, refit) with a 2,000-square product."""
    x, u, x_next = transitions(10, 4, 65_536)
    z, square = torch.cat([x, u], 1), torch.randn(2000, 2000).double()
    sums = PooledSums.from_pilot(z, x_next, variable_names("z", 14), weighted=True)
    ours, peer = best_times(lambda: sums.absorb(sums.prepare(z, x_next)), lambda: square @ square, rounds=5)
    rate, peak = 2 * (sums.first.numel() + sums.second.numel()) * len(z) / ours, 2 * 2000**3 / peer
    row(
        "flop rate of the sums, m = 10, n = 4",
        f"float64 matmul, {peak / 1e9:.0f} GFLOP/s",
        f"{rate / peak:.0%}, or {len(z) / ours / 1e6:.1f} million samples a second",
    )


def large_fit():
    """The peer is the one product that the sums are by definition, timed on a tenth of the rows."""
    data, features = transitions(50, 10, 50_000), 1 + svec_size(60)
    table = torch.randn(features + svec_size(50), 5000).double()
    ours, peer = best_times(
        partial(fit_policy, *data, 1, 1, gamma=0.9), lambda: table[:features] @ table.T, rounds=2
    )
    row(
        f"`fit_policy`, m = 50, n = 10, 50,000 rows, {ours:.1f} s",
        "its sums alone, as one float64 matmul",
        f"{ours / (10 * peer):.2f}x the time",
    )


def additive_fit():
    x, u, x_next = (table.numpy() for table in transitions(400, 40, 50_000, additive=True))
    ours, peer = best_times(
        partial(fit_policy, x, u, x_next, 1, 1, gamma=0.9, noise="additive"),
        partial(np.linalg.lstsq, np.hstack([x, u]), x_next, rcond=None),
        rounds=2,
    )
    row(
        f'`noise="additive"`, m = 400, n = 40, 50,000 rows, {ours:.1f} s',
        "`numpy.linalg.lstsq`",
        f"{ours / peer:.1f}x the time",
    )


def iterations():
    """The peer draws the same samples and learns nothing, which no learner of this size can beat."""
    market = portfolio()

    def simulate():
        for _ in range(1000):
            market.system.step(*torch.randn(1200, 4, dtype=torch.float64).split([1, 3], 1))

    ours, peer = best_times(
        partial(learn_policy, market.system, market.Q, market.R, gamma=0.9), simulate, rounds=2
    )
    row(
        f"`learn_policy` on the paper's market, {ours:.2f} ms an iteration",
        "the simulator alone, on normal draws",
        f"{ours / peer:.1f}x the time",
    )


def program():
    with tempfile.TemporaryDirectory() as folder:
        ours, peer = best_times(
            lambda: python(Path(__file__).parents[1] / "train.py", f"hydra.run.dir={folder}"),
            lambda: python("-c", "import torch, lightning"),
            rounds=2,
        )
    row(f"`python train.py`, {ours:.1f} s", "`import torch, lightning`", f"{ours / peer:.2f}x the time")


def scaling():
    data = transitions(10, 4, 2_000_000)
    fits = [partial(fit_policy, *(table[:k] for table in data), 1, 1, gamma=0.9) for k in (None, 200_000)]
    many, few = best_times(*fits, rounds=2)
    row(f"`fit_policy` on 2,000,000 rows, {many:.2f} s", "a tenth of them", f"{many / few:.1f}x the time")
    many, few = (int(python("-c", STREAM, count)) for count in ("200", "20"))
    row("peak memory streaming 4,000,000 samples", "a tenth of them", f"{many / few:.2f}x")


WORKS = {work.__name__: work for work in (intake, large_fit, additive_fit, iterations, program, scaling)}


def main():
    """Run the works named, or else all: at the default threads, then on one."""
    torch.manual_seed(0)
    if names := sys.argv[1:]:
        for name in names:
            WORKS[name]()
        return
    print("| work | threads | peer | ratio |\n|---|--:|---|---|", flush=True)
    # Each in a new process, since NumPy fixes its threads when it loads.
    limits = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    default = {name: value for name, value in os.environ.items() if name not in limits}
    print(python(__file__, *WORKS, env=default), end="", flush=True)
    print(python(__file__, *[*WORKS][:-1], env=default | limits), end="")


if __name__ == "__main__":
    main()
