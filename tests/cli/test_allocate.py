import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tsallis_torch._common import progress
from tsallis_torch.cli import allocate
from tsallis_torch.cli.allocate import main
from tsallis_torch.portfolio.beliefs.history import STEPS_PER_YEAR
from tsallis_torch.portfolio.report import files
from tsallis_torch.portfolio.strategies.registry import OBJECTIVES


@pytest.fixture
def prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(progress, "_QUIET_CPU_SECONDS", 600)
    monkeypatch.setattr(progress, "_QUIET_CLOCK_SECONDS", 600)
    growth = 1.008 + np.random.default_rng(0).normal(0, 0.04, (61, 3))
    dates = pd.date_range("2010-01-31", periods=61, freq="ME", name="Date")
    pd.DataFrame(100 * growth.cumprod(0), dates, ["AAA", "BBB", "CCC"]).round(2).to_csv("prices.csv")
    return tmp_path


@pytest.fixture
def run(prices, monkeypatch):
    """Return the program's plan.json for some flags, without the time that charts take."""
    monkeypatch.setattr(files, "render_page", lambda *_: "")

    def run(flags):
        main(["prices.csv", "--years", "1", *flags.split()])
        return json.loads((prices / "plan" / "plan.json").read_text())

    return run


def test_the_documented_command(prices, capsys):
    main(["prices.csv", "--target", "8%", "--years", "2", "--out", "deep/plan/"])
    printed, folder = capsys.readouterr(), prices / "deep" / "plan"
    record = json.loads((folder / "plan.json").read_text())
    assert sorted(path.name for path in folder.iterdir()) == ["holdings.csv", "plan.json", "report.html"]
    assert record["assets"] == ["AAA", "BBB", "CCC"]
    for words in (
        "to 116,640 in 2 years",
        "8.00% a year",
        f"{max(record['holdings']):,.0f}",
        "60/40",
        "Warning: Cash is taken to earn nothing, as the file has no rate; set --risk-free RATE",
    ):
        assert words in printed.out
    assert printed.out.startswith("From 100,000")
    assert len(printed.out.splitlines()) <= 24
    assert printed.err == ""


@pytest.mark.parametrize(
    ("flags", "expected"),
    [
        ("--target 0.08 --risk-free 2,5%", {"target": 0.08, "risk_free": 0.025}),
        ("--target -2% --risk-free -0.5%", {"target": -0.02, "risk_free": -0.005}),
        ("--final-amount 1.1m --wealth $1,000,000", {"target": 0.1, "wealth": 1e6}),
        (
            "--target 5% --contribution -5,000 --rebalance quarterly",
            {"contribution": -5000, "rebalances_per_year": 4},
        ),
        ("--target 5% --contribution 12k --withdrawal 2e3", {"contribution": 10_000}),
        ("--target 5% --withdrawal -4000", {"contribution": -4000}),
        (
            "--target 1% --withdrawal 4% --wealth 500k --inflation 2%",
            {"contribution": -2e4, "inflation": 0.02},
        ),
    ],
)
def test_rates_and_amounts_as_people_write_them(run, flags, expected):
    record = run(flags)
    assert {key: record[key] for key in expected} == pytest.approx(expected)


