"""Measure plans for a retiree and for a whole life, on yearly returns.

The file has the columns year, S&P 500, T-Notes, T-Bills and Inflation, in percent, as in Aswath Damodaran's
table of yearly US returns since 1928. The tables are those of docs/allocation-method.md.
"""

import argparse
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd

from tsallis_torch.portfolio import Backtest, Market, backtest, plan, read_market

MIX = "60% stocks, 40% bonds"
retiree = partial(
    plan,
    wealth=1e6,
    flows=[(-4e4, 0, 30)],
    inflation="Inflation",
    compare={MIX: {"stocks": 0.6, "bonds": 0.4}},
)
life = partial(plan, age=45, wealth=2e5, inflation="Inflation", fees=0.003)


def us(args: argparse.Namespace, last_year: int = 9999) -> Market:
    data = pd.read_csv(args.file).rename(columns={"S&P 500": "stocks", "T-Notes": "bonds"})
    columns = ["year", "stocks", "bonds", "T-Bills", "Inflation"]
    return read_market(data.loc[data["year"] <= last_year, columns], kind="returns", unit="percent")


def countries(args: argparse.Namespace) -> dict[str, Market]:
    """Return one market a country from an extract of the Jordà-Schularick-Taylor Macrohistory Database."""
    if args.countries is None:
        return {}
    data = pd.read_csv(args.countries).rename(columns={"eq_tr": "stocks", "bond_tr": "bonds"})
    data["Inflation"] = data.groupby("country")["cpi"].pct_change()
    data = data.set_axis(pd.to_datetime(data["year"].astype(str) + "-12-31")).dropna()
    return {
        name: Market(rows[["stocks", "bonds", "Inflation"]], rows["bill_rate"], 1)
        for name, rows in data.groupby("country")
    }


def forecasts(args: argparse.Namespace) -> Iterator[list[str]]:
    """The retiree's forecast chance of a shortfall, and mean shortfall in thousands."""
    names = ["track", "shortfall", "chance", "balanced", MIX, "all cash"]
    yield ["History", *names]
    markets = {f"US to {last}": us(args, last) for last in (2000, 2007, 2021, 2025)} | countries(args)
    for name, market in markets.items():
        table = retiree(market, compare=retiree.keywords["compare"] | {"all cash": {"cash": 1}}).objectives
        chances, missing = table.loc[names, "shortfall_chance"], table.loc[names, "mean_shortfall"] / 1e3
        yield [name, *map("{:.1%} ({:.1f})".format, chances, missing)]


def caps(args: argparse.Namespace) -> Iterator[list[str]]:
    """What a cap on stocks costs the retiree, and the share in stocks after 25 years, by wealth."""
    levels = (1e5, 2e5, 3e5, 4e5)
    yield ["Cap on stocks", "Chance of a shortfall", "Mean shortfall", *(f"{w / 1e3:.0f}k" for w in levels)]
    for cap in (1, 0.8, 0.6, 0.4):
        made = retiree(us(args), max_weight={"stocks": cap})
        shares = (f"{made.holdings_at(25, wealth)['stocks'] / wealth:.0%}" for wealth in levels)
        missing = round(made.shortfall_chance * made.shortfall_size, -2)
        yield [f"{cap:.0%}", f"{made.shortfall_chance:.1%}", f"{missing:,.0f}", *shares]


def spending(args: argparse.Namespace) -> Iterator[list[str]]:
    """The worth of flexible spending, and in brackets of the variable-percentage rule, in thousands."""
    yield ["History", "Forecast", "With a pension", "Past episodes", "With a pension"]
    for name, market in ({"US": us(args)} | countries(args)).items():
        plans = [retiree(market, flows=[("flexible", 0, 30), (pension, 0, 30)]) for pension in (0, 24e3)]
        tables = [*(made.objectives for made in plans), *(backtest(made).summary for made in plans)]
        yield [name, *("{:.1f} ({:.1f})".format(*table["worth"].iloc[:2] / 1e3) for table in tables)]


def last_rows(args: argparse.Namespace) -> Iterator[list[str]]:
    """The most that is 95% safe for 30 years, by the file's last year."""
    yield ["File ends in", "Cash rate", "Inflation", "Amount", "With the rate a point off"]
    for last in range(2019, 2026):
        made = retiree(us(args, last), flows=[("max", 0, 30)], success=0.95)
        span = "{:,.0f} to {:,.0f}".format(*(round(end, -2) for end in made.solved_range))
        yield [
            str(last),
            f"{made.risk_free:.1%}",
            f"{made.inflation:.1%}",
            f"{round(made.solved, -2):,.0f}",
            span,
        ]


def episodes(args: argparse.Namespace) -> Iterator[list[str]]:
    """The retiree's past episodes."""
    yield ["Strategy", "Ran out", "Median final wealth", "Mean share in stocks"]
    for objective in ("track", "shortfall", "balanced"):
        trial = backtest(retiree(us(args), objective=objective))
        yield [objective, *_past(trial, "plan")]
    yield [MIX, *_past(trial, MIX)]


def _past(trial: Backtest, strategy: str) -> list[str]:
    runs = trial.episodes.loc[strategy]
    wealth = trial.wealth[strategy].drop(trial.years, level="year").to_numpy()
    stocks = trial.holdings.loc[strategy, "stocks"].to_numpy()
    share = (stocks[wealth > 0] / wealth[wealth > 0]).mean()
    median = runs["final_wealth"].median()
    return [f"{runs['ruined'].sum()} of {len(runs)}", f"{median / 1e6:.2f}m", f"{share:.0%}"]


def solved(args: argparse.Namespace) -> Iterator[list[str]]:
    """The success of a solved amount when it is planned again with three other seeds."""
    yield ["Sought", "Success asked", "Amount", "Success with other seeds"]
    history = us(args)

    def flows(saved: float | str, drawn: float | str) -> list[tuple]:
        return [(saved, None, 65), (-6e4, 50), (drawn, 65, 90), (1e4, 67, None)]

    for success in (0.75, 0.9, 0.95):
        drawn = life(history, flows=flows(2e4, "max"), success=success).solved
        saved = life(history, flows=flows("min", -45e3), success=success).solved
        for name, amount, given in (("max", drawn, flows(2e4, -drawn)), ("min", saved, flows(saved, -45e3))):
            found = [1 - life(history, flows=given, seed=seed).shortfall_chance for seed in (1, 2, 3)]
            yield [name, f"{success:.0%}", f"{amount:,.0f}", f"{min(found):.1%} to {max(found):.1%}"]


def main() -> None:
    tables = (forecasts, caps, spending, last_rows, episodes, solved)
    measures = {measure.__name__: measure for measure in tables}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path)
    parser.add_argument(
        "--countries", type=Path, metavar="CSV", help="has country, year, eq_tr, bond_tr, bill_rate, cpi"
    )
    parser.add_argument("--only", nargs="+", choices=measures, default=measures, help="the tables to make")
    args = parser.parse_args()
    for name in args.only:
        print(f"\n{measures[name].__doc__}\n")
        header, *rows = measures[name](args)
        for row in (header, ["---", *["--:"] * (len(header) - 1)], *rows):
            print("| " + " | ".join(row) + " |", flush=True)


if __name__ == "__main__":
    main()
