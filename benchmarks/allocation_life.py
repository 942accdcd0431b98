"""Measure plans for a retiree and for a whole life, on yearly US returns.

The file has the columns year, S&P 500, T-Notes, T-Bills and Inflation, in percent, as in Aswath Damodaran's
table of yearly returns since 1928. The tables are those of docs/allocation-method.md.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pandas as pd

from tsallis_torch.portfolio import Market, Plan, backtest, plan, read_market
from tsallis_torch.portfolio.strategies.dynamic import DynamicProgram, missing_less_upside
from tsallis_torch.portfolio.strategies.registry import OBJECTIVES, Objective

MIX = "60% stocks, 40% notes"
retiree = partial(
    plan,
    wealth=1e6,
    contribution=-4e4,
    final_amount=0,
    years=30,
    inflation="Inflation",
    compare={MIX: {"S&P 500": 0.6, "T-Notes": 0.4}},
)
life = partial(plan, age=45, wealth=2e5, inflation="Inflation", fees=0.003)


def market(data: pd.DataFrame) -> Market:
    columns = ["year", "S&P 500", "T-Notes", "T-Bills", "Inflation"]
    return read_market(data[columns], kind="returns", unit="percent")


def forecasts(data: pd.DataFrame) -> Iterator[list[str]]:
    """The retiree's forecast chance of ruin, and median final wealth, by the file's last year."""
    names = ["track", "shortfall", "balanced", MIX]
    yield ["File ends in", *names]
    for last in (2000, 2007, 2021, 2023, data["year"].max()):
        table = retiree(market(data[data["year"] <= last])).objectives.loc[names]
        yield [str(last), *map("{:.1%} ({:.2f}m)".format, table["ruin_chance"], table["median"] / 1e6)]


def episodes(data: pd.DataFrame) -> Iterator[list[str]]:
    """The retiree's past episodes."""
    yield ["Strategy", "Ran out", "Median final wealth", "Mean share in stocks"]
    history = market(data)
    for objective in ("track", "shortfall"):
        yield [objective, *_past(retiree(history, objective=objective), "plan")]
    loss = partial(missing_less_upside, upside=0.02)
    with patch.dict(OBJECTIVES, uncapped=Objective(partial(DynamicProgram, loss=loss), "")):
        yield ["balanced, with no cap on doubt", *_past(retiree(history, objective="uncapped"), "plan")]
    made = retiree(history, objective="balanced")
    yield ["balanced", *_past(made, "plan")]
    yield [MIX, *_past(made, MIX)]


def _past(made: Plan, strategy: str) -> list[str]:
    trial = backtest(made)
    runs = trial.episodes.loc[strategy]
    wealth = trial.wealth[strategy].drop(trial.years, level="year").to_numpy()
    stocks = trial.holdings.loc[strategy, "S&P 500"].to_numpy()
    share = (stocks[wealth > 0] / wealth[wealth > 0]).mean()
    median = runs["final_wealth"].median()
    return [f"{runs['ruined'].sum()} of {len(runs)}", f"{median / 1e6:.2f}m", f"{share:.0%}"]


def doubt(data: pd.DataFrame) -> Iterator[list[str]]:
    """The retiree's forecast chance of ruin under `shortfall`, from the latest years alone."""
    yield ["Years of history", "No cap on doubt", "With the cap"]
    for window in (10, 20, 40):
        made = partial(retiree, market(data), objective="shortfall", window=window)
        plans = made(), made(contribution=0, flows=[(-4e4, 0, 30)])
        yield [str(window), *(f"{one.ruin_chance:.1%}" for one in plans)]


def solved(data: pd.DataFrame) -> Iterator[list[str]]:
    """The success of a solved amount when it is planned again with three other seeds."""
    yield ["Sought", "Success asked", "Amount", "Success with other seeds"]
    history = market(data)

    def flows(saved: float | str, drawn: float | str) -> list[tuple]:
        return [(saved, None, 65), (-6e4, 50), (drawn, 65, 90), (1e4, 67, None)]

    for success in (0.75, 0.9, 0.95):
        drawn = life(history, flows=flows(2e4, "max"), success=success).solved
        saved = life(history, flows=flows("min", -45e3), success=success).solved
        for name, amount, given in (("max", drawn, flows(2e4, -drawn)), ("min", saved, flows(saved, -45e3))):
            found = [1 - life(history, flows=given, seed=seed).shortfall_chance for seed in (1, 2, 3)]
            yield [name, f"{success:.0%}", f"{amount:,.0f}", f"{min(found):.1%} to {max(found):.1%}"]


def main() -> None:
    measures = {measure.__name__: measure for measure in (forecasts, episodes, doubt, solved)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument("--only", nargs="+", choices=measures, default=measures, help="the tables to make")
    args = parser.parse_args()
    for name in args.only:
        print(f"\n{measures[name].__doc__}\n")
        header, *rows = measures[name](pd.read_csv(args.file))
        for row in (header, ["---", *["--:"] * (len(header) - 1)], *rows):
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
