"""From a history and a goal to holdings and a forecast."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tsallis_torch._common.progress import report
from tsallis_torch._common.warnings import collecting
from tsallis_torch.modules import QGaussianPolicy
from tsallis_torch.portfolio.beliefs.gains import DEFAULT_Q, band_radii, learned_gain, saved_gain
from tsallis_torch.portfolio.beliefs.history import History
from tsallis_torch.portfolio.beliefs.model import MarketModel
from tsallis_torch.portfolio.cautions import warn_of_holdings, warn_of_inputs, warn_of_reach
from tsallis_torch.portfolio.request.goal import Goal, check_rate
from tsallis_torch.portfolio.request.limits import ByAsset, Groups, Limits, by_asset
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.forecast import MEAN_TOLERANCE, best_rate, fan
from tsallis_torch.portfolio.strategies.protocol import Today, amounts
from tsallis_torch.portfolio.strategies.registry import OBJECTIVES
from tsallis_torch.portfolio.trades import starting_point
from tsallis_torch.portfolio.wording import assumptions, band_note
from tsallis_torch.readers.market import Market, read_market


def plan(
    market: Any,
    *,
    years: float,
    target: float | None = None,
    final_amount: float | None = None,
    objective: str = "track",
    wealth: float | None = None,
    current: Mapping[str, float] | None = None,
    contribution: float = 0.0,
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
        years: The horizon.
        target: The yearly return to aim for, as a fraction. Give this or `final_amount`.
        final_amount: The wealth to aim for at the horizon.
        objective: "track" keeps mean wealth on the target path with the least variance. "shortfall" leaves
            the least expected amount missing at the horizon, and "chance" the best chance of none.
        wealth: Today's wealth. By default the sum of `current`, or else 100,000.
        current: The amounts now held, by asset or as "cash". They give `Plan.trades`.
        contribution: The amount added each year, in equal parts at each rebalancing; negative to withdraw.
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
    """
    _check_draws(q, tau, seed)
    if objective not in OBJECTIVES:
        raise ValueError(f"objective={objective!r} is unknown; choose from {', '.join(OBJECTIVES)}.")
    market = market if isinstance(market, Market) else read_market(market)
    with collecting() as of_history:
        past = History.of(
            market,
            risk_free=risk_free,
            inflation=inflation,
            rebalance=rebalance,
            shrink=shrink,
            window=window,
        )
    held, wealth = starting_point(current, wealth, past)
    goal = Goal.checked(wealth, target, final_amount, contribution, years, past.steps_per_year)
    limits = Limits.checked(
        past.assets, allow_shorts, max_leverage, max_weight, min_weight, groups, past.left_out
    )

    report("estimating the returns")
    cash, views = past.cash_to_come(risk_free), _views(expected, past)
    model = MarketModel(past.estimates(past.recent, cash, views), limits, cash, goal.steps_per_year, seed)
    model = replace(model, rate_volatility=past.rate_volatility(past.recent, risk_free is not None))
    with collecting() as of_gain:
        if gain == "learned":
            report("learning the gain")
            learned = learned_gain(model.estimates, model.gross_rate, goal.steps_per_year, q, samples, seed)
            model = replace(model, given_gain=learned)
        elif gain != "exact":
            model = replace(model, given_gain=saved_gain(gain, past.assets, model.gain))

    report("solving and forecasting the plan")
    strategy = OBJECTIVES[objective](model, goal)
    assets = pd.Index(past.assets, name="asset")
    holdings = pd.Series(amounts(strategy, Today(goal, 0, model.gross_rate), wealth), assets, name="amount")
    forecast, risks = fan(model, strategy, goal)
    best, mean_gap = best_rate(model, goal), (forecast["mean"].iloc[-1] - goal.path[-1]) / goal.scale[-1]
    band, band_notes = _band(model, holdings, wealth, q, tau)
    result = Plan(
        objective=objective,
        holdings=holdings,
        wealth=float(wealth),
        target=goal.target,
        years=goal.years,
        contribution=float(contribution),
        risk_free=cash.rate,
        inflation=cash.inflation if isinstance(inflation, str) else float(inflation),
        reachable=bool(goal.target <= best + 1e-12 and (objective != "track" or mean_gap >= -MEAN_TOLERANCE)),
        gain=pd.Series(model.gain.K, assets, name="gain"),
        gain_stderr=None
        if (stderr := model.gain.stderr) is None
        else pd.Series(stderr, assets, name="gain_stderr"),
        band=band,
        forecast=forecast,
        returns=_yearly_returns(past, model, views).set_axis(assets),
        current=held,
        past=past,
        goal=goal,
        model=model,
        strategy=strategy,
        shortfall_chance=risks["shortfall_chance"],
        shortfall_size=risks["shortfall_size"],
        ruin_chance=risks["ruin_chance"],
    )
    notes = (*assumptions(result, years, rate_given=risk_free is not None), *band_notes)
    with collecting() as messages:
        warn_of_reach(result, best)
        of_history.issue()
        warn_of_inputs(result, rate_given=risk_free is not None)
        of_gain.issue()
        warn_of_holdings(result)
    return replace(result, notes=notes, warnings=tuple(messages.warnings))


