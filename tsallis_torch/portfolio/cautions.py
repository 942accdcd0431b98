"""What the investor should be warned of, in plain words."""

import math
from collections.abc import Iterator

import numpy as np

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch.portfolio.request.flows import date_name
from tsallis_torch.portfolio.request.goal import ROUND_OFF
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.forecast import target_within_reach
from tsallis_torch.portfolio.strategies.baselines import Annuity
from tsallis_torch.portfolio.strategies.dynamic import DynamicProgram
from tsallis_torch.portfolio.strategies.tracking import Tracking
from tsallis_torch.portfolio.wording import chance, money

_SHORT_HISTORY_YEARS = 10
_YEARS_WITHOUT_INFLATION = 10
_PLAUSIBLE_SHARPE = 1.0
_YEARS_LIKE_AN_AGE = 60
_SUREST_SUCCESS = 0.99
_RARELY, _OFTEN, _LIKELY = 0.005, 0.1, 0.5
_BAD_YEAR = 2  # In standard deviations.
_CONCENTRATED = 0.25  # The share of wealth that one asset's bad year may cost.
_OLD_AGE, _LONG_LIFE = 75, 90


def check_spending(plan: Plan) -> None:
    """Raise ValueError if a flexible withdrawal has nothing to spend, or a floor that it cannot keep."""
    goal = plan.goal
    if plan.spending is None:
        return
    others_take_all = goal.target > 0 and not plan.reachable
    if others_take_all or plan.spending["p95"].iloc[0] <= ROUND_OFF * goal.scale[-1]:
        start = date_name(plan.spending.index[0], goal.age)
        raise ValueError(
            f"No money is spare for the flexible withdrawal at {start}. Ask less of the other flows and the "
            "final amount, or start it later: it is taken as a period begins, and income comes as one ends."
        )
    if (below := plan.figures["floor_chance"]) > _LIKELY:
        raise ValueError(
            f"{option('floor', money(goal.floor, goal))} is more than the money can pay: spending would fall "
            f"below it in {chance(below)} of futures. Cash alone would pay about "
            f"{money(Annuity(goal, plan.model.cash.real_rate).at_start, goal)} a year at today's rate; give "
            "a floor near that, or none."
        )


def cautions(plan: Plan, best_rate: float, *, rate_given: bool, upside_given: bool) -> list[str]:
    """Return one sentence for each thing that the investor should know before acting."""
    inputs = _of_inputs(plan, rate_given, upside_given)
    return [*_of_reach(plan, best_rate), *_of_flows(plan), *inputs, *_of_holdings(plan)]


def _of_reach(plan: Plan, best_rate: float) -> Iterator[str]:
    """Warn of a target that needs no risk, or that the allowed holdings barely reach or cannot."""
    goal, model = plan.goal, plan.model
    rate = model.cash.real_rate
    a_year = "a year after inflation" if plan.past.in_todays_money else "a year"
    asked = f"The target of {goal.target:.2%} {a_year}"
    if goal.final_amount is not None:  # The flows set the target, which may be far below 0.
        asked = "The goal" if goal.target <= rate else f"The goal, which needs {goal.target:.2%} {a_year},"
    if goal.runs_out is not None:
        even = "Even at the target return" if goal.final_amount is None else "Whatever the returns"
        yield f"{even}, a withdrawal at {date_name(goal.runs_out, goal.age)} cannot be paid in full."
        return
    if goal.flexible:
        return
    all_cash = not plan.opening[0].any()
    if goal.target <= rate and all_cash and model.cash.varies:
        yield (
            f"{asked} is met by cash at today's {rate:.2%}, so the plan starts in cash. That rate will "
            "change, and the rule buys risky assets if you fall behind."
        )
    elif goal.target <= rate and all_cash:
        yield f"{asked} needs no risk if cash goes on earning {rate:.2%}, so the plan holds only cash."
    if plan.reachable:
        yield from _held_back(plan, best_rate, asked)
        return
    if all_cash and goal.target > rate:
        yield f"{asked} cannot be reached: nothing allowed is expected to beat cash, so the plan is all cash."
        return
    if goal.target > best_rate:
        why = f"no allowed holdings are expected to earn over {best_rate:z.2%} a year"
    else:
        mean = money(plan.forecast["mean"].iloc[-1], goal)
        why = f"the rule falls behind it, to a mean of {mean} against {money(goal.path[-1], goal)}"
    remedy = "Save more or withdraw less; 'min' or 'max' in place of an amount finds how much."
    if goal.final_amount is None:
        within = target_within_reach(model, goal, min(best_rate, goal.target))
        remedy = "Ask for less." if within is None else f"A target of {within:z.1%} is within reach."
    yield f"{asked} is out of reach: it cannot be reached on average, as {why}. {remedy}"


def _held_back(plan: Plan, best_rate: float, asked: str) -> Iterator[str]:
    """Say why a target within reach may be missed all the same."""
    goal = plan.goal
    model = plan.model
    rule = plan.strategy
    lag = ((plan.forecast["target"] - plan.forecast["mean"]) / goal.scale[-1]).max()
    if isinstance(rule, Tracking) and rule.all_in and lag > 0.001:
        yield (
            f"{asked} is at the edge of reach: for {counted(len(rule.all_in) / goal.steps_per_year, 'year')} "
            "of the plan, even the riskiest holdings allowed leave mean wealth below its path."
        )
    if isinstance(rule, DynamicProgram) and model.estimates.guarded and plan.shortfall_chance > 0.5:
        riskiest = rule.frontier.table[1][-1]
        earns = (model.gross_rate + riskiest @ model.estimates.mean) ** goal.steps_per_year - 1
        if earns < min(goal.target, (model.cash.real_rate + best_rate) / 2):
            yield (
                f"{asked} needs large bets on means that this history leaves in doubt. The plan holds back: "
                f"its riskiest mix is expected to earn {earns:z.1%}. Ask for less, or use a longer history."
            )


