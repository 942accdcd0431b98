"""The files of LabVIEW, Simulink and dSPACE."""

import numpy as np
import pytest
from scipy.io import savemat

from tsallis_torch.readers.series import read_series

U, Y, D = np.random.default_rng(0).normal(size=(3, 60)).round(4)
T = 0.25 * np.arange(60)


def assert_holds(log, *pieces):
    pieces = pieces or [slice(None)]
    assert [u[:, 0].tolist() for u in log.u] == [U[piece].tolist() for piece in pieces]
    assert [y[:, 0].tolist() for y in log.y] == [Y[piece].tolist() for piece in pieces]
    assert (log.input_names, log.output_names, log.sample_time) == (("valve",), ("level",), 0.25)


def lvm(x_columns, starts, restart=False):
    """Return a file whose segments begin at these seconds, with tabs and decimal points."""
    lines = ["LabVIEW Measurement\t", "Writer_Version\t2", f"X_Columns\t{x_columns}", "***End_of_Header***\t"]
    for start, rows in zip(starts, np.split(np.arange(60), len(starts)), strict=True):
        first = 0 if restart else start
        header = {"Date": "2024/05/06", "Time": f"10:00:{start:010.7f}", "X0": f"{first:E}", "Delta_X": 0.25}
        gap = "\t\t" if x_columns == "Multi" else "\t"
        lines += ["\t", "Channels\t2\t", *(f"{key}\t{value}{gap}{value}\t" for key, value in header.items())]
        second = "X_Value\t" * (x_columns == "Multi")
        lines += ["***End_of_Header***\t\t", f"X_Value\tvalve\t{second}level\tComment"]
        for count, row in enumerate(rows):
            time = "" if x_columns == "No" else f"{first + 0.25 * count:f}"
            second = f"{time}\t" * (x_columns == "Multi")
            lines.append(f"{time}\t{U[row]:f}\t{second}{Y[row]:f}" + "\tfirst row" * (count == 0))
    return "\r\n".join(lines)


@pytest.mark.parametrize("x_columns", ["No", "One", "Multi"])
@pytest.mark.parametrize("marks", [{}, {".": ","}, {"\t": ","}])
@pytest.mark.parametrize(
    ("starts", "restart", "pieces"),
    [([0], False, []), ([0, 5, 10], False, []), ([0, 5, 10], True, []), ([0, 40], True, [(30,), (30, 60)])],
)
def test_labview(tmp_path, x_columns, marks, starts, restart, pieces):
    (tmp_path / "a.lvm").write_text(lvm(x_columns, starts, restart).translate(str.maketrans(marks)))
    log = read_series(tmp_path / "a.lvm", "valve", "level")
    assert_holds(log, *(slice(*piece) for piece in pieces))
    assert log.time_unit == "s"


@pytest.mark.parametrize("names", ["X_Value\tvalve", "\tvalve", "valve"])
@pytest.mark.parametrize("margin", ["\n\t", "\n"])
def test_labview_with_no_place_for_the_time(tmp_path, names, margin):
    text = lvm("No", [0]).replace("\tfirst row", "").replace("\n\t", margin).replace("X_Value\tvalve", names)
    (tmp_path / "a.lvm").write_text(text)
    assert_holds(read_series(tmp_path / "a.lvm", "valve", "level"))


def test_labview_channels_at_two_rates(tmp_path):
    (tmp_path / "a.lvm").write_text(lvm("No", [0]).replace("Delta_X\t0.25", "Delta_X\t0.5"))
    log = read_series(tmp_path / "a.lvm", "valve", "level")
    assert log.u[0][:, 0].tolist() == np.repeat(U[:30], 2).tolist()


def structs(*elements):
    return np.array([tuple(one.values()) for one in elements], [(key, object) for key in elements[0]])


def scope(time=T, **signals):
    ports = [{"values": values, "dimensions": 1.0, "label": label} for label, values in signals.items()]
    return {"time": time, "signals": structs(*ports)}


def channels(**signals):
    return structs(
        *({"Name": name, "Type": 4, "Data": values, "Unit": ""} for name, values in signals.items())
    )


