"""Check a price's returns against the columns beside it, and add what its holder also got.

The outcome is a factor for each row, by which 1 + the price's return is multiplied. It is 1 on most days.
"""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing, option
from tsallis_torch.readers.market.calendar import days, is_dated, when
from tsallis_torch.readers.market.evidence import share, spread
from tsallis_torch.readers.market.reading import DataColumn, Reading, with_role
from tsallis_torch.readers.market.vocabulary import fold
from tsallis_torch.readers.market_choices import Role

_AGREEMENT = 0.7  # the share of rows in which a column must match the prices to be believed in the others
_FEWEST_ROWS = 5
_TRACKING = 0.25  # A total return parts from the price by less than this share of the usual move.
_EVERY_ROW = 0.8  # a share of the rows
_HIGHEST_YIELD = 0.12  # of a dividend on every row; above it, the dividend is taken for a yearly figure
_LARGEST_DIVIDEND = 0.25  # of the price
_PRECISION, _NEARBY = 2e-7, 20  # of a float32, and the rows on each side of a dividend that are looked at
_CONVINCING = 8  # a log likelihood ratio
_NEGLIGIBLE, _CLOSE, _NOTABLE = 1e-4, 1e-3, 0.002  # log differences between a stated return and the price's
_SMALLEST_SPLIT, _LARGE = 0.1, 0.15  # Likewise. No rounding and hardly any missing day explains the second.
_UNDONE = 0.2  # the share of a jump that is left after the row beside it, if the price was mistyped
_PAUSE, _MOSTLY = 1.5, 4  # A pause is that many usual gaps, and dividends give that many gains for each loss.


def read_payouts(columns: list[DataColumn], reading: Reading) -> pd.DataFrame:
    """Return the returns from dividends and splits. For a `value_column`, only warn that there are some."""
    findings: dict[tuple[bool, str], list[str]] = defaultdict(list)
    payouts = {}
    for column in columns:
        if column.details and len(column.numbers.known) > 1:
            asset = _Asset(column, reading.options.periods_per_year or column.numbers.periods, findings)
            asset.correct()
            factors = np.where((asset.factors > 0) & np.isfinite(asset.factors), asset.factors, 1)
            if (factors != 1).any():
                payouts[column.asset] = pd.Series(factors - 1, asset.dates[1:])
    if reading.options.value_column is None:
        for (warn, text), names in findings.items():
            (reading.warn if warn else reading.note)(text.replace("{}", listing(names, 4), 1))
        return pd.DataFrame(payouts).fillna(0)
    if payouts:
        reading.warn(
            f"The prices of {listing(payouts)} were read as they stand, but the columns beside them show "
            f"dividends or splits; to count those, leave out {option('value_column', 'NAME')}."
        )
    return pd.DataFrame()


