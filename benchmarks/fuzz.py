"""Feed spoilt files to the readers and to load_policy, which must give a result or explain a refusal.

A fault is any exception but a ValueError that the package raised itself, a warning from a library, a result
that is not finite, or a case that takes over 10 seconds. Each case follows from its reader and its number, so
`--reader market --case 123` repeats one, and leaves its file in the current folder.
"""

import argparse
import bz2
import gzip
import io
import itertools
import lzma
import os
import random
import re
import tempfile
import time
import traceback
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import xlwt
from arro3.core import Array, DataType, Table
from arro3.io import write_parquet
from scipy.io import savemat

from tsallis_torch import load_policy
from tsallis_torch.readers.holdings import read_holdings
from tsallis_torch.readers.market import read_market
from tsallis_torch.readers.series import read_series

SAMPLES = Path(__file__).parents[1] / "tests" / "samples"
CELLS = (
    '0|-1|1e308|-1e308|1e-320|1e999|inf|nan|NA|-|.|#N/A|-99.99|5%|(1)|$3|1,5|1.234|1,234|²|٣|True|| |"|""|'
    "2024-02-30|0000-00-00|9999-12-31|1700-01-01|2250-12-31|01/02/03|2024Q1|202401|1e18|25:61|16:00|"
    "\0|\t|\n|#|é|\ufeff|{}|2020-01-01 00:00:00+25:00|" + "9" * 400
).split("|")
NAMES = re.split(
    ",",
    "Date,time,Year,Month,DAY,YEAR,Symbol,Name,Close,Adj Close,Price,Real Price,Open,High,Low,Volume,Return,"
    "RET,Total Return,Dividend,Stock Splits,adj_factor,Prev Close,Change,%,RF,TB3MS,CPI,Inflation,Mkt-RF,A,B,"
    "A.Close,Jan,Ts,u,y,1,Tag,Value,Quality,run,X_Value,Quantity,Currency,Value in EUR,Total,Cash,",
)
FORM = {
    "decimal": ["comma", "point"],
    "separator": [";", "space", ".", "-"],
    "encoding": ["utf-16", "cp1251", "hex"],
    "sheet": [1, 2, "x"],
}
MARKET_OPTIONS = FORM | {
    "kind": ["prices", "returns", "log-returns", "gross-returns"],
    "unit": ["percent", "fraction"],
    "periods_per_year": [0.01, 1, 12, 10_000],
    "risk_free_unit": ["percent", "yearly-fraction"],
    "date_order": ["dmy", "ymd"],
    "table": [1, 2, "x"],
    **dict.fromkeys(["date_column", "asset_column"], (1, 2, 3, "Date", "A")),
    **dict.fromkeys(
        ["assets", "exclude", "excess", "value_column", "risk_free_column"],
        ("A", "B", "A,B", "Close", "RF", "CPI"),
    ),
}


def market_table(draw: random.Random) -> pd.DataFrame:
    """Return a sound table of prices or returns, in one of the usual layouts."""
    rows = draw.choice([2, 5, 14, 36, 72])
    spacing = draw.choice(["B", "D", "W", "ME", "MS", "YE", "7h"])
    dates = pd.date_range("1950-01-13", periods=rows, freq=spacing)
    forms = ["%F %T", "%F", "%d.%m.%Y", "%m/%d/%y", "%Y%m%d", "%Y%m", "%b %Y", "%Y"]
    written = dates.strftime(draw.choice([form for form in forms if dates.strftime(form).is_unique]))
    returns = pd.DataFrame(
        {name: [round(draw.gauss(0, 0.03), 4) for _ in dates] for name in "AB"}, written.rename("Date")
    )
    prices = (50 * (1 + returns).cumprod()).round(2)
    close, level = prices["A"], np.linspace(100, 110, rows)
    bars = pd.DataFrame(
        {"Open": close + 1, "Close": close, "Prev Close": close.shift(), "Change": close.diff()}
    )
    bars = bars.assign(Dividend=np.resize([0, 0, 0.5], rows), Split=1)
    layouts = [
        lambda: prices.assign(CPI=level, TB3MS=3.0),
        lambda: (100 * returns).assign(RF=0.2, Inflation=0.1),
        lambda: returns.join(prices.add_suffix(" value")),
        lambda: bars,
        lambda: pd.DataFrame({"P": close, "Dividend": 2.0, "CPI": level, "Real Price": close / level}),
        lambda: pd.concat({"A": bars, "B": bars}, names=["Symbol"]),
        lambda: pd.concat({"A": bars, "B": bars}, axis=1).swaplevel(axis=1),
        lambda: pd.concat([prices[[name]].reset_index() for name in "AB"], axis=1).set_axis(range(rows)),
        lambda: pd.DataFrame(
            np.resize(returns, (3, 12)),
            [2001, 2002, 2003],
            pd.date_range("2001", periods=12, freq="ME").strftime("%b"),
        ),
        lambda: prices.reset_index(drop=True),
    ]
    return draw.choice(layouts)()


