"""The tables of a backtest, from its episodes."""

import numpy as np
import pandas as pd

from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.simulation.episode import Episode
from tsallis_torch.portfolio.simulation.futures import Paths
from tsallis_torch.portfolio.simulation.tally import Tally

_SPENDING_FIGURES = ("worth", "median_spending", "low_spending", "floor_chance")


def _tallied(goal: Goal, dates: np.ndarray) -> Tally:
    """Return the tally of wealth, unpaid withdrawals and spending by date, (steps + 1, 3, paths)."""
    tally = Tally(goal, dates.shape[-1])
    for date in dates:
        tally.add(Paths(*date))
    return tally


def _by_date(run: Episode) -> np.ndarray:
    return np.stack([run.wealth, run.unpaid, run.spent], axis=1)


def score(run: Episode, goal: Goal, names: list[str]) -> pd.DataFrame:
    gaps = (run.wealth[1:] - goal.path[1:, None]) / goal.scale[1:, None]
    index = np.maximum(1 + run.returns, 0).cumprod(0)
    scores = {
        "final_wealth": run.wealth[-1],
        "final_gap": gaps[-1],
        "rms_gap": np.sqrt((gaps**2).mean(0)),
        "max_drawdown": 1 - (index / np.maximum.accumulate(index.clip(1))).min(0),
        "turnover": run.traded / np.abs(run.wealth).mean(0).clip(1e-300) / goal.years,
        "mean_exposure": run.exposure.mean(0),
        "max_exposure": run.exposure.max(0),
        "unpaid": run.unpaid[-1],
        "ruined": _tallied(goal, _by_date(run)).ruined,
    }
    return pd.DataFrame(scores, pd.Index(names, name="strategy"))


def summarise(episodes: pd.DataFrame, runs: list[Episode], goal: Goal, names: list[str]) -> pd.DataFrame:
    rows = {}
    dates = np.stack([_by_date(run) for run in runs], axis=-1)
    for column, strategy in enumerate(names):
        own = episodes.loc[strategy]
        tally = _tallied(goal, dates[:, :, column])
        figures = tally.figures()
        # The worst episode spent the least in some year, or else missed the most.
        merit = tally.lowest[-1] if tally.lowest else own["final_wealth"] - own["unpaid"]
        chance = figures["shortfall_chance"]
        rows[strategy] = {
            "rms_gap": own["rms_gap"].mean(),
            "median_final_gap": own["final_gap"].median(),
            "p10_final_gap": own["final_gap"].quantile(0.1),
            "worst_final_gap": own["final_gap"].min(),
            "worst_start": own.index[np.argmin(merit)],
            "shortfall_chance": chance,
            "shortfall_gap": figures["mean_shortfall"] / (chance or 1) / goal.scale[-1],
            "ruin_chance": own["ruined"].mean(),
            "max_drawdown": own["max_drawdown"].max(),
            "turnover": own["turnover"].mean(),
            "mean_exposure": own["mean_exposure"].mean(),
            "max_exposure": own["max_exposure"].max(),
            **{name: figures[name] for name in _SPENDING_FIGURES if name in figures},
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")


def wealth_table(run: Episode, goal: Goal, names: list[str]) -> pd.DataFrame:
    years = pd.Index(np.arange(goal.steps + 1) / goal.steps_per_year, name="year")
    return pd.DataFrame(run.wealth, years, names).assign(target=goal.path)


def spending_table(run: Episode, goal: Goal, names: list[str]) -> pd.DataFrame:
    steps = np.flatnonzero(goal.spending_years)
    rates = run.spent[steps + 1] / goal.spending_years[steps, None]
    return pd.DataFrame(rates, pd.Index(steps / goal.steps_per_year, name="year"), names)


def holdings_table(run: Episode, dates: pd.Index, assets: pd.Index, names: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([dates[run.trade_rows], names], names=["date", "strategy"])
    return pd.DataFrame(run.holdings.reshape(len(index), -1), index, assets)