def test_the_flags_for_limits_method_and_backtest(run):
    record = run(
        "--target 30% --allow-shorts --max-leverage 1.5x --max-weight BBB=10% --max-weight 0.6 --q 0.5"
    )
    assert list(record["limits"].values())[:3] == [True, 1.5, [0.6, 0.1, 0.6]]
    assert record["band"] is not None
    record = run("--target 5% --no-limits --no-shrink --cost 25bp --lag 1 --gain learned --samples 30000")
    assert list(record["limits"].values())[:3] == [True, None, [None] * 3]
    assert record["shrinkage"] == {"mean": 0, "covariance": 0}
    assert (record["backtest"]["cost"], record["backtest"]["lag"]) == (0.0025, 1)
    assert record["rule"]["gain_source"] == "learned"


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("", "--target --final-amount is required"),
        ("--target 8", "8 would be 800%; write 8% or 0.08"),
        ("--target 200000", "--final-amount"),
        ("--target lots", "cannot read 'lots'"),
        ("--target 8% --wealth 100.000", "may mark thousands"),
        ("--target 8% --wealth 1,5", "cannot read '1,5'"),
        ("--target 8% --wealth -5", "Wealth is -5"),
        ("--target 8% --years nan", "horizon is nan"),
        ("--target 8% --max-weight ZZZ=5%", "cap on 'ZZZ'"),
        ("--target 8% --no-limits --max-leverage 2", "contradicts"),
        ("--target 8% --group a=AAA:20%", "NAME=A,B:LOW..HIGH"),
        ("--target 8% --group a=AAA,BBB:60%.. --min-weight CCC=50%", "conflict: group 'a' at least 60%"),
        ("--target 8% --expected 5%", "names no asset"),
        ("--target 8% --inflation 3", "write 3% or 0.03"),
        ("--target 8% --withdrawal 0.04", "write 4%"),
        ("--withdrawal 5k@1-2", "cannot read the dates of '5k@1-2'"),
        ("--withdrawal 5k@", "cannot read the dates"),
        ("--withdrawal min@0..1", "--contribution min"),
        ("--withdrawal 5k@65..90", "If its dates are ages, set --age AGE"),
        ("--withdrawal max --success 90", "write 90% or 0.9"),
        ("--contribution flexible", "only a withdrawal can be flexible"),
        ("--withdrawal 5k@0..1:real", "write 12k@65..:nominal"),
        ("--withdrawal flexible --floor 1m", "--floor 1,000,000 is more than the money can pay"),
        ("--withdrawal flexible --age 90 --life-expectancy 87", "--life-expectancy 87 must be above"),
        ("--target 8% --years 1e8", "at most 100"),
        ("--target 8% --compare 60:40:ZZZ=60%,AAA=40%", "mix '60:40' a share on 'ZZZ'"),
        ("--target 8% --compare 60/40", "such as stocks=60%,bonds=40%"),
        ("--target 8% --compare AAA=50%,AAA=50%", "names an asset twice"),
        ("--target 8% --holdings plan/holdings.csv", "overwrite your input"),
        ("--target 8% --gain learned --samples 100000000000000", "do not fit"),
        ("--target 8% --gain learned --samples 100000000", "at most"),
        ("--target 8% --age 1e8", "below 130"),
        ("--target 8% --cost 0.1", "10.0% of each trade"),
        ("--target 8% --gain prices.csv", "prices.csv"),
        ("--target 8% --out prices.csv/plan", "prices.csv is a file"),
    ],
)
def test_bad_input_gets_one_message_and_spares_earlier_output(run, prices, capsys, flags, message):
    (prices / "plan").mkdir()
    (prices / "plan" / "plan.json").write_text("earlier")
    with pytest.raises(SystemExit) as stop:
        run(flags)
    said = f"{capsys.readouterr().err}{stop.value.code}"
    assert stop.value.code
    assert said.count("error:") == 1
    assert message in said
    assert [path.read_text() for path in (prices / "plan").iterdir()] == ["earlier"]


def test_from_share_counts_to_trades_under_new_limits(run, prices, capsys):
    (prices / "mine.csv").write_text("ticker,shares\naaa,100\nCash,5000\n")
    record = run(
        "--target 4% --objective shortfall --holdings mine.csv --withdrawal 1% --min-weight CCC=10% "
        "--group two=AAA,BBB:0.2..50% --expected BBB=9%"
    )
    last = pd.read_csv("prices.csv").iloc[-1, 1:].to_numpy(float)
    trades = pd.DataFrame(record["trades"])
    assert record["wealth"] == pytest.approx(100 * last[0] + 5000) == -100 * record["contribution"]
    assert record["limits"]["groups"] == {"two": {"assets": ["AAA", "BBB"], "low": 0.2, "high": 0.5}}
    assert record["returns"]["assumed"][1] == pytest.approx(0.09)
    assert (trades["shares"] % 1 == 0).all()
    assert (np.abs(trades["current"] + trades["shares"] * last - record["holdings"]) < 2 * last).all()
    assert pd.read_csv("plan/holdings.csv")["shares_to_trade"][:3].tolist() == trades["shares"].tolist()
    assert f"cost {0.001 * trades['trade'].abs().sum():,.2f}" in capsys.readouterr().out


def test_a_saver_sees_the_first_payment_and_an_ended_asset_is_left_out(run, capsys):
    table = pd.read_csv("prices.csv").assign(CPI=100 * 1.002 ** np.arange(61))
    table.loc[40:, "CCC"] = np.nan
    table.to_csv("prices.csv", index=False)
    record = run("--target 2% --wealth 0 --contribution 12k --inflation CPI --max-weight 60%")
    assert (record["assets"], record["as_of"], record["price_index"]) == (["AAA", "BBB"], "2015-01-31", "CPI")
    printed = capsys.readouterr().out
    assert "Split the first payment" in printed
    assert "Warning: Left out, as the prices end well before the others': CCC (2013-04-30)" in printed


def test_running_out_of_memory_is_one_line(run, monkeypatch):
    monkeypatch.setattr(files, "render_page", lambda *_: np.empty(10**15))
    with pytest.raises(SystemExit, match="error: Out of memory"):
        run("--target 2%")


