import csv
import json
import subprocess
import sys
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tsallis_torch.portfolio import Backtest, backtest, plan, write_report
from tsallis_torch.portfolio.report import files
from tsallis_torch.portfolio.report.files import output_paths, record
from tsallis_torch.portfolio.report.outlook import why_history_differs
from tsallis_torch.portfolio.report.tables import by_date_and_wealth, is_wide
from tsallis_torch.portfolio.report.terminal import summary

NAMES = ["<script>alert(1)</script>", "=1+1", '$x^{$ & "Żółć", 日本', "@red\x1b[31m"]
SAMPLES = Path(__file__).parents[1] / "samples"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def written(make_market, tmp_path_factory):
    market = make_market(rows=72)
    market = replace(market, returns=market.returns.set_axis(NAMES, axis=1), warnings=(f"{NAMES[0]} jumps.",))
    result = plan(market, target=0.03, years=2, q=0.8, compare={NAMES[2]: {NAMES[0]: 1}})
    trial, folder = backtest(result), tmp_path_factory.mktemp("report")
    write_report(result, trial, folder)
    return result, trial, folder


def holdings_from(record, step, wealth):
    """Apply the rule in plan.json as the manual tells its reader to."""
    if "dates" in (rule := record["rule"]):
        date = [date for date in rule["dates"] if date["period"] <= step][-1]
        mix = np.interp(wealth, date["wealth"], date["mix"])
        return [wealth * np.interp(mix, range(len(column)), column) for column in np.transpose(rule["mixes"])]
    table, gap = record["rule"]["table"], (record["rule"]["aim"][step] - wealth) / wealth
    return [wealth * np.interp(gap, table["gap"], column) for column in np.transpose(table["weights"])]


def keys(record):
    return {
        (key, *inner)
        for key, value in record.items()
        for inner in [(), *(keys(value) if isinstance(value, dict) else ())]
    }


def test_the_page_stands_alone_and_keeps_names_as_text(written):
    result, _, folder = written
    report = Page(folder / "report.html")
    assert not report.tags & {"script", "link", "iframe"}
    assert [link[:18] for link in report.links] == ["data:image/svg+xml"] * 4
    for words in (
        *NAMES,
        *result.notes,
        "jumps",
        "buys more after losses",
        "gives up gains",
        "Static Markowitz",
    ):
        assert words in report.text
    assert f"{result.holdings.max():,.0f}" in report.text


