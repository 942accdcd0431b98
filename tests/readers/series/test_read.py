import contextlib
import zipfile
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

from tsallis_torch._common.messages import spelling
from tsallis_torch.readers.series import read_series, series_option

U, Y, D = np.random.default_rng(0).normal([[50], [300], [0]], 5, (3, 60))
T = 0.5 * np.arange(60)


@pytest.fixture
def csv(tmp_path):
    return tmp_path / "log.csv"


def write(path, options=None, **columns):
    pd.DataFrame({**columns, "u": columns.get("u", U), "y": columns.get("y", Y)}).to_csv(
        path, index=False, **options or {}
    )
    return path


def assert_holds(log, *pieces):
    """Assert that the experiments are these slices of U and Y."""
    pieces = pieces or [slice(None)]
    assert [u[:, 0].tolist() for u in log.u] == [U[piece].tolist() for piece in pieces]
    assert [y[:, 0].tolist() for y in log.y] == [Y[piece].tolist() for piece in pieces]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"header": False},
        {"sep": ";", "decimal": ","},
        {"sep": "\t", "header": False, "encoding": "utf-16"},
        {"sep": " ", "header": False},
        {"lineterminator": ",\r\n"},
        {"lineterminator": "\n\n"},
    ],
)
def test_positions_count_from_one_with_or_without_a_header(csv, options):
    log = read_series(write(csv, options, time=T), 2, [3])
    assert_holds(log)
    assert (log.sample_time, log.disturbances, log.warnings) == (0.5, None, [])


def test_names_and_roles(csv):
    pd.DataFrame({"t": T, "T": Y, "Power (W)": U, "wind": D}).to_csv(csv)
    log = read_series(csv, ["power"], "T", ["wind"])
    assert_holds(log)
    assert log.disturbances[0][:, 0].tolist() == D.tolist()
    assert (log.input_names, log.output_names, log.disturbance_names) == (("Power (W)",), ("T",), ("wind",))
    assert log.sample_time == 0.5


def test_a_row_of_units_under_the_names(csv):
    rows = pd.DataFrame({"t": T, "u": U, "y": Y}).to_csv(index=False, header=False)
    csv.write_text(f"Rig 4\n\ntime,valve,level\ns,%,%\n{rows}")
    assert_holds(read_series(csv, "valve", "level"))


@pytest.mark.parametrize(
    ("inputs", "outputs", "message"),
    [
        (None, None, r"problem.inputs=\[...\] and problem.outputs=.*1 time, 2 u and 3 y"),
        ("u", [], r"choose problem.outputs"),
        ("u", "yy", "problem.outputs=yy is none of the columns: 1 time, 2 u and 3 y. Is it y?"),
        (0, 2, "count from 1"),
        (2, 4, "problem.outputs=4 is none"),
        ("u", 2, "u is chosen twice"),
    ],
)
def test_a_wrong_choice_lists_the_columns(csv, inputs, outputs, message):
    with spelling(series_option), pytest.raises(ValueError, match=message):
        read_series(write(csv, time=T), inputs, outputs)


def test_a_name_that_fits_two_columns_is_refused(csv):
    np.savetxt(csv, np.c_[U, Y, D], delimiter=",", header="u,y,y", comments="")
    with pytest.raises(ValueError, match="fits 2 y and 3 y"):
        read_series(csv, "u", "y")


def test_unused_columns_cause_no_refusal(csv):
    junk = {"time": ["1x", *T[1:]], "note": ["ok", "", "5%"] * 20, "big": np.inf, "Ts": [4, *[None] * 59]}
    log = read_series(write(csv, **junk), "u", "y")
    assert_holds(log)
    assert log.sample_time == 4
    assert "time could not be read" in log.warnings[0]


@given(
    st.sets(st.integers(0, 59), max_size=3),
    st.sampled_from(["", "NaN", "Bad Input", "inf", "-9999", "9.9e37", None]),
)
def test_missing_rows_split_the_series(tmp_path_factory, lost, mark):
    table = pd.DataFrame({"time": T, "u": U, "y": Y.astype(object)})
    table.loc[list(lost), "y"] = mark
    path = tmp_path_factory.mktemp("log") / "log.csv"
    (table if mark is not None else table.drop(list(lost))).to_csv(path, index=False)
    edges = [-1, *sorted(lost), 60]
    log = read_series(path, "u", "y")
    assert_holds(log, *(slice(a + 1, b) for a, b in pairwise(edges) if b - a > 2))
    assert log.sample_time == 0.5


