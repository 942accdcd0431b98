import argparse
import inspect
import re

import pytest

from tsallis_torch.cli.allocate import main
from tsallis_torch.cli.market_flags import add_market_flags, market_from_flags
from tsallis_torch.readers.market import read_market


def parse(*flags):
    parser = argparse.ArgumentParser()
    add_market_flags(parser)
    return parser.parse_args(flags)


def test_every_keyword_has_a_flag():
    assert set(vars(parse())) == set(inspect.signature(read_market).parameters) - {"source"}


def test_messages_name_flags_and_the_flags_work(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("Date,A,B\n01/02/2024,10,5\n01/03/2024,11,5\n01/04/2024,12,6\n")
    with pytest.raises(ValueError, match="set --date-order dmy or --date-order mdy"):
        market_from_flags([str(path)], parse())
    market = market_from_flags([str(path)], parse("--date-order", "dmy", "--assets", "B"))
    assert market.returns["B"].tolist() == pytest.approx([0, 0.2])
    assert list(market.returns) == ["B"]
    assert "--periods-per-year N" in " ".join(market.notes)


@pytest.mark.filterwarnings("error")
def test_doubts_are_left_to_the_program_and_a_late_listing_names_the_flag(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("Date,A,B\n2024-01-02,10,\n2024-01-03,11,5\n2024-01-04,33,6\n")
    market = market_from_flags([str(path)], parse())
    assert "jumps" in market.warnings[0]
    assert "with --exclude NAME" in market.notes[-1]


def test_text_from_the_file_is_not_respelt_and_python_keeps_its_keywords(tmp_path):
    path = tmp_path / "prices.csv"
    path.write_text("Date,my unit=x\n01/02/2024,10\n01/03/2024,11\n01/04/2024,12\n")
    with pytest.raises(ValueError, match=r"for my unit=x, .*--date-order dmy"):
        market_from_flags([str(path)], parse())
    with pytest.raises(ValueError, match="date_order=dmy"):
        read_market(path)


def test_the_column_named_for_inflation_is_no_asset(tmp_path):
    path = tmp_path / "returns.csv"
    path.write_text("Year,A,Preise\n2020,0.1,100\n2021,-0.1,102\n2022,0.2,107.1\n")
    args = parse()
    args.inflation = "preise"
    market = market_from_flags([str(path)], args, complete=False)
    assert list(market.returns) == ["A"]
    assert market.inflation("preise").tolist()[1:] == pytest.approx([0.02, 0.05])


@pytest.fixture
def file(tmp_path):
    path = tmp_path / "returns.csv"
    path.write_text(
        "Year,Stocks,Gold,T-Bills\n2020,10,5,2\n2021,-10,-5,2\n2022,30,3,2\n2023,-10,-4,2\n2024,30,1,2\n"
    )
    return str(path)


def test_inspect_needs_no_goal_and_writes_nothing(file, tmp_path, capsys):
    main([file, "--inspect", "--role", "3=ignored", "--out", str(tmp_path / "plan")])
    lines = [re.split(r"  +", line) for line in capsys.readouterr().out.splitlines()]
    assert lines[0] == ["column", "role", "why", "yearly mean", "volatility"]
    assert lines[1] == ["Stocks", "asset", "returns, in percent", "10.0%", "20.0%"]
    assert lines[2] == ["Gold", "ignored", "as given"]
    assert lines[3][:2] == ["T-Bills", "cash rate"]
    assert not (tmp_path / "plan").exists()


def test_inspect_shows_the_roles_of_a_file_that_is_refused(tmp_path, capsys):
    path = tmp_path / "mixed.csv"
    path.write_text("Year,A,B\n2020,0.1,100\n2021,-0.1,102\n2022,0.2,107.1\n")
    with pytest.raises(SystemExit, match="B would be prices"):
        main([str(path), "--inspect"])
    assert re.search("B +asset +like prices", capsys.readouterr().out)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["Gold"], "'Gold' is not NAME=ROLE"),
        (["=asset"], "is not NAME=ROLE"),
        (["Gold=metal"], "'metal' is no role; choose one of asset"),
        (["Tin=cash"], "--role 'Tin=cash rate' names no column of numbers; give one of Stocks, Gold"),
        (["Gold=asset", "--role", "gold=ignored"], "two roles"),
    ],
)
def test_a_bad_role_gets_one_message(flags, message, file, capsys):
    with pytest.raises(SystemExit) as stopped:
        main([file, "--inspect", "--role", *flags])
    assert stopped.value.code
    assert message in f"{stopped.value.code}{capsys.readouterr().err}"
