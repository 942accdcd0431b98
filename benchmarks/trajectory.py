"""Time `solve_trajectory` against mpc.pytorch, and against itself on a longer horizon.

Both run in float64 on one thread, from actions of 0, and the least CPU time of a few turns counts. The peer
is given its quadratic cost as matrices, and the linear dynamics too. It stops at a step of 1e-6, or after 50
iterations, where `solve_trajectory` goes on until only rounding is left.

The peer asks for NumPy 1, though it runs on 2, so install it with `pip install --no-deps mpc==0.0.6`.
"""

import contextlib
import io
import time
import warnings
from functools import partial

import torch
from mpc import mpc

from tsallis_torch import solve_trajectory

STEPS = 20
TURNS = 7


class Linear(torch.nn.Module):
    limit = 0.5

    def __init__(self, m, n):
        super().__init__()
        self.name = f"linear, m = {m}, n = {n}"
        self.weights = (1.0,) * m + (0.1,) * n
        A = torch.randn(m, m)
        self.F = torch.cat([A / torch.linalg.eigvals(A).abs().max(), torch.randn(m, n)], 1)

    def forward(self, x, u):
        return torch.cat([x, u], -1) @ self.F.T

    def starts(self, count):
        return 2 * torch.randn(count, len(self.F))


class Pendulum(torch.nn.Module):
    """Gymnasium's pendulum, from any angle. The state is the angle from upright and its rate."""

    name = "pendulum"
    weights = (1.0, 0.1, 0.01)
    limit = 2.0

    def forward(self, x, u):
        speed = x[..., 1] + 0.05 * (15 * x[..., 0].sin() + 3 * u[..., 0])
        return torch.stack([x[..., 0] + 0.05 * speed, speed], -1)

    def starts(self, count):
        return (2 * torch.rand(count, 2) - 1) * torch.tensor([torch.pi, 1.0])


def ours(plant, x, steps=STEPS):
    weights, guess = torch.tensor(plant.weights), torch.zeros(steps, len(plant.weights) - x.shape[1])

    def cost(x, u):
        return torch.cat([x, u], -1).square() @ weights / 2

    return solve_trajectory(plant, cost, x, steps=steps, limits=(-plant.limit, plant.limit), actions=guess)


def peer(plant, x):
    (count, m), size = x.shape, len(plant.weights)
    cost = mpc.QuadCost(torch.tensor(plant.weights).diag(), torch.zeros(size))
    dynamics = (
        mpc.LinDx(plant.F.expand(STEPS - 1, count, -1, -1), None) if isinstance(plant, Linear) else plant
    )
    solver = mpc.MPC(
        m,
        size - m,
        STEPS,
        u_lower=-plant.limit,
        u_upper=plant.limit,
        lqr_iter=50,
        eps=1e-6,
        n_batch=count,
        grad_method=mpc.GradMethods.AUTO_DIFF,
        exit_unconverged=False,
        detach_unconverged=False,
        verbose=-1,
    )
    with contextlib.redirect_stdout(io.StringIO()):
        return solver(x, cost, dynamics)[2].detach()


def timed(solve, *arguments):
    """Return the least CPU seconds, and the result. A slow solver gets one turn."""
    seconds = []
    while len(seconds) < TURNS and sum(seconds) < 3:
        start = time.process_time()
        result = solve(*arguments)
        seconds.append(time.process_time() - start)
    return min(seconds), result


def main():
    torch.set_num_threads(1)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)
    warnings.filterwarnings("ignore", ".*deprecated")  # The peer calls torch.lu.
    print(
        "| plant | problems | ours, ms | peer, ms | speed-up | our mean cost over its "
        "| time for 10x the steps | converged then |"
    )
    print("|---" + "|--:" * 7 + "|")
    for build in (partial(Linear, 6, 2), Pendulum, partial(Linear, 12, 4)):
        plant = build()
        for count in (1, 128):
            x = plant.starts(count)
            seconds, best = timed(ours, plant, x)
            assert best.converged.all()
            long_seconds, long = timed(ours, plant, x, 10 * STEPS)
            peer_seconds, peer_costs = timed(peer, plant, x)
            cells = [
                plant.name,
                str(count),
                f"{1000 * seconds:.0f}",
                f"{1000 * peer_seconds:,.0f}",
                f"{peer_seconds / seconds:.1f}x",
                f"{best.cost.mean() / peer_costs.mean():.6f}",
                f"{long_seconds / seconds:.1f}x",
                str(int(long.converged.sum())),
            ]
            print(f"| {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
