"""Have the sheets of a workbook or a Parquet file spelt as text, so that one parser serves every format."""

import io
import json
import os
import re
import subprocess
import sys
import zipfile

from tsallis_torch.readers.tables import converter
from tsallis_torch.readers.tables.allowance import Allowance
from tsallis_torch.readers.tables.cells import clean, position
from tsallis_torch.readers.tables.files import DAMAGE, MAX_BYTES, ZIP, read_member
from tsallis_torch.readers.tables.table import check_cells

# Excel's oldest files are a bare stream of records, which begins with a 9.
_FORMATS = {ZIP: "zip", rb"\xd0\xcf\x11\xe0|\x09[\0\2\4\x08][\4\6\x08\x10]\0": "xls", b"PAR1": "parquet"}
_LEAST_MEMORY, _LEAST_SECONDS = 450_000_000, 5


def binary_format(data: bytes) -> str | None:
    """Return the converter's name for the format of `data`, or None if it may be text."""
    return next((form for magic, form in _FORMATS.items() if re.match(magic, data)), None)


def sheet_texts(
    data: bytes, form: str, sheet: str | int | None, allowance: Allowance
) -> list[tuple[str, str]]:
    """Return the name and tab-separated text of `sheet` (a name, or a number from 1), or of every sheet."""
    if form == "zip" and sheet is None:
        _check_extent(data)
    wanted = [] if sheet is None else [clean(str(sheet)).casefold()]
    sheets = [part.partition("\n")[::2] for part in _convert(data, form, wanted, allowance).split("\f")[1:]]
    if sheet is None:
        return sheets
    return [sheets[position("sheet", sheet, [name for name, _ in sheets], "sheets")]]


def _convert(data: bytes, form: str, wanted: list[str], allowance: Allowance) -> str:
    seconds = _LEAST_SECONDS + allowance.size // 100_000
    limits = [_LEAST_MEMORY + 200 * allowance.size, seconds, min(MAX_BYTES, allowance.limit("bytes"))]
    what = "Parquet file" if form == "parquet" else "workbook"
    # The child looks for our libraries where we do, but after Python's own, and never in the working folder.
    folders = [str(folder) for folder in sys.path if os.path.realpath(folder) != os.path.realpath(".")]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    try:
        done = subprocess.run(
            [sys.executable, "-P", converter.__file__, json.dumps(folders), form, *map(str, limits), *wanted],
            input=data,
            capture_output=True,
            timeout=20 * seconds,  # for systems that cannot limit processor time
            env=environment | {"RUST_BACKTRACE": "0"},
        )
    except subprocess.TimeoutExpired:
        raise ValueError(f"the {what} takes too long to read; save the table by itself as CSV.") from None
    except OSError as error:
        raise ValueError(
            f"no process could be started to read the {what} ({error}); save it as CSV."
        ) from None
    cause = clean(done.stderr.decode(errors="replace").rpartition("\f")[2])[-200:]
    if done.returncode == 1:
        raise ValueError(
            f"the process that reads a {what} failed ({cause}). The file may well be sound: install "
            "tsallis-torch again, or save the table as CSV."
        )
    if done.returncode == converter.UNREADABLE:
        raise ValueError(f"the {what} cannot be read ({cause}); save it again as .xlsx or CSV.")
    if done.returncode:
        raise ValueError(
            f"the {what} unfolds to far more than its {allowance.size:,} bytes could hold, as when it is "
            "damaged or a stray cell lies far from the table; save the table by itself as CSV."
        )
    return done.stdout.decode()


def _check_extent(data: bytes) -> None:
    """Refuse an .xlsx sheet with a value far out, even where the converter's memory cannot be limited."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            for member in archive.infolist():
                if member.filename.startswith("xl/worksheets/"):
                    text = read_member(archive, member)
                    cells = re.findall(rb'<c r="([A-Z]{1,3})(\d{1,9})"[^<>/]*>', text)
                    if cells:
                        letters = max({column for column, _ in cells}, key=lambda name: (len(name), name))
                        width = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
                        check_cells(int(cells[-1][1]), width)
    except DAMAGE as error:
        raise ValueError(f"the workbook cannot be read ({error}); save it again as .xlsx or CSV.") from None
