"""Find the flags with which a logger marks readings that cannot be trusted."""

import contextlib
import re
import unicodedata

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


def flag_columns(recording: ColumnSource, used: list[int], *, sure: bool = False) -> dict[int, np.ndarray]:
    """Return each column of quality flags, with the rows that it marks as bad.

    Args:
        sure: whether a column called status is known to be that of the readings, and not of a machine.
    """
    flags: dict[int, np.ndarray] = {}
    for column, name in enumerate(recording.names):
        heading = re.search(rf"(?:{_HEADING.pattern})[\W\d]*$", name.casefold())
        if heading and not (sure or _GENERAL.fullmatch(_stem(name)) or _namesakes(recording, column)):
            heading = None  # Air quality is a measurement.
        if column in used or not (heading or _is_graded(recording, column)):
            continue
        kind = str(heading.lastgroup) if heading else "status"
        with contextlib.suppress(ValueError):
            cells = recording.texts(column)
            if len(cells.categories) <= _MOST_CODES:
                bad = _bad_codes(cells, kind, sure)
                flags |= {} if bad is None else {column: np.asarray(cells.isin(bad))}
    return flags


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
    if any(abs(code) >= 2**30 for code in codes):  # OPC UA: either of the top two bits is bad.
        return [code for code in codes if 0 <= code < 2**30]
    if 192 in codes:  # OPC DA: the top two bits of the low byte must both be set.
        return [code for code in codes if code & 192 == 192]
    return codes[:1] if kind == "quality" else None


def apply_flags(
    recording: ColumnSource, used: list[int], arrays: list[np.ndarray], messages: Messages
) -> None:
    """Put `BAD` in the arrays of the used columns wherever their flags say so."""
    flags = flag_columns(recording, used)
    for flag, bad in flags.items():
        owners = _owners(recording, flag, list(flags))
        marked = np.zeros(len(bad), bool)
        for column, array in zip(used, arrays, strict=True):
            if column in owners and len(array) == len(bad):
                # A flag for the whole row says nothing of a column that was not logged in it.
                rows = bad & ~np.isnan(array) if len(owners) > 1 else bad
                array[rows] = BAD
                marked |= rows
        tell_of_flags(recording, flag, marked, messages)


def tell_of_flags(recording: ColumnSource, flag: int, marked: np.ndarray, messages: Messages) -> None:
    """Say which codes were taken to be bad. Bare numbers are a guess, as loggers differ on them."""
    if marked.any():
        codes = list(recording.texts(flag)[marked].unique())
        tell = messages.note if _BAD.search(" ".join(codes).casefold()) else messages.warn
        tell(
            f"{label(recording, flag)} is {listing(codes, 3)} in {counted(marked.sum(), 'row')}, the first "
            f"in {recording.where(int(marked.argmax()))}: those readings count as missing."
        )


def _owners(recording: ColumnSource, flag: int, flags: list[int]) -> list[int]:
    """Return the columns that a flag is named after, or else those since the flag before, or else all."""
    others = [column for column in range(len(recording.names)) if column not in flags]
    if named := _namesakes(recording, flag):
        return named
    if len(flags) == 1 or flags == list(range(flags[0], flags[0] + len(flags))):
        return others
    return [column for column in others if max((c for c in flags if c < flag), default=-1) < column < flag]


def _namesakes(recording: ColumnSource, flag: int) -> list[int]:
    stem = _stem(recording.names[flag])
    others = [column for column in range(len(recording.names)) if stem and column != flag]
    return [c for c in others if stem in map(_stem, [recording.names[c], *recording.aliases(c)])]


def _stem(name: str) -> str:
    """Return "pv" for "PV.Value", "PV Quality" or "Quality_PV"."""
    return re.sub(rf"{_HEADING.pattern}|value|[\W_]", "", name.casefold())
