"""Parquet as pandas writes it, and the process that converts it."""

import json
import sys

import numpy as np
import pandas as pd
import pytest
from arro3.core import Array, DataType, Field, Schema, Table
from arro3.io import write_parquet

from tsallis_torch._common.warnings import Messages
from tsallis_torch.readers.series import read_series
from tsallis_torch.readers.tables import converter, read_tables

U, Y = np.random.default_rng(0).normal(size=(2, 40))
INDEX = "__index_level_0__"


def parquet(path, index=(), about=None, **more):
    columns = {"u": Array.from_numpy(U), "y": Array.from_numpy(Y), **more}
    fields = [
        Field(name, column.type, metadata=about if name in index else None)
        for name, column in columns.items()
    ]
    schema = Schema(fields, metadata={"pandas": json.dumps({"index_columns": index})})
    write_parquet(Table.from_arrays(list(columns.values()), schema=schema), path)
    return path


@pytest.mark.parametrize(("unit", "step"), [("s", 50_000), ("ms", 50), ("ns", 5e-5)])
def test_an_index_of_durations_keeps_its_gap(tmp_path, unit, step):
    counts = Array.from_numpy(50_000 * np.r_[-5:20, 30:45]).cast(DataType.duration(unit))
    log = read_series(parquet(tmp_path / "a", [INDEX], **{INDEX: counts}), "u", "y")
    assert ([len(y) for y in log.y], log.sample_time, log.time_unit) == ([25, 15], step, "s")


def test_a_named_range_index_is_a_column(tmp_path):
    index = {"kind": "range", "name": "time", "start": 10, "stop": 210, "step": 5}
    assert read_series(parquet(tmp_path / "a", [index]), "u", "y").sample_time == 5


def test_an_index_of_weeks(tmp_path):
    weeks = pd.period_range("2024-01-01", periods=40, freq="W")
    about = {"ARROW:extension:name": "pandas.period", "ARROW:extension:metadata": '{"freq": "W-SUN"}'}
    path = parquet(tmp_path / "a", [INDEX], about, **{INDEX: Array.from_numpy(weeks.asi8)})
    assert read_tables(path, Messages())[0].examples(0)[:2] == ["2024-01-07", "2024-01-14"]


@pytest.mark.parametrize(
    "frequency", ["W-MON", "W-FRI", "W-SAT", "D", "M", "Q-DEC", "Q-JAN", "Y-JUN", "5min"]
)
def test_periods_are_those_of_pandas(frequency):
    for period in pd.period_range("1969-12-20", periods=9, freq=frequency):
        spelt = converter._period(period.ordinal, frequency)
        assert str(period.start_time if "min" in frequency else period.end_time).startswith(spelt)


@pytest.mark.parametrize("kind", [DataType.binary(16), DataType.binary()])
def test_an_unused_column_of_bytes_does_no_harm(tmp_path, kind):
    identifiers = Array([bytes([200 + at] * 16) for at in range(40)], kind)
    log = read_series(parquet(tmp_path / "a", id=identifiers), "u", "y")
    assert log.y[0][:, 0].tolist() == Y.tolist()


def test_a_long_log_that_packs_well(tmp_path):
    level = np.repeat(np.arange(200), 1000)
    columns = {"u": Array.from_numpy(level % 7), "y": Array.from_numpy(level / 4)}
    write_parquet(Table.from_pydict(columns), tmp_path / "a", compression="zstd(3)")
    assert (tmp_path / "a").stat().st_size < 20_000
    assert np.array_equal(read_series(tmp_path / "a", "u", "y").y[0][:, 0], level / 4)


@pytest.mark.parametrize("name", ["sitecustomize", "csv", "python_calamine"])
def test_no_code_of_the_working_folder_runs(tmp_path, monkeypatch, name):
    pd.DataFrame({"u": U, "y": Y}).to_excel(tmp_path / "log.xlsx", index=False)
    (tmp_path / f"{name}.py").write_text("open('ran', 'w')")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(tmp_path), "", ".", *sys.path])
    monkeypatch.setenv("PYTHONPATH", ".")
    assert read_tables("log.xlsx", Messages())[0].header == [["u", "y"]]
    assert not (tmp_path / "ran").exists()


def test_a_broken_installation_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    path = parquet(tmp_path / "a")
    (tmp_path / "broken.py").write_text("import a_library_that_is_absent")
    monkeypatch.setattr(converter, "__file__", str(tmp_path / "broken.py"))
    with pytest.raises(ValueError, match=r"a_library_that_is_absent.*may well be sound"):
        read_tables(path, Messages())
