"""Find the columns of gross returns, 1 + return, which would pass for a price that goes nowhere."""

import re

import numpy as np

from tsallis_torch.readers.market.column import Column
from tsallis_torch.readers.market.evidence import FEW, Numbers, median, persistence, spread
from tsallis_torch.readers.market_choices import Role

_HIGHEST_MEDIAN_RETURN = 0.3  # in a year
_PEG_VOLATILITY = 0.02  # yearly. A price that is pegged to 1 scatters less than this.
_FEWEST_UNNAMED = 30  # rows, without a heading that says "return"
# A random walk of n rows has an autocorrelation of about 1 - 6 / n, and very seldom under 1 - 30 / n.
_WALK_ROWS, _AUTOCORRELATION_BOUNDS = 30, (0.4, 0.7)


def _is_near_one(numbers: Numbers) -> bool:
    tolerance = _HIGHEST_MEDIAN_RETURN / numbers.periods + spread(numbers.known) / 2
    return not numbers.percent and abs(median(numbers.known) - 1) < tolerance and numbers.known.min() > 0


def scatters_around_one(numbers: Numbers) -> bool:
    """Return whether positive values lie near 1, each regardless of the one before."""
    bound = np.clip(1 - _WALK_ROWS / max(len(numbers.known), 1), *_AUTOCORRELATION_BOUNDS)
    return _is_near_one(numbers) and persistence(numbers.known, FEW) < bound


def is_gross(column: Column) -> bool:
    """Return whether an asset's values are gross returns. Without a heading, they must show it clearly."""
    numbers = column.numbers
    if column.surely_price or not scatters_around_one(numbers):
        return False
    named = re.search(r"(?i)return|gross|(?<![a-z])ret\b", f"{column.asset} {column.heading}")
    volatility = spread(numbers.known) * numbers.periods**0.5
    return bool(named) or (len(numbers.known) >= _FEWEST_UNNAMED and volatility > _PEG_VOLATILITY)


def make_cash_net(columns: list[Column]) -> None:
    """Subtract 1 from a cash rate that is gross, as the assets beside it are. A level starts at 1."""
    for column in columns:
        numbers = column.numbers
        if column.role == Role.CASH and _is_near_one(numbers) and numbers.known[0] != 1:
            column.numbers = Numbers(numbers.values - 1, numbers.dates, percent=True)