def plant_log(draw: random.Random) -> pd.DataFrame:
    """Return a sound log of an input and an output, with a row for each time."""
    rows = draw.choice([3, 30, 80])
    uneven = np.cumsum([draw.expovariate(1) for _ in range(rows)])
    clock = draw.choice(
        [np.arange(rows) * 0.5, uneven, np.arange(rows) % 40, pd.date_range("2024", periods=rows, freq="10s")]
    )
    return pd.DataFrame(
        {name: [round(draw.gauss(0, 1), 3) for _ in clock] for name in "uy"}, pd.Index(clock, name="time")
    )


def as_logged(log: pd.DataFrame, draw: random.Random) -> pd.DataFrame:
    """Return a log in one of the layouts of historians."""
    rows = np.arange(len(log))
    sparse = log.assign(u=log["u"].where(rows % 7 == 0))
    flags = np.where(rows % 20 == 12, *draw.choice([("Bad", "Good"), (0, 192)]))
    layouts = [
        lambda: log,
        lambda: sparse,
        lambda: sparse.assign(Quality=flags),
        lambda: log.assign(Quality=flags).melt("Quality", var_name="Tag", ignore_index=False),
        lambda: sparse.melt(var_name="Tag", ignore_index=False).dropna(),
        lambda: log[["u"]].assign(Time=np.roll(log.index, -1), y=log["y"]),
    ]
    return draw.choice(layouts)()


def labview_rows(log: pd.DataFrame, draw: random.Random) -> list[list[str]]:
    """Return a LabVIEW measurement file of one or two segments, with a few of its cells spoilt."""
    rows = [["LabVIEW Measurement", ""], ["X_Columns", draw.choice(["No", "One"])]]
    for second in ("00", "20")[: draw.choice([1, 2])]:
        settings = {"Date": "2024/01/02", "Time": f"10:00:{second}", "X0": "0", "Delta_X": "0.5"}
        rows += [[key, value, draw.choice([value] * 9 + CELLS[:3])] for key, value in settings.items()]
        rows += [["X_Value", "u", "y", "Comment"], *(["", str(u), str(y)] for u, y in log.to_numpy())]
    for _ in range(draw.choice([0, 1, 3])):
        cells = draw.choice(draw.choice([rows, rows[:8]]))
        cells[draw.randrange(len(cells))] = draw.choice(CELLS)
    return rows


def signal_structs(log: pd.DataFrame, draw: random.Random) -> dict[str, Any]:
    """Return a log as Simulink's struct array of signals, maybe with something odd in a field."""
    signals = np.array(
        [(log[name].to_numpy(), name) for name in log], [("values", object), ("label", object)]
    )
    if draw.random() < 0.3:
        odd = [np.zeros((0, 0)), "", "u", 1.0, np.ones((2, 3, 4)), {"a": 1}, np.array([1, "a"], object)]
        signals[draw.choice(["values", "label"])][draw.randrange(2)] = draw.choice(odd)
    return {"scope": {"time": 0.5 * np.arange(len(log)), "signals": signals}}


def statement(draw: random.Random) -> list[list[str]]:
    """Return a broker's download of a few spoilt tables."""
    names = pd.Index(["A", "B*", "Cash", "Total"], name="Symbol")
    positions = pd.DataFrame(
        {"Quantity": [1, 2, None, None], "Price": 5.5, "Value": [5.5, 11, 3, 19.5]}, names
    )
    tables = [
        positions,
        positions[["Quantity", "Price"]][:2],
        positions.assign(Currency="EUR", **{"Value 2020-01-02": 1, "Value 2021-01-02": 2}),
        positions.set_axis(list("xyz"), axis=1),
        pd.DataFrame({"Date": "2024-01-02", "Action": "Buy", "Amount": 4.5}, names[:2]),
    ]
    return [row for table in draw.sample(tables, draw.choice([1, 1, 2])) for row in spoil_cells(table, draw)]


