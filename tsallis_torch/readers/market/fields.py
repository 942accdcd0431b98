"""The rules that tell the fields of one asset, such as its close and its dividend, from separate assets."""

from collections import Counter, defaultdict
from itertools import permutations

import numpy as np

from tsallis_torch._common.messages import listing, option
from tsallis_torch.readers.market import vocabulary as words
from tsallis_torch.readers.market.evidence import FEW, close_of_bars, median, share, shared, size
from tsallis_torch.readers.market.reading import DataColumn, candidates, undecided, with_role
from tsallis_torch.readers.market.vocabulary import NO_ASSET_WORDS, Field, fold
from tsallis_torch.readers.market_choices import DETAILS, Role

_MOST_FUND_FIELDS, _MOST_UNNAMED = 6, 15  # columns, among which fields are sought by their numbers alone
_MOST_WITH_BARS, _MOST_WITH_PRICE = 30, 200  # columns that may be one asset's, given bars or a sure price
_SPARSE, _NEGATIVE = 0.4, 0.1  # shares of the rows in which a dividend may be paid, or be below 0
_SMALL_DIVIDEND, _USUAL_DIVIDEND, _LARGEST_DIVIDEND = 0.02, 0.06, 0.15  # of the price
_LOWEST_PRICE, _HIGHEST_YIELD = 0.3, 8  # usual values


def gather_fields(columns: list[DataColumn], default_name: str, values: list[DataColumn], long: bool) -> None:
    """Leave one column of each asset, and make the others its details.

    `values` are the columns that the user chose to read. In a `long` table, no column is a second asset.
    """
    groups = defaultdict(list)
    for column in candidates(columns):
        if column.owner or column.role or column in values or not words.names_own_series(column.heading):
            groups[column.owner].append(column)
    # A field that several tickers have needs no other proof.
    uses = Counter(column.quantity for column in columns if column.owner)
    repeated = {column for column in columns if long or (column.owner and uses[column.quantity] > 1)}
    for owner, group in groups.items():
        if chosen := next((column for column in group if column in values), None):
            chosen.asset = chosen.asset or owner or default_name
            for column in undecided(other for other in group if other is not chosen):
                _attach(column, chosen)
        elif values and owner:
            for column in undecided(group):
                column.ignore("not the field that was asked for")
        else:
            _gather(group, owner or default_name, repeated)
    for column in with_role(columns, *DETAILS):
        if column.asked:
            _attach_as_given(column, columns)


def _attach_as_given(column: DataColumn, columns: list[DataColumn]) -> None:
    """Give a detail that the user named to the asset of its ticker, or else to the nearest on its left."""
    assets = [other for other in candidates(columns) if not words.names_own_series(other.heading)]
    assets = [other for other in assets if other.owner == column.owner] or assets
    left = [other for other in assets if other.position < column.position]
    if assets:
        main = left[-1] if left else assets[0]
        main.details.insert(0, column)
        column.why = f"as given, of {main.heading}"


def _gather(group: list[DataColumn], name: str, repeated: set[DataColumn]) -> None:
    """Decide on one ticker's columns, or on all that have no ticker. `name` is for their one asset."""
    if not group[0].owner and len(group) <= _MOST_UNNAMED:
        _find_reinvested(group)
        _find_bars([] if _best(group) else undecided(group))
    named = _best(group)
    if not (main := named or _lone_price(group)):
        return _keep_apart(group)
    trusted = named in repeated and fold(main.quantity) not in words.AMBIGUOUS_WORDS
    others = [column for column in undecided(group) if column is not main]
    fitting = [column for column in others if (trusted and column in repeated) or _fits(column, main, group)]
    strays = [column for column in others if column not in fitting]
    proofs = len(fitting) + len(main.details)  # that the table is one asset's
    for column in fitting:
        _attach(column, main, doubtful=not trusted and _may_fit_by_chance(column, main, proofs))
    if named and (proofs or trusted or not _contradict(strays, main)):
        why = f"taken for a detail of {main.heading}, by the names alone"
        for column in strays:
            column.ignore(why, doubtful=_could_be_held(column, main, proofs))
        main.asset = main.asset or name
        return
    for column in strays:
        if (main.surely_price and named) or (column.field is not None and not words.like_ticker(column.name)):
            column.decide(None, f"could be a detail of {main.heading}, but moves on its own", doubtful=True)
    _keep_apart(group)
    if fitting or not others:
        main.asset = main.asset or main.owner