def test_the_csv_holds_no_formula_and_adds_up(written):
    result, _, folder = written
    with (folder / "holdings.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["asset"] for row in rows] == [NAMES[0], "'=1+1", NAMES[2], f"'{NAMES[3]}", "(cash)"]
    assert [float(row["amount"]) for row in rows] == pytest.approx([*result.holdings, result.cash])
    assert [float(row["high"]) for row in rows[:-1]] == pytest.approx(result.band["high"].tolist())
    assert sum(float(row["weight"]) for row in rows) == pytest.approx(1)


def test_names_cannot_steer_the_terminal(written):
    text = summary(*written[:2])
    assert "@red [31m" in text
    assert "\x1b" not in text


def test_plan_json_holds_the_holdings_and_the_rule(written):
    result, _, folder = written
    record = json.loads((folder / "plan.json").read_text())
    assert (record["assets"], record["holdings"]) == (NAMES, result.holdings.tolist())
    assert sum(record["holdings"]) + record["cash"] == pytest.approx(record["wealth"])
    for wealth in (20e3, 100e3, 110e3, 500e3):
        np.testing.assert_allclose(holdings_from(record, 12, wealth), result.holdings_at(1, wealth), atol=300)


def test_a_stored_plan_still_opens_and_no_key_has_gone(written):
    sample, today = (
        json.loads((SAMPLES / "plan-v1.json").read_text()),
        json.loads((written[2] / "plan.json").read_text()),
    )
    assert sample["format_version"] == today["format_version"] == 1
    assert keys(sample) <= keys(today)
    np.testing.assert_allclose(holdings_from(sample, 0, sample["wealth"]), sample["holdings"], atol=300)


@pytest.mark.parametrize(
    "options",
    [
        {"objective": "chance"},
        {"objective": "shortfall", "rebalance": "weekly", "years": 2.5},
        {"min_weight": 0.1},
        {"flows": [(-3e4, 0.3), (2e4, 0.4, 0.8)], "rebalance": "weekly"},
    ],
)
def test_rules_that_version_1_cannot_hold_get_version_2(make_market, options):
    result = plan(make_market(rows=100, per_year=52), **{"target": 0.04, "years": 1} | options)
    stored = json.loads(json.dumps(record(result, Backtest(0.001, 0))))
    assert stored["format_version"] == 2
    for wealth in (1e3, 60e3, 100e3, 104e3, 500e3):
        wanted = result.holdings_at(7 / stored["rebalances_per_year"], wealth)
        np.testing.assert_allclose(holdings_from(stored, 7, wealth), wanted, atol=0.003 * wealth)


def test_the_report_of_a_dynamic_program_keeps_the_stored_samples_keys(make_market, tmp_path):
    sample = json.loads((SAMPLES / "plan-v2.json").read_text())
    np.testing.assert_allclose(holdings_from(sample, 0, sample["wealth"]), sample["holdings"])
    market, held = make_market(rows=16, per_year=1), {"A0": 700, "cash": 300}
    result = plan(market, target=0.05, years=3, objective="shortfall", current=held)
    write_report(result, backtest(result), tmp_path)
    assert keys(sample) <= keys(json.loads((tmp_path / "plan.json").read_text()))
    text = Page(tmp_path / "report.html").text
    for words in ("share in stocks, by year and wealth", "shortfall (yours)", "Sell A0", "prior", "Assumed"):
        assert words in text


def spending_and_holdings_from(record, step, wealth):
    """Apply a flexible rule as the manual tells its reader to."""
    curve = record["rule"]["dates"][step]["spending"]
    rate = np.interp(wealth, curve["wealth"], curve["rate"])
    return rate, holdings_from(record, step, wealth - rate * record["rule"]["spending_years"][step])


def test_a_flexible_plan_gets_version_3_and_keeps_the_stored_samples_keys(make_market, tmp_path):
    sample = json.loads((SAMPLES / "plan-v3.json").read_text())
    rate, holdings = spending_and_holdings_from(sample, 0, sample["wealth"])
    np.testing.assert_allclose([rate, *holdings], [sample["spending"]["median"][0], *sample["holdings"]])
    market = make_market(rows=16, assets=2, per_year=1)
    result = plan(
        market, flows=[("flexible", 0, 2.5)], floor=3e4, nominal_flows=[(5e3, 0, 3)], inflation=0.02
    )
    write_report(result, backtest(result), tmp_path)
    today = json.loads((tmp_path / "plan.json").read_text())
    assert today["format_version"] == sample["format_version"] == 3
    assert keys(sample) <= keys(today)
    rate, holdings = spending_and_holdings_from(today, 1, 7e4)
    exact = [result.spending_at(1, 7e4), *result.holdings_at(1, 7e4)]
    np.testing.assert_allclose([rate, *holdings], exact, rtol=1e-6)  # The rule is stored to 7 digits.
    text = Page(tmp_path / "report.html").text
    for words in ("What you may spend", "Variable percentage", "What history could pay", "before tax"):
        assert words in text


@pytest.mark.parametrize(("safe", "words"), [(2, "allows less"), (0.5, "allows more"), (1.05, "")])
def test_a_large_gap_to_history_is_explained(make_market, safe, words):
    result = plan(make_market(rows=16, assets=1, per_year=1), flows=[("max", 0, 3)])
    trial = Backtest(0, 0, safe_amounts=pd.Series({"mine": safe * result.solved}))
    why = why_history_differs(result, trial)
    assert words in why if words else not why


@pytest.mark.parametrize("objective", ["shortfall", "chance", "balanced"])
def test_the_rules_table_marks_the_wealths_that_cash_would_not_make_safe(make_market, objective):
    market = make_market(rows=30, assets=1, per_year=1)
    result = plan(market, wealth=1000, flows=[(-100, 0, 10)], risk_free=0, objective=objective)
    header, *levels, calmest, _ = by_date_and_wealth(result)
    for column, heading in enumerate(header[1:], 1):
        still_to_pay = 100 * (10 - float(heading.removeprefix("Year ")))
        assert float(calmest[column]) == pytest.approx(still_to_pay, rel=0.06)
        for row in levels:
            assert ("behind" in row[column]) == (float(row[0].replace(",", "")) < float(calmest[column]))


def test_a_table_too_wide_for_a_phone_is_marked_to_be_stacked():
    assert not is_wide([["A long heading that can wrap", "Amount"], ["Cash", "1,000,000"]])
    assert is_wide([["", *"abcde"], ["Wealth", *["1,000,000"] * 5]])


def test_a_failure_leaves_the_earlier_report_whole(written, tmp_path, monkeypatch):
    for name in files.FILE_NAMES:
        (tmp_path / name).write_text("earlier")
    write = files.atomic_write

    def full_disk(path):
        if path.name == files.FILE_NAMES[-1]:
            raise OSError("No space left on device")
        return write(path)

    monkeypatch.setattr(files, "render_page", lambda *_: "later")
    monkeypatch.setattr(files, "atomic_write", full_disk)
    with pytest.raises(OSError, match="No space"):
        write_report(*written[:2], tmp_path)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == dict.fromkeys(
        files.FILE_NAMES, "earlier"
    )


def test_a_report_without_dates_limits_or_a_backtest(make_market, tmp_path):
    market = make_market(rows=20)
    market = replace(market, returns=market.returns.set_axis(pd.RangeIndex(20)))
    result = plan(market, target=0.06, years=1, allow_shorts=True, max_leverage=None)
    write_report(result, backtest(result), tmp_path)
    record = json.loads((tmp_path / "plan.json").read_text())
    assert (record["backtest"], record["rule"]["table"], record["limits"]["max_leverage"]) == (
        None,
        None,
        None,
    )
    assert "The backtest is left out" in Page(tmp_path / "report.html").text


def test_matplotlib_waits_for_a_report():
    code = "import sys, tsallis_torch.portfolio; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2]).returncode == 0


def test_a_folder_without_permission_is_refused_before_any_work(tmp_path, monkeypatch):
    monkeypatch.setattr("os.access", lambda *_: False)  # Modes do not bind root, who may run the tests.
    with pytest.raises(ValueError, match="no permission"):
        output_paths(tmp_path / "new")
