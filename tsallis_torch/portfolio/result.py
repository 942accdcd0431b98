"""A plan: what to hold, and what may come of it."""

import math
from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from tsallis_torch._common.progress import report
from tsallis_torch.portfolio.beliefs.history import History
from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.simulation.forecast import frontier, horizon
from tsallis_torch.portfolio.strategies.protocol import Strategy, Today, amounts
from tsallis_torch.portfolio.strategies.registry import OBJECTIVES
from tsallis_torch.portfolio.trades import DEFAULT_COST, orders


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What to hold, and what may come of it. Rates are yearly fractions; amounts are in the unit of wealth.

    With inflation, the target and every amount are in today's money. `risk_free` and `returns` are not.

    Attributes:
        holdings: Today's amounts by asset.
        target: The yearly target, also when a final amount was given.
        reachable: Whether mean wealth can be kept on the target within the limits.
        gain: The K of `track`, by asset.
        gain_stderr: The standard errors of a learned gain, else None.
        band: With entropy on, the `low` and `high` amount that a draw can reach, else None.
        forecast: The `target`, and simulated wealth's `mean`, `std` and quantiles, by year.
        shortfall_chance: The chance of ending below the target.
        shortfall_size: The mean amount missing in that case, with any withdrawals left unpaid.
        ruin_chance: The chance that wealth reaches 0 on the way.
        returns: Each asset's yearly mean return in the `sample` and as `assumed` at today's cash rate, its
            `volatility`, and whether the assumed return was `given`.
        current: The amounts held before the plan, if they were given.
        notes: The assumptions, a sentence each.
        warnings: What the investor should know before acting, a sentence each.
        past, goal, model, strategy: The parts that the backtest and the report work from. Internal.
    """

    objective: str
    holdings: pd.Series
    wealth: float
    target: float
    years: float
    contribution: float
    risk_free: float
    inflation: float
    reachable: bool
    gain: pd.Series
    gain_stderr: pd.Series | None
    band: pd.DataFrame | None
    forecast: pd.DataFrame
    shortfall_chance: float
    shortfall_size: float
    ruin_chance: float
    returns: pd.DataFrame
    current: pd.Series | None
    past: History
    goal: Goal
    model: MarketModel
    strategy: Strategy
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    @property
    def assets(self) -> list[str]:
        """The asset names, in the order of `holdings`."""
        return list(self.holdings.index)

    @property
    def cash(self) -> float:
        """Today's cash; negative when borrowed."""
        cash = float(self.wealth - self.holdings.sum())
        return cash if abs(cash) > 1e-12 * self.wealth else 0.0

    @property
    def cash_fund(self) -> str | None:
        """The asset in which to keep the cash, if the cash rate is that of a fund in the file."""
        return self.past.funds[0] if self.past.funds and self.past.market.risk_free is None else None

    @cached_property
    def frontier(self) -> pd.DataFrame:
        """Final wealth and its risk, by yearly target."""
        return frontier(self.model, self.objective, self.goal, self._horizon)

    @cached_property
    def objectives(self) -> pd.DataFrame:
        """Final wealth and its risk under each objective, in the same futures."""
        rows = {}
        for name in OBJECTIVES:
            report(f"forecasting the objective {name}")
            rows[name] = self._horizon if name == self.objective else horizon(self.model, name, self.goal)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("objective")

    @property
    def trades(self) -> pd.Series | None:
        """The amounts to buy, or if negative to sell, to get from `current` to `holdings`; else None."""
        if self.current is None:
            return None
        wanted = self.holdings.reindex(self.current.index, fill_value=0.0)
        if self.cash_fund is not None:
            wanted[self.cash_fund] += max(self.cash, 0)
        return (wanted - self.current).rename("trade")

    def orders(self, cost: float = DEFAULT_COST) -> pd.DataFrame | None:
        """Return `trades` as they can be placed: in whole shares where prices are known, and paying `cost`.

        The columns are `current`, `trade` (the amount), `shares`, `price` and `cost`.
        """
        if self.current is None:
            return None
        prices = self.past.market.last_prices.rename(str)
        return orders(self.current, self.trades, prices, self.wealth, cost)

    @property
    def first_payment(self) -> pd.Series | None:
        """For a saver with no wealth yet, the amounts to buy with the first payment; else None."""
        if self.wealth > 0 or self.goal.steps < 2:
            return None
        return self.holdings_at(1 / self.goal.steps_per_year, self.goal.flow)

    def holdings_at(self, year: float, wealth: float) -> pd.Series:
        """Return the amounts to hold `year` years from today, if wealth is then `wealth`."""
        if not 0 <= year < self.years:
            raise ValueError(f"year={year} is outside the plan; give 0 <= year < {self.years:g}.")
        if not math.isfinite(wealth):
            raise ValueError(f"wealth={wealth} is no amount.")
        step = min(math.floor(year * self.goal.steps_per_year + 1e-6), self.goal.steps - 1)
        today = Today(self.goal, step, self.model.gross_rate)
        return pd.Series(amounts(self.strategy, today, wealth), self.holdings.index, name="amount")

    @property
    def _horizon(self) -> dict[str, float]:
        spread, chance = self.forecast.iloc[-1][["mean", "std", "p05", "median"]], self.shortfall_chance
        return {**spread, "shortfall_chance": chance, "mean_shortfall": chance * self.shortfall_size}

    def __repr__(self) -> str:
        return (
            f"Plan(target={self.target:.2%} a year, years={self.years:g}, wealth={self.wealth:g}, "
            f"cash={self.cash:g}, assets={len(self.assets)}, shortfall_chance={self.shortfall_chance:.0%})"
        )
