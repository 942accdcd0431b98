"""Walk every strategy through one stretch of history."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tsallis_torch.portfolio.goal import Goal
from tsallis_torch.portfolio.history import History
from tsallis_torch.portfolio.limits import Limits

STRATEGIES = ("plan", "equal weight", "60/40", "static Markowitz")

Decide = Callable[[int, int, np.ndarray], np.ndarray]
"""From the step, its first row and each strategy's wealth, (4,), to the amounts wanted, (4, n)."""


@dataclass(frozen=True, eq=False)
class Episode:
    """What happened to each of the four strategies.

    Attributes:
        rows: The first row of each step, and the row after the last, (steps + 1,).
        wealth: Wealth as each of those rows begins, (steps + 1, 4).
        returns: The return of each row, net of costs and leaving out contributions, (rows, 4).
        trade_rows: The rows that begin with a trade, (trades,).
        holdings: The amounts after each trade, (trades, 4, n).
        exposure: Longs plus shorts over wealth after each trade, (trades, 4); 0 where no wealth is left.
        traded: The total bought and sold, (4,).
    """

    rows: np.ndarray
    wealth: np.ndarray
    returns: np.ndarray
    trade_rows: np.ndarray
    holdings: np.ndarray
    exposure: np.ndarray
    traded: np.ndarray


def run_episode(
    history: History, goal: Goal, limits: Limits, decide: Decide, rows: np.ndarray, cost: float, lag: int
) -> Episode:
    """Decide as each of `rows` begins, trade `lag` rows later, and let holdings drift in between."""
    steps = {row: step for step, row in enumerate(rows.tolist())}
    trade_rows = rows[rows + lag < rows[-1]] + lag
    # Orders are shares of wealth, so that limits still hold after costs and delay. The plan with no limits
    # orders amounts, since its wealth may be 0 or less.
    scales = np.array([not limits.unlimited, True, True, True])
    wealth = np.full(len(STRATEGIES), float(goal.wealth))
    held = np.zeros((len(STRATEGIES), history.excess.shape[1]))
    orders: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    wealths, opens, closes, holdings, exposure, traded = [wealth], [], [], [], [], np.zeros_like(wealth)

    for row, following in pairwise(sorted({*steps, *trade_rows.tolist()})):
        opens.append(wealth[None])
        if row in steps:
            orders[row + lag] = decide(steps[row], row, wealth), wealth
        if row in orders:
            held, volume = _trade(held, wealth, *orders.pop(row), scales, cost)
            wealth, traded = wealth - cost * volume, traded + volume
            holdings.append(held)
            exposure.append(_ratio(np.abs(held).sum(1), wealth))
        path, held = _drift(history, slice(row, following), held, wealth)
        opens.append(path[:-1])
        closes.append(path)
        wealth = path[-1]
        if following in steps:
            wealth = wealth + limits.pay(wealth, goal.flow)
            wealths.append(wealth)

    before, after = np.concatenate(opens), np.concatenate(closes)
    returns = _ratio(after - before, before)
    return Episode(
        rows, np.array(wealths), returns, trade_rows, np.array(holdings), np.array(exposure), traded
    )


def _trade(
    held: np.ndarray,
    wealth: np.ndarray,
    order: np.ndarray,
    basis: np.ndarray,
    scales: np.ndarray,
    cost: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the holdings after an order made at wealth `basis`, and the volume traded.

    The fee comes out of the wealth being shared out, or a fully invested strategy would borrow to pay it.
    """
    volume = np.zeros_like(wealth)
    for _ in range(20):
        scale = np.where(scales, _ratio(np.maximum(wealth - cost * volume, 0), basis), 1)
        wanted = order * scale[:, None]
        volume, before = np.abs(wanted - held).sum(1), volume
        if cost * np.abs(volume - before).max() <= 1e-12 * wealth.max():
            break
    return wanted, volume


def _drift(
    history: History, rows: slice, held: np.ndarray, wealth: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return wealth at the end of each row, and the holdings at the end of the last."""
    cash = 1 + history.rates[rows, None]
    growth = (cash + history.excess[rows]).cumprod(0)
    return growth @ held.T + cash.cumprod(0) * (wealth - held.sum(1)), held * growth[-1]


def _ratio(amount: np.ndarray, wealth: np.ndarray) -> np.ndarray:
    return np.divide(amount, wealth, out=np.zeros_like(amount), where=wealth > 0)
