"""The one step that gives each column a role and a reason. Names propose, and numbers confirm.

The rules run in a fixed order, and each sees only the columns that the earlier ones left undecided.
"""

from collections import defaultdict

import numpy as np

from tsallis_torch._common.messages import listing
from tsallis_torch.readers.market import vocabulary as words
from tsallis_torch.readers.market.derived import find_parts, find_real_twins, find_workings
from tsallis_torch.readers.market.evidence import like_inflation, median, persistence, roughness, share, size
from tsallis_torch.readers.market.fields import gather_fields
from tsallis_torch.readers.market.options import Options, among, check_asset_count, check_known, role_option
from tsallis_torch.readers.market.reading import DataColumn, Reading, candidates, undecided, with_role
from tsallis_torch.readers.market_choices import DETAILS, Role

_HIGHEST_RATE, _HIGHEST_INFLATION = 25, 15  # medians, in percent
_HIGHEST_YIELD, _HIGHEST_RF = 10, 8  # percent. Above these, a column that moves like a price may be one.
_LARGE_PRICE = 50
_FEWEST_ROWS = 6  # to judge a column by
_FLIPS, _FALLS, _NEGATIVE = 0.25, 0.3, 0.1  # shares of the rows that are too many for a rate or an index
_MOVING, _UNCHANGED = 0.8, 0.08  # shares of the rows, in a price and in a rounded rate
_CALM, _SHARES, _WILD_FUND, _WILD_PRICE = 0.02, 0.12, 0.35, 0.45  # yearly volatilities
_PERCENT_SIZE = 0.15  # Rates of inflation that are usually larger are in percent.
_PERSISTENT, _SMOOTH = 0.8, 0.3  # a yield's autocorrelation, and its relative change from row to row


def assign_roles(columns: list[DataColumn], default_name: str, options: Options, long: bool = False) -> None:
    """Decide on every column of a table. `default_name` is for an asset that it does not name."""
    values = _obey_headings(columns, options)
    for column in undecided(columns):
        if column.counts and column not in values:
            priced = column.numbers.walks and size(column.numbers.known) > _LARGE_PRICE
            column.ignore("counts the rows or the days", doubtful=priced)
    if options.assets is None and not values:
        find_workings(columns)
    find_real_twins([column for column in columns if column not in values])
    gather_fields(columns, default_name, values, long)
    assign_series(columns, options)


def assign_series(columns: list[DataColumn], options: Options) -> None:
    """Decide on the columns that are left, each of which is a series with a name of its own."""
    for column in with_role(columns, None, Role.ASSET, Role.CASH):
        column.asset = column.asset or column.name
    for column in candidates(columns):
        if column.asset.casefold() in options.wishes:
            _obey(column, column.asset.casefold(), options)
    _find_cash(columns, options)
    # If a rule would exclude every remaining column, undo it.
    for rule in (_find_price_indexes, find_parts, _find_exchange_rates, _find_yields):
        before = undecided(columns)
        rule(columns)
        if options.alone and not candidates(columns):
            for column in before:
                column.decide(None, "")
    for column in candidates(columns):
        if options.assets is not None and not column.asked:
            column.ignore("not among the assets that were asked for")
        elif not column.fault and not len(column.numbers.known):
            column.ignore("has no values", doubtful=True)
        else:
            column.role = Role.ASSET
    _tell_apart(with_role(columns, Role.ASSET), options)


def _obey_headings(columns: list[DataColumn], options: Options) -> list[DataColumn]:
    """Give the roles that the options ask for, and return the columns that `value_column` names."""
    found = _by_name(columns)
    tickers = {column.owner.casefold() for column in columns}
    for name in options.wishes:
        for column in [] if name in tickers else found.get(name, []):
            # With several files, a number among the assets is a ticker.
            if options.alone or name != str(column.position + 1) or name in options.roles:
                _obey(column, name, options)
    if (value := options.value_column) is not None and value.casefold() not in found:
        check_known("value_column", [value], dict.fromkeys(column.title for column in columns))
    return [] if value is None else found.get(value.casefold(), [])


def _by_name(columns: list[DataColumn]) -> dict[str, list[DataColumn]]:
    """Return the columns that each name means: as a whole heading, or else a part of one, or a position."""
    wholes: dict[str, list[DataColumn]] = defaultdict(list)
    parts: dict[str, list[DataColumn]] = defaultdict(list)
    for column in columns:
        whole = {name.casefold() for name in (column.name, column.heading, " ".join(column.cells))}
        for name in whole | (column.aliases - {str(column.position + 1)}):
            (wholes if name in whole else parts)[name].append(column)
    return {str(column.position + 1): [column] for column in columns} | parts | wholes


