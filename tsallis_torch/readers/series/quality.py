"""Find the flags with which a logger marks readings that cannot be trusted."""

import contextlib
import re
import unicodedata
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np
import pandas as pd

from tsallis_torch._common.messages import counted, listing
from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series.recordings import BAD, ColumnSource, TableColumns, label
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
_MOST_CODES = 20
_UA_NOT_GOOD = 2**30  # In OPC UA, either of the top two bits of 32 means not good.
# The low byte of OPC DA has two bits for the grade, four for its reason, and two for limits.
_DA_GOOD = 0b11000000
_DA_CODES = {*range(36), *range(64, 72), *range(80, 92), *range(192, 196), *range(216, 220)}


class Flag(NamedTuple):
    """A likely column of flags. `kind` is a group of `_HEADING`, and `owners` are the columns it judges."""

    column: int
    kind: str
    owners: list[int]


def find_flags(recording: ColumnSource, used: list[int], *, sure: bool = False) -> list[Flag]:
    """Return the likely flags. Each judges its namesakes, or else the columns since the last flag, or all.

    Args:
        sure: whether a column called status is known to be that of the readings, and not of a machine.
    """
    names = recording.names
    headings = [re.search(rf"(?:{_HEADING.pattern})[\W\d]*$", name.casefold()) for name in names]
    namesakes = defaultdict(list)
    for column, name in enumerate(names):
        if not headings[column] and not _is_graded(recording, column):
            for stem in set(map(_stem, [name, *recording.aliases(column)])) - {""}:
                namesakes[stem].append(column)
    kinds = {}
    for column, heading in enumerate(headings):
        stem = _stem(names[column])
        # Air quality is a measurement.
        named = heading and (sure or stem in namesakes or _GENERAL.fullmatch(stem))
        if column not in used and (named or _is_graded(recording, column)):
            kinds[column] = str(heading.lastgroup) if named and heading else "status"
    counts = Counter(kinds.values())
    flags: list[Flag] = []
    for column, kind in kinds.items():
        if column - 1 not in kinds:  # Flags side by side judge the same columns.
            start = flags[-1].column + 1 if flags else 0
        beside = range(start, column) if counts[kind] > 1 else range(len(names))
        owners = namesakes.get(_stem(names[column])) or [other for other in beside if other not in kinds]
        flags.append(Flag(column, kind, owners))
    return flags


def bad_rows(recording: ColumnSource, flag: Flag, *, sure: bool = False) -> np.ndarray:
    """Return the rows that a flag marks as bad: none, if its cells do not bear out that they are flags."""
    cells = recording.texts(flag.column)
    bad = _bad_codes(cells, flag.kind, sure) if len(cells.categories) <= _MOST_CODES else None
    return np.asarray(cells.isin(bad or []))


def _is_graded(recording: ColumnSource, column: int) -> bool:
    cells = recording.table.examples(column)[:20] if isinstance(recording, TableColumns) else []
    return 2 * sum(cell.casefold().startswith(("good", "bad", "uncertain")) for cell in cells) > len(cells)


def _bad_codes(cells: pd.Categorical, kind: str, sure: bool) -> list[str] | None:
    """Return the codes that mean bad, or None if the cells do not bear out that they are flags."""
    counts = pd.Series(cells).value_counts()
    words = {
        code: unicodedata.normalize("NFKC", code).casefold() for code in counts.index if not is_missing(code)
    }
    numbers = {code: _number(word) for code, word in words.items()}
    if None not in numbers.values():
        codes = [number for number in numbers.values() if number is not None]
        good = _good_numbers(codes, "quality" if sure and kind == "status" else kind)
        return None if good is None else [code for code, number in numbers.items() if number not in good]
    good_words = [word for word in words.values() if _GOOD.match(word)]
    # Beside OK, a status may as well be Heating or Manual.
    if good_words and (kind == "quality" or "good" in "".join(good_words)):
        return [code for code, word in words.items() if word not in good_words]
    return [code for code, word in words.items() if _BAD.search(word)] or None


def _number(word: str) -> int | None:
    if re.fullmatch(r"0x[0-9a-f]{1,8}", word):
        return int(word, 16)
    whole = re.fullmatch(r"(-?\d{1,10})(?:[.,]0*)?", word, re.ASCII)
    return int(whole[1]) if whole else {"true": 1, "false": 0}.get(word)


def _good_numbers(codes: list[int], kind: str) -> list[int] | None:
    """Return the good ones among codes that come commonest first."""
    if kind in ("valid", "invalid"):
        return [int(kind == "valid")] if {*codes} <= {0, 1} else None
    if any(abs(code) >= _UA_NOT_GOOD for code in codes):
        return [code for code in codes if 0 <= code < _UA_NOT_GOOD]
    good = [code for code in codes if code & _DA_GOOD == _DA_GOOD]
    if _DA_GOOD in codes or (good and all(code & 0xFF in _DA_CODES for code in codes)):
        return good
    return codes[:1] if kind == "quality" else None


def apply_flags(
    recording: ColumnSource, used: list[int], arrays: list[np.ndarray], messages: Messages
) -> None:
    """Put `BAD` in the arrays of the used columns wherever their flags say so."""
    for flag in find_flags(recording, used):
        judged = [array for column, array in zip(used, arrays, strict=True) if column in flag.owners]
        if not judged:
            continue
        with contextlib.suppress(ValueError):  # A column that was not chosen never causes a refusal.
            bad = bad_rows(recording, flag)
            marked = np.zeros(len(bad), bool)
            for array in (array for array in judged if len(array) == len(bad)):
                # A flag for the whole row says nothing of a column that was not logged in it.
                rows = bad & ~np.isnan(array) if len(flag.owners) > 1 else bad
                array[rows] = BAD
                marked |= rows
            tell_of_flags(recording, flag.column, marked, messages)


def tell_of_flags(recording: ColumnSource, flag: int, marked: np.ndarray, messages: Messages) -> None:
    """Say which codes were taken to be bad. Bare numbers are a guess, as loggers differ on them."""
    if marked.any():
        codes = list(recording.texts(flag)[marked].unique())
        tell = messages.note if _BAD.search(" ".join(codes).casefold()) else messages.warn
        tell(
            f"{label(recording, flag)} is {listing(codes, 3)} in {counted(marked.sum(), 'row')}, the first "
            f"in {recording.where(int(marked.argmax()))}: those readings count as missing."
        )


def _stem(name: str) -> str:
    """Return "pv" for "PV.Value", "PV Quality" or "Quality_PV"."""
    return re.sub(rf"{_HEADING.pattern}|value|[\W_]", "", name.casefold())
