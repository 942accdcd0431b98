"""The rules that find columns which only say again what another one says, or a part of it."""

from tsallis_torch.readers.market import vocabulary as words
from tsallis_torch.readers.market.column import Column, candidates, undecided
from tsallis_torch.readers.market.evidence import FEW, like_inflation, share, shared, spread
from tsallis_torch.readers.market.vocabulary import Field
from tsallis_torch.readers.market_choices import Role

_MOST_COMPARED = 100  # columns, each with every other


def find_workings(columns: list[Column]) -> None:
    """Ignore what a spreadsheet works out from its returns, such as the growth of $100."""
    plain = [column for column in undecided(columns) if column.field is None and not column.owner]
    returns = [column for column in plain[:_MOST_COMPARED] if column.numbers.like_returns]
    sources = {
        level: source
        for level in plain[:_MOST_COMPARED]
        for source in reversed(returns)
        if not level.numbers.like_returns and level.numbers.compounds(source.numbers)
    }
    if not sources:
        return
    first = next(iter(sources))
    why = f"workings, as {first.name} only compounds the returns of {sources[first].name}"
    # After a block of returns and a block of their values, whatever follows is taken for more workings.
    block = plain.index(sources[first]) < plain.index(first) - 1
    for column in plain[plain.index(first) :] if block else sources:
        if not words.names_price_index(column.name):
            column.ignore(why, True)


def find_real_twins(columns: list[Column]) -> None:
    """Ignore a series in real terms if the table has it in nominal terms too."""
    columns = columns[:_MOST_COMPARED]
    reals = [column for column in undecided(columns) if words.is_real(column.heading)]
    nominals = [c for c in candidates(columns) if c not in reals and not words.RATIO.search(c.heading)]
    for real in reals:
        for twin in nominals:
            namesake = words.without_terms(twin.heading) == words.without_terms(real.heading)
            price = real.surely_price and twin.field is None and twin.owner == real.owner
            if (namesake or price) and _take_twin(real, twin, columns, namesake):
                twin.details.append((real, real.numbers.values))
                if price:  # a real price shows which of the other columns is the price
                    twin.field = Field.PRICE
                    twin.asset = twin.asset or twin.heading
                break


def _take_twin(real: Column, twin: Column, columns: list[Column], namesake: bool) -> bool:
    """Ignore `real` and return True if it seems to be `twin` less inflation."""
    own, nominal = shared(real.numbers.moves, twin.numbers.moves)
    close = len(own) > 5 and spread(nominal - own) < 0.55 * spread(own)
    sure = len(own) >= 2 * FEW and (close or namesake) and like_inflation(nominal - own)
    for index in [column for column in columns if words.names_price_index(*column.cells)]:
        own, nominal, rises = shared(real.numbers.moves, twin.numbers.moves, index.numbers.moves)
        if len(own) > 2 and spread(nominal - own - rises) < 0.1 * spread(own):
            sure = True
            index.decide(index.role or Role.INDEX, index.why or f"named so, and deflates {real.heading}")
    # "Gold (real)" says more than "Real assets" does.
    said = namesake and not real.heading.lower().startswith("real")
    if found := sure or said or (close and not namesake):
        real.ignore(f"{twin.heading}, adjusted for inflation", not sure)
    return found


def find_parts(columns: list[Column]) -> None:
    """Ignore the income and the change in price of a series whose total return the table has too."""
    series = candidates(columns[:_MOST_COMPARED])
    parts = [column for column in series if words.PART.search(column.heading)]
    wholes = [column for column in series if column not in parts]
    totals = {words.stem(c.heading): c for c in wholes if words.TOTAL.search(c.heading)}
    for column in undecided(series if parts or totals else []):
        stem = words.stem(column.heading)
        if column in parts:
            namesakes = [whole for whole in wholes if words.stem(whole.heading) == stem]
            _take_part(column, totals.get(stem) or next(iter(namesakes), None), wholes)
        elif totals.get(stem, column) is not column and not words.TOTAL.search(column.heading):
            _take_part(column, totals[stem], [])


def _take_part(part: Column, namesake: Column | None, wholes: list[Column]) -> None:
    numbers = part.numbers
    among_returns = any(whole.numbers.like_returns for whole in wholes)
    # Income is no loss, whereas the returns of a fund called "Fixed Income" often are.
    if words.INCOME.search(part.heading):
        if among_returns and share(numbers.known < 0) < 0.05 and "fund" not in part.heading.lower():
            total = namesake.asset if namesake else "a total return"
            part.ignore(f"a part of {total}: its income", not namesake)
        return
    for whole in [namesake] if namesake else wholes:
        if numbers.follows(whole.numbers):
            part.ignore(f"a part of {whole.asset}: its change in price", not namesake)
            return
    if namesake and numbers.like_returns:
        part.ignore(f"named like a part of {namesake.asset}", True)
