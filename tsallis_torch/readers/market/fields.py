"""Decide which columns of numbers are assets, and which are the fields of one, such as its close."""

import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np

from tsallis_torch._common.messages import listing, option
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.market.options import Options, among, check_known
from tsallis_torch.readers.market.vocabulary import (
    DATE_WORDS,
    NO_ASSET_WORDS,
    Detail,
    Field,
    detail_of,
    field_of,
    fold,
    is_price_name,
    is_real,
    names_price_index,
    split_field,
    without_terms,
)
from tsallis_torch.readers.tables import Table
from tsallis_torch.readers.tables.cells import to_numbers

_RATIO = re.compile(r"(?i)ratio|cape|\bp/?e|yield")  # these move with the price too


@dataclass(frozen=True)
class NumericColumn:
    """A column of numbers. `asset` is "" if the header names none, and `field` if it names nothing else."""

    column: int
    asset: str
    field: str
    heading: tuple[str, ...] = ()  # its cells in the rows of a header whose names run over several

    @property
    def label(self) -> str:
        return f"{self.asset} {self.field}".strip()

    @property
    def title(self) -> str:
        """The whole of its heading, but for the asset's name beside a field."""
        return " ".join(self.heading) or self.field or self.asset

    @property
    def detail(self) -> Detail | None:
        """What it says about its asset's return, if another column is read for that."""
        if is_real(self.title) or not self.field:
            return None
        if field_of(self.field) in (Field.CLOSE, Field.LAST, Field.PRICE):
            return Detail.CLOSE
        words = [cell for cell in self.heading if len(cell) > 3]  # "Dividend" may stand over its symbol, "D"
        return detail_of(self.field) or (detail_of(words[0]) if len(words) == 1 else None)


def name_values(table: Table, names: dict[int, str], options: Options) -> list[NumericColumn]:
    """Say whether the name of each column of numbers is an asset, a field, or both in one."""
    headings = {at: tuple(row[at] for row in table.header if row[at]) for at in names}
    names, uses = dict(names), Counter(names.values())
    for at, name in names.items():
        whole = " ".join(headings[at])
        if uses[name] > 1 or field_of(whole) is not None or options.asks_for(whole):
            names[at] = whole
        if not names[at] and len(names) > 1:  # a lone column without a name is named after the file
            names[at] = f"column {at + 1}"
    own = {at: name for at, name in names.items() if not options.is_rate(name)}
    chosen = options.value_column is not None and among(
        options.value_column, [*own.values(), *map(" ".join, headings.values())]
    )
    pairs = {} if chosen or any(map(options.asks_for, own.values())) else _split_names(own)
    if chosen or (not pairs and _are_fields(list(own.values()), options)):
        pairs = {at: ("", name) for at, name in own.items()}
    elif not pairs:
        pairs = {
            at: ("", own[at]) for at in _details_of_lone_price(table, own) if not options.asks_for(own[at])
        }
    pairs |= {
        at: ("", name)
        for at, name in own.items()
        if fold(name) in NO_ASSET_WORDS and not options.asks_for(name)
    }
    stacked = len(table.header) > 1
    return [
        NumericColumn(at, *pairs.get(at, (name, "")), headings[at] if stacked else ())
        for at, name in names.items()
    ]


def _split_names(names: dict[int, str]) -> dict[int, tuple[str, str]]:
    """Return the asset and the field of each column, if the names are like AAPL.Close."""
    pairs = {column: pair for column, name in names.items() if (pair := split_field(name))}
    priced = {asset for asset, field in pairs.values() if is_price_name(field)}
    several = sum(asset in priced for asset, _ in pairs.values()) > max(len(priced), len(names) / 2)
    return pairs if several or len(priced) == len(names) else {}


