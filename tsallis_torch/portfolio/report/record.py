"""The contents of plan.json."""

from typing import Any

import numpy as np

from tsallis_torch._common.files import finite_or_none
from tsallis_torch.portfolio.beliefs.history import date_label
from tsallis_torch.portfolio.report.comparisons import median_final_wealth
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.backtesting import Backtest

_FLOW_KEYS = ("amount", "start", "end", "nominal", "flexible")


def record(plan: Plan, backtest: Backtest) -> dict[str, Any]:
    """Return the plan as JSON values, under the oldest format version whose readers get its rule right."""
    past = plan.past
    limits = plan.model.limits
    estimates = plan.model.estimates
    orders, first_payment = plan.orders(backtest.cost), plan.first_payment
    curve = plan.success_by_amount
    # Version 1 knows only `track`, and says to hold cash above the aim.
    old_rule = plan.objective == "track" and (limits.unlimited or not plan.model.nearest.at(0).any())
    goal = plan.goal
    version = 1 if old_rule else 2
    if goal.life is not None or any(flow.flexible or flow.nominal for flow in goal.flows):
        version = 3
    return {
        "format_version": version,
        "objective": plan.objective,
        "assets": plan.assets,
        "holdings": plan.holdings.tolist(),
        "cash": plan.cash,
        "cash_fund": plan.cash_fund,
        "wealth": plan.wealth,
        "trades": None
        if orders is None
        else {"asset": list(orders.index), **{c: _finite(orders[c]) for c in orders}},
        "first_payment": None if first_payment is None else first_payment.tolist(),
        "as_of": date_label(past.market.returns.index[-1]),
        "target": plan.target,
        "years": plan.years,
        "contribution": plan.contribution,
        "age": plan.goal.age,
        "flows": [{key: getattr(flow, key) for key in _FLOW_KEYS} for flow in goal.flows],
        "floor": goal.floor if goal.flexible else None,
        "risk_aversion": goal.risk_aversion if goal.flexible else None,
        "life_expectancy": None if goal.life is None else goal.life.expectancy,
        "payments": plan.payments.tolist(),
        "solved": plan.solved,
        "solved_range": plan.solved_range,
        "success": plan.success,
        "success_by_amount": None if curve is None else curve.reset_index().to_dict("list"),
        "upside": plan.goal.upside,
        "fees": past.fees.tolist(),
        "tolerance": plan.tolerance,
        "compare": {name: shares.tolist() for name, shares in plan.mixes.items()},
        "risk_free": plan.risk_free,
        "inflation": plan.inflation,
        "price_index": past.price_index,
        "rebalances_per_year": float(past.steps_per_year),
        "limits": {
            "allow_shorts": limits.allow_shorts,
            "max_leverage": _finite(limits.max_leverage),
            "max_weight": _finite(limits.caps),
            "min_weight": _finite(limits.floors),
            "groups": {
                name: {
                    "assets": list(plan.holdings.index[members]),
                    "low": _finite(low),
                    "high": _finite(high),
                }
                for name, members, low, high in limits.groups
            },
        },
        "shrinkage": {"mean": estimates.mean_shrinkage, "covariance": estimates.covariance_shrinkage},
        "returns": plan.returns.to_dict("list"),
        "reachable": plan.reachable,
        "shortfall_chance": plan.shortfall_chance,
        "shortfall_size": plan.shortfall_size,
        "ruin_chance": plan.ruin_chance,
        "floor_chance": plan.floor_chance,
        "outliving_chance": plan.outliving_chance,
        "band": None if plan.band is None else plan.band.to_dict("list"),
        "rule": plan.strategy.stored(),
        "forecast": plan.forecast.join(plan.lasting).reset_index().to_dict("list"),
        "spending": None if plan.spending is None else plan.spending.reset_index().to_dict("list"),
        "objectives": plan.objectives.to_dict("index"),
        "frontier": plan.frontier.reset_index().to_dict("list"),
        "backtest": _backtest(backtest) if backtest.years else None,
        "safe_amounts": {
            name: {"amount": amount, "worst_start": date_label(backtest.worst_starts[name])}
            for name, amount in backtest.safe_amounts.items()
        },
        "notes": [*past.market.notes, *plan.notes, *backtest.notes],
        "warnings": [*past.market.warnings, *plan.warnings, *backtest.warnings],
    }


def _backtest(backtest: Backtest) -> dict[str, Any]:
    summary = backtest.summary.assign(worst_start=backtest.summary["worst_start"].map(date_label))
    summary["median_final_wealth"] = median_final_wealth(backtest)
    return {
        "years": backtest.years,
        "episodes": len(backtest.episodes) // len(summary),
        "cost": backtest.cost,
        "lag": backtest.lag,
        "summary": summary.to_dict("index"),
    }


def _finite(numbers: Any) -> Any:
    """Return a number or a list of them, with null for no bound or no value."""
    if np.ndim(numbers):
        return [_finite(number) for number in numbers]
    return finite_or_none(float(numbers))
