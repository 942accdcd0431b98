"""A plan: what to hold, and what may come of it."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from tsallis_torch._common.progress import report
from tsallis_torch.portfolio.beliefs.history import History
from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.rule import DATE_TOLERANCE, PlanRule
from tsallis_torch.portfolio.simulation.forecast import AmountSearch, frontier, horizon, outcome
from tsallis_torch.portfolio.strategies.baselines import STOCK_VOLATILITY, peers, spending_as
from tsallis_torch.portfolio.strategies.protocol import Today, decide
from tsallis_torch.portfolio.strategies.registry import OBJECTIVES, Rule
from tsallis_torch.portfolio.trades import DEFAULT_COST, orders, tolerated


@dataclass(frozen=True, eq=False, repr=False)
class Plan:
    """What to hold, and what may come of it. Rates are yearly fractions; amounts are in the unit of wealth.

    With inflation, the target and every amount are in today's money. `risk_free` and `returns` are not.

    Attributes:
        holdings: Today's amounts by asset.
        wealth: Today's, after any flow that is dated today.
        target: The yearly target. For a final amount, the lowest return that pays the flows and leaves it.
        contribution: The yearly amount that has no dates. `payments` has all the flows.
        solved: The amount found for "max" or "min", as a positive number; else None.
        success: The chance of no shortfall that it was solved for; else None.
        reachable: Whether mean wealth can be kept on the target within the limits.
        gain: The K of `track`, by asset.
        gain_stderr: The standard errors of a learned gain, else None.
        band: With entropy on, the `low` and `high` amount that a draw can reach, else None.
        forecast: The `target`, and simulated wealth's `mean`, `std` and quantiles, by year.
        spending: The `mean`, `std` and quantiles of a flexible withdrawal's yearly rate, by year; else None.
        lasting: The chance that the money has not yet run out, by year.
        shortfall_chance: The chance of ending below the target, of leaving a withdrawal unpaid, or of
            spending less than the floor. With a life expectancy and nothing to leave, only while alive.
        shortfall_size: The mean amount missing in that case, with any withdrawals left unpaid.
        ruin_chance: The chance that the money runs out on the way.
        returns: Each asset's yearly mean return in the `sample` and as `assumed` at today's cash rate and
            after fees, its `volatility`, and whether the assumed return was `given`.
        current: The amounts held before the plan, if they were given.
        cost, tolerance: What `orders` and the backtest pay on a trade, and the drift that they leave alone.
        notes: The assumptions, a sentence each.
        warnings: What the investor should know before acting, a sentence each.
        past, goal, model, strategy, figures, mixes, search, objective_named, stocks, usual_mix: Internal.

    Examples:
        >>> import pandas as pd
        >>> from tsallis_torch.portfolio import Market, plan
        >>> market = Market(pd.DataFrame({"stocks": [0.25, -0.1, 0.1] * 10}), None, 1)
        >>> made = plan(market, wealth=100, flows=[(10, 0, 2), (-50, 3)])
        >>> made.payments.tolist()
        [0.0, 10.0, 10.0, -50.0]
        >>> list(made.objectives.index)
        ['track', 'shortfall', 'chance', 'balanced']
        >>> in_cash = plan(market, wealth=100, flows=[("flexible", 0, 5)], max_weight=0)
        >>> in_cash.rule(1, [40, 80])[1].round().tolist(), round(in_cash.spending_at(1, 80))
        ([10.0, 20.0], 20)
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
    strategy: Rule
    lasting: pd.Series
    figures: dict[str, float]
    solved: float | None = None
    success: float | None = None
    search: AmountSearch | None = None
    cost: float = DEFAULT_COST
    tolerance: float = 0.0
    mixes: dict[str, np.ndarray] = field(default_factory=dict)
    objective_named: bool = True
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    spending: pd.DataFrame | None = None

    @property
    def assets(self) -> list[str]:
        """The asset names, in the order of `holdings`."""
        return list(self.holdings.index)

    @property
    def cash(self) -> float:
        """Today's cash, with this period's flexible withdrawal still in it; negative when borrowed."""
        cash = float(self.wealth - self.holdings.sum())
        return cash if abs(cash) > 1e-12 * self.wealth else 0.0

    @property
    def cash_fund(self) -> str | None:
        """The asset in which to keep the cash, if the cash rate is that of a fund in the file."""
        return self.past.funds[0] if self.past.funds and self.past.market.risk_free is None else None

    @property
    def floor_chance(self) -> float | None:
        """The chance that a flexible withdrawal ever falls below its floor while you live; else None."""
        return self.figures.get("floor_chance")

    @property
    def outliving_chance(self) -> float | None:
        """With a life expectancy, the chance that the money runs out while you live; else None."""
        return self.figures.get("outliving_chance")

    @cached_property
    def rule(self) -> PlanRule:
        """The rule as a torch module: `holdings, spending = rule(year, wealth)`, for a batch of either."""
        return PlanRule(self.strategy, self.goal)

    @cached_property
    def stocks(self) -> np.ndarray:
        """Which assets count as stocks: the volatile ones, or if there are none, all but the cash funds."""
        volatile = self.returns["volatility"].to_numpy() >= STOCK_VOLATILITY
        return volatile if volatile.any() else ~np.isin(self.assets, self.past.funds)

    @property
    def usual_mix(self) -> np.ndarray:
        """The shares that the usual spending rules hold: the first compared mix, or else 60% in stocks."""
        if self.mixes:
            return next(iter(self.mixes.values()))
        bonds = ~self.stocks & ~np.isin(self.assets, self.past.funds)
        return 0.6 * self.stocks / max(self.stocks.sum(), 1) + 0.4 * bonds / max(bonds.sum(), 1)

    @cached_property
    def frontier(self) -> pd.DataFrame:
        """Final wealth and its risk, by yearly target."""
        return frontier(self.model, self.objective, self.goal, self.figures)

    @cached_property
    def objectives(self) -> pd.DataFrame:
        """Final wealth and its risk under each objective and each compared mix, in the same futures.

        A flexible plan is set beside the usual spending rules instead, and each mix follows its spending.
        The table then adds `worth`, the level spending of equal utility, `median_spending`, `low_spending`,
        the worst year of 1 future in 20, and `floor_chance`.
        """
        rows = {}
        for name in [self.objective] if self.goal.flexible else OBJECTIVES:
            report(f"forecasting the objective {name}")
            rows[name] = self.figures if name == self.objective else horizon(self.model, name, self.goal)
        for name, peer in peers(self.goal, self.mixes, self.usual_mix).items():
            report(f"forecasting {name}")
            rows[name] = outcome(self.model, spending_as(self.strategy, peer), self.goal)
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("objective")

    @cached_property
    def success_by_amount(self) -> pd.Series | None:
        """The chance of no shortfall at some amounts around `solved`; None if nothing was solved for."""
        if self.search is None or self.solved is None:
            return None
        return self.search.curve(self.solved)

    @cached_property
    def solved_range(self) -> tuple[float, float] | None:
        """The least and the most of `solved` if today's cash rate were a point lower or higher; else None."""
        if self.search is None or self.success is None or not self.solved:
            return None
        return self.search.rate_range(self.solved, self.success)

    @property
    def payments(self) -> pd.Series:
        """The net amount paid in on each rebalancing date, by year; negative where it is taken out."""
        return pd.Series([self.goal.paid_today, *self.goal.payments[1:]], self.goal.dates, name="payment")

    @property
    def trades(self) -> pd.Series | None:
        """The amounts to buy, or if negative to sell, to get from `current` to `holdings`; else None.

        An asset that is within `tolerance` of its holding is not traded.
        """
        if self.current is None:
            return None
        wanted = self.holdings.reindex(self.current.index, fill_value=0.0)
        if self.cash_fund is not None:
            wanted[self.cash_fund] += max(self.cash, 0)
        # An asset that has ended is sold, however little of it is held.
        kept = self.current[self.assets].to_numpy()
        wanted[self.assets] = tolerated(kept, wanted[self.assets].to_numpy(), self.wealth, self.tolerance)
        return (wanted - self.current).rename("trade")

    def orders(self, cost: float | None = None) -> pd.DataFrame | None:
        """Return `trades` as they can be placed: in whole shares where prices are known, and paying `cost`.

        The columns are `current`, `trade` (the amount), `shares`, `price` and `cost`.
        """
        if self.current is None:
            return None
        prices = self.past.market.last_prices.rename(str)
        return orders(self.current, self.trades, prices, self.wealth, self.cost if cost is None else cost)

    @property
    def first_payment(self) -> pd.Series | None:
        """For a saver with no wealth yet, the amounts to buy with the first payment; else None."""
        step, amount = self.goal.first_saving
        if self.wealth > 0 or step == self.goal.steps:
            return None
        return self.holdings_at(step / self.goal.steps_per_year, amount)

    @property
    def opening(self) -> tuple[pd.Series, float]:
        """The first amounts to hold and the money that they share: wealth, or a saver's first payment."""
        first = self.first_payment
        return (self.holdings, self.wealth) if first is None else (first, self.goal.first_saving[1])

    def holdings_at(self, year: float, wealth: float) -> pd.Series:
        """Return the amounts to hold `year` years from today, if wealth is then `wealth`."""
        _, holdings = decide(self.strategy, self._today(year, wealth), wealth)
        return pd.Series(holdings, self.holdings.index, name="amount")

    def spending_at(self, year: float, wealth: float) -> float:
        """Return the yearly rate of the flexible withdrawal, or without one, that of the fixed ones."""
        today = self._today(year, wealth)
        if years := self.goal.spending_years[today.step]:
            return float(decide(self.strategy, today, wealth)[0] / years)
        return float(self.goal.fixed_spending[today.step])

    def _today(self, year: float, wealth: float) -> Today:
        if not 0 <= year < self.years:
            raise ValueError(f"year={year} is outside the plan; give 0 <= year < {self.years:g}.")
        if not math.isfinite(wealth):
            raise ValueError(f"wealth={wealth} is no amount.")
        step = min(math.floor(year * self.goal.steps_per_year + DATE_TOLERANCE), self.goal.steps - 1)
        return Today(self.goal, step, self.model.gross_rate)

    def __repr__(self) -> str:
        return (
            f"Plan(target={self.target:.2%} a year, years={self.years:g}, wealth={self.wealth:g}, "
            f"cash={self.cash:g}, assets={len(self.assets)}, shortfall_chance={self.shortfall_chance:.0%})"
        )