def _are_fields(names: list[str], options: Options) -> bool:
    """Return whether the names are the fields of one ticker, or of each row's ticker, and not assets."""
    if any(map(options.asks_for, names)):
        return False
    known = [(field, fold(name)) for name in names if (field := field_of(name)) is not None]
    bars = sum(field == Field.BAR for field, _ in known)
    if not known or min(known)[0] > Field.RETURN:
        return bars >= 3 and len(known) == len(names)  # with no close to choose, such a table is refused
    if known.count(min(known)) > 1 and not bars:
        return False  # Price 1, Price 2
    # LOW, OPEN and NAV are tickers too, so they prove nothing among many other names.
    mostly = 2 * len(known) > len(names) or (bars >= 3 and len(names) < 30)
    return mostly or (len(names) < 200 and any(map(is_price_name, names)))


def _sampled(table: Table, column: int) -> np.ndarray:
    """Return the sampled numbers of a column, under the decimal mark that reads more of them."""
    readings = [to_numbers(list(table.sample[:, column]), mark)[0] for mark in table.decimal or ".,"]
    return min(readings, key=lambda values: np.isnan(values).sum())


def _details_of_lone_price(table: Table, names: dict[int, str]) -> list[int]:
    """Return the columns that describe the only other one, as in the header "Date, SP500, Dividend"."""
    # DIV and VAR are tickers.
    details = [at for at, name in names.items() if detail_of(name) and not (name.isupper() and len(name) < 5)]
    rest = [
        at
        for at, name in names.items()
        if at not in details and fold(name) not in NO_ASSET_WORDS and not names_price_index(name)
    ]
    if len(rest) != 1 or not details:
        return []
    prices = _sampled(table, rest[0])
    if (prices <= 0).any() or np.isnan(prices).all():
        return []

    def describes(column: int) -> bool:
        """A fund may be called Dividend, but then its price is never absent, tiny, or small and smooth."""
        values = _sampled(table, column)
        both = (values > 0) & (prices > 0) & np.isfinite(values + prices)
        if (values < 0).any() or both.sum() < 2:
            return detail_of(names[column]) != Detail.DIVIDEND or not (values < 0).any()
        if (
            detail_of(names[column]) in (Detail.PREVIOUS, Detail.SPLIT, Detail.FACTOR)
            or both[both.argmax() :].mean() < 0.5
        ):
            return True
        if field_of(names[column]) is None:  # such as "Dividend Aristocrats"
            return False
        share = np.median(values[both] / prices[both])
        own, other = (np.median(abs(np.diff(np.log(series[both])))) for series in (values, prices))
        return bool(share < 0.02 or (share < 0.15 and own < 0.5 * other))

    return list(filter(describes, details))


def choose_values(
    table: Table, values: list[NumericColumn], options: Options, messages: Messages
) -> list[NumericColumn]:
    """Keep one column for each asset that has several."""
    by_asset = defaultdict(list)
    for value in values:
        if value.field:
            by_asset[value.asset].append(value)
    kept = _without_real_twins([value for value in values if not value.field], options, messages)
    if (wanted := options.value_column) is not None:
        names = [name for value in values for name in (value.field or value.asset, value.title)]
        check_known("value_column", [wanted], dict.fromkeys(names))
    for asset, candidates in by_asset.items():
        if wanted is not None:
            kept += [value for value in candidates if among(wanted, [value.field, value.title])][:1]
        elif best := _best(table, candidates, not asset or options.keeps(asset)):
            kept.append(best)
    if not kept:
        raise ValueError(
            f"none of {listing(dict.fromkeys(value.field for value in values))} is a closing price or a "
            f"return; set {option('value_column', 'NAME')}."
        )
    used = dict.fromkeys(value.title for value in kept if value.field)
    columns = {value.column for value in kept}
    unread = [value for value in values if value.field and value.column not in columns]
    spare = listing(dict.fromkeys(value.title for value in unread if value.title not in used))
    if used:
        messages.note(f"The values come from the column {listing(used)}{spare and f', not {spare}'}.")
    elif spare:
        messages.note(f"The column {spare} is no asset.")
    priced = all(field_of(value.field) in (Field.CLOSE, Field.LAST, Field.PRICE) for value in kept)
    yields = dict.fromkeys(value.title for value in unread if re.search("div.*yield", fold(value.title)))
    if (
        priced
        and yields
        and not any(value.detail in (Detail.DIVIDEND, Detail.TOTAL_RETURN) for value in unread)
    ):
        messages.warn(
            f"{listing(yields)} is no amount paid on a date, so the returns leave those dividends out."
        )
    if real := [value.title for value in kept if is_real(value.title) and is_price_name(value.field)]:
        messages.warn(
            f"{listing(real)} is adjusted for inflation, so its returns are too, unlike a nominal risk-free "
            "rate."
        )
    return sorted(kept, key=lambda value: value.column)