def test_the_flags_are_read_before_anything_heavy_loads():
    code = "import sys, tsallis_torch.cli.allocate as a; a._parser().format_help(); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[2], text=True)
    assert not {"torch", "pandas", "numpy"} & set(loaded.split())
    assert (tuple(OBJECTIVES), tuple(STEPS_PER_YEAR)) == (allocate.OBJECTIVES, allocate.FREQUENCIES)


def test_a_missing_file_is_named_and_an_input_is_never_overwritten(prices):
    with pytest.raises(SystemExit, match=r"nowhere\.csv"):
        main(["nowhere.csv", "--target", "8%", "--years", "1"])
    (prices / "prices.csv").rename("holdings.csv")
    with pytest.raises(SystemExit, match="overwrite your input"):
        main(["holdings.csv", "--target", "8%", "--years", "1", "--out", "."])


def test_a_life_from_the_command_line(prices, capsys):
    flags = (
        "--age 60 --wealth 200k --inflation 2% --rebalance yearly --contribution 20k@..62 "
        "--withdrawal 10%@61 --withdrawal max@62..65 --contribution 1,000@63.. --success 80% "
        "--fee 0.3% --fee BBB=10bp --compare AAA=62,5%,cash=37,5% --compare 0:100:ccc=1 --tolerance 2%"
    )
    main(["prices.csv", *flags.split()])
    record = json.loads((prices / "plan" / "plan.json").read_text())
    drawn = record["solved"]
    assert record["payments"] == pytest.approx([0, 0, 20_000, -drawn, 1000 - drawn, 1000 - drawn])
    assert (record["format_version"], record["objective"], record["success"]) == (2, "balanced", 0.8)
    assert (record["fees"], record["tolerance"]) == ([0.003, 0.001, 0.003], 0.02)
    assert record["compare"] == {"your mix 1": [0.625, 0, 0], "0:100": [0, 0, 1]}
    assert set(record["objectives"]) & set(record["backtest"]["summary"]) == {"0:100", "your mix 1"}
    assert record["forecast"]["lasting"][-1] == pytest.approx(1 - record["ruin_chance"])
    printed = capsys.readouterr().out
    assert printed.startswith(f"You can withdraw {drawn:,.0f} a year from age 62 to 65, before tax")
    for words in ("Take out 20,000 at age 61", "Median final wealth", "60/40 (60% equal weight, 40% cash)"):
        assert words in printed
    assert "Mean final wealth" not in printed
    assert "Wealth runs out" not in printed  # That chance is the one that was asked for.
    page = (prices / "plan" / "report.html").read_text()
    for words in ("against the chance of success", "Does the money last", "62.5% AAA and 37.5% cash"):
        assert words in page


def test_flexible_spending_from_the_command_line(prices, capsys, monkeypatch):
    monkeypatch.setattr(files, "render_page", lambda *_: "")
    flags = (
        "--age 85 --wealth 500k --inflation 2% --rebalance yearly --withdrawal flexible@85.. --floor 20k "
        "--life-expectancy 91 --risk-aversion 3 --contribution 12k@85..:nominal --no-backtest"
    )
    main(["prices.csv", *flags.split()])
    record = json.loads((prices / "plan" / "plan.json").read_text())
    assert [record[key] for key in ("floor", "risk_aversion", "life_expectancy")] == [20_000, 3, 91]
    assert record["payments"][1:3] == pytest.approx([12_000 / 1.02, 12_000 / 1.02**2])
    assert record["backtest"] is None
    printed = capsys.readouterr().out
    assert printed.startswith(f"You can spend {record['spending']['median'][0]:,.0f} this year, before tax")
    assert f"as low as {record['objectives']['flexible']['low_spending']:,.0f}" in printed


def test_undated_flows_add_up_and_both_kinds_get_advice(run):
    record = run("--target 2% --withdrawal 1k --withdrawal 2%")
    assert (record["contribution"], record["objective"], record["flows"]) == (-3000, "track", [])
    assert "date them" not in " ".join(record["warnings"])
    assert "date them" in run("--target 2% --withdrawal 4k --contribution 2k")["warnings"][0]


def test_balanced_is_advised_first_but_only_if_no_objective_was_named(run, capsys):
    goal = "--target 2% --years 10 --rebalance yearly"
    table = run(goal)["objectives"]
    first = capsys.readouterr().out.splitlines()[0]
    assert first.startswith("Consider --objective balanced")
    for name in ("balanced", "track"):
        assert f"{table[name]['mean_shortfall']:,.0f}" in first
    run(f"{goal} --objective track")
    assert "Consider" not in capsys.readouterr().out
