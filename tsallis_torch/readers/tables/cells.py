"""What the text of a cell means: a name, a missing value or a number."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import listing, option
from tsallis_torch.readers.tables.converter import spell_value

MISSING = frozenset(
    {"", ".", "..", "...", "-", "--", "---", "\u2013", "\u2014", "?", "-%", "\\n", "<na>", "missing"}
    | {"na", "n/a", "n.a.", "n.a", "nan", "-nan", "nat", "null", "none", "nil", "nd", "n/d", "n.d.", "k.a."}
)

_CURRENCY = re.compile(
    r"(?=[A-Zkz$\xa3-\uffff])(?:[A-Z]{0,2}[$£¥₠-₿฿円元원]|zł|kr\.?|Kč|Ft|Rs\.?|GB[pX]"
    r"|USD|EUR|GBP|JPY|CHF|CAD|AUD|NZD|CNY|HKD|SGD|INR|KRW|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|ZAR|TRY|RUB)"
)
_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\u200e": None, "\u200f": None})
_EXPONENT = re.compile(r" *[-+]?\d++\.?\d*[eE][-+]?\d+ *")


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    point, group = re.escape(decimal), f"[{thousands} ']"
    plain = rf"(?:\d+(?:{point}\d*)?|{point}\d+)(?:[eE][-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}(?:{group}\d\d)*(?:{group}\d{{3}})+(?:{point}\d*)?"  # pairs: Indian lakhs
    size = rf" *+(?:{plain}|{grouped}) *+"
    return re.compile(rf" *+(?:[-+]?{size}%?|\({size}(?:% *\)|\) *+%?)) *", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("(", "-", ", '%)"), ",": str.maketrans("(,", "-.", ". '%)")}


def clean(text: str) -> str:
    """Return a name without padding, invisible characters or repeated spaces."""
    if not (text.isascii() and text.isprintable()):
        text = re.sub("\x1b\\[[0-9;]*m|[\0-\x08\x0e-\x1b\x7f-\x9f\u200b\u200e\u200f]", "", text)
        text = unicodedata.normalize("NFC", text)
    return " ".join(text.split())


def spell(value: object) -> str:
    """Return the text for a typed cell."""
    return clean(spell_value(value))


def is_missing(cell: str) -> bool:
    """Return whether a cell is empty, a mark for a missing value, or a spreadsheet error such as #N/A."""
    cell = cell.strip()
    return cell.lower() in MISSING or (cell.startswith("#") and cell[1:2].isalpha())


def is_number(cell: str) -> bool:
    """Return whether a cell is a number under either decimal mark."""
    bare = _bare(cell)
    return bool(_NUMBER["."].fullmatch(bare) or _NUMBER[","].fullmatch(bare))


def _bare(text: str) -> str:
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_SIGNS)
    return _CURRENCY.sub("", text).replace("\t", " ")


def currency_of(text: str) -> str:
    """Return the currency's code or sign in a number or a heading, such as "EUR" or "C$", or else ""."""
    found = re.search(rf"(?<![^\W\d_])(?:{_CURRENCY.pattern})(?![^\W\d_])", text)
    return found[0] if found else ""


def decimal_votes(cells: Iterable[str]) -> Counter[str]:
    """Count the cells that are numbers under only one decimal mark. 1.234 and 1,234 fit both."""
    votes: Counter[str] = Counter()
    for cell in _bare("\n".join(cells)).split("\n"):
        point, comma = bool(_NUMBER["."].fullmatch(cell)), bool(_NUMBER[","].fullmatch(cell))
        if point != comma and not _EXPONENT.fullmatch(cell):
            votes["." if point else ","] += 1
    return votes


def to_numbers(cells: Sequence[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the value of each cell as written, NaN where it is missing, and a mask of unreadable cells.

    Currency signs, percent signs and thousands marks are dropped, and (1.5) is negative.
    """
    # One pass over the joined column is several times faster than one for each cell.
    text = _bare("\n".join(cells))
    good = np.fromiter(map(bool, map(_NUMBER[decimal].fullmatch, text.split("\n"))), bool, len(cells))
    values = np.full(len(cells), np.nan)
    values[good] = np.array(text.translate(_TO_PYTHON[decimal]).split("\n"), object)[good].astype(float)
    codes, rest = pd.factorize(np.array(cells, object)[~good])
    values[~good] = np.array([float(cell) if _EXPONENT.fullmatch(cell) else np.nan for cell in rest])[codes]
    missing = np.zeros(len(cells), bool)
    missing[~good] = np.array([is_missing(_bare(cell)) for cell in rest], bool)[codes]
    return values, np.isnan(values) & ~missing


def position(keyword: str, wanted: object, names: Sequence[str], what: str) -> int:
    """Return where the name that an option gives, in any letter case or as a number from 1, is in `names`."""
    text = clean(str(wanted)).casefold()
    found = [at for at, name in enumerate(names) if clean(name).casefold() == text]
    found += [at for at in range(len(names)) if str(at + 1) == text]
    if not found:
        raise ValueError(
            f"{option(keyword, wanted)} is none of the {what}: {listing(filter(None, names), 12)}."
        )
    return found[0]
