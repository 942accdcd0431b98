"""From a history and a goal to holdings and a forecast."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import option
from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import collecting, warn
from tsallis_torch.modules import QGaussianPolicy
from tsallis_torch.portfolio.beliefs.gains import band_around, learned_gain, saved_gain
from tsallis_torch.portfolio.beliefs.history import History
from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.cautions import cautions, check_spending
from tsallis_torch.portfolio.request.flows import Flow, checked_flows, checked_success, easiest
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.request.limits import ByAsset, Groups, Limits
from tsallis_torch.portfolio.request.mixes import checked_mixes, with_current
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.forecast import MEAN_TOLERANCE, AmountSearch, best_rate, fan
from tsallis_torch.portfolio.strategies.protocol import Today, decide
from tsallis_torch.portfolio.strategies.registry import OBJECTIVES, find_objective, taken_names
from tsallis_torch.portfolio.trades import DEFAULT_COST, check_trading, starting_point
from tsallis_torch.portfolio.wording import assumptions
from tsallis_torch.readers.market import Market, read_market


def plan(
    market: Any,
    *,
    years: float | None = None,
    target: float | None = None,
    final_amount: float | None = None,
    objective: str | None = None,
    upside: float | None = None,
    wealth: float | None = None,
    current: Mapping[str, float] | None = None,
    contribution: float = 0.0,
    flows: Iterable[Sequence[Any]] | None = None,
    nominal_flows: Iterable[Sequence[Any]] | None = None,
    floor: float | None = None,
    risk_aversion: float | None = None,
    age: float | None = None,
    life_expectancy: float | None = None,
    success: float | None = None,
    fees: ByAsset = None,
    cost: float | None = None,
    tolerance: float = 0.0,
    compare: Mapping[str, Mapping[str, float]] | None = None,
    risk_free: float | None = None,
    inflation: float | str = 0.0,
    rebalance: str | None = None,
    allow_shorts: bool = False,
    max_leverage: float | None = 1.0,
    max_weight: ByAsset = None,
    min_weight: ByAsset = None,
    groups: Groups | None = None,
    expected: Mapping[str, float] | None = None,
    shrink: bool = True,
    window: float | None = None,
    gain: str | os.PathLike[str] | QGaussianPolicy = "exact",
    samples: int = 1_200_000,
    q: float | None = None,
    tau: float | None = None,
    seed: int = 0,
) -> Plan:
    """Return today's holdings for a target, a rule for later dates, and a forecast.

    Args:
        market: A Market, or anything that `read_market` reads.
        years: The horizon. By default the last date of `flows`.
        target: The yearly return to aim for, as a fraction. Give this or `final_amount`.
        final_amount: The wealth to aim for at the horizon. With `flows` it is 0 by default.
        objective: "shortfall" leaves the least expected amount missing, and "balanced" also keeps a surplus
            invested. "chance" gives the best chance of no shortfall, and "track" keeps mean wealth on the
            target path. By default "balanced" with `flows`, and "track" without.
        upside: The weight that "balanced" gives a surplus, 0.02 by default.
        wealth: Today's wealth. By default the sum of `current`, or else 100,000.
        current: The amounts now held, by asset or as "cash". They give `Plan.trades`.
        contribution: The amount added each year, in equal parts at each rebalancing; negative to withdraw.
        flows: Each is (amount, date), paid once, or (amount a year, start, end), where None is an open end.
            A withdrawal is negative. In place of an amount, "max" finds the largest withdrawal and "min"
            the least contribution, which `Plan.solved` then holds. "flexible" is a withdrawal that follows
            wealth, chosen anew at the start of each period.
        nominal_flows: More flows, whose amounts are not raised with inflation.
        floor: The yearly amount that a flexible withdrawal keeps to, while the money can keep that up.
        risk_aversion: From 0.5 to 20, and 4 by default. More gives a flexible withdrawal that is steadier,
            and lower.
        age: Yours today. The dates of `flows` are then ages, and otherwise years from today.
        life_expectancy: The age that you reach on average. Each year then counts by the chance of living to
            it, and a flow with an open end runs until that chance is under 1%.
        success: The chance of no shortfall that "max" or "min" must leave, 0.9 by default.
        fees: The share of a holding that goes in fees each year: one for all assets, or by asset name.
        cost: The fee on each amount traded. If none is given, the forecast pays none, and the orders and
            the backtest pay 0.001.
        tolerance: The drift, as a share of wealth, that the trades and the backtest leave alone.
        compare: Fixed mixes by name, each as shares by asset or "cash". Each gets a row in
            `Plan.objectives` and in the backtest, as the `current` holdings do.
        risk_free: Fixes what cash earns a year from now on. By default it starts at the market's mean over
            its last month and varies as it did in the past; a market without rates gives 0.
        inflation: A yearly rate, or the name of the market's price index. The target, the flows and the
            results are then in today's money.
        rebalance: "daily", "weekly", "monthly", "quarterly" or "yearly". By default monthly, or as often as
            a coarser history allows.
        allow_shorts: Whether holdings may be negative.
        max_leverage: The cap on longs plus shorts, as a multiple of wealth; None for no cap.
        max_weight: The cap on each holding's size as a share of wealth: one for all, or by asset name.
        min_weight: The least share of wealth in each asset: one for all, or by asset name.
        groups: By name, (assets, low, high): bounds on their total share of wealth. None is no bound.
        expected: Yearly returns by asset, before inflation, in place of the estimates.
        shrink: Whether to guard against a lucky history, with a prior, spread holdings and doubt.
        window: Estimate from only this many latest years, here and in the backtest.
        gain: "exact" for the Riccati solver, "learned" for the model-free learner, or a policy or its file.
        samples: How many simulated trades the learner sees.
        q: Turns entropy on, and with it the band; 0 <= q < 1.
        tau: The weight of entropy, for wealth counted as 1. By default, the band's edge adds a tenth of
            the holdings' risk.
        seed: Seeds the forecast and the learner.

    Examples:
        Save for two years, and then draw as much as is safe for three:

        >>> import pandas as pd
        >>> from tsallis_torch.portfolio import Market, plan
        >>> market = Market(pd.DataFrame({"stocks": [0.25, -0.1, 0.1] * 10}), None, 1)
        >>> made = plan(market, wealth=100, flows=[(25, 0, 2), ("max", 2, 5)], success=0.9)
        >>> made.objective, made.solved > 150 / 3, round(made.shortfall_chance, 1)
        ('balanced', True, 0.1)
    """
    _check_draws(q, tau, seed)
    check_trading(cost or 0, tolerance)
    dated, years, life = checked_flows(flows, nominal_flows, age, years, life_expectancy)
    success = checked_success(success, dated, target)
    name = _objective(objective, dated, target)
    preferences = _preferences(name, upside=upside, floor=floor, risk_aversion=risk_aversion)
    market = market if isinstance(market, Market) else read_market(market)
    with collecting() as messages:
        past = History(market, risk_free, inflation, rebalance, shrink, window, fees)
        held, wealth = starting_point(current, wealth, past)
        mixes = checked_mixes(compare or {}, past.assets, taken_names(name))
        limits = Limits.checked(
            past.assets, allow_shorts, max_leverage, max_weight, min_weight, groups, past.left_out
        )
        cash = past.cash_before(len(past.excess), risk_free)
        goal_with = partial(
            Goal.checked, wealth, target, final_amount, contribution, years, past.steps_per_year
        )
        goal_with = partial(goal_with, age=age, life=life, log_prices=cash.log_prices, **preferences)
        goal = goal_with(flows=easiest(dated, wealth, final_amount))

        report("estimating the returns")
        views = past.checked_views(expected)
        estimates = past.estimates(past.recent, cash, views)
        start = None if held is None else held[past.assets].to_numpy()
        model = MarketModel(estimates, limits, cash, past.steps_per_year, seed, cost=cost or 0.0, held=start)
        model = _with_gain(model, gain, past.assets, q, samples)
        search = solved = None
        if success is not None:
            solved, search = AmountSearch(model, name, goal_with, dated).solve(success, goal)
            if search.objective != name:
                warn(f"Under {name!r} cash alone would do better, so the plan follows {search.objective!r}.")
            name = search.objective
            goal = search.goal_at(solved)

        report("solving and forecasting the plan")
        best = best_rate(model, goal)
        result = replace(
            _forecast(past, model, goal, name, views, best),
            inflation=cash.inflation if isinstance(inflation, str) else float(inflation),
            current=held,
            solved=solved,
            success=success,
            search=search,
            cost=DEFAULT_COST if cost is None else cost,
            tolerance=tolerance,
            mixes=with_current(mixes, held, wealth, past.assets),
            objective_named=objective is not None,
        )
    check_spending(result)
    band, band_notes = band_around(model.gain, limits, result.holdings, goal.wealth, q, tau)
    doubts = cautions(result, best, rate_given=risk_free is not None, upside_given=upside is not None)
    notes = (*assumptions(result, years, rate_given=risk_free is not None), *band_notes)
    return replace(result, band=band, notes=notes, warnings=(*messages.warnings, *doubts))


def _objective(named: str | None, flows: tuple[Flow, ...], target: float | None) -> str:
    if any(flow.flexible for flow in flows):
        if named not in (None, "flexible") or target is not None:
            given = option("objective", named) if target is None else option("target", target)
            raise ValueError(
                f"A flexible withdrawal is an objective of its own, so leave out {given}. To leave a sum, "
                f"set {option('final_amount', 'AMOUNT')}."
            )
        return "flexible"
    if named is None:
        return "balanced" if flows else "track"
    if named not in OBJECTIVES:
        raise ValueError(
            f"{option('objective', repr(named))} is unknown; choose from {', '.join(OBJECTIVES)}."
        )
    return named


def _preferences(objective: str, **options: float | None) -> dict[str, float]:
    """Return the options that were given, unless one has no flexible withdrawal to serve."""
    given = {keyword: value for keyword, value in options.items() if value is not None}
    for keyword in ("floor", "risk_aversion"):
        if keyword in given and objective != "flexible":
            raise ValueError(
                f"{option(keyword, f'{given[keyword]:g}')} serves only a withdrawal that adapts; give "
                "'flexible' as the amount of one."
            )
    return given


def _with_gain(
    model: MarketModel, gain: Any, assets: list[str], q: float | None, samples: int
) -> MarketModel:
    if gain == "exact":
        return model
    if gain != "learned":
        return replace(model, given_gain=saved_gain(gain, assets, model.gain))
    report("learning the gain")
    learned = learned_gain(model.estimates, model.gross_rate, model.steps_per_year, q, samples, model.seed)
    return replace(model, given_gain=learned)


def _forecast(
    past: History, model: MarketModel, goal: Goal, objective: str, views: np.ndarray, best: float
) -> Plan:
    """Return the plan's rule, its holdings and its forecast."""
    strategy = find_objective(objective).build(model, goal)
    assets = pd.Index(past.assets, name="asset")
    forecast, spending, tally = fan(model, strategy, goal)
    figures = tally.figures()
    _, holdings = decide(strategy, Today(goal, 0, model.gross_rate), goal.wealth)
    lags = objective == "track" and goal.path[-1] - figures["mean"] > MEAN_TOLERANCE * goal.scale[-1]
    chance = figures["shortfall_chance"]
    stderr = model.gain.stderr
    return Plan(
        objective=objective,
        holdings=pd.Series(holdings, assets, name="amount"),
        wealth=float(goal.wealth),
        target=goal.target,
        years=goal.years,
        contribution=float(goal.contribution),
        risk_free=model.cash.rate,
        inflation=model.cash.inflation,
        reachable=bool(chance == 0 or (goal.target <= best + 1e-12 and goal.runs_out is None and not lags)),
        gain=pd.Series(model.gain.K, assets, name="gain"),
        gain_stderr=None if stderr is None else pd.Series(stderr, assets, name="gain_stderr"),
        band=None,
        forecast=forecast,
        spending=None if spending.empty else spending,
        lasting=pd.Series(tally.lasting, goal.dates, name="lasting").loc[forecast.index],
        figures=figures,
        shortfall_chance=chance,
        shortfall_size=figures["mean_shortfall"] / chance if chance else 0.0,
        ruin_chance=float(figures["ruin_chance"]),
        returns=_yearly_returns(past, model, views).set_axis(assets),
        current=None,
        past=past,
        goal=goal,
        model=model,
        strategy=strategy,
    )


def _yearly_returns(past: History, model: MarketModel, views: np.ndarray) -> pd.DataFrame:
    """Return each asset's mean in the sample and in the plan, and its volatility, all before inflation."""
    per_year = past.market.periods_per_year
    real_growth = (model.gross_rate + model.estimates.mean) ** past.steps_per_year
    total = (past.excess * (1 + past.inflation[:, None]) + past.rates[:, None])[past.recent]
    table = {
        "sample": (1 + total.mean(0)) ** per_year - 1,
        "assumed": real_growth * (1 + model.cash.inflation) - 1,
        "volatility": total.std(0) * per_year**0.5,
        "given": ~np.isnan(views),
    }
    return pd.DataFrame(table)


def _check_draws(q: float | None, tau: float | None, seed: int) -> None:
    if q is not None and not 0 <= q < 1:
        raise ValueError(f"q={q} puts no hard band around the holdings; choose 0 <= q < 1.")
    if tau is not None and not 0 < tau < math.inf:
        raise ValueError(f"tau={tau} must be positive.")
    if not 0 <= seed < 2**63:
        raise ValueError(f"seed={seed} must be a whole number from 0 to 2^63 - 1.")