def _find_reinvested(columns: list[DataColumn]) -> None:
    """Find the column that is a price with its dividends reinvested, in whatever language."""
    main = _best(columns)
    # Without a known name, only a column of payouts shows that these are not two classes of a fund's shares.
    paying = len(columns) <= _MOST_FUND_FIELDS and any(share(c.numbers.values > 0) < _SPARSE for c in columns)
    if (main and main.field == Field.ADJUSTED) or not (main or paying):
        return
    for price, column in permutations([c for c in columns if not c.numbers.like_returns], 2):
        if column.role or main not in (None, price):
            continue
        named = words.says_reinvested(column.heading) and column.numbers.follows(price.numbers)
        if named or (column.field is None and not column.detail and column.numbers.reinvests(price.numbers)):
            column.field = Field.ADJUSTED
            price.field = price.field or Field.PRICE
            return


def _find_bars(columns: list[DataColumn]) -> None:
    """Find an open, a high, a low and a close whose names are in no known language."""
    for start in range(len(columns) - 3):
        four = columns[start : start + 4]
        if (at := close_of_bars([column.numbers for column in four])) is not None:
            for column in four:
                column.field = Field.BAR
            four[at].field = Field.CLOSE
            names = listing(column.name for column in four)
            four[at].decide(None, f"{names} behave as an open, a high, a low and a close", doubtful=True)
            return


def _rank(column: DataColumn) -> tuple[bool, bool, float]:
    # RET counts dividends and splits, and the PRC beside it does not.
    usefulness = 0.5 if fold(column.quantity) == "ret" else column.field or 0
    return not (column.fault or len(column.numbers.known)), bool(words.is_real(column.title)), usefulness


def _best(group: list[DataColumn]) -> DataColumn | None:
    """Return the column whose name says most about the return, if the names are of one asset's fields."""
    known = [column for column in group if column.field is not None]
    best = min((c for c in known if (c.field or 0) <= Field.RETURN), key=_rank, default=None)
    if best is None or best.owner:
        return best if all(column.quantity for column in group) else None
    bars = sum(column.field == Field.BAR for column in known)
    twins = [c for c in known if fold(c.quantity) == fold(best.quantity) and _rank(c) == _rank(best)]
    if not all(np.array_equal(twin.numbers.values, best.numbers.values, equal_nan=True) for twin in twins):
        if bars > 1:
            remedy = f"head each with its asset, or set {option('value_column', 'NAME')}"
            best.fault = f"several columns are called {best.name}; {remedy}."
        elif not any(words.says_reinvested(twin.heading) for twin in twins):
            return None  # Price 1, Price 2
    # LOW, OPEN and NAV are tickers too, so they prove nothing among many other names.
    mostly = 2 * len(known) > len(group) or (bars >= 3 and len(group) < _MOST_WITH_BARS)
    return best if mostly or (len(group) < _MOST_WITH_PRICE and any(c.surely_price for c in known)) else None


def _lone_price(group: list[DataColumn]) -> DataColumn | None:
    """Return the only column that is not named like a detail, as in the header "Date, SP500, Dividend"."""
    plain = [column for column in group if column.detail in (None, Role.TRADED)]
    plain = [c for c in plain if fold(c.quantity) not in NO_ASSET_WORDS and not words.names_statistic(c.name)]
    if len(plain) != 1 or (plain[0].field or 0) > Field.RETURN:
        return None
    priced = not plain[0].numbers.like_returns and size(plain[0].numbers.known) > _LOWEST_PRICE
    return plain[0] if plain[0].owner or priced else None


def _fits(column: DataColumn, main: DataColumn, group: list[DataColumn]) -> bool:
    """Return whether a column is named like a detail of `main`, and its numbers agree."""
    numbers = column.numbers
    if column.field is None and not column.detail:
        return False
    if column.detail == Role.DIVIDEND:
        return _pays(column, main)
    change = numbers.like_returns and column.detail and not main.numbers.like_returns  # It is checked later.
    if change or not numbers.like_asset or numbers.hovers(main.numbers) or numbers.follows(main.numbers):
        return True
    # A high stays near the traded price, from which the adjusted one drifts away.
    traded = [other.numbers for other in group if other.detail == Role.TRADED and other not in (column, main)]
    return any(numbers.hovers(price) and price.follows(main.numbers) for price in traded[:2])


def _may_fit_by_chance(column: DataColumn, main: DataColumn, proofs: int) -> bool:
    """Return whether a detail could be a fund all the same, being one of `proofs` details."""
    numbers = column.numbers
    if column.detail == Role.DIVIDEND:
        short = numbers.like_asset and len(numbers.known) <= FEW
        return numbers.walks or (short and _ratio(column, main) > _SMALL_DIVIDEND)
    # Over a few rows, two funds that start at one price may stay together.
    short = len(numbers.known) < 4 * FEW
    return proofs == 1 and short and numbers.walks and not numbers.follows(main.numbers)


