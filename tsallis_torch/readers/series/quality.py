"""Find the flags with which a logger marks readings that cannot be trusted."""

import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Container
from itertools import filterfalse
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series.recordings import BAD, Column, Recording, Signals
from tsallis_torch.readers.tables.cells import is_missing

_HEADING = re.compile(
    r"(?P<quality>(?:opc|data)?[ _]?qual(?:ity|it[aä]t|it[eé]|ità)?(?:[ _]?(?:code|flags?|detail|id))?"
    r"|calidad)"
    r"|(?P<valid>is ?_?good|(?:is ?_?)?(?<!in)valid)|(?P<invalid>questionable|invalid|is ?_?bad)"
    r"|(?P<status>status(?:[ _]?code)?|flags?|(?<![^\W_])q)"
)
_GOOD = re.compile(r"good|ok\b|valid|normal|gut\b|bon|buen|buon")
_BAD = re.compile(r"bad|uncertain|questionable|doubtful|suspect|invalid|stale|fail|error|fault|schlecht")
_GENERAL = re.compile(r"(?:tag|sample|signal|point|sensor|measurement|reading|opc|ua|data)*\d*")
_MOST_CODES = 20  # different cells in a column of flags
_GRADED_CELLS = 20  # that are looked at for words such as Good
_UA_NOT_GOOD = 2**30  # In OPC UA, either of the top two bits of 32 means not good.
# The low byte of OPC DA has two bits for the grade, four for its reason, and two for limits.
_DA_GOOD = 0b11000000
_DA_CODES = {*range(36), *range(64, 72), *range(80, 92), *range(192, 196), *range(216, 220)}


class Flag(NamedTuple):
    """A likely column of flags. `kind` is a group of `_HEADING`, and `owners` are the columns it judges."""

    column: Column
    kind: str
    owners: list[Column]


def find_flags(recording: Recording, used: Container[Column | None], *, long: bool = False) -> list[Flag]:
    """Return the likely flags. Each judges its namesakes, or else the columns since the last flag, or all.

    In a `long` table, a column called status is known to be that of the readings, and not of a machine.
    """
    columns = recording.columns
    headings = {one: re.search(rf"(?:{_HEADING.pattern})[\W\d]*$", one.name.casefold()) for one in columns}
    namesakes = defaultdict(list)
    for column in columns:
        if not headings[column] and not _is_graded(column):
            for stem in set(map(_stem, [column.name, *column.aliases])) - {""}:
                namesakes[stem].append(column)
    kinds = {}
    for column, heading in headings.items():
        stem = _stem(column.name)
        # Air quality is a measurement.
        named = heading and (long or stem in namesakes or _GENERAL.fullmatch(stem))
        if column not in used and (named or _is_graded(column)):
            kinds[column] = str(heading.lastgroup) if named and heading else "status"
    counts = Counter(kinds.values())
    flags: list[Flag] = []
    for column, kind in kinds.items():
        if not flags or flags[-1].column.at < column.at - 1:  # Flags side by side judge the same columns.
            start = flags[-1].column.at + 1 if flags else 0
        beside = columns[start : column.at] if counts[kind] > 1 else columns
        owners = namesakes.get(_stem(column.name)) or [other for other in beside if other not in kinds]
        flags.append(Flag(column, kind, owners))
    return flags


def _is_graded(column: Column) -> bool:
    cells = column.examples[:_GRADED_CELLS]
    return 2 * sum(cell.casefold().startswith(("good", "bad", "uncertain")) for cell in cells) > len(cells)


def _bad_codes(cells: pd.Categorical, kind: str, long: bool) -> list[str]:
    """Return the codes that mean bad: none, if the cells do not bear out that they are flags."""
    if len(cells.categories) > _MOST_CODES:
        return []
    commonest = filterfalse(is_missing, pd.Series(cells).value_counts().index)
    words = {code: unicodedata.normalize("NFKC", code).casefold() for code in commonest}
    numbers = {code: number for code, word in words.items() if (number := _number(word)) is not None}
    if len(numbers) == len(words):
        good = _good_numbers(list(numbers.values()), "quality" if long and kind == "status" else kind)
        return [code for code, number in numbers.items() if number not in good]
    good_words = [word for word in words.values() if _GOOD.match(word)]
    # Beside OK, a status may as well be Heating or Manual.
    if good_words and (kind == "quality" or "good" in "".join(good_words)):
        return [code for code, word in words.items() if word not in good_words]
    return [code for code, word in words.items() if _BAD.search(word)]


def _number(word: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", word):
        return int(word, 16)
    whole = re.fullmatch(r"(-?\d{1,10})(?:[.,]0*)?", word, re.ASCII)
    return int(whole[1]) if whole else {"true": 1, "false": 0}.get(word)


def _good_numbers(codes: list[int], kind: str) -> list[int]:
    """Return the good ones among codes that come commonest first: all, if they are no flags."""
    if kind in ("valid", "invalid"):
        return [int(kind == "valid")] if {*codes} <= {0, 1} else codes
    if any(abs(code) >= _UA_NOT_GOOD for code in codes):
        return [code for code in codes if 0 <= code < _UA_NOT_GOOD]
    good = [code for code in codes if code & _DA_GOOD == _DA_GOOD]
    if _DA_GOOD in codes or (good and all(code & 0xFF in _DA_CODES for code in codes)):
        return good
    return codes[:1] if kind == "quality" else codes


def apply_flags(source: Recording, signals: Signals, messages: Messages, tag: Column | None = None) -> None:
    """Put `BAD` in the signals wherever their flags say so. In a table with a `tag` column, all flags do."""
    long = tag is not None
    for flag in find_flags(source, {*signals, tag}, long=long):
        judged = [values for column, values in signals.items() if long or column in flag.owners]
        if not judged:
            continue
        try:
            cells = flag.column.texts()
        except ValueError:
            if long:
                raise
            continue  # A column that was not chosen never causes a refusal.
        bad = np.asarray(cells.isin(_bad_codes(cells, flag.kind, long)))
        marked = np.zeros(len(bad), bool)
        for values in (values for values in judged if len(values) == len(bad)):
            # A flag for the whole row says nothing of a signal that was not logged in it.
            rows = bad & ~np.isnan(values) if long or len(flag.owners) > 1 else bad
            values[rows] = BAD
            marked |= rows
        if codes := list(cells[marked].unique()):
            # Bare numbers are a guess, as loggers differ on them.
            tell = messages.note if _BAD.search(" ".join(codes).casefold()) else messages.warn
            tell(
                f"{flag.column} is {listing(codes, 3)} in {counted(marked.sum(), 'row')}, the first in "
                f"{source.where(int(marked.argmax()))}: those readings count as missing."
            )


def _stem(name: str) -> str:
    """Return "pv" for "PV.Value", "PV Quality" or "Quality_PV"."""
    return re.sub(rf"{_HEADING.pattern}|value|[\W_]", "", name.casefold())
