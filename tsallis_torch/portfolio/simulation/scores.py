"""The tables of a backtest, from its episodes."""

import numpy as np
import pandas as pd

from tsallis_torch.portfolio.request.goal import Goal
from tsallis_torch.portfolio.simulation.episode import Episode
from tsallis_torch.portfolio.simulation.forecast import is_ruined, shortfall


def score(run: Episode, goal: Goal, names: list[str]) -> pd.DataFrame:
    gaps = (run.wealth[1:] - goal.path[1:, None]) / goal.scale[1:, None]
    index = np.maximum(1 + run.returns, 0).cumprod(0)
    ruined = [is_ruined(run.wealth[t], run.unpaid[t], goal, t) for t in range(goal.steps + 1)]
    scores = {
        "final_wealth": run.wealth[-1],
        "final_gap": gaps[-1],
        "rms_gap": np.sqrt((gaps**2).mean(0)),
        "max_drawdown": 1 - (index / np.maximum.accumulate(index.clip(1))).min(0),
        "turnover": run.traded / np.abs(run.wealth).mean(0).clip(1e-300) / goal.years,
        "mean_exposure": run.exposure.mean(0),
        "max_exposure": run.exposure.max(0),
        "unpaid": run.unpaid[-1],
        "ruined": np.any(ruined, axis=0),
    }
    return pd.DataFrame(scores, pd.Index(names, name="strategy"))


def summarise(episodes: pd.DataFrame, goal: Goal, names: list[str]) -> pd.DataFrame:
    rows = {}
    for strategy in names:
        own = episodes.loc[strategy]
        chance, size = shortfall(own["final_wealth"].to_numpy(), own["unpaid"].to_numpy(), goal)
        rows[strategy] = {
            "rms_gap": own["rms_gap"].mean(),
            "median_final_gap": own["final_gap"].median(),
            "p10_final_gap": own["final_gap"].quantile(0.1),
            "worst_final_gap": own["final_gap"].min(),
            "worst_start": own["final_gap"].idxmin(),
            "shortfall_chance": chance,
            "shortfall_gap": size / goal.scale[-1],
            "ruin_chance": own["ruined"].mean(),
            "max_drawdown": own["max_drawdown"].max(),
            "turnover": own["turnover"].mean(),
            "mean_exposure": own["mean_exposure"].mean(),
            "max_exposure": own["max_exposure"].max(),
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")


def wealth_table(run: Episode, goal: Goal, names: list[str]) -> pd.DataFrame:
    years = pd.Index(np.arange(goal.steps + 1) / goal.steps_per_year, name="year")
    return pd.DataFrame(run.wealth, years, names).assign(target=goal.path)


def holdings_table(run: Episode, dates: pd.Index, assets: pd.Index, names: list[str]) -> pd.DataFrame:
    index = pd.MultiIndex.from_product([dates[run.trade_rows], names], names=["date", "strategy"])
    return pd.DataFrame(run.holdings.reshape(len(index), -1), index, assets)
