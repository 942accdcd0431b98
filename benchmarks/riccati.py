"""Time `solve_riccati` against SciPy, QuantEcon and value iteration, and print a Markdown table.

Both sides run on one thread in float64, in turns, and the best time of each counts. One NumPy function
scores every answer. A row whose residual is above 1e-12, and above its peer's, stops the run.
"""

import os

# BLAS reads these as it loads. A forced OpenBLAS kernel would slow the peers down.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import time
from functools import partial

import numpy as np
import quantecon
import scipy.linalg
import torch

from tsallis_torch import solve_riccati

ACCURACY = 1e-12


def random_system(rng, m, n, *, radius=1.2, reach=1.0):
    """Return A with the given spectral radius, a Gaussian B times `reach`, and unit costs."""
    A = rng.standard_normal((m, m))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    return A, reach * rng.standard_normal((m, n)), np.eye(m), np.eye(n)


def bellman(P, A, B, Q, R, noise=()):
    """Return one step of value iteration."""
    m = len(A)
    theta = sum(M.T @ (P @ M) for M in (np.hstack([A, B]), *noise))
    P = Q + theta[:m, :m] - theta[:m, m:] @ np.linalg.solve(R + theta[m:, m:], theta[m:, :m])
    return (P + P.T) / 2


def residual(P, *system):
    return np.linalg.norm(bellman(P, *system) - P) / np.linalg.norm(P)


def value_iteration(A, B, Q, R, noise):
    P = Q
    while True:
        P, before = bellman(P, A, B, Q, R, noise), P
        if np.linalg.norm(P - before) <= ACCURACY * np.linalg.norm(P):
            return P


def compare(work, systems, peers, rounds):
    """Print the row for the fastest peer. Ours takes the systems as one batch, and a peer one by one."""
    arrays = systems[0] if len(systems) == 1 else map(np.stack, zip(*systems, strict=True))
    A, B, Q, R, *noise = map(torch.from_numpy, arrays)
    solvers = {name: lambda peer=peer: [peer(*each) for each in systems] for name, peer in peers.items()}
    solvers["ours"] = lambda: solve_riccati(A, B, Q, R, noise=noise[0] if noise else None).P
    seconds, worst = dict.fromkeys(solvers, np.inf), {}
    for _ in range(rounds):
        for name, solver in solvers.items():
            start = time.perf_counter()
            answers = solver()
            seconds[name] = min(seconds[name], time.perf_counter() - start)
            if name not in worst:
                answers = np.asarray(answers).reshape(-1, *A.shape[-2:])
                worst[name] = max(residual(P, *each) for P, each in zip(answers, systems, strict=True))
    peer = min(peers, key=seconds.get)
    if not worst["ours"] <= max(ACCURACY, worst[peer]):
        raise SystemExit(f"{work}: our residual is {worst['ours']:.1e}, and {peer}'s {worst[peer]:.1e}.")
    print(
        f"| {work} | {peer} | {1e3 * seconds[peer]:,.2f} | {1e3 * seconds['ours']:,.2f} "
        f"| {seconds[peer] / seconds['ours']:.1f}x | {worst[peer]:.0e} | {worst['ours']:.0e} |",
        flush=True,
    )


def main():
    rng = np.random.default_rng(0)
    scipy_only = {"SciPy": scipy.linalg.solve_discrete_are}
    # QuantEcon's tolerance bounds its last step, whose square is about the error that is left.
    both = {**scipy_only, "QuantEcon": partial(quantecon.solve_discrete_riccati, tolerance=ACCURACY**0.5)}
    print("| work | peer | peer, ms | ours, ms | speed-up | peer's residual | our residual |")
    print("|---|---|---|---|---|---|---|")
    for m in (100, 200):
        compare(f"no noise, m = {m}, n = {m // 4}", [random_system(rng, m, m // 4)], both, rounds=7)
    small = [random_system(rng, 4, 2) for _ in range(1024)]
    compare("1,024 systems, m = 4, n = 2", small, scipy_only, rounds=7)
    compare("one system, m = 4, n = 2", small[:1], scipy_only, rounds=500)
    m, n = 200, 50
    slow = random_system(rng, m, n, radius=1.0, reach=1e-3)
    for variance in (0.002, 0.05):  # What the two channels add to the growth of E|x|^2 in a step.
        noise = rng.standard_normal((2, m, m + n)) * (variance / (2 * m)) ** 0.5
        noise[..., m:] *= 1e-2
        work = f"noise of variance {variance}, m = {m}, n = {n}, slow closed loop"
        compare(work, [(*slow, noise)], {"NumPy value iteration": value_iteration}, rounds=3)


if __name__ == "__main__":
    main()
