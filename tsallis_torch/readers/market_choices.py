"""The fixed choices among the options of `read_market`, which a program's help gets without pandas."""

import re
from enum import StrEnum

CHOICES = {
    "kind": ("prices", "returns", "log-returns", "gross-returns"),
    "unit": ("percent", "fraction"),
    "date_order": ("dmy", "mdy", "ymd"),
    "risk_free_unit": ("percent", "fraction", "yearly-percent", "yearly-fraction", "level"),
}


class Role(StrEnum):
    """What a column of numbers is used for. All but the first four are details of an asset's price."""

    ASSET = "asset"
    CASH = "cash rate"
    INDEX = "price index"
    IGNORED = "ignored"
    TRADED = "traded price"  # beside an adjusted one
    TOTAL_RETURN = "total return"
    DIVIDEND = "dividend"
    SPLIT = "split"  # new shares for each old one
    FACTOR = "adjustment factor"  # by which to multiply the price
    PREVIOUS = "previous close"  # which some exchanges correct for dividends and splits
    CHANGE = "change"


DETAILS = tuple(Role)[4:]
_SPELLINGS = {"cash": Role.CASH, "risk free": Role.CASH, "inflation": Role.INDEX, "ignore": Role.IGNORED}
_SPELLINGS |= {role.value: role for role in Role}


def role_named(word: object) -> Role | None:
    """Return the role for a word such as "cash rate", "Cash-Rate" or "cash"."""
    return _SPELLINGS.get(re.sub(r"[-_\s]+", " ", str(word)).strip().lower())