def _check_draws(q: float | None, tau: float | None, seed: int) -> None:
    if q is not None and not 0 <= q < 1:
        raise ValueError(f"q={q} puts no hard band around the holdings; choose 0 <= q < 1.")
    if tau is not None and not 0 < tau < math.inf:
        raise ValueError(f"tau={tau} must be positive.")
    if not 0 <= seed < 2**63:
        raise ValueError(f"seed={seed} must be a whole number from 0 to 2^63 - 1.")


def _views(expected: Mapping[str, float] | None, past: History) -> np.ndarray:
    """Return the yearly return that the user expects of each asset, or NaN."""
    views = by_asset("an expected return", expected, past.assets, past.left_out, math.nan)
    for name, view in zip(past.assets, views, strict=True):
        if not math.isnan(view):
            check_rate(f"expected return on {name!r}", view)
            if name in past.funds:
                raise ValueError(f"{name} counts as cash, so give its return as the risk-free rate.")
    return views


def _yearly_returns(past: History, model: MarketModel, views: np.ndarray) -> pd.DataFrame:
    rows, per_year, estimates = past.recent, past.market.periods_per_year, model.estimates
    total = past.excess[rows] * (1 + past.inflation[rows, None]) + past.rates[rows, None]
    table = {
        "sample": (1 + total.mean(0)) ** per_year - 1,
        "assumed": (model.gross_rate + estimates.mean) ** past.steps_per_year * (1 + model.cash.inflation)
        - 1,
        "volatility": total.std(0) * per_year**0.5,
        "given": ~np.isnan(views),
    }
    return pd.DataFrame(table)


def _band(
    model: MarketModel, holdings: pd.Series, wealth: float, q: float | None, tau: float | None
) -> tuple[pd.DataFrame | None, list[str]]:
    """Return the band and its note if entropy is on: by q, by tau, or by the policy that gave the gain."""
    q = model.gain.q if q is None else q
    if q is None and tau is not None:
        q = DEFAULT_Q
    if q is None or wealth == 0:
        return None, []
    if q >= 1:
        return None, [f"The saved policy has q = {q:g}, whose draws have no bound, so there is no band."]
    weights, limits = holdings / wealth, model.limits
    radii = band_radii(model.gain.theta_uu, weights.to_numpy(), q, tau)
    highest = np.minimum(limits.caps, limits.max_leverage)
    low = np.maximum(weights - radii, np.maximum(limits.lowest, -highest))
    high = np.minimum(weights + radii, highest)
    return wealth * pd.DataFrame({"low": low, "high": high}), [band_note(q, tau)]