def _obey(column: DataColumn, name: str, options: Options) -> None:
    role = options.wishes[name]
    column.asked.add(name)
    if role == Role.ASSET and not among(name, options.roles):
        if column.role or (words.names_rate(name) and not column.numbers.accrues):
            return  # The cash rate may be listed with the assets.
        if not column.owner and not column.asset:
            column.asset = next((cell for cell in column.cells if cell.casefold() == name), column.heading)
    column.decide(role, "as given")


def _find_cash(columns: list[DataColumn], options: Options) -> None:
    if options.risk_free_column is not None:
        return
    filled = [column for column in undecided(columns) if column.fault or len(column.numbers.known)]
    named = [column for column in filled if words.may_name_rate(column.asset)]
    taken = Role.CASH in options.wishes.values()
    # Nominal comes before real, and a return before a yield.
    named.sort(key=lambda c: (bool(words.is_real(c.heading)), bool(words.names_yield(c.heading))))
    for column in named:
        if why := _unlike_cash(column):
            column.decide(None, f"named like a cash rate, but {why}", doubtful=words.names_rate(column.asset))
        elif taken:
            column.ignore("a second cash rate", doubtful=not words.names_yield(column.heading))
        elif _may_be_fund(column):
            role = Role.CASH if words.names_rate(column.asset) else None
            column.decide(role, "named like a cash rate, but moves like a price", doubtful=True)
        else:
            column.decide(Role.CASH, "named so, and hardly ever loses")
        taken |= column.role == Role.CASH
    for column in [] if taken else undecided(columns):
        if words.PLAIN_RATE.fullmatch(column.asset) and column.numbers.is_listed_on_change:
            return column.decide(Role.CASH, "a rate that is listed when it changes", doubtful=True)


def _unlike_cash(column: DataColumn) -> str:
    """Return why the numbers are no cash rate, if they are not. RF is also a bank's ticker."""
    known = column.numbers.known
    if column.numbers.accrues:
        return ""
    if median(known) > _HIGHEST_RATE:
        return "too large for one"
    if words.is_real(column.heading):  # After inflation, cash often loses.
        return "moves like a price" if column.numbers.walks and not column.numbers.like_returns else ""
    if len(known) < _FEWEST_ROWS or words.QUOTED_RATE.fullmatch(column.asset):
        return ""
    if share(known[1:] * known[:-1] < 0) > _FLIPS:
        return "often loses"
    traded = column.asset == "RF" and known.max() > _HIGHEST_RF and _like_price(column, lowest=2)
    return "moves like a price" if traded else ""


def _may_be_fund(column: DataColumn) -> bool:
    """A rate that wanders as gently as a price is either low, or quoted to a few digits."""
    numbers = column.numbers
    if numbers.like_returns or not numbers.walks:
        return False
    quoted = np.allclose(numbers.known, numbers.known.round(3), rtol=0, atol=2e-6)
    return _like_price(column, lowest=4 if quoted or numbers.volatility > _WILD_FUND else 0.5)


def _like_price(column: DataColumn, lowest: float) -> bool:
    """Rates are often low, and often unchanged."""
    known = column.numbers.known
    return known.min() > lowest and share(np.diff(known) != 0) > _MOVING and not column.numbers.accrues


def _find_price_indexes(columns: list[DataColumn]) -> None:
    for column in undecided(columns):
        if not words.names_price_index(column.asset, *column.cells):
            continue
        numbers = column.numbers
        daily = numbers.periods > 26  # or weekly
        rates = not numbers.like_returns and median(numbers.known) < _HIGHEST_INFLATION
        level = not numbers.like_returns and median(numbers.known) > _HIGHEST_INFLATION
        # Inflation in percent wanders as a price does, but far more widely or in coarse steps.
        jolts = numbers.volatility > _WILD_PRICE or (not daily and share(numbers.steps == 0) > _UNCHANGED)
        steady = len(numbers.steps) + 1 < _FEWEST_ROWS or not numbers.like_asset or (rates and jolts)
        in_percent = numbers.like_returns and size(numbers.known) > _PERCENT_SIZE
        calm = numbers.volatility < _CALM * (100 if in_percent else 1)
        # CPI is a ticker. Long ago consumer prices swung widely, but never daily or as much as shares.
        volatile = daily or numbers.volatility > _SHARES / numbers.periods**0.4
        if steady or (not daily and (calm or like_inflation(numbers.steps))):
            column.decide(Role.INDEX, "named so, and behaves so")
        elif volatile and share(numbers.steps < 0) > _FALLS and (level or words.like_ticker(column.asset)):
            column.decide(None, "named like a price index, but moves like an asset", doubtful=True)
        else:
            column.decide(Role.INDEX, "named so, but moves like an asset", doubtful=True)