def spoil_cells(table: pd.DataFrame, draw: random.Random) -> list[list[str]]:
    """Return the rows of a table after a few changes to its cells, names, rows and columns."""
    rows = [line.split(",") for line in table.to_csv(lineterminator="\n").splitlines()]
    for _ in range(draw.choice([0, 1, 1, 2, 4])):
        row, column, cell = draw.randrange(len(rows)), draw.randrange(len(rows[0]) or 1), draw.choice(CELLS)
        match draw.randrange(9):
            case 0 | 1:
                rows[row][column : column + 1] = [cell]
            case 2 | 3:
                rows[0][column : column + 1] = [draw.choice(NAMES)]
            case 4:
                for cells in rows[draw.choice([1, row]) :]:
                    cells[column : column + 1] = [cell]
            case 5:
                rows = [
                    cells[:column] + cells[column : column + 1] * 2 + cells[column + 1 :] for cells in rows
                ]
            case 6:
                rows = [cells[:column] + cells[column + 1 :] for cells in rows]
            case 7:
                rows.insert(row, list(draw.choice([*rows, [], ["Excess returns"]])))
            case 8:
                rows = draw.choice([rows[row:], rows[: row + 1], rows[:1] + rows[:0:-1], [*rows, [], *rows]])
    return [list(cells) for cells in rows]


def spoil_bytes(data: bytes, draw: random.Random) -> bytes:
    """Return the bytes with a piece changed, dropped or doubled; in an archive, maybe within a member."""
    if data.startswith(b"PK") and draw.random() < 0.7:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            members = {name: archive.read(name) for name in archive.namelist()}
        name = draw.choice(list(members))
        return zipped(members | {name: spoil_bytes(members[name], draw)})
    start = draw.randrange(len(data) + 1)
    end = start + draw.choice([1, 1, 4, 30, len(data)])
    piece = draw.choice([b"", data[start:end] * 2, draw.randbytes(min(end - start, 30)), b"\xff" * 4])
    return data[:start] + piece + data[end:]


def zipped(members: dict[str, bytes]) -> bytes:
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content)
    return data.getvalue()


def saved(rows: list[list[str]], draw: random.Random) -> bytes:
    """Return the rows as a file of some format, which may be damaged."""
    data, form = io.BytesIO(), draw.choices(["text", "xlsx", "xls", "xml", "parquet"], [92, 2, 2, 2, 2])[0]
    printable = [[re.sub(r"[\0-\x1f]", "", cell) for cell in cells] for cells in rows]
    typed = [
        [float(cell) if re.fullmatch(r"-?\d+\.\d+", cell) else cell for cell in cells] for cells in printable
    ]
    if form == "xlsx":
        pd.DataFrame(itertools.zip_longest(*typed)).T.to_excel(data, header=False, index=False)
    elif form == "xls":
        book = xlwt.Workbook()
        sheet = book.add_sheet("S")
        for row, cells in enumerate(typed):
            for column, cell in enumerate(cells):
                sheet.write(row, column, cell)
        book.save(data)
    elif form == "xml":
        body = "".join(
            f"<Row>{''.join(map('<Cell><Data>{}</Data></Cell>'.format, cells))}</Row>" for cells in rows
        )
        data.write(f"<?xml?><Workbook><Table>{body}</Table></Workbook>".encode())
    elif form == "parquet" and any(rows):
        columns = itertools.zip_longest(*printable, printable[0], fillvalue="")
        write_parquet(
            Table.from_pydict({name: Array(cells, DataType.string()) for name, *cells in columns}), data
        )
    else:
        text = draw.choice(["\n", "\r\n"]).join(map(draw.choice(",,,,;\t| ").join, rows))
        content = text.encode(draw.choice(["utf-8"] * 6 + ["utf-16", "cp1252"]), "replace")
        packers = [
            bytes,
            lambda data: gzip.compress(data, mtime=0),
            bz2.compress,
            lzma.compress,
            lambda data: zipped({"a": data}),
        ]
        data.write(draw.choices(packers, [20, 1, 1, 1, 1])[0](content))
    return (
        spoil_bytes(data.getvalue(), draw)
        if draw.random() < (0.15 if form == "text" else 0.6)
        else data.getvalue()
    )


def some(options: dict[str, Any], draw: random.Random) -> dict[str, Any]:
    return {
        key: draw.choice(options[key]) for key in draw.sample(list(options), draw.choice([0, 0, 0, 1, 1, 2]))
    }


def try_market(path: Path, draw: random.Random) -> None:
    paths = [path, path.with_suffix(".2")][: draw.choice([1, 1, 1, 1, 2])]
    for each in paths:
        each.write_bytes(saved(spoil_cells(market_table(draw), draw), draw))
    market = read_market(paths, **some(MARKET_OPTIONS, draw)).complete()
    assert np.isfinite(market.excess_returns()).all(axis=None)
    assert (market.returns >= -1).all(axis=None)
    assert 0 < market.periods_per_year < np.inf


