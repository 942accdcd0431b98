"""What a plan assumes, in plain words."""

import math
from collections.abc import Iterator

import numpy as np

from tsallis_torch._common.messages import counted, listing
from tsallis_torch.portfolio.beliefs.estimates import PRIOR_SHARPE, PRIOR_VOLATILITY, PRIOR_YEARS
from tsallis_torch.portfolio.beliefs.history import STEPS_PER_YEAR, date_label
from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.request.limits import Limits, percent
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.strategies.dynamic import MARGIN, DynamicProgram
from tsallis_torch.portfolio.strategies.tracking import RESERVE_CHANCE, Tracking

_GAIN_SOURCES = {
    "exact": "The gain comes from the exact Riccati solver.",
    "learned": "The gain comes from the model-free learner, which traded on resampled returns.",
    "saved": "The gain comes from a saved policy.",
}


def money(amount: float, goal: Goal) -> str:
    """Return an amount with as many decimals as the size of the plan calls for."""
    size = goal.scale[-1] if goal.flows else goal.scale[:2].max()
    if size >= 1000:
        return f"{amount:z,.0f}"
    return f"{amount:z,.2f}" if size >= 10 else f"{amount:z,.4f}"


def chance(share: float) -> str:
    """Return a chance in whole percent, or with more digits where that would make it look certain."""
    if 0 < share < 5e-5:
        return "under 0.01%"
    digits = next((n for n in (0, 1) if 0 < round(100 * share, n) < 100 or share in (0, 1)), 2)
    return f"{share:.{digits}%}"


def how_often(steps_per_year: float) -> str:
    """Return "monthly", or the like."""
    names = (name for name, steps in STEPS_PER_YEAR.items() if abs(steps_per_year / steps - 1) <= 0.1)
    return next(names, f"{steps_per_year:g} times a year")


def assumptions(plan: Plan, years_asked: float, *, rate_given: bool) -> Iterator[str]:
    """Yield one sentence for each thing that the plan takes as given."""
    past = plan.past
    goal = plan.goal
    model = plan.model
    dates = past.market.returns.index[past.recent]
    yield (
        f"Estimates come from {len(dates):,} returns of {counted(len(past.assets), 'asset')}, "
        f"{date_label(dates[0])} to {date_label(dates[-1])}."
    )
    yield from _guards(plan)
    if given := [name for name in plan.assets if plan.returns.loc[name, "given"]]:
        yield f"The expected return of {listing(given)} is yours, in place of the estimate."
    yield from _cash(plan, rate_given)
    yield f"Limits: {_limits(model.limits)}."
    if not math.isclose(goal.years, years_asked, rel_tol=1e-3):
        horizon = counted(goal.years, "year")
        yield f"The horizon is rounded to {horizon}, a whole number of rebalancing periods."
    yield from _flows(plan)
    yield from _rule(plan)
    if model.gain.stderr is not None:
        error = np.linalg.norm(model.gain.stderr) / np.linalg.norm(model.gain.K)
        yield f"Learning leaves the gain a standard error of {error:.0%}, which more samples would cut."
    doubt = ", each with its own draw of the uncertain means" if model.estimates.guarded else ""
    yield f"The forecast is {model.path_count(goal):,} simulated futures{doubt}, before {left_out(plan)}."
    if model.cost:
        yield f"The forecast pays {percent(model.cost)} of each amount traded, and trades at every date."
    if past.fees.any():
        low, high = percent(past.fees.min()), percent(past.fees.max())
        rates = f"{low} a year of every asset" if low == high else f"{low} to {high} a year, by asset"
        cash = (
            f"Cash pays that of {plan.cash_fund}" if plan.cash_fund and not rate_given else "Cash pays none"
        )
        yield f"Fees take {rates}, in the plan, the forecast and the backtest. {cash}."


def left_out(plan: Plan) -> str:
    """Return what the forecast takes no account of."""
    counted_in = {"trading costs": plan.model.cost, "tax": False, "inflation": plan.past.in_todays_money}
    return listing(name for name, is_counted in counted_in.items() if not is_counted)


