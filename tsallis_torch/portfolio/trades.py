"""From what is held to what to buy and sell."""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing
from tsallis_torch.portfolio.beliefs.history import History
from tsallis_torch.portfolio.request.limits import check_share
from tsallis_torch.portfolio.request.mixes import CASH_NAMES

DEFAULT_WEALTH = 100_000.0
DEFAULT_COST = 0.001


def starting_point(
    current: Mapping[str, float] | None, wealth: float | None, past: History
) -> tuple[pd.Series | None, float]:
    """Return the amounts now held, by asset and then by any that was left out, and total wealth."""
    if current is None:
        return None, DEFAULT_WEALTH if wealth is None else wealth
    held = dict.fromkeys(past.assets, 0.0)
    cash = None
    for name, amount in current.items():
        if not isinstance(amount, int | float | np.number) or not math.isfinite(amount):
            raise ValueError(f"The current holding of {name!r} is {amount!r}; give an amount of money.")
        if str(name) in held or str(name) in past.left_out:
            held[str(name)] = float(amount)
        elif str(name).casefold() in CASH_NAMES:
            cash = (cash or 0.0) + float(amount)
        else:
            raise ValueError(
                f"You hold {name!r}, but the assets are {listing(past.assets, 12)}; add its prices, "
                "or count it as cash if you will sell it."
            )
    total = sum(held.values()) + (cash or 0.0)
    if wealth is not None and not math.isclose(wealth, total) and (cash is not None or wealth < total):
        raise ValueError(
            f"The current holdings add up to {total:,.10g}, but wealth is {wealth:,.10g}. Leave wealth out, "
            "or give it only to count cash that the holdings do not list."
        )
    return pd.Series(held, name="current").rename_axis("asset"), total if wealth is None else wealth


def check_trading(cost: float, tolerance: float = 0.0) -> None:
    check_share("cost", cost, "each trade", below=0.1, usual=DEFAULT_COST)
    check_share("tolerance", tolerance, "wealth", below=1, usual=0.02)


def tolerated(held: np.ndarray, wanted: np.ndarray, wealth: float, tolerance: float) -> np.ndarray:
    """Return `wanted`, but with each asset left as it is held if it is off by under `tolerance` of wealth.

    Cash must end within the tolerance too, and must not be overdrawn. The largest of the small trades are
    made until it does.
    """
    band = tolerance * wealth
    skipped = (wanted - held) * (np.abs(wanted - held) < band)
    spare = skipped.sum()  # The cash left over, beyond the plan's.
    sign = np.sign(spare)
    room = band if spare > 0 else np.clip(wealth - wanted.sum(), 0, band)
    order = np.argsort(-sign * skipped)
    closed = np.append(0, (sign * skipped[order]).clip(0).cumsum())
    skipped[order[: closed.searchsorted(abs(spare) - room - 1e-12 * wealth)]] = 0
    return np.where(skipped != 0, held, wanted)


def orders(
    current: pd.Series, trades: pd.Series, prices: pd.Series, wealth: float, cost: float
) -> pd.DataFrame:
    """Return `trades` in whole shares where a price is known, cut so that they and their fees are paid for.

    A position that is closed is sold to the last fraction of a share. Other sales go to the nearest share,
    and purchases are rounded down.
    """
    check_trading(cost)
    prices = prices.reindex(trades.index).where(lambda price: price > 0)
    closed = (current + trades).abs() <= 1e-9 * wealth
    whole = (trades / prices).round() * prices
    # Rounding must not sell more than is held.
    whole = whole.where((current + whole >= 0) | (current + trades < 0), np.ceil(trades / prices) * prices)
    sales = whole.fillna(trades).mask(closed, trades).where(trades < 0, 0.0)
    purchases = trades.clip(lower=0)
    cash = wealth - current.sum()
    loan = max(trades.sum() - cash, 0)  # What the plan itself borrows.
    budget = max(cash + loan - (1 - cost) * sales.sum(), 0) / (1 + cost)
    if purchases.sum() > budget:
        purchases = purchases.mask(~closed, purchases * budget / purchases.sum())
    bought = (np.floor(purchases / prices + 1e-9) * prices).fillna(purchases).mask(closed, purchases)
    amounts = sales + bought + 0.0
    shares = (amounts / prices).round(6) + 0.0
    table = {"current": current, "trade": amounts, "shares": shares, "price": prices}
    return pd.DataFrame(table).assign(cost=cost * amounts.abs())