def _of_flows(plan: Plan) -> Iterator[str]:
    """Warn of money that may run out, and of flows that may not say what was meant."""
    goal = plan.goal
    if (plan.floor_chance or 0) >= _OFTEN:
        yield f"Spending falls below the floor in {plan.floor_chance:.0%} of the simulated futures."
    # With a solved amount, the chance of running out is the one that was asked for.
    if plan.success is None and plan.figures.get("outliving_chance", plan.ruin_chance) >= _RARELY:
        early = plan.lasting.index[plan.lasting <= 0.95]
        year = math.ceil(early[0]) if len(early) else math.inf
        when = f", and in 1 in 20 by {date_name(year, goal.age)}" if year < goal.years else ""
        yield f"Wealth runs out in {plan.ruin_chance:.0%} of the simulated futures{when}."
    withdrawals = goal.dates[(goal.payments < 0) | np.append(goal.spending_years > 0, False)].to_numpy()
    if withdrawals.max(initial=0) > _YEARS_WITHOUT_INFLATION and not plan.past.in_todays_money:
        than = "it does today" if goal.flows else "the first"
        yield (
            "No inflation was given. At 2.5% a year, the last withdrawal would buy "
            f"{1 - 1.025 ** -withdrawals[-1]:.0%} less than {than}; set {option('inflation', 'RATE')}."
        )
    if not goal.flows:
        return
    if goal.contribution:
        yield (
            f"The {money(abs(goal.contribution), goal)} a year without dates runs from today to the end, "
            "beside the dated flows. If it should start later or stop sooner, give it dates too."
        )
    if goal.age is None and goal.years >= _YEARS_LIKE_AN_AGE:
        yield f"The plan lasts {goal.years:g} years. If its dates are ages, set {option('age', 'AGE')}."
    draws_to_the_end = goal.payments[-1] < 0 or goal.spending_years[-1] > 0
    if goal.age is not None and draws_to_the_end and _OLD_AGE <= goal.age + goal.years < _LONG_LIFE:
        yield f"The plan ends at {date_name(goal.years, goal.age)}, and many people live longer."
    if any(flow.nominal for flow in goal.flows) and not plan.past.in_todays_money:
        yield f"Without inflation a nominal flow is like any other; set {option('inflation', 'RATE')}."
    if goal.final_amount == 0 and not goal.path.any() and not goal.flexible:
        yield (
            "Nothing is asked of your wealth, so no future can fall short. To aim for something, add a "
            f"withdrawal or set {option('final_amount', 'AMOUNT')}."
        )
    if (plan.success or 0) > _SUREST_SUCCESS and plan.figures["std"] > 1e-6 * goal.scale[-1]:
        yield (
            f"A success of over {_SUREST_SUCCESS:.0%} rests on a few simulated futures, and on no worse "
            "times than the file's."
        )


def _of_inputs(plan: Plan, rate_given: bool, upside_given: bool) -> Iterator[str]:
    """Warn of inputs that are missing, or that do not do what they seem to."""
    past = plan.past
    if plan.current is not None and (gone := [n for n in past.left_out if plan.current.get(n, 0)]):
        yield f"The trades sell {listing(gone)} at the value that you gave; check what it is worth now."
    if not past.has_rates and not rate_given:
        yield f"Cash is taken to earn nothing, as the file has no rate; set {option('risk_free', 'RATE')}."
    if upside_given and plan.objective != "balanced":
        yield (
            f"The upside serves only {option('objective', 'balanced')}, so it does not change these holdings."
        )
    if plan.objective == "chance":
        yield "The objective 'chance' gambles when behind: it counts a near miss and ruin as equally bad."
    if plan.objective != "track" and plan.model.gain.source != "exact":
        yield f"The {plan.model.gain.source} gain serves only 'track', so it does not change these holdings."


def _of_holdings(plan: Plan) -> Iterator[str]:
    """Warn of holdings that are borrowed or concentrated, or that rest on doubtful estimates."""
    past, estimates = plan.past, plan.model.estimates
    amounts, total = plan.opening
    x = amounts.to_numpy() / (total or 1)
    sizes = np.abs(x) * ~np.isin(plan.assets, past.funds)
    if sizes.sum() > 2:
        yield f"Longs plus shorts are {sizes.sum():,.1f} times wealth: you can lose more than you have."
    losses = sizes * np.minimum(_BAD_YEAR * plan.returns["volatility"].to_numpy(), 1)
    if losses[riskiest := losses.argmax()] > _CONCENTRATED:
        yield (
            f"{plan.assets[riskiest]} alone is {sizes[riskiest]:.0%} of wealth, so a bad year for it could "
            f"cost over {_CONCENTRATED:.0%} of wealth. Unless it is a broad fund, consider a cap on it."
        )
    years = len(estimates.sample) / past.market.periods_per_year
    reward = x @ estimates.mean * plan.goal.steps_per_year
    risk = float(estimates.volatility(x)) * math.sqrt(plan.goal.steps_per_year)
    if round(years, 1) < _SHORT_HISTORY_YEARS:
        error = f": the plan's may be off by {2 * risk / math.sqrt(years):.1%} a year" if risk else ""
        yield f"A history of {counted(round(years, 1), 'year')} says little about mean returns{error}."
    if reward > _PLAUSIBLE_SHARPE * risk:
        yield (
            f"The estimates have today's holdings earn {reward:.1%} a year over cash, with a volatility of "
            f"{risk:.1%}. Markets seldom pay so well for long, so the forecast is probably too hopeful."
        )