def _find_yields(columns: list[DataColumn]) -> None:
    """Ignore yields. They stay near their last value as prices do, and are small."""
    named = [column for column in undecided(columns) if words.names_yield(column.asset)]
    others = [column.numbers for column in candidates(columns)[:100] if named and column not in named]
    among_returns = any(numbers.like_returns for numbers in others)
    usual = median(np.array([size(numbers.known) for numbers in others]))
    for column in named:
        known = column.numbers.known
        smooth = roughness(known) < _SMOOTH and share(known < 0) < _NEGATIVE
        if not ((smooth or persistence(known) > _PERSISTENT) and median(known) <= _HIGHEST_RATE):
            continue
        low = known.max() < _HIGHEST_YIELD and not usual < 4 * size(known)
        if among_returns or column.numbers.percent:
            column.ignore("a yield, which is no return")
        elif low or words.names_statistic(column.asset):
            column.ignore("named like a yield, which is no price", doubtful=True)
        else:
            column.decide(None, "named like a yield, but may be a price", doubtful=True)


def _find_exchange_rates(columns: list[DataColumn]) -> None:
    for column in undecided(columns):
        if words.names_exchange_rate(column.asset):
            column.ignore("named like an exchange rate; nothing was converted by it", doubtful=True)


def _tell_apart(assets: list[DataColumn], options: Options) -> None:
    """Settle the assets that share a name."""
    first: dict[str, DataColumn] = {}
    for column in assets:
        earlier = first.setdefault(column.asset, column)
        number = column.position + 1
        if earlier is column:
            continue
        if str(number) in column.asked:
            column.asset = f"{column.asset} (column {number})"
        elif np.array_equal(column.numbers.values, earlier.numbers.values, equal_nan=True):
            column.ignore(f"repeats column {earlier.position + 1}")
        elif column.asked:
            column.ignore(f"has the heading of column {earlier.position + 1}, which was read", doubtful=True)
        else:
            choices = f"{role_option(number, Role.ASSET)} or {role_option(number, Role.IGNORED)}"
            remedy = f"rename or remove one, or set {choices}"
            column.fault = f"more than one column is called {column.asset}; {remedy}."


def report_roles(reading: Reading) -> None:
    """Raise ValueError if a column that is needed has a fault. Warn of each doubt, and note the rest."""
    columns, options = reading.columns, reading.options
    assets = with_role(columns, Role.ASSET)
    used = {detail.position for column in assets for detail in column.details}
    doubts = defaultdict(list)
    for column in columns:
        if column.role in DETAILS and column.position not in used:
            column.ignore("a detail of no asset that is read", doubtful=bool(column.asked))
        if column.fault and options.insists_on(column.role, column.asked):
            raise ValueError(column.fault)
        if column.fault and column.role not in (Role.IGNORED, Role.TRADED, Role.CHANGE):
            reading.warn(f"{column.name} was not used: {column.fault}")
            column.ignore("cannot be read")
        unwanted = column.role == Role.IGNORED and options.assets is not None and not column.asked
        if column.doubtful and not unwanted:
            doubts[column.role, column.why].append(column.heading)
    for (role, why), names in doubts.items():
        listed = listing(names, 10)
        done = f"Left out {listed}" if role == Role.IGNORED else f"Gave {listed} the role {role}"
        other = Role.IGNORED if role == Role.ASSET else Role.ASSET
        remedy = role_option("NAME" if len(names) > 1 else names[0], other)
        reading.warn(f"{done} ({why}); if that is wrong, set {remedy}.")
    if fields := dict.fromkeys(c.title for c in assets if c.field is not None and c.cells):
        reading.note(f"The values come from the column {listing(fields)}.")
    if indexes := [column.heading for column in with_role(columns, Role.INDEX)]:
        reading.note(f"{listing(indexes)} measures inflation, and is no asset.")
    if ignored := dict.fromkeys(c.title for c in columns if c.role == Role.IGNORED and not c.doubtful):
        reading.note(f"Did not use {listing(ignored)}.")


def check_names(columns: list[DataColumn], options: Options) -> None:
    """Raise ValueError if an option names something that no file holds, or if no asset is left."""
    asked = {name for column in columns for name in column.asked}
    known = dict.fromkeys(column.asset or column.heading for column in columns)
    given = {"assets": options.assets or (), "exclude": options.exclude, "risk_free_column": options.cash}
    for keyword, names in given.items():
        check_known(keyword, [name for name in names if name.casefold() not in asked], known)
    for name, role in options.roles.items():
        if name.casefold() not in asked:
            headings = listing(dict.fromkeys(column.heading for column in columns), 20)
            raise ValueError(
                f"{role_option(name, role)} names no column of numbers; give one of {headings}, or its "
                "position, counting all the columns from 1."
            )
    assets = {column.asset for column in with_role(columns, Role.ASSET)}
    check_asset_count(len(assets))
    if not assets and with_role(columns, Role.CASH):
        raise ValueError("there is only a risk-free rate; add a file of prices or returns.")
    if not assets:
        raise ValueError(f"there is no asset with values; name one with {role_option('NAME', Role.ASSET)}.")