def try_series(path: Path, draw: random.Random) -> None:
    log, data, form = plant_log(draw), io.BytesIO(), draw.random()
    if form < 0.25:
        arrays = {name: log[name].to_numpy() for name in log} | {
            "Ts": np.array(draw.choice([0.1, 0, np.nan]))
        }
        if form < 0.07:
            np.savez(data, **arrays)
        else:
            savemat(data, draw.choice([arrays, signal_structs(log, draw)]), do_compression=form > 0.2)
        path.write_bytes(draw.choice([spoil_bytes(data.getvalue(), draw)] * 2 + [data.getvalue()]))
    else:
        rows = labview_rows(log, draw) if form < 0.4 else spoil_cells(as_logged(log, draw), draw)
        path.write_bytes(saved(rows, draw))
    inputs, outputs = draw.choice([("u", "y"), ("u", "y"), (2, 3), (1, [2, 3])])
    options = some(FORM | {"time": [1, 2, "none", "time"]}, draw)
    period = draw.choice([None] * 8 + [0.5, 1, 2, 20, "30s", 1e-300, 1e300])
    series = read_series(path, inputs, outputs, period=period, **options)
    assert all(np.isfinite(array).all() for array in (*series.y, *series.u))
    assert series.sample_time is None or 0 < series.sample_time < np.inf


def try_holdings(path: Path, draw: random.Random) -> None:
    path.write_bytes(saved(statement(draw), draw))
    held, _ = read_holdings(path, pd.Series({"A": 5.0, "B": np.nan}))
    assert np.isfinite(sum(held.values()))


@cache
def policy_files() -> list[bytes]:
    return [path.read_bytes() for path in sorted(SAMPLES.glob("*.pt"))]


def try_policy(path: Path, draw: random.Random) -> None:
    data = draw.choice(policy_files())
    if draw.random() < 0.5:
        path.write_bytes(spoil_bytes(data, draw))
    else:
        stored = torch.load(io.BytesIO(data), weights_only=True)
        entries = draw.choice([stored, *(value for value in stored.values() if isinstance(value, dict))])
        key = draw.choice(list(entries))
        tensor = entries.pop(key)
        tensor = tensor if isinstance(tensor, torch.Tensor) else torch.ones(2)
        odd = [
            None,
            "x",
            -1,
            2,
            10**400,
            float("nan"),
            [],
            {},
            {1: 2},
            True,
            torch.empty(0),
            torch.tensor(1.0),
        ]
        odd += [
            tensor * np.nan,
            tensor[None],
            tensor.flatten()[:1],
            tensor.long(),
            tensor.half(),
            tensor.cfloat(),
        ]
        odd += [tensor.to_sparse(), tensor.to("meta"), torch.ones(1).expand(10**7, 10**7)]
        if draw.random() < 0.9:
            entries[key] = draw.choice(odd)
        torch.save(stored, path)
    assert all(value.isfinite().all() for value in load_policy(path).parameters())


READERS: dict[str, Callable[[Path, random.Random], None]] = {
    "market": try_market,
    "series": try_series,
    "holdings": try_holdings,
    "policy": try_policy,
}


def is_explained(error: BaseException) -> bool:
    """Return whether a ValueError has the package's own words, and not those of a library under it."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    if frame.name == "naming" and error.__context__:  # it only adds the name of the file
        return is_explained(error.__context__)
    return f"{os.sep}tsallis_torch{os.sep}" in frame.filename and "raise " in (frame.line or "")


def run_case(reader: str, number: int, folder: Path) -> str:
    """Return "read" or "refused", and raise on a fault."""
    start = sum(os.times()[:4])
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", UserWarning)
        try:
            READERS[reader](folder / "case.data", random.Random(f"{reader} {number}"))
            outcome = "read"
        except ValueError as error:
            if not is_explained(error):
                raise
            outcome = "refused"
    assert sum(os.times()[:4]) - start < 10, "too slow"
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=10)
    parser.add_argument("--start", type=int, default=0, help="the number of the first case")
    parser.add_argument("--reader", choices=READERS, action="append")
    parser.add_argument("--case", type=int)
    args = parser.parse_args()
    readers = args.reader or list(READERS)
    if args.case is not None:
        print(run_case(readers[0], args.case, Path()))
        return
    counts: Counter[tuple[str, str]] = Counter()
    end = time.monotonic() + 60 * args.minutes
    with tempfile.TemporaryDirectory() as folder:
        for number in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count(args.start)):
            for reader in readers:
                try:
                    counts[reader, run_case(reader, number, Path(folder))] += 1
                except Exception as error:
                    counts[reader, "faults"] += 1
                    print(f"--reader {reader} --case {number}: {error!r:.200}", flush=True)
    for reader in readers:
        print(
            f"{reader}:",
            ", ".join(f"{counts[reader, outcome]:,} {outcome}" for outcome in ("read", "refused", "faults")),
        )
    raise SystemExit(any(outcome == "faults" for _, outcome in counts))


if __name__ == "__main__":
    main()
