"""The rules that find columns which only say again what another one says, or a part of it."""

from itertools import permutations, product

import numpy as np

from tsallis_torch.readers.market import vocabulary as words
from tsallis_torch.readers.market.evidence import FEW, like_inflation, median, share, shared, spread
from tsallis_torch.readers.market.reading import DataColumn, candidates, undecided
from tsallis_torch.readers.market_choices import Role

_MOST_COMPARED = 100  # columns, each with every other
_FEWEST_ROWS, _NEAR = 6, 3  # to compare by, and the columns between a part and its whole
_CLOSE, _EXACT = 0.55, 0.1  # the shares of their moves by which twins differ, with and without inflation
_LOSSES, _CORRELATED = 0.05, 0.9  # the share of the rows in which income may be negative, and a correlation


def find_workings(columns: list[DataColumn]) -> None:
    """Ignore what a spreadsheet works out from its returns, such as the growth of $100."""
    plain = [column for column in undecided(columns) if column.field is None and not column.owner]
    returns = [column for column in plain[:_MOST_COMPARED] if column.numbers.like_returns]
    levels = [column for column in plain[:_MOST_COMPARED] if not column.numbers.like_returns]
    pairs = product(levels, reversed(returns))
    sources = {level: source for level, source in pairs if level.numbers.compounds(source.numbers)}
    if not sources:
        return
    first = next(iter(sources))
    why = f"workings, as {first.name} only compounds the returns of {sources[first].name}"
    # After a block of returns and a block of their values, whatever follows is taken for more workings.
    block = plain.index(sources[first]) < plain.index(first) - 1
    for column in plain[plain.index(first) :] if block else sources:
        if not words.names_price_index(column.name):
            column.ignore(why, doubtful=True)


def find_real_twins(columns: list[DataColumn]) -> None:
    """Ignore a series in real terms if the table has it in nominal terms too."""
    columns = columns[:_MOST_COMPARED]
    reals = [column for column in undecided(columns) if words.is_real(column.heading)]
    nominals = [c for c in candidates(columns) if c not in reals and not words.RATIO.search(c.heading)]
    for real in reals:
        for twin in nominals:
            namesake = words.without_terms(twin.heading) == words.without_terms(real.heading)
            price = real.surely_price and twin.field is None and twin.owner == real.owner
            if (namesake or price) and _take_twin(real, twin, columns, namesake):
                twin.details.append(real)
                if price:  # a real price shows which of the other columns is the price
                    twin.field = words.Field.PRICE
                    twin.asset = twin.asset or twin.heading
                break


def _take_twin(real: DataColumn, twin: DataColumn, columns: list[DataColumn], namesake: bool) -> bool:
    """Ignore `real` and return True if it seems to be `twin` less inflation."""
    own, nominal = shared(real.numbers.moves, twin.numbers.moves)
    close = len(own) >= _FEWEST_ROWS and spread(nominal - own) < _CLOSE * spread(own)
    rising = close and share(nominal < own) < 0.5 - 2 / len(own) ** 0.5
    sure = len(own) >= 2 * FEW and (close or namesake) and (rising or like_inflation(nominal - own))
    for index in [column for column in columns if words.names_price_index(*column.cells)]:
        own, nominal, rises = shared(real.numbers.moves, twin.numbers.moves, index.numbers.moves)
        if len(own) > 2 and spread(nominal - own - rises) < _EXACT * spread(own):
            sure = True
            index.decide(index.role or Role.INDEX, index.why or f"named so, and deflates {real.heading}")
    # "Gold (real)" says more than "Real assets" does.
    said = namesake and ("nominal" in twin.heading.lower() or not real.heading.lower().startswith("real"))
    if found := sure or said or (close and not namesake):
        real.ignore(f"{twin.heading}, adjusted for inflation", doubtful=not sure)
    return found


def find_parts(columns: list[DataColumn]) -> None:
    """Ignore the income and the change in price of a series whose total return the table has too."""
    series = candidates(columns[:_MOST_COMPARED])
    parts = [column for column in series if words.PART.search(column.heading)]
    wholes = [column for column in series if column not in parts]
    totals = [column for column in wholes if words.TOTAL.search(column.heading)]
    reinvested = [column for column in wholes if words.says_reinvested(column.heading)]
    stems = {words.stem(whole.heading): whole for whole in (wholes if parts else []) + totals}
    for column in undecided(series if stems or reinvested else []):
        namesake = stems.get(words.stem(column.heading))
        if column in parts:
            _take_part(column, namesake, wholes)
        elif column not in totals + reinvested:
            _take_part(column, namesake if namesake in totals else None, reinvested)
    _find_sums(candidates(series))


def _is_income(column: DataColumn) -> bool:
    """Income is no loss, whereas the returns of a fund called "Income" often are."""
    return len(column.numbers.known) > 0 and share(column.numbers.known < 0) < _LOSSES


def _take_part(part: DataColumn, namesake: DataColumn | None, wholes: list[DataColumn]) -> None:
    if words.INCOME.search(part.heading):
        if _is_income(part) and any(whole.numbers.like_returns for whole in wholes):
            total = namesake.asset if namesake else "a total return"
            part.ignore(f"a part of {total}: its income", doubtful=not namesake)
        return
    for whole in [namesake] if namesake else wholes:
        moves = shared(part.numbers.moves, whole.numbers.moves)
        # Rows too few to show that the total is always ahead must at least rise and fall together.
        alike = namesake and 2 < moves.shape[1] < FEW and np.corrcoef(moves)[0, 1] > _CORRELATED
        if alike or part.numbers.follows(whole.numbers):
            part.ignore(f"a part of {whole.asset}: its change in price", doubtful=not namesake)
            return


def _find_sums(series: list[DataColumn]) -> None:
    """Find, in any language, a return that is the sum of two columns near it, of which one is income."""
    returns = {column for column in series if column.numbers.like_returns and not _is_income(column)}
    for at, income in enumerate(series if returns else []):
        if income in returns or income.role or words.CASH_FUND.search(income.heading):
            continue
        near = [column for column in series[max(at - _NEAR, 0) : at + _NEAR + 1] if column in returns]
        for whole, rest in permutations(near, 2):
            total, change, paid = shared(whole.numbers.values, rest.numbers.values, income.numbers.values)
            adds_up = len(paid) >= _FEWEST_ROWS and median(abs(total - change - paid)) < _EXACT * median(paid)
            if adds_up and not rest.role:
                for part in (income, rest):
                    part.ignore(f"a part of {whole.asset}, which is their sum", doubtful=True)
