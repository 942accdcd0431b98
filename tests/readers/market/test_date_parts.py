"""Dates whose year, month, quarter or day have a column each."""

import pytest

from tsallis_torch.readers.market import read_market


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("", "{d.month},{d.year},{p}"),
        ("", "{d.year},{d:%m},{p}"),
        ("", "{d.month}.0,{d.year}.0,{p}"),
        ("Month,Year,Stocks", '{d.month},"{d.year:,}",{p}'),
        ("", "{d.day},{d.month},{d.year},{p}"),
        ("Month,Year,Stocks", "{d:%b},{d.year},{p}"),
        ("Jahr;Monat;Kurs", "{d.year};{d:%B};{p}"),
        ("Yr,Mth,Level", "{d.year},{d.month},{p}"),
        ("Year,Period,Value", "{d.year},M{d:%m},{p}"),
    ],
)
def test_month_and_year_in_columns_of_their_own(header, row, write, check, funds):
    level = funds(["A"], rows=30)["A"]
    text = "\n".join([header, *(row.format(d=date, p=price) for date, price in level.items())])
    check(read_market(write(text)), prices=level, names=False)


@pytest.mark.parametrize("header", ["Year,Quarter,A", "Vuosi,Nelj,A"])
def test_quarter_and_year(header, write, check, funds):
    level = funds(["A"])["A"][2::3]
    rows = [f"{date.year},{date.quarter},{price}" for date, price in level.items()]
    check(read_market(write("\n".join([header, *rows]))), prices=level)


@pytest.mark.parametrize(
    ("header", "row", "last"),
    [
        ("", "{month};1.871;{price},00", "1871-12-31"),
        ("Monat;Jahr;Kurs", "{month};1.871;{price},00", "1871-12-31"),
        ("", "1.8{month:02};{price},00", "1812-12-31"),
        ("", "1,8{month:02};{price}.00", "1812-12-31"),
    ],
)
def test_a_year_with_a_thousands_mark(header, row, last, write):
    rows = [row.format(month=month, price=100 + month + month % 3) for month in range(1, 13)]
    returns = read_market(write("\n".join([header, *rows]))).returns
    assert (returns.shape, str(returns.index[-1].date())) == ((11, 1), last)
    assert returns.iloc[0, 0] == pytest.approx(104 / 102 - 1)


@pytest.mark.parametrize("mark", ".,")
def test_a_price_with_three_decimals_is_no_year(mark, write):
    rows = [f"1{mark}{870 + row};{100 + row + row % 3}{mark}00" for row in range(12)]
    returns = read_market(write("\n".join(rows)), periods_per_year=12, kind="prices").returns
    assert returns.iloc[0].tolist() == pytest.approx([1871 / 1870 - 1, 102 / 100 - 1])


def test_small_whole_returns_beside_years_are_no_months(write):
    market = read_market(write("Year,A,B\n2020,5,3\n2021,12,-4\n2022,7,-2\n2022,7,-2"))
    assert list(market.returns) == ["A", "B"]
