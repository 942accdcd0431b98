"""Walk every strategy through one stretch of history."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from tsallis_torch.portfolio.beliefs.history import History
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.request.limits import Limits
from tsallis_torch.portfolio.trades import tolerated

Decide = Callable[[int, int, np.ndarray], tuple[np.ndarray, np.ndarray]]
"""From the step, its first row and each strategy's wealth, (k,), to what it spends and wants to hold."""


@dataclass(frozen=True, eq=False)
class Episode:
    """What happened to each of k strategies.

    Attributes:
        rows: The first row of each step, and the row after the last, (steps + 1,).
        wealth: Wealth as each of those rows begins, (steps + 1, k).
        returns: The return of each row, net of costs and leaving out contributions, (rows, k).
        trade_rows: The rows that begin with a trade, (trades,).
        holdings: The amounts after each trade, (trades, k, n).
        exposure: Longs plus shorts over wealth after each trade, (trades, k); 0 where no wealth is left.
        traded: The total bought and sold, (k,).
        unpaid: The withdrawals for which no money was left, by each of those rows, (steps + 1, k).
        spent: The flexible withdrawal of the step that ends on each of those rows, (steps + 1, k).
    """

    rows: np.ndarray
    wealth: np.ndarray
    returns: np.ndarray
    trade_rows: np.ndarray
    holdings: np.ndarray
    exposure: np.ndarray
    traded: np.ndarray
    unpaid: np.ndarray
    spent: np.ndarray


def run_episode(
    past: History,
    goal: Goal,
    limits: Limits,
    decide: Decide,
    rows: np.ndarray,
    *,
    k: int,
    cost: float,
    lag: int,
    tolerance: float,
) -> Episode:
    """Decide as each of `rows` begins, trade `lag` rows later, and let holdings drift in between."""
    steps = {row: step for step, row in enumerate(rows.tolist())}
    trade_rows = rows[rows + lag < rows[-1]] + lag
    # Orders are shares of wealth, so that limits still hold after costs and delay. The plan with no limits
    # orders amounts, since its wealth may be 0 or less.
    scales = (np.arange(k) > 0) | (not limits.unlimited or goal.flexible is not None)
    wealth = np.full(k, float(goal.wealth))
    held = np.zeros((k, past.excess.shape[1]))
    orders: dict[int, tuple[np.ndarray, np.ndarray]] = {}
    wealths = [wealth]
    unpaid, spent = [np.zeros(k)], [np.zeros(k)]
    prices = (1 + past.inflation[rows[0] : rows[-1]]).cumprod()
    opens, closes, holdings, exposure = [], [], [], []
    traded = np.zeros(k)

    def trade(order: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the holdings after an order made at wealth `basis`, and the volume traded."""
        volume = np.zeros(k)
        for _ in range(20):  # The fee comes out of the wealth shared out, or it would have to be borrowed.
            wanted = order * np.where(scales, _ratio((wealth - cost * volume).clip(0), basis), 1)[:, None]
            if tolerance:
                left = (wealth - cost * volume).clip(0)
                wanted = np.array([tolerated(held[i], wanted[i], left[i], tolerance) for i in range(k)])
            volume, before = np.abs(wanted - held).sum(1), volume
            if cost * np.abs(volume - before).max() <= 1e-12 * wealth.max():
                break
        return wanted, volume

    for row, following in pairwise(sorted({*steps, *trade_rows.tolist()})):
        if row in steps:
            spending, wanted = decide(steps[row], row, wealth)
            spent.append(spending)
            wealth = wealth - spending
            orders[row + lag] = wanted, wealth
        opens.append(wealth[None])
        if row in orders:
            held, volume = trade(*orders.pop(row))
            wealth = wealth - np.minimum(cost * volume, np.where(scales, wealth.clip(0), np.inf))
            traded = traded + volume
            holdings.append(held)
            exposure.append(_ratio(np.abs(held).sum(1), wealth))
        cash = 1 + past.real_rates[row:following, None]
        growth = ((cash + past.excess[row:following]) * (1 - past.fees_per_row)).cumprod(0)
        path = growth @ held.T + cash.cumprod(0) * (wealth - held.sum(1))
        held = held * growth[-1]
        opens.append(path[:-1])
        closes.append(path)
        wealth = path[-1]
        if following in steps:
            due = goal.due(steps[following], prices[following - rows[0] - 1])
            paid = limits.pay(wealth, due)
            wealth = wealth + paid
            unpaid.append(unpaid[-1] + (paid - due))
            wealths.append(wealth)

    before, after = np.concatenate(opens), np.concatenate(closes)
    return Episode(
        rows=rows,
        wealth=np.array(wealths),
        returns=_ratio(after - before, before),
        trade_rows=trade_rows,
        holdings=np.array(holdings),
        exposure=np.array(exposure),
        traded=traded,
        unpaid=np.array(unpaid),
        spent=np.array(spent),
    )


def _ratio(amount: np.ndarray, wealth: np.ndarray) -> np.ndarray:
    return np.divide(amount, wealth, out=np.zeros_like(amount), where=wealth > 0)
