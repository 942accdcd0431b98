"""Write the three files of a plan: all of them, or none."""

import json
import os
import re
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from tsallis_torch._common.files import atomic_write, finite_or_none
from tsallis_torch._common.messages import counted, listing
from tsallis_torch._common.progress import report
from tsallis_torch.portfolio import wording
from tsallis_torch.portfolio.beliefs.history import date_label
from tsallis_torch.portfolio.report import outlook, tables
from tsallis_torch.portfolio.result import Plan
from tsallis_torch.portfolio.simulation.backtesting import Backtest
from tsallis_torch.portfolio.strategies.registry import OBJECTIVES, find_objective
from tsallis_torch.readers.market.market import column_rows

FILE_NAMES = ("report.html", "plan.json", "holdings.csv")
# The attributes of a plan, and of each flow, that plan.json holds under their own names.
_TODAY_KEYS = ("assets", "holdings", "cash", "cash_fund", "wealth", "first_payment", "band", "returns")
_GOAL_KEYS = ("objective", "target", "years", "contribution", "payments", "risk_free", "inflation")
_ANSWER_KEYS = ("solved", "solved_range", "success", "reachable", "tolerance", "spending", "frontier")
_RISK_KEYS = ("shortfall_chance", "shortfall_size", "ruin_chance", "floor_chance", "outliving_chance")
_FLOW_KEYS = ("amount", "start", "end", "nominal", "flexible")


def write_report(plan: Plan, backtest: Backtest | None, folder: str | os.PathLike[str]) -> list[Path]:
    """Write report.html, plan.json and holdings.csv in `folder`, and return their paths.

    With None for `backtest`, the files leave it out.

    Examples:
        >>> import tempfile, pandas as pd
        >>> from tsallis_torch.portfolio import Market, backtest, plan, write_report
        >>> market = Market(pd.DataFrame({"stocks": [0.25, -0.1, 0.1] * 4}), None, 1)
        >>> made = plan(market, target=0.03, years=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     [path.name for path in write_report(made, backtest(made), folder)]
        ['report.html', 'plan.json', 'holdings.csv']
    """
    paths = output_paths(folder)
    backtest = backtest or Backtest(plan.cost, 0)
    text = json.dumps(record(plan, backtest), indent=1, allow_nan=False) + "\n"
    text = re.sub(r"\n +(?=-?\d)", "", text)  # A list of numbers takes one line.
    report("drawing the report")
    contents = [render_page(plan, backtest).encode(), text.encode(), _holdings_csv(plan, backtest.cost)]
    # No earlier file is replaced until every new one has been written out in full.
    with ExitStack() as drafts:
        for path, content in zip(paths, contents, strict=True):
            draft = drafts.enter_context(atomic_write(path))
            draft.write(content)
            draft.flush()
            os.fsync(draft.fileno())  # A full disk may show only here.
    return paths


