# ruff: noqa: RUF001
"""From bytes to text."""

import codecs
import re

from tsallis_torch._common.messages import option
from tsallis_torch._common.warnings import Messages

# A header is too short for statistics to be sure, but it nearly always holds the word for "date".
_DATE_WORDS = {
    "cp1251": "Дата|ДАТА",
    "koi8-r": "Дата",
    "cp866": "Дата",
    "cp1253": "Ημερομηνία|ΗΜΕΡΟΜΗΝΙΑ",
    "cp1255": "תאריך",
    "cp1256": "تاريخ",
    "gb18030": "日期",
    "cp932": "日付|年月日",
    "cp949": "날짜|일자",
    "cp950": "日期",
}
# A short header in Latin letters is more likely of one language than of several.
_ALPHABETS = [
    ("cp1252", "àáâãäåæçèéêëìíîïñòóôõöøùúûüÿœß"),
    ("cp1254", "âçğıiîöşüû\u0307"),
    ("cp1250", "ąćęłńóśźż"),
    ("cp1250", "áäčďéěíĺľňóôŕřšťúůýž"),
    ("cp1250", "áéíóöőúüű"),
    ("cp1250", "ăâîşţ"),
    ("cp1250", "čćđšž"),
    ("iso8859-2", "ąćęłńóśźż"),
]
# The detector gives the web's names, under which browsers read these larger code pages.
_SUPERSETS = {
    "GBK": "gb18030",
    "Shift_JIS": "cp932",
    "EUC-KR": "cp949",
    "Big5": "cp950",
    "windows-874": "cp874",
}
# A currency, unit or quotation mark of Western Europe, which other code pages would make a letter.
_SIGN = re.compile(rb"(?<![\x80-\xff])[\x80\x91-\x97\xa0\xa2-\xa5\xa7\xa9\xae\xb0-\xb3](?![A-Za-z\x80-\xff])")


def decode(data: bytes, encoding: str | None, messages: Messages) -> str:
    """Return the text in `data`, with "\\n" for every line end."""
    chosen = encoding or _marked_encoding(data)
    try:
        text = data.decode(chosen or "utf-8")
    except (LookupError, TypeError):
        raise ValueError(
            f"{option('encoding', encoding)} is unknown; use a name such as utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        if chosen:
            raise ValueError(
                f"line {line} is not {chosen} text; set {option('encoding', 'NAME')} to the right one."
            ) from None
        # A few stray bytes among many sound letters were typed into a UTF-8 file.
        start = data[: error.start + 100_000].decode(errors="replace")
        mostly_sound = len(re.findall("[^\0-\x7f]", start)) > 10 * start.count("\ufffd")
        guess = "utf-8" if mostly_sound else _guess_code_page(data)
        text = data.decode(guess, errors="replace")
        messages.warn(
            f"Line {line} is not UTF-8, and the file was taken to be in {guess}; "
            f"if names look wrong, set {option('encoding', 'NAME')}."
        )
    if len(re.findall("[\x01-\x08\x0e-\x19]", text[:4096])) > 16:
        raise ValueError("this is not a text file or a workbook; save the table as CSV or .xlsx.")
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    return text.replace("\ufeff", "").replace("\0", "")


def _marked_encoding(data: bytes) -> str | None:
    # UTF-32 comes first, as its little-endian mark begins with that of UTF-16.
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = data[0:2000:2], data[1:2000:2]
    if (even.count(0) > len(even) / 2) != (odd.count(0) > len(odd) / 2):
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le"
    return None


def _guess_code_page(data: bytes) -> str:
    """Return the code page in which the cells that are not ASCII make the most likely words."""
    first = re.search(rb"[\x80-\xff]", data)
    start = max(first.start() - 100, 0) if first else 0
    cells = re.split(rb"[\r\n\t,;]", data[start : start + 200_000])
    sample = b" ".join(dict.fromkeys(cell for cell in cells if not cell.isascii())) + b"\n"
    for page, date in _DATE_WORDS.items():
        if re.search(date, sample.decode(page, errors="replace")):
            return page
    only_signs = _SIGN.sub(b"", sample).replace(b"\xb0", b"").isascii()
    if only_signs and not re.search(rb"[A-Za-z]{2}[\xb1\xb3]", sample):  # After letters, those are Polish.
        return "cp1252"
    try:
        from chardetng_py import detect
    except ImportError:  # it has no build for some platforms
        return "cp1252"
    name = detect(sample)
    page = codecs.lookup(_SUPERSETS.get(name, name)).name
    if page in dict(_ALPHABETS):
        fitting = [own for own, letters in _ALPHABETS if _letters(sample, own) <= set(letters)]
        return page if page in fitting or not fitting else fitting[0]
    # KOI8 has its small letters where Windows has its capitals, and tickers are in capitals.
    return "cp1251" if page == "koi8-u" and not re.search(rb"[\xe0-\xff]", sample) else page


def _letters(sample: bytes, page: str) -> set[str]:
    """Return the characters beyond ASCII, in lower case."""
    return {letter for letter in sample.decode(page, errors="replace").lower() if not letter.isascii()}