@pytest.mark.parametrize("between", ["u,y\n", "\n", ",\n", "\nSecond run\n\nu,y\n"])
def test_a_break_in_the_table_starts_an_experiment(csv, between):
    lines = write(csv).read_text().splitlines(keepends=True)
    csv.write_text("".join([*lines[:26], between, *lines[26:]]))
    assert_holds(read_series(csv, "u", "y"), slice(25), slice(25, None))


@pytest.mark.parametrize("column", [{"t": np.r_[T[:25], T[:35]]}, {"run": [1] * 25 + [2] * 35}])
def test_a_new_clock_or_run_number_starts_an_experiment(csv, column):
    assert_holds(read_series(write(csv, **column), "u", "y"), slice(25), slice(25, None))


def test_several_files_and_sheets(tmp_path):
    first = write(tmp_path / "a.csv", t=T[:20], u=U[:20], y=Y[:20])
    with pd.ExcelWriter(tmp_path / "b.xlsx") as book:
        for sheet, rows in (("one", slice(20, 40)), ("two", slice(40, 60))):
            pd.DataFrame({"y": Y[rows], "u": U[rows]}).to_excel(book, sheet_name=sheet, index=False)
    log = read_series([first, tmp_path / "b.xlsx"], "u", "y")
    np.testing.assert_allclose(np.stack(log.y)[..., 0], Y.reshape(3, 20), rtol=1e-14)
    with pytest.raises(ValueError, match="One model has one sample time"):
        read_series([first, write(tmp_path / "c.csv", t=2 * T)], "u", "y")


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%f+01:00",
        "%d.%m.%Y %H:%M:%S,%f",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%y %H:%M:%S",
        "%H:%M:%S",
        "%I:%M:%S %p",
        "%M:%S.0",
    ],
)
def test_timestamps_across_midnight(csv, form):
    moments = pd.date_range("2025-01-02 23:59", periods=61, freq="2s").delete(45)
    log = read_series(write(csv, day=moments.strftime("%Y-%m-%d"), when=moments.strftime(form)), "u", "y")
    assert_holds(log, slice(45), slice(45, None))
    assert (log.sample_time, log.time_unit) == (2, "s")
    assert "when jumps ahead in 1 place, first in line 47" in log.warnings[0]


def test_timestamps_finer_than_a_millisecond(csv):
    moments = pd.date_range("2025-01-02 12:00", periods=60, freq="250us")
    log = read_series(write(csv, when=moments.strftime("%d.%m.%Y %H:%M:%S.%f")), "u", "y")
    assert (log.sample_time, log.warnings) == (0.00025, [])


def test_a_countdown_beside_the_time_does_not_turn_the_log_round(csv):
    assert_holds(read_series(write(csv, time_left=30 - T, time=T), "u", "y"))


def test_jitter_is_warned_of_and_splits_nothing(csv):
    noise = np.random.default_rng(1).uniform(-1, 1, 60)
    assert not read_series(write(csv, time=T + 0.01 * noise), "u", "y").warnings
    log = read_series(write(csv, time=T + 0.1 * noise + 0.3 * (T == 10)), "u", "y")
    assert_holds(log)
    assert "jitter" in log.warnings[0]
    assert log.sample_time == pytest.approx(0.5, rel=0.01)


