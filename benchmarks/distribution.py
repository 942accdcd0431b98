"""Time building a QGaussian, drawing from it and scoring the draw, against torch's MultivariateNormal.

Both get the same means, one shared Cholesky factor and the same validation setting, on one thread. They
take turns, and each figure is the best of the rounds.
"""

import time
from collections.abc import Callable
from functools import partial
from itertools import product

import torch
from torch.distributions import Distribution, MultivariateNormal

from tsallis_torch.entropy import QGaussian

SIZES = {(256, 6): 100, (65_536, 8): 2}  # (rows, n): calls in a round
ROUNDS = 25
Q = 0.8


def seconds_per_call(build: Callable[[], Distribution], calls: int) -> float:
    start = time.perf_counter()
    for _ in range(calls):
        distribution = build()
        distribution.log_prob(distribution.rsample())
    return (time.perf_counter() - start) / calls


def compare(rows: int, n: int, dtype: torch.dtype, validate: bool) -> tuple[float, float]:
    """Return the seconds that a call takes for QGaussian and for its peer."""
    loc = torch.randn(rows, n, dtype=dtype)
    scale_tril = torch.linalg.cholesky(torch.randn(n, 4 * n, dtype=dtype).cov())
    ours = partial(QGaussian, loc, scale_tril=scale_tril, q=Q, validate_args=validate)
    peer = partial(MultivariateNormal, loc, scale_tril=scale_tril, validate_args=validate)
    rounds = [[seconds_per_call(build, SIZES[rows, n]) for build in (ours, peer)] for _ in range(ROUNDS)]
    return min(pair[0] for pair in rounds), min(pair[1] for pair in rounds)


def main() -> None:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    print(
        f"| build, rsample, log_prob | dtype | validation | QGaussian, q = {Q} | MultivariateNormal | ratio |"
    )
    print("|---|---|---|---|---|---|")
    for validate, dtype, (rows, n) in product((False, True), ("float32", "float64"), SIZES):
        ours, peer = compare(rows, n, getattr(torch, dtype), validate)
        print(
            f"| {rows:,} x {n} | {dtype} | {'on' if validate else 'off'} "
            f"| {ours * 1e3:.3f} ms | {peer * 1e3:.3f} ms | {ours / peer:.2f}x its time |"
        )


if __name__ == "__main__":
    main()