def _best(table: Table, candidates: list[NumericColumn], needed: bool) -> NumericColumn | None:
    """Return the one of an asset's columns that says most about its return."""

    def rank(value: NumericColumn) -> tuple[bool, bool, float]:
        field = field_of(value.field)
        # CRSP's RET counts dividends and splits, and the PRC beside it does not.
        usefulness = 0.5 if fold(value.field) == "ret" else Field.OTHER if field is None else field
        return usefulness > Field.RETURN or not table.examples(value.column), is_real(value.title), usefulness

    best, *others = sorted(candidates, key=rank)
    if rank(best)[2] > Field.RETURN:
        return None
    twins = [other for other in others if fold(other.field) == fold(best.field) and rank(other) == rank(best)]
    if needed and any((table.sample[:, twin.column] != table.sample[:, best.column]).any() for twin in twins):
        raise ValueError(
            f"several columns are called {best.label}; head each with its asset, or set "
            f"{option('value_column', 'NAME')}."
        )
    return _nominal(table, best, others) if is_real(best.title) else best


def _nominal(table: Table, real: NumericColumn, others: list[NumericColumn]) -> NumericColumn:
    """Return the column, under whatever name, whose moves are those of a real price; failing that, `real`."""
    with np.errstate(all="ignore"):
        moves = np.diff(np.log(_sampled(table, real.column)))

        def distance(value: NumericColumn) -> float:
            gaps = np.diff(np.log(_sampled(table, value.column))) - moves
            known = np.isfinite(gaps)
            return float(gaps[known].var() / moves[known].var()) if known.sum() > 5 else np.inf

        unknown = [
            value for value in others[:60] if field_of(value.field) is None and not is_real(value.title)
        ]
        close = [value for value in unknown if distance(value) < 0.3 and not _RATIO.search(value.title)]
    if not close:
        return real
    return replace(close[0], asset=real.asset or close[0].title)


def _without_real_twins(
    assets: list[NumericColumn], options: Options, messages: Messages
) -> list[NumericColumn]:
    """Drop an asset in real terms, such as "Gold (real)", if the table has it in nominal terms too."""
    nominal = {without_terms(value.asset) for value in assets if not is_real(value.asset)}
    real = [
        v
        for v in assets
        if is_real(v.asset) and without_terms(v.asset) in nominal and not options.asks_for(v.asset)
    ]
    if real:
        messages.note(f"Left out {listing(value.asset for value in real)}, for being adjusted for inflation.")
    return [value for value in assets if value not in real]


def warn_of_unread(unread: list[NumericColumn], messages: Messages) -> None:
    """Warn if little but one name, such as Price or Value, says that the other columns are no assets."""
    unknown = [
        v.field
        for v in unread
        if field_of(v.field) is None and fold(v.field) not in DATE_WORDS and not names_price_index(v.field)
    ]
    if unknown and len(unread) - len(unknown) < 2:
        messages.warn(
            f"Left out {listing(unknown)}, taken for details of one asset; "
            f"if the columns are separate assets, name them with {option('assets', 'A,B')}."
        )
