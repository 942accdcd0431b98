import json

import numpy as np
import pandas as pd
import pytest

from tsallis_torch.cli.allocate import main
from tsallis_torch.portfolio.report import page


@pytest.fixture
def prices(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    growth = 1.008 + np.random.default_rng(0).normal(0, 0.04, (61, 3))
    dates = pd.date_range("2010-01-31", periods=61, freq="ME", name="Date")
    pd.DataFrame(100 * growth.cumprod(0), dates, ["AAA", "BBB", "CCC"]).round(2).to_csv("prices.csv")
    return tmp_path


@pytest.fixture
def run(prices, monkeypatch):
    """Return the program's plan.json for some flags, without the time that charts take."""
    monkeypatch.setattr(page, "render_page", lambda *_: "")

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
        "shrunk",
    ):
        assert words in printed.out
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
    ],
)
def test_rates_and_amounts_as_people_write_them(run, flags, expected):
    record = run(flags)
    assert {key: record[key] for key in expected} == pytest.approx(expected)


def test_the_flags_for_limits_method_and_backtest(run):
    record = run(
        "--target 30% --allow-shorts --max-leverage 1.5x --max-weight BBB=10% --max-weight 0.6 --q 0.5"
    )
    assert record["limits"] == {"allow_shorts": True, "max_leverage": 1.5, "max_weight": [0.6, 0.1, 0.6]}
    assert record["band"] is not None
    record = run("--target 5% --no-limits --no-shrink --cost 25bp --lag 1 --gain learned --samples 30000")
    assert record["limits"] == {"allow_shorts": True, "max_leverage": None, "max_weight": [None] * 3}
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


def test_a_missing_file_is_named_and_an_input_is_never_overwritten(prices):
    with pytest.raises(SystemExit, match=r"nowhere\.csv"):
        main(["nowhere.csv", "--target", "8%", "--years", "1"])
    (prices / "prices.csv").rename("holdings.csv")
    with pytest.raises(SystemExit, match="overwrite your input"):
        main(["holdings.csv", "--target", "8%", "--years", "1", "--out", "."])
