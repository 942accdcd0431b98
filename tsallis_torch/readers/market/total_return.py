"""Check a price's returns against the columns beside it, and add what its holder also got.

The outcome is a factor for each row, by which 1 + the price's return is multiplied. It is 1 on most days.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.calendar import days, when
from tsallis_torch.readers.market.column import Column
from tsallis_torch.readers.market.vocabulary import fold
from tsallis_torch.readers.market_choices import Role

_AGREEMENT = 0.7  # the share of rows in which a column must match the prices to be believed in the others
_LARGE = 0.15  # a log difference that no rounding and hardly any missing day explains
_HIGHEST_YIELD = 0.12  # of a dividend on every row; above it, the dividend is taken for a yearly figure


@dataclass
class _Asset:
    """One asset's prices, and what is known of its return from each to the next."""

    name: str
    index: pd.Index
    rows: np.ndarray  # those of the table that have a price
    prices: np.ndarray
    periods: float
    found: dict[tuple[bool, str], list[str]]  # for each warning (True) or note, the assets that it is about
    factors: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.factors = np.ones(len(self.prices) - 1)

    @property
    def growth(self) -> np.ndarray:
        return self.prices[1:] / self.prices[:-1]

    def say(self, text: str, example: str = "", *, warn: bool = False) -> None:
        """Record a sentence, in which {} stands for the assets."""
        self.found[warn, text].append(f"{self.name} ({example})" if example else self.name)

    def between(self, column: np.ndarray) -> np.ndarray:
        """Return the sum of a column over the rows of each return, which may span rows without a price."""
        return np.add.reduceat(np.nan_to_num(column[: self.rows[-1] + 1]), self.rows[:-1] + 1)


def payout_factors(
    columns: list[Column], as_given: bool, periods_per_year: float | None, messages: Messages
) -> dict[str, pd.Series]:
    """Return the factors of the assets that have any. If `as_given`, only warn of what they would change."""
    found: dict[tuple[bool, str], list[str]] = defaultdict(list)
    factors = {}
    for column in columns:
        numbers = column.numbers
        if not column.details or len(numbers.known) < 2:
            continue
        name = column.asset
        rows = np.flatnonzero(~np.isnan(numbers.values))
        index = numbers.dates[rows]
        asset = _Asset(name, index, rows, numbers.known, periods_per_year or numbers.periods, found)
        _correct(asset, column.details)
        asset.factors[~((asset.factors > 0) & np.isfinite(asset.factors))] = 1
        if (asset.factors != 1).any():
            factors[name] = pd.Series(asset.factors, index[1:])
    if as_given:
        if factors:
            messages.warn(
                f"The prices of {listing(factors)} were read as they stand, but the columns beside them show "
                f"dividends or splits; to count those, leave out {option('value_column', 'NAME')}."
            )
        return {}
    for (warn, text), names in found.items():
        (messages.warn if warn else messages.note)(text.replace("{}", listing(names, 4), 1))
    return factors


def _correct(asset: _Asset, details: list[tuple[Column, np.ndarray]]) -> None:
    def of(role: Role) -> list[tuple[str, np.ndarray]]:
        return [(detail.title, values) for detail, values in details if detail.role == role and len(values)]

    if any(_take_total_return(asset, title, column[asset.rows]) for title, column in of(Role.TOTAL_RETURN)):
        return
    if factors := of(Role.FACTOR):
        title, column = factors[0]
        asset.factors = np.nan_to_num(column[asset.rows[1:]] / column[asset.rows[:-1]], nan=1)
        asset.say(f"The prices of {{}} were multiplied by {title}, to count dividends and splits.")
        return
    if dividends := [(title, column) for title, column in of(Role.DIVIDEND) if (column > 0).any()]:
        # yfinance, which has this heading, gives an adjusted close apart or else adjusts the close itself.
        _add_dividends(asset, dividends, any(fold(title) == "stocksplits" for title, _ in of(Role.SPLIT)))
    if splits := of(Role.SPLIT):
        _undo_splits(asset, *splits[0])
    stated = [
        (value.role, value.title, column[asset.rows])
        for value, column in details
        if value.role in (Role.PREVIOUS, Role.CHANGE) and np.isfinite(column).any()
    ]
    _check_changes(asset, stated)


