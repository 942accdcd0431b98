"""Measure how well the allocation's objectives do, in their own model and on real history.

Needs the `data` extra. The tables are those of docs/allocation-method.md, and take some minutes.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from linearmodels.datasets import french

from tsallis_torch.portfolio import Market, backtest, plan
from tsallis_torch.portfolio.report import charts, outlook

Table = list[list[str]]
GOAL = {"target": 0.08, "years": 10}
OBJECTIVES = ("track", "shortfall", "chance", "balanced")
BASELINES = ("equal weight", "static Markowitz")


def french_market(first: str = "NoDur", last: str = "Other") -> Market:
    data = french.load().set_index("dates")
    return Market(data.loc[:, first:last], data["RF"], 12)


def countries(path: Path) -> list[Market]:
    """Return one market a country from an extract of the Jordà-Schularick-Taylor Macrohistory Database."""
    data = pd.read_csv(path).dropna(subset=["eq_tr", "bond_tr", "bill_rate"])
    data.index = pd.to_datetime(data["year"].astype(str) + "-12-31")
    return [Market(rows[["eq_tr", "bond_tr"]], rows["bill_rate"], 1) for _, rows in data.groupby("country")]


def model(_: argparse.Namespace) -> Iterator[list[str]]:
    """Each objective's forecast on French's industries, with the sample's moments and a fixed cash rate."""
    yield [
        "Objective",
        "Final mean / target",
        "Largest gap of the mean",
        "Sum of 0.98^t Var w",
        "Chance of a miss",
        "Mean shortfall / target",
    ]
    for objective in OBJECTIVES:
        result = plan(french_market(), **GOAL, objective=objective, wealth=1, risk_free=0.0036, shrink=False)
        fan, chance = result.forecast, result.shortfall_chance
        ratio, variance = fan["mean"] / fan["target"], 0.98 ** np.arange(len(fan)) @ fan["std"] ** 2
        missing = chance * result.shortfall_size / fan["target"].iloc[-1]
        figures = (
            f"{ratio.iloc[-1]:.3f} {(ratio - 1).abs().max():.2%} {variance:.2f} {chance:.1%} {missing:.2%}"
        )
        yield [objective, *figures.split()]


def history(args: argparse.Namespace) -> Iterator[list[str]]:
    """Mean shortfall, and median final wealth, over the target in ten-year episodes with a 20-year window."""
    histories = {
        "12 industries": [french_market()],
        "9 size and value portfolios": [french_market("S1V1", "S5V5")],
    }
    if args.countries:
        histories["Stocks and bonds, by country"] = countries(args.countries)
    yield ["History", "Target", *OBJECTIVES, *BASELINES]
    rows = []
    for name, markets in histories.items():
        for target in (0.06, 0.08):
            gaps = pd.concat([_final_gaps(market, target) for market in markets])
            rows.append([(-gaps).clip(lower=0).mean(), 1 + gaps.median()])
            yield [name, f"{target:.0%}", *map("{:.1%} ({:.2f})".format, *rows[-1])]
    yield ["Mean", "", *map("{:.2%} ({:.2f})".format, *np.mean(rows, axis=0))]


def _final_gaps(market: Market, target: float) -> pd.DataFrame:
    """Return each episode's final gap under each objective and baseline."""
    rebalance = "quarterly" if market.periods_per_year == 12 else None
    found = {}
    for objective in OBJECTIVES:
        result = plan(market, target=target, years=10, objective=objective, window=20, rebalance=rebalance)
        gaps = backtest(result).episodes["final_gap"]
        found[objective] = gaps["plan"]
    return pd.DataFrame(found | {name: gaps[name] for name in BASELINES})


def episodes(args: argparse.Namespace) -> Table:
    """The backtest of `balanced` on French's industries, at the defaults."""
    made = plan(french_market(), **GOAL, objective="balanced")
    trial = backtest(made)
    if args.figure:
        charts.final_gaps(trial).savefig(args.figure, dpi=110)
    return outlook.backtest_in_full(made, trial)


def coverage(args: argparse.Namespace) -> Iterator[list[str]]:
    """How often the 90% band holds the outcome of following a plan made from 20 simulated years."""
    yield ["True Sharpe ratio of each asset", "Objective", "In the band"]
    for sharpe in (0.15, 0.3, 0.5):
        for objective in ("track", "shortfall", "balanced"):
            share = np.mean([_covered(sharpe, objective, seed) for seed in range(args.trials)])
            yield [f"{sharpe:g}", objective, f"{share:.0%}"]


def _covered(sharpe: float, objective: str, seed: int, futures: int = 10) -> float:
    """Return the share of some futures of one simulated market that end within its forecast's band."""
    rng, volatility = np.random.default_rng(seed), np.array([0.16, 0.2, 0.06])
    covariance = np.outer(volatility, volatility) * [[1, 0.7, 0.1], [0.7, 1, 0.1], [0.1, 0.1, 1]] / 4
    excess = rng.multivariate_normal(sharpe * volatility / 4, covariance, 80 + 40 * futures)
    market = Market(pd.DataFrame(0.005 + excess[:80]), pd.Series(0.005, range(80)), 4)
    result = plan(market, target=0.055, years=10, wealth=1, objective=objective, seed=seed)
    finals = []
    for future in excess[80:].reshape(futures, 40, 3):
        wealth = 1.0
        for step, row in enumerate(future):
            wealth = 1.005 * wealth + result.holdings_at(step / 4, wealth).to_numpy() @ row
        finals.append(wealth)
    return pd.Series(finals).between(*result.forecast.iloc[-1][["p05", "p95"]]).mean()


def learning(_: argparse.Namespace) -> Table:
    """The learned gain against the exact one on French's industries, over 10 seeds."""
    exact = plan(french_market(), target=0.08, years=1)
    fits = [plan(french_market(), target=0.08, years=1, gain="learned", seed=seed) for seed in range(10)]
    scores = np.abs([(fit.gain - exact.gain) / fit.gain_stderr for fit in fits])
    return [
        ["Gains", "Within 1.96 standard errors", "Largest miss, in standard errors"],
        [str(scores.size), f"{(scores < 1.96).mean():.0%}", f"{scores.max():.1f}"],
    ]


def main() -> None:
    measures = {measure.__name__: measure for measure in (model, history, episodes, coverage, learning)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=measures, default=measures, help="the tables to make")
    parser.add_argument(
        "--countries", type=Path, metavar="CSV", help="has country, year, eq_tr, bond_tr, bill_rate"
    )
    parser.add_argument("--figure", type=Path, metavar="PNG", help="draw the manual's picture")
    parser.add_argument("--trials", type=int, default=40, help="simulated markets for each coverage")
    args = parser.parse_args()
    for name in args.only:
        print(f"\n{measures[name].__doc__}\n")
        for number, row in enumerate(measures[name](args)):
            print("| " + " | ".join(row) + " |", flush=True)
            if number == 0:
                print("| --- |" + " --: |" * (len(row) - 1))


if __name__ == "__main__":
    main()