@pytest.mark.parametrize(
    "variables",
    [
        {"ScopeData": scope(valve=U, level=Y, wind=D)},
        {"a": scope(wind=D, valve=U[None, None]), "b": scope(level=Y, both=np.c_[D, Y])},
        {"a": scope(valve=U), "b": scope(level=Y)},
        {"a": scope(0.125 * np.arange(120), valve=np.repeat(U, 2)), "b": scope(level=Y)},
        {"rec": {"Y": channels(valve=U, level=Y), "X": channels(**{"": T})}},
        {"rec": {"X": channels(**{"": T[::2], " ": T}), "Y": channels(wind=D[::2], valve=U, level=Y)}},
        {"log": structs({"name": "valve", "time": T, "data": U}, {"name": "level", "time": T, "data": Y})},
    ],
)
def test_each_element_of_a_struct_array_of_signals_is_a_column(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables)
    assert_holds(read_series(tmp_path / "a.mat", "valve", "level"))


def test_signals_without_labels_or_with_the_same(tmp_path):
    savemat(tmp_path / "a.mat", {"s": scope(**{"": U, " ": Y}), "a": scope(x=U), "b": scope(x=Y)})
    for inputs, outputs in ((2, 3), ("a.x", "b.x"), ("a.signals.values", "s.signals(2).values")):
        log = read_series(tmp_path / "a.mat", inputs, outputs)
        assert (log.u[0][:, 0].tolist(), log.y[0][:, 0].tolist()) == (U.tolist(), Y.tolist())


def test_a_struct_array_of_runs_stays_experiments(tmp_path):
    runs = [{"name": "run", "data": np.c_[T, U, Y][rows]} for rows in (slice(25), slice(25, None))]
    savemat(tmp_path / "a.mat", {"runs": structs(*runs)})
    assert list(map(len, read_series(tmp_path / "a.mat", 2, 3).y)) == [25, 35]


def one_header_lvm(path, x_columns, samples, steps, rows):
    header = {"Channels": [2], "Samples": samples, "X0": [0, 0], "Delta_X": steps}
    lines = [["LabVIEW Measurement", ""], ["X_Columns", x_columns], ["***End_of_Header***", ""]]
    lines += [[key, *values] for key, values in header.items()]
    lines += [["***End_of_Header***", ""], ["X_Value", "valve", "level", "Comment"], *rows]
    path.write_text("\n".join("\t".join(map(str, line)) for line in lines))
    return read_series(path, "valve", "level")


@pytest.mark.parametrize("block", [120, 20])
def test_labviews_one_x_column_belongs_to_the_longest_channel(tmp_path, block):
    levels = iter(Y)
    rows = [[at / 8, U[at // 2], next(levels) if at % block < block / 2 else ""] for at in range(120)]
    assert_holds(one_header_lvm(tmp_path / "a.lvm", "One", [block, block // 2], [0.125, 0.25], rows))


@pytest.mark.parametrize(("samples", "period"), [(1, None), (60, 1)])
def test_labviews_step_of_1_is_a_placeholder_for_single_values(tmp_path, samples, period):
    rows = [["", u, y] for u, y in zip(U, Y, strict=True)]
    log = one_header_lvm(tmp_path / "a.lvm", "No", [samples] * 2, [1.0, 1.0], rows)
    assert (log.sample_time, log.y[0][:, 0].tolist()) == (period, Y.tolist())


@pytest.mark.parametrize(
    ("fast", "valve", "clock"), [(T / 2, U, 2), (np.arange(120) / 8, np.repeat(U, 2), 1)]
)
def test_a_signal_names_its_clock(tmp_path, fast, valve, clock):
    signals = structs(
        {"Name": "valve", "Data": valve, "XIndex": clock}, {"Name": "level", "Data": Y, "XIndex": 2}
    )
    savemat(tmp_path / "a.mat", {"rec": {"X": channels(**{"": fast, " ": T}), "Y": signals}})
    assert_holds(read_series(tmp_path / "a.mat", "valve", "level"))