def _take_total_return(asset: _Asset, title: str, column: np.ndarray) -> bool:
    """Use a column of total returns, or of their index, if under some reading it follows the prices."""
    size = np.median(abs(asset.growth - 1))
    for growth in (1 + column[1:], 1 + column[1:] / 100, column[1:] / column[:-1]):
        known = np.isfinite(growth)
        gaps = (growth - asset.growth)[known]
        if 2 * known.sum() > len(known) and np.median(abs(gaps - np.median(gaps))) < 0.25 * size:
            asset.factors = np.where(known, growth / asset.growth, 1)
            asset.say(f"The returns of {{}} are total returns, from the column {title}.")
            return True
    asset.say(f"The column {title} does not follow the prices of {{}}, and was not used.", warn=True)
    return False


def _add_dividends(asset: _Asset, dividends: list[tuple[str, np.ndarray]], likely_counted: bool) -> None:
    # Capital gains are paid besides a dividend, but other pairs of columns may say the same thing twice.
    gains = [pair for pair in dividends if fold(pair[0]) == "capitalgains"]
    used = [pair for pair in dividends if fold(pair[0]) != "capitalgains"][:1] + gains[:1]
    title, paid = listing(title for title, _ in used), sum(asset.between(column) for _, column in used)
    paid = np.maximum(paid, 0)
    dates = np.flatnonzero(paid)
    if not len(dates):
        return
    yearly = np.median(paid[dates] / asset.prices[1:][dates]) * asset.periods
    if asset.periods > 1 and len(dates) > max(5, 0.8 * (dates[-1] - dates[0])):
        if yearly > _HIGHEST_YIELD:
            # A yearly figure is published late, so the last one stands for up to a year.
            paid[dates[-1] : dates[-1] + 1 + round(asset.periods)] = paid[dates[-1]]
            paid, title = paid / asset.periods, f"{title}, a yearly figure spread over the year"
        if 0.5 < yearly / _HIGHEST_YIELD < 1.5:
            asset.say(
                "The dividends of {} could be for each row or for a year; check the yield.",
                f"taken as {np.mean(paid / asset.prices[1:]) * asset.periods:.1%}",
                warn=True,
            )
    shares = paid / asset.prices[:-1]
    if np.median(shares[dates]) > 0.25:
        asset.say(f"The column {title} is too large for the dividends of {{}}, and was not used.", warn=True)
    elif _counts_dividends(asset, shares, likely_counted):
        asset.say(f"The prices of {{}} seem to be adjusted for dividends already, so {title} was not added.")
    else:
        asset.factors = 1 + paid / asset.prices[1:]
        asset.say(f"The returns of {{}} are total returns, with the dividends in the column {title}.")


def _counts_dividends(asset: _Asset, shares: np.ndarray, likely: bool) -> bool:
    """Return whether the prices have been adjusted for the dividends, which are `shares` of them."""
    # Traded prices are whole cents. An adjustment spoils that before the last dividend, and not after it.
    cents = abs(asset.prices - asset.prices.round(2)) < 2e-7 * asset.prices
    last = np.flatnonzero(shares)[-1] + 1
    before, after = cents[max(last - 20, 0) : last], cents[last : last + 20]
    if len(before) >= 5 and len(after) >= 3 and after.mean() > 0.7 and before.mean() < 0.3:
        return True
    if not likely:
        return False
    # A traded price falls by the dividend. This is the log likelihood ratio for that against no fall.
    moves = asset.growth - np.median(asset.growth)
    evidence = np.sum(moves**2 - (moves + shares) ** 2) / (2 * (1.48 * np.median(abs(moves))) ** 2)
    return not evidence > 8


def _undo_splits(asset: _Asset, title: str, column: np.ndarray) -> None:
    sizes = asset.between(np.log(np.where(column > 0, column, 1)))
    moves = np.log(asset.growth)
    # Some tables give old shares for each new one, and many have adjusted their prices already.
    sizes = -np.sign(moves) * abs(sizes)
    if (shown := (abs(sizes) > 0.1) & (abs(moves + sizes) < 0.5 * abs(moves))).any():
        asset.factors[shown] *= np.exp(sizes[shown])
        asset.say(f"The returns of {{}} are corrected for the splits in the column {title}.")