def test_a_clock_coarser_than_the_sampling(csv):
    log = read_series(write(csv, time=np.arange(60) // 5), "u", "y")
    assert_holds(log)
    assert log.sample_time == pytest.approx(0.2, rel=0.01)


def test_the_newest_row_first_and_a_row_logged_twice(csv):
    rows = np.r_[59:29:-1, 30:-1:-1]
    assert_holds(read_series(write(csv, time=T[rows], u=U[rows], y=Y[rows]), "u", "y"))


def test_the_time_may_be_named_or_ignored(csv):
    write(csv, a=D, b=D, uptime=np.cumsum([1, 1, 1, 9] * 15), tick=T)
    with pytest.raises(ValueError, match="time=none"):
        read_series(csv, "u", "y")
    assert read_series(csv, "u", "y", time="tick").sample_time == 0.5
    assert_holds(read_series(csv, "u", "y", time="none"))
    with pytest.raises(ValueError, match="a neither rises nor falls"):
        read_series(csv, "u", "y", time="a")


def test_a_temperature_that_only_rises_is_not_the_time(csv):
    log = read_series(write(csv, T=20 + 30 * (1 - np.exp(-T / 5))), "u", "y")
    assert_holds(log)
    assert log.sample_time is None


def test_switches_and_percentages_are_as_written(csv):
    log = read_series(
        write(csv, u=["ON", "off"] * 30, y=[f"{t}%" for t in T], d=[True, False] * 30), "u", "y", "d"
    )
    assert log.u[0][:, 0].tolist() == log.disturbances[0][:, 0].tolist() == [1, 0] * 30
    assert log.y[0][:, 0].tolist() == T.tolist()


def test_a_spoilt_number_is_named(csv):
    with pytest.raises(ValueError, match=r"line 4: y is '1\.2\.3'"):
        read_series(write(csv, y=[*Y[:2], "1.2.3", *Y[3:]]), "u", "y")


def save(path, variables):
    if path.suffix == ".mat":
        savemat(path, variables, do_compression=True)
    else:
        np.savez(path, **variables)
    return path


@pytest.mark.parametrize("name", ["log.npz", "log.mat"])
@pytest.mark.parametrize(
    ("variables", "inputs", "outputs"),
    [
        ({"t": T, "u": U, "y": Y, "note": "text", "other": D[:7], "z": 1j * D}, "u", "y"),
        ({"Ts": 0.5, "u": U[None], "y": Y[None, None]}, 1, 2),
        ({"data": np.c_[T, U, Y]}, 2, 3),
        ({"data": np.c_[T, U, Y].T}, "data:2", "data:3"),
        ({"time": T, "u": np.c_[U, D], "y": np.c_[Y, D].T}, "u", "y"),
    ],
)
def test_arrays(tmp_path, name, variables, inputs, outputs):
    log = read_series(save(tmp_path / name, variables), inputs, outputs)
    assert_holds(log)
    assert log.sample_time == 0.5
    assert log.y[0].shape[1] == len(log.output_names) == (2 if "time" in variables else 1)


def test_structs_cells_and_stacked_experiments(tmp_path):
    struct = save(tmp_path / "a.mat", {"rig": {"time": T, "u": U, "out": {"y": Y}, "name": "A"}})
    assert_holds(read_series(struct, "rig.u", "y"))
    cells = {key: np.array([v[:25], v[25:]], object) for key, v in (("u", U), ("y", Y))}
    assert_holds(read_series(save(tmp_path / "b.mat", cells), "u", "y"), slice(25), slice(25, None))
    stacked = {"t": T[:30], "u": U.reshape(2, 30, 1), "y": Y.reshape(2, 30, 1)}
    assert_holds(read_series(save(tmp_path / "c.npz", stacked), "u", "y"), slice(30), slice(30, None))
    records = pd.DataFrame({"at": pd.date_range("2025", periods=60, freq="min"), "u": U, "y": Y}).to_records()
    assert read_series(save(tmp_path / "d.npz", {"log": records}), "u", "y").sample_time == 60


def test_arrays_that_cannot_be_read(tmp_path):
    with pytest.raises(ValueError, match="u has 60 and y has 59"):
        read_series(save(tmp_path / "a.npz", {"u": U, "y": Y[1:]}), "u", "y")
    (tmp_path / "new.mat").write_bytes(b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF")
    with pytest.raises(ValueError, match=r"version 7\.3.*-v7"):
        read_series(tmp_path / "new.mat", "u", "y")
    with zipfile.ZipFile(tmp_path / "lie.npz", "w") as archive, archive.open("u.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (10**9,)}
        )
    with pytest.raises(ValueError, match="too short for its shape"):
        read_series(tmp_path / "lie.npz", "u", "y")


@given(st.integers(0, 2**32))
def test_a_damaged_mat_file_gives_a_result_or_a_value_error(tmp_path_factory, seed):
    path, random = tmp_path_factory.mktemp("mat") / "log.mat", np.random.default_rng(seed)
    savemat(path, {"s": {"u": U[:4], "c": np.array(["a", D[:2]], object)}, "y": Y[:4]})
    data = np.fromfile(path, np.uint8)
    data[random.integers(120, len(data), 2)] = random.integers(256, size=2)
    data.tofile(path)
    with contextlib.suppress(ValueError):
        assert np.isfinite(read_series(path, "u", "y").y[0]).all()