class _Asset:
    """One asset's prices, and what is known of its return from each to the next."""

    def __init__(self, column: DataColumn, periods: float, said: dict[tuple[bool, str], list[str]]) -> None:
        self.name = column.asset
        self.details = [detail for detail in column.details if len(detail.numbers.values)]
        self.periods = periods
        self.rows = np.flatnonzero(~np.isnan(column.numbers.values))  # of the table, that have a price
        self.dates = column.numbers.dates[self.rows]
        self.prices = column.numbers.known
        self.growth = self.prices[1:] / self.prices[:-1]
        self.factors = np.ones(len(self.growth))
        self.said = said  # for each warning (True) or note, the assets that it is about

    def say(self, text: str, example: str = "", *, warn: bool = False) -> None:
        """Record a sentence, in which {} stands for the assets that it is true of."""
        self.said[warn, text].append(f"{self.name} ({example})" if example else self.name)

    def columns(self, role: Role) -> list[tuple[str, np.ndarray]]:
        return [(detail.title, detail.numbers.values) for detail in with_role(self.details, role)]

    def between(self, column: np.ndarray) -> np.ndarray:
        """Return the sum of a column over the rows of each return, which may span rows without a price."""
        return np.add.reduceat(np.nan_to_num(column[: self.rows[-1] + 1]), self.rows[:-1] + 1)

    def correct(self) -> None:
        """Work out the factors from the best columns that there are."""
        for title, column in self.columns(Role.TOTAL_RETURN):
            if self.take_total_return(column[self.rows]):
                return self.say(f"The returns of {{}} are total returns, from the column {title}.")
            self.say(f"The column {title} does not follow the prices of {{}}, and was not used.", warn=True)
        for title, column in self.columns(Role.FACTOR):
            self.factors = column[self.rows[1:]] / column[self.rows[:-1]]
            return self.say(f"The prices of {{}} were multiplied by {title}, to count dividends and splits.")
        self.add_dividends()
        for title, column in self.columns(Role.SPLIT)[:1]:
            self.undo_splits(title, column)
        self.check_changes()

    def take_total_return(self, column: np.ndarray) -> bool:
        """Use a column of total returns, or of their index, if under some reading it follows the prices."""
        tolerance = _TRACKING * np.median(abs(self.growth - 1))
        for growth in (1 + column[1:], 1 + column[1:] / 100, column[1:] / column[:-1]):
            gaps = (growth - self.growth)[np.isfinite(growth)]
            if 2 * len(gaps) > len(growth) and np.median(abs(gaps - np.median(gaps))) < tolerance:
                self.factors = growth / self.growth
                return True
        return False

    def add_dividends(self) -> None:
        # Capital gains are paid besides a dividend, but other pairs of columns may say the same thing twice.
        paying = [(title, column) for title, column in self.columns(Role.DIVIDEND) if (column > 0).any()]
        used = [pair for pair in paying if fold(pair[0]) != "capitalgains"][:1]
        used += [pair for pair in paying if fold(pair[0]) == "capitalgains"][:1]
        title = listing(title for title, _ in used)
        paid = np.maximum(sum(self.between(column) for _, column in used), 0)
        if not len(rows := np.flatnonzero(paid)):
            return
        yearly = np.median(paid[rows] / self.prices[1:][rows]) * self.periods
        if self.periods > 1 and len(rows) > max(_FEWEST_ROWS, _EVERY_ROW * (rows[-1] - rows[0])):
            if yearly > _HIGHEST_YIELD:
                # A yearly figure is published late, so the last one stands for up to a year.
                paid[rows[-1] : rows[-1] + 1 + round(self.periods)] = paid[rows[-1]]
                paid /= self.periods
                title += ", a yearly figure spread over the year"
            if abs(yearly - _HIGHEST_YIELD) < _HIGHEST_YIELD / 2:
                doubt = "The dividends of {} could be for each row or for a year; check the yield."
                self.say(doubt, f"taken as {np.mean(paid / self.prices[1:]) * self.periods:.1%}", warn=True)
        shares = paid / self.prices[:-1]
        if np.median(shares[rows]) > _LARGEST_DIVIDEND:
            doubt = f"The column {title} is too large for the dividends of {{}}, and was not used."
            self.say(doubt, warn=True)
        elif self.counts_dividends(shares):
            finding = "The prices of {} seem to be adjusted for dividends already"
            self.say(f"{finding}, so {title} was not added.")
        else:
            self.factors = 1 + paid / self.prices[1:]
            self.say(f"The returns of {{}} are total returns, with the dividends in the column {title}.")

    def counts_dividends(self, shares: np.ndarray) -> bool:
        """Return whether the prices have been adjusted for the dividends, which are `shares` of them."""
        # Traded prices are whole cents. An adjustment spoils that before the last dividend, and not after it.
        cents = abs(self.prices - self.prices.round(2)) < _PRECISION * self.prices
        last = np.flatnonzero(shares)[-1] + 1
        before, after = cents[max(last - _NEARBY, 0) : last], cents[last : last + _NEARBY]
        if len(before) >= _FEWEST_ROWS and len(after) > 2 and min(share(after), share(~before)) > _AGREEMENT:
            return True
        # yfinance, which has this heading, gives an adjusted close apart or else adjusts the close itself.
        if not any(fold(title) == "stocksplits" for title, _ in self.columns(Role.SPLIT)):
            return False
        # A traded price falls by the dividend. This is the log likelihood ratio for that against no fall.
        moves = self.growth - np.median(self.growth)
        return not np.sum(moves**2 - (moves + shares) ** 2) / (2 * spread(self.growth) ** 2) > _CONVINCING

    def undo_splits(self, title: str, column: np.ndarray) -> None:
        moves = np.log(self.growth)
        # Some tables give old shares for each new one, and many have adjusted their prices already.
        sizes = -np.sign(moves) * abs(self.between(np.log(np.where(column > 0, column, 1))))
        if (shown := (abs(sizes) > _SMALLEST_SPLIT) & (abs(moves + sizes) < abs(moves) / 2)).any():
            self.factors[shown] *= np.exp(sizes[shown])
            self.say(f"The returns of {{}} are corrected for the splits in the column {title}.")

    def stated_growths(self) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
        """Yield each growth that a column may state, after its title and before what rounding explains."""
        now, before = self.prices[1:], self.prices[:-1]
        tick = 1.01 * _resolution(self.prices) / np.minimum(now, before) + _NEGLIGIBLE
        for title, column in self.columns(Role.PREVIOUS):
            yield title, now / column[self.rows[1:]], tick
        for title, column in self.columns(Role.CHANGE):
            change = column[self.rows[1:]]
            step = _resolution(column[self.rows])
            yield title, now / (now - change), tick + step / before
            yield title, 1 + change / 100, tick + step / 100
            yield title, 1 + change, tick + min(step, _CLOSE)

    def check_changes(self) -> None:
        """Believe the table's own change where it differs from the price's by a dividend or a split."""
        stated = with_role(self.details, Role.PREVIOUS, Role.CHANGE)
        titles = listing(c.title for c in stated if np.isfinite(c.numbers.values[self.rows]).any())
        if not titles or len(self.factors) < _FEWEST_ROWS:
            return
        readings = [(title, np.log(to / self.growth), slack) for title, to, slack in self.stated_growths()]
        readings.sort(key=lambda reading: np.median(np.nan_to_num(abs(reading[1]), nan=1)) > _CLOSE)
        for title, gaps, slack in readings:
            known = np.isfinite(gaps) & (self.factors == 1)
            differs = known & (abs(gaps) > slack)
            if 2 * known.sum() > np.isfinite(gaps).sum() and differs.sum() < (1 - _AGREEMENT) * known.sum():
                return self.believe(title, np.where(differs, gaps, 0))
        if share(self.factors == 1) > 0.5:
            doubt = f"The returns of {{}} do not match {titles}, which may be over another period"
            self.say(f"{doubt}; the prices were used.", warn=True)

    def believe(self, title: str, gaps: np.ndarray) -> None:
        """Correct the returns by those of the log differences `gaps` that are no flaw of the table."""
        moves = np.log(self.growth)
        # A jump that the next or last row takes back is a mistyped price.
        with_neighbours = np.minimum(abs(moves + np.r_[moves[1:], 0]), abs(moves + np.r_[0, moves[:-1]]))
        undone = with_neighbours < _UNDONE * abs(moves)
        large = (abs(gaps) > _LARGE) & (abs(moves + gaps) < abs(moves)) & ~undone
        # A dividend only ever adds. A missing row gives a difference of either sign, after a longer step.
        gains = (gaps > 0) & (gaps <= _LARGE)
        losses = (gaps < 0) & (gaps >= -_LARGE)
        steps = np.diff(days(self.dates)) if is_dated(self.dates) else np.ones(len(gaps))
        if is_dated(self.dates) and 200 < self.periods < 300:  # trading days
            dates = self.dates.to_numpy().astype("datetime64[D]")
            steps = np.busday_count(dates[:-1], dates[1:])
        one_sided = _MOSTLY * losses.sum() <= gains[steps <= _PAUSE * np.median(steps)].sum() > 0
        taken = large | (gains & one_sided)
        self.factors[taken] = np.exp(gaps[taken])
        flawed = ~taken & (abs(gaps) > _NOTABLE)
        used = "as after a dividend or a split, so that column was used there, which gives the total return"
        unused = "as when a row is missing or mistyped; the prices were used"
        for rows, outcome in [(taken, used), (flawed, unused)]:
            if rows.any():
                at = np.where(rows, abs(gaps), 0).argmax()
                change = f"{np.expm1(moves[at]):+.1%} for {np.expm1(moves[at] + gaps[at]):+.1%}"
                example = f"{counted(rows.sum(), 'row')}, such as {change} {when(self.dates[at + 1])}"
                self.say(f"The prices of {{}} differ from what {title} says, {outcome}.", example, warn=True)
        if not gaps.any():
            self.say(f"The returns of {{}} agree with the column {title}.")


def _resolution(values: np.ndarray) -> float:
    """Return the step to which nine numbers in ten were rounded."""
    known = values[np.isfinite(values)][:1000]
    for digits in range(7):
        if share(np.isclose(known, known.round(digits), rtol=_PRECISION, atol=0)) > 0.9:
            return 10.0**-digits
    return 1e-7