def output_paths(folder: str | os.PathLike[str]) -> list[Path]:
    """Return the paths of the three files, unless something stands in their way."""
    folder = Path(os.path.expanduser(folder))
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise ValueError(f"{existing} is a file, so the report cannot go in {folder}; name a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise ValueError(f"There is no permission to write in {existing}; name another folder.")
    paths = [folder / name for name in FILE_NAMES]
    for path in paths:
        if path.is_dir():
            raise ValueError(f"{path} is a folder, where a file of the report belongs; name another place.")
    return paths


def render_page(plan: Plan, backtest: Backtest) -> str:
    """Return one HTML page that needs no other file, no script and no network."""
    from tsallis_torch.portfolio.report import charts  # Loads matplotlib, which takes a while.

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(image=charts.data_url, date=date_label, count=counted, listing=listing)
    environment.globals.update(charts=charts, outlook=outlook, tables=tables, wording=wording)
    environment.globals.update(objectives=OBJECTIVES, column_rows=column_rows)
    page = environment.get_template("report.html.jinja")
    return page.render(plan=plan, backtest=backtest, purpose=find_objective(plan.objective).purpose)


def _holdings_csv(plan: Plan, cost: float) -> bytes:
    table = pd.concat([plan.holdings, plan.band, plan.orders(cost)], axis=1).fillna({"amount": 0})
    table = table.rename(index=_as_text, columns={"shares": "shares_to_trade"})
    table.loc["(cash)", "amount"] = plan.cash
    table.insert(1, "weight", table["amount"] / (plan.wealth or 1))
    if (first := plan.first_payment) is not None:
        table["first_payment"] = [*first, *[0] * (len(table) - len(first) - 1), plan.opening[1] - first.sum()]
    text = table.to_csv(float_format="{:z.10g}".format, lineterminator="\r\n")
    # Excel misreads UTF-8 without the mark, and plain ASCII is better off without it.
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def _as_text(name: str) -> str:
    """Return a name that no spreadsheet takes for a formula."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name[:1] in "\t\r\n" else name


def record(plan: Plan, backtest: Backtest) -> dict[str, Any]:
    """Return the plan as JSON values."""
    past, goal = plan.past, plan.goal
    estimates = plan.model.estimates
    orders, curve = plan.orders(backtest.cost), plan.success_by_amount
    return {
        "format_version": _version(plan),
        **{key: _listed(getattr(plan, key)) for key in _TODAY_KEYS + _GOAL_KEYS + _ANSWER_KEYS + _RISK_KEYS},
        "trades": None if orders is None else {"asset": list(orders.index), **_finite(orders)},
        "success_by_amount": None if curve is None else _listed(curve.to_frame()),
        "as_of": date_label(past.market.returns.index[-1]),
        "age": goal.age,
        "flows": [{key: getattr(flow, key) for key in _FLOW_KEYS} for flow in goal.flows],
        "floor": goal.floor if goal.flexible else None,
        "risk_aversion": goal.risk_aversion if goal.flexible else None,
        "life_expectancy": None if goal.life is None else goal.life.expectancy,
        "upside": goal.upside,
        "fees": past.fees.tolist(),
        "compare": {name: shares.tolist() for name, shares in plan.mixes.items()},
        "price_index": past.price_index,
        "rebalances_per_year": float(past.steps_per_year),
        "limits": _limits(plan),
        "shrinkage": {"mean": estimates.mean_shrinkage, "covariance": estimates.covariance_shrinkage},
        "rule": plan.strategy.stored(),
        "forecast": _listed(plan.forecast.join(plan.lasting)),
        "objectives": plan.objectives.to_dict("index"),
        "backtest": _backtest(backtest) if backtest.years else None,
        "safe_amounts": {
            name: {"amount": amount, "worst_start": date_label(backtest.worst_starts[name])}
            for name, amount in backtest.safe_amounts.items()
        },
        "notes": [*past.market.notes, *plan.notes, *backtest.notes],
        "warnings": [*past.market.warnings, *plan.warnings, *backtest.warnings],
    }


def _version(plan: Plan) -> int:
    """Return the oldest format version whose readers get the plan's rule right."""
    if plan.goal.life is not None or any(flow.flexible or flow.nominal for flow in plan.goal.flows):
        return 3
    # Version 1 knows only `track`, and says to hold cash above the aim.
    old_rule = plan.objective == "track" and (
        plan.model.limits.unlimited or not plan.model.nearest.at(0).any()
    )
    return 1 if old_rule else 2


def _listed(value: Any) -> Any:
    """Return a series as a list, and a table as lists by column. Any index but the assets is a column."""
    if isinstance(value, pd.Series):
        return value.tolist()
    if isinstance(value, pd.DataFrame):
        return value.reset_index(drop=value.index.name == "asset").to_dict("list")
    return value


def _limits(plan: Plan) -> dict[str, Any]:
    limits = plan.model.limits
    return {
        "allow_shorts": limits.allow_shorts,
        "max_leverage": _finite(limits.max_leverage),
        "max_weight": _finite(limits.caps),
        "min_weight": _finite(limits.floors),
        "groups": {
            name: {"assets": list(plan.holdings.index[members]), "low": _finite(low), "high": _finite(high)}
            for name, members, low, high in limits.groups
        },
    }


def _backtest(backtest: Backtest) -> dict[str, Any]:
    summary = backtest.summary.assign(worst_start=backtest.summary["worst_start"].map(date_label))
    summary["median_final_wealth"] = outlook.median_final_wealth(backtest)
    return {
        "years": backtest.years,
        "episodes": len(backtest.episodes) // len(summary),
        "cost": backtest.cost,
        "lag": backtest.lag,
        "summary": summary.to_dict("index"),
    }


def _finite(numbers: Any) -> Any:
    """Return a number, a list of them or a table's lists, with null for no bound or no value."""
    if isinstance(numbers, pd.DataFrame):
        return {name: _finite(column) for name, column in numbers.items()}
    if np.ndim(numbers):
        return [_finite(number) for number in numbers]
    return finite_or_none(float(numbers))