def _flows(plan: Plan) -> Iterator[str]:
    goal = plan.goal
    if goal.contribution:
        moved = "added" if goal.contribution > 0 else "withdrawn"
        each = money(abs(goal.contribution) / goal.steps_per_year, goal)
        yield f"{each} is {moved} at the end of each rebalancing period."
    if goal.flows:
        yield (
            "A yearly amount is paid at the end of each rebalancing period that it covers, and a single "
            "amount on the nearest rebalancing date. A withdrawal that cannot be paid is a shortfall, "
            "whatever comes later."
        )
    if goal.flexible:
        yield (
            "The flexible withdrawal is taken as each period begins. It is all that you spend, since income "
            f"is paid in. The rule has a risk aversion of {goal.risk_aversion:g}."
        )
    if any(flow.nominal for flow in goal.flows):
        yield "A nominal flow buys less as prices rise, in each future and each episode by its own inflation."
    if goal.life is not None:
        yield (
            f"Each year counts by the chance of living to it, by Gompertz's law for a life expectancy of "
            f"{goal.life.expectancy:g}. The chance of reaching the plan's end is {chance(goal.survival[-1])}."
        )
    if goal.paid_today:
        yield f"Today's wealth and cash include the flow of {money(goal.paid_today, goal)} that is due now."
    if plan.solved is not None:
        yield "The solved amount stays the same in good times and bad. Plan again each year to adjust it."


def _rule(plan: Plan) -> Iterator[str]:
    model = plan.model
    if isinstance(plan.strategy, Tracking):
        yield _GAIN_SOURCES[model.gain.source]
        if model.cash.varies:
            yield (
                "As the cash rate varies, no aim is below the wealth from which cash alone meets the goal in "
                f"{RESERVE_CHANCE:.0%} of futures."
            )
    if isinstance(plan.strategy, DynamicProgram):
        yield f"The rule is a dynamic program on the forecast's rates, aimed {MARGIN:.0%} past the target."
    if plan.objective == "balanced":
        yield f"A small surplus weighs {plan.goal.upside:g} times as much as a shortfall, a large one less."


def _guards(plan: Plan) -> Iterator[str]:
    estimates = plan.model.estimates
    if not estimates.guarded:
        yield "The means and the covariance are the history's own, not shrunk, and are taken as true."
        return
    yield (
        f"Mean returns are shrunk about {estimates.mean_shrinkage:.0%} of the way to a prior that weighs "
        f"as much as {PRIOR_YEARS} years of history: each asset beats cash by {PRIOR_SHARPE:g} times its "
        f"volatility, and by at most {PRIOR_SHARPE * PRIOR_VOLATILITY:.0%} a year."
    )
    if estimates.covariance_shrinkage:
        yield f"Correlations are shrunk {estimates.covariance_shrinkage:.0%} of the way to their average."
    if plan.objective != "track" or not plan.model.limits.unlimited:
        yield "Holdings are spread over assets whose means the history cannot tell apart."


def _cash(plan: Plan, rate_given: bool) -> Iterator[str]:
    past = plan.past
    earns = f"Cash earns {plan.risk_free:z.2%} a year"
    if past.funds:
        yield f"What all but never falls counts as cash, and not as a risky asset: {listing(past.funds)}."
    if not past.has_rates:
        yield f"{earns}, {'in the past too' if rate_given else 'as no risk-free rate was given'}."
    elif rate_given:
        yield f"{earns} from now on, and the file's rates in the past."
    else:
        later = " In the forecast the rate varies as it did in the past, and drifts toward its average."
        source = f"{plan.cash_fund}'s" if plan.cash_fund else "the file's"
        yield f"{earns}, {source} mean over its last month.{later * plan.model.cash.varies}"
    if past.price_index is not None:
        yield (
            f"Amounts and the target are in today's money, by {past.price_index}. Inflation was "
            f"{plan.inflation:z.2%} in its last year, and varies in the forecast as it did in the past."
        )
    elif past.in_todays_money:
        yield f"Amounts and the target are in today's money, with inflation of {plan.inflation:.2%} a year."


def _limits(limits: Limits) -> str:
    if limits.unlimited:
        return "none; borrowing costs the risk-free rate, and goes on even after wealth is gone"
    parts = ["shorts allowed" if limits.allow_shorts else "long only"]
    if limits.max_leverage == 1 and not limits.allow_shorts:
        parts.append("no borrowing")
    elif limits.max_leverage == math.inf:
        parts.append("no cap on leverage")
    else:
        parts.append(f"gross holdings at most {limits.max_leverage:.0%} of wealth")
    for bounds, side, kind in ((limits.caps, "most", "caps"), (limits.floors, "least", "minimums")):
        finite = bounds[np.isfinite(bounds)]
        if len(finite) == len(bounds) and np.ptp(finite) == 0:
            parts.append(f"each asset at {side} {percent(finite[0])} of wealth")
        elif len(finite):
            parts.append(f"{kind} on {counted(len(finite), 'asset')}")
    return ", ".join([*parts, *map(str, limits.groups)])
