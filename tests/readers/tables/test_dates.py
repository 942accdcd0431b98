import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.tables.dates import is_date, parse_dates


def parse(cells, order=None):
    return parse_dates(list(cells), order, Messages())


@given(
    start=st.dates(pd.Timestamp("1975-01-01").date(), pd.Timestamp("2024-01-01").date()),
    form=st.sampled_from(
        [
            "%Y-%m-%d",
            "%Y%m%d",
            "%d/%m/%Y",
            "%m/%d/%Y",
            "%d.%m.%y",
            "%m-%d-%y",
            "%y/%m/%d",
            "%d%b%Y",
            "%B %d, %Y",
        ]
    ),
)
def test_a_run_of_days_is_read_back(start, form):
    dates = pd.bdate_range(start, periods=70)
    assert list(parse(dates.strftime(form))) == list(dates)


@pytest.mark.parametrize(
    "cell",
    [
        "2024-03-31T23:30:00-05:00",
        "3/31/2024 4:00:00 PM",
        "Sun, 31 Mar 2024 00:00:00 GMT",
        "March 31st, 2024",
        "31. März 2024",
        "31 de marzo de 2024",
        "31 mars 2024",
        "2024-Mar-31",
        "2024. 3. 31.",
        "2024-03",
        "03/2024",
        "03.2024",
        "Mar-24",
        "2024M03",
        "2024-Q1",
        "Q1 2024",
        "202403",
        "2024.03",
        "2024-03-25/2024-03-31",
        "2024-03-31 23:59:59.999999999",
        "45382",
        "45382.75",
        "1711843200",
        "1711843200000",
    ],
)
def test_spellings(cell):
    assert parse([cell]).normalize()[0] == pd.Timestamp("2024-03-31")


@pytest.mark.parametrize(
    "cell", ["Dec 2", "12.2024", "1.234.567", "1,234.56", "Copyright 2024", "Lo 30", "2024"]
)
def test_other_cells_have_not_the_shape_of_dates(cell):
    assert not is_date(cell)


@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_firsts_of_months_are_settled_by_their_spacing_with_a_warning(form):
    dates, messages = pd.date_range("2020-01-01", periods=30, freq="MS"), Messages()
    assert list(parse_dates(list(dates.strftime(form)), None, messages)) == list(dates)
    assert "date_order" in messages.warnings[0]
    with pytest.raises(ValueError, match="ambiguous"):
        parse(dates[:12].strftime(form))


def test_a_date_that_does_not_fit_the_order_is_not_swapped():
    assert parse(["13/01/2024", "14/01/2024", "01/15/2024"]).isna().tolist() == [False, False, True]
    assert parse(["13/01/2024"], "mdy").isna().all()