def _resolution(values: np.ndarray) -> float:
    """Return the step to which most numbers were rounded."""
    known = values[np.isfinite(values)][:1000]
    whole = (np.isclose(known, known.round(digits), rtol=2e-7, atol=0).mean() > 0.9 for digits in range(7))
    return 10.0 ** -next((digits for digits, fits in enumerate(whole) if fits), 7)


def _readings(
    asset: _Asset, detail: Role | None, column: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield each growth that a column may state, with the difference that rounding explains."""
    prices = asset.prices
    stated = column[1:]
    step = _resolution(column)
    tick = 1.01 * _resolution(prices) / np.minimum(prices[1:], prices[:-1]) + 1e-4
    if detail == Role.PREVIOUS:
        yield prices[1:] / stated, tick
        return
    yield prices[1:] / (prices[1:] - stated), tick + step / prices[:-1]
    yield 1 + stated / 100, tick + step / 100
    yield 1 + stated, tick + min(step, 1e-3)


def _check_changes(asset: _Asset, stated: Sequence[tuple[Role | None, str, np.ndarray]]) -> None:
    """Where the table's own change differs from the price's as a dividend or a split would, believe it."""
    if not stated or len(asset.factors) < 5:
        return
    readings = [
        (title, np.log(growth / asset.growth), slack)
        for detail, title, column in sorted(stated, key=lambda item: item[0] != Role.PREVIOUS)
        for growth, slack in _readings(asset, detail, column)
    ]
    readings.sort(key=lambda reading: np.median(np.nan_to_num(abs(reading[1]), nan=1)) > 1e-3)
    for title, gaps, slack in readings:
        known = np.isfinite(gaps) & (asset.factors == 1)
        differs = known & (abs(gaps) > slack)
        if 2 * known.sum() > np.isfinite(gaps).sum() and differs.sum() < (1 - _AGREEMENT) * known.sum():
            return _believe(asset, title, np.where(differs, gaps, 0))
    if (asset.factors == 1).mean() > 0.5:
        titles = listing(title for _, title, _ in stated)
        asset.say(
            f"The returns of {{}} do not match {titles}, which may be over another period; the prices were "
            "used.",
            warn=True,
        )


def _believe(asset: _Asset, title: str, gaps: np.ndarray) -> None:
    """Correct the returns by those of the log differences `gaps` that are no flaw of the table."""
    moves = np.log(asset.growth)
    # A jump that the next or last row takes back is a mistyped price.
    with_neighbours = np.minimum(abs(moves + np.r_[moves[1:], 0]), abs(moves + np.r_[0, moves[:-1]]))
    undone = with_neighbours < 0.2 * abs(moves)
    large = (abs(gaps) > _LARGE) & (abs(moves + gaps) < abs(moves)) & ~undone
    # A dividend only ever adds. A missing row gives a difference of either sign, after a longer step.
    small = (gaps != 0) & (abs(gaps) <= _LARGE)
    pause = np.zeros(len(gaps), bool)
    if isinstance(asset.index, pd.DatetimeIndex):
        dates = asset.index.to_numpy().astype("datetime64[D]")
        trading_days = 200 < asset.periods < 300
        steps = np.busday_count(dates[:-1], dates[1:]) if trading_days else np.diff(days(asset.index))
        pause = steps > 1.5 * np.median(steps)
    one_sided = 4 * (small & (gaps < 0)).sum() <= (small & (gaps > 0) & ~pause).sum() > 0
    taken = large | (small & (gaps > 0) & one_sided)
    asset.factors[taken] = np.exp(gaps[taken])
    flawed = ~taken & (abs(gaps) > 0.002)
    outcomes = {
        "as after a dividend or a split, so that column was used there, which gives the total return": taken,
        "as when a row is missing or mistyped; the prices were used": flawed,
    }
    for outcome, rows in outcomes.items():
        if rows.any():
            at = np.where(rows, abs(gaps), 0).argmax()
            example = (
                f"{counted(rows.sum(), 'row')}, such as {np.expm1(moves[at]):+.1%} for "
                f"{np.expm1(moves[at] + gaps[at]):+.1%} {when(asset.index[at + 1])}"
            )
            asset.say(f"The prices of {{}} differ from what {title} says, {outcome}.", example, warn=True)
    if not gaps.any():
        asset.say(f"The returns of {{}} agree with the column {title}.")