def _ratio(column: DataColumn, main: DataColumn) -> float:
    """Return the usual size of a column beside a price, or 0 if it is mostly absent."""
    paid, prices = shared(np.nan_to_num(column.numbers.values), main.numbers.values)
    rows = np.flatnonzero(paid > 0)
    dense = len(rows) > 2 and len(rows) > 0.5 * (rows[-1] - rows[0])
    return median(paid[rows] / prices[rows]) if dense and not main.numbers.like_returns else 0


def _pays(column: DataColumn, main: DataColumn) -> bool:
    """Return whether a column could be dividends: mostly absent, or small and unlike a fund's price."""
    numbers = column.numbers
    ratio = _ratio(column, main)
    if share(numbers.known < 0) > _NEGATIVE or ratio > _LARGEST_DIVIDEND:
        return False
    if not numbers.like_asset or (ratio * numbers.periods < _LARGEST_DIVIDEND and ratio < _USUAL_DIVIDEND):
        return True
    # One so large is a yearly figure, which on every month's row is smooth.
    if main.surely_price:
        return not numbers.walks or numbers.periods <= 4 or numbers.follows(main.numbers)
    credible = len(numbers.known) > FEW or ratio < _USUAL_DIVIDEND
    return column.field is not None and not numbers.walks and credible


def _contradict(strays: list[DataColumn], main: DataColumn) -> bool:
    """Return whether some columns behave as separate assets, which outweighs what the names propose."""
    strays = [column for column in strays if fold(column.quantity) not in NO_ASSET_WORDS]
    if not main.surely_price:
        return any(column.numbers.like_asset for column in strays)
    if sum(column.field in (Field.BAR, Field.CLOSE) for column in strays) > (main.field != Field.ADJUSTED):
        return False  # as in a whole download, with an open and a high
    alike = [column for column in strays if column.numbers.like_returns == main.numbers.like_returns]
    return 2 * sum(_is_fund(column, main) for column in alike) >= len(strays) > 0


def _is_fund(stray: DataColumn, main: DataColumn) -> bool:
    pair = words.split_field(stray.name)
    if pair and not stray.owner and words.field_of(pair[1]) in (Field.CLOSE, Field.BAR):
        return False  # A chart heads what it lays over its own prices like "SPX: Close".
    if words.CASH_FUND.search(stray.heading):
        return stray.numbers.like_asset or stray.numbers.like_returns
    return stray.numbers.walks and _could_be_held(stray, main, 2)


def _could_be_held(stray: DataColumn, main: DataColumn, proofs: int) -> bool:
    """Return whether a column could be an asset, though `proofs` others show the table to be one asset's."""
    if proofs < 2:
        return stray.numbers.walks or not _is_statistic(stray)
    short = stray.field is None and stray.numbers.like_asset and len(stray.numbers.steps) < FEW
    return (short or stray.numbers.walks) and not (_is_statistic(stray) or stray.numbers.hovers(main.numbers))


def _is_statistic(column: DataColumn) -> bool:
    heading = column.heading
    if words.names_yield(heading):
        return bool(words.names_statistic(heading)) or median(column.numbers.known) < _HIGHEST_YIELD
    return bool(words.names_statistic(heading) or words.is_real(heading) or words.RATIO.search(heading))


def _keep_apart(group: list[DataColumn]) -> None:
    """Leave each column to be a series of its own, unless it is a volume or the like."""
    bars = [column for column in undecided(group) if column.field == Field.BAR]
    if len(bars) >= 3 and (len(bars) == len(group) or bars[0].numbers.hovers(bars[1].numbers)):
        fault = f"none of {listing(column.name for column in bars)} is a closing price or a return"
        bars[0].fault = f"{fault}; set {option('value_column', 'NAME')}."
    for column in candidates(group):
        if column.role is None and fold(column.quantity) in NO_ASSET_WORDS:
            numbers = column.numbers
            column.ignore("named like no asset", doubtful=numbers.like_asset and not numbers.like_returns)
        column.field = None


def _attach(column: DataColumn, main: DataColumn, doubtful: bool = False) -> None:
    """Make a column a detail of `main`, if it can add to the return or gives the price as traded."""
    role = column.detail
    doubt = ", but moves like a price" if doubtful else ""
    if role == Role.TRADED or (role and not main.numbers.like_returns):
        column.decide(role, f"named so, and fits {main.heading}{doubt}", doubtful=doubtful)
        main.details.append(column)
    else:
        column.ignore(f"a detail of {main.heading}{doubt}", doubtful=doubtful)
