import numpy as np
import pandas as pd
import pytest
import torch

from tsallis_torch.readers.arrays import read_arrays
from tsallis_torch.readers.transitions import read_transitions
from tsallis_torch.training.problems import logged

ROWS = np.random.default_rng(0).normal(size=(8, 5)) * [1e-9, 1e6, 1, 1e-9, 1e6]
NAMES = ["x0", "x1", "u0", "x_next0", "x_next1"]
ARRAYS = {"x": ROWS[:, :2], "u": ROWS[:, 2:3], "x_next": ROWS[:, 3:]}


def joined(transitions):
    return torch.cat([transitions.x, transitions.u, transitions.x_next], dim=1).numpy()


@pytest.fixture
def csv(tmp_path):
    return tmp_path / "log.csv"


@pytest.fixture
def npz(tmp_path):
    return tmp_path / "log.npz"


@pytest.mark.parametrize(
    "names",
    [
        "x0,x1,u0,x_next0,x_next1",
        "x_1,x_2,u_1,x_next_1,x_next_2",
        "X1,X2,U,X1_next,X2_next",
        "x0,x1,u0,next_x0,next_x1",
        "x[0],x[1],u[0],x_next[0],x_next[1]",
        "x1,x2,u1,x1',x2'",
        "x0 (m),x1 (m/s),u0 [N],xnext0 (m),xnext1 (m/s)",
        "x_angle,x_rate,u_force,x_next_angle,x_rate_next",
        "x,theta,u,x_next,next_theta",
        "x1(t),x2(t),u_t,x1(t+1),x2_{t+1}",
        "obs.0,obs.1,action,next_obs.0,next_obs.1",
    ],
)
def test_namings_in_any_order_among_other_columns(names, csv):
    names = names.split(",")
    table = pd.DataFrame(ROWS, columns=names).assign(time=0.5, units="m", xray=np.nan)
    table.iloc[:, [5, 4, 2, 0, 6, 3, 1, 7]].to_csv(csv)
    transitions = read_transitions(csv)
    np.testing.assert_array_equal(joined(transitions), ROWS)
    assert (*transitions.state_names, *transitions.action_names) == tuple(names[:3])
    assert (transitions.Q, transitions.R) == (None, None)


@pytest.mark.parametrize("other", ["u_next", "u_max", "next_u0", "action_log_prob", "t_next"])
def test_what_only_looks_like_a_component_is_ignored(other, csv):
    pd.DataFrame(ROWS, columns=NAMES).assign(t=0, **{other: 1}).to_csv(csv)
    np.testing.assert_array_equal(joined(read_transitions(csv)), ROWS)


def test_a_comma_that_could_mark_thousands_is_warned_of(csv):
    csv.write_text("x;u;x_next\n1,250;2,500;3,750\n3,750;1,125;2,375\n")
    with pytest.warns(UserWarning, match="decimal=point"):
        assert read_transitions(csv).x[:, 0].tolist() == [1.25, 3.75]


def test_x10_comes_after_x9(csv):
    names = [f"{stem}{at}" for stem in ("x", "x_next") for at in range(12)]
    pd.DataFrame([range(25)] * 3, columns=[*names, "u"]).sort_index(axis=1).to_csv(csv, index=False)
    assert read_transitions(csv).x_next[0].tolist() == list(range(12, 24))


@pytest.mark.parametrize(
    "options",
    [
        {"sep": ";", "decimal": ","},
        {"sep": "\t", "encoding": "utf-16"},
        {"sep": " "},
        {"compression": "gzip"},
    ],
)
def test_floats_are_exact_however_they_are_saved(options, csv):
    pd.DataFrame(ROWS, columns=NAMES).to_csv(csv, index=False, **options)
    np.testing.assert_array_equal(joined(read_transitions(csv)), ROWS)


@pytest.mark.parametrize("delimiter", [" ", ","])
def test_numpy_savetxt_and_bare_names(delimiter, csv):
    np.savetxt(csv, ROWS[:, :3], delimiter=delimiter, header=delimiter.join(["x", "u", "x_next"]))
    np.testing.assert_array_equal(joined(read_transitions(csv)), ROWS[:, :3])


def test_a_header_for_each_episode(csv):
    episodes = [
        pd.DataFrame(rows, columns=NAMES).to_csv(index=False) for rows in (ROWS[:2], ROWS[2:7], ROWS[7:])
    ]
    csv.write_text("\n".join(episodes))
    np.testing.assert_array_equal(joined(read_transitions(csv)), ROWS)


@pytest.mark.parametrize(
    ("names", "message"),
    [
        ("x0,x1,force,x_next0,x_next1", "no column for u .*force"),
        ("x0,x1,u0,x_next0,other", "no x_next column to go with x1"),
        ("x0,other,u0,x_next0,x_next1", "no x column to go with x_next1"),
        ("x0,x2,u0,x_next0,x_next2", "none for x1"),
        ("x0,x_0,u0,x_next0,x_next1", "x0 and x_0 mean the same"),
        ("", "no header"),
    ],
)
def test_missing_columns_are_named(names, message, csv):
    np.savetxt(csv, ROWS, delimiter=",", header=names, comments="")
    with pytest.raises(ValueError, match=message):
        read_transitions(csv)


@pytest.mark.parametrize("row", [1, 4, 8])
@pytest.mark.parametrize(
    "cells",
    ["nan,nan,nan,nan,nan", ",1,2,3,4", "1,2,NaN,4,5", "1,2,3", "1,2,3,4,5,6", "1,inf,3,4,5", "1", ",,,,"],
)
def test_a_bad_row_is_named_wherever_it_is(row, cells, csv):
    lines = pd.DataFrame(ROWS, columns=NAMES).to_csv(index=False).splitlines()
    lines[row] = cells
    csv.write_text("\n".join(lines))
    if cells == ",,,,":  # spreadsheets write their blank rows like this
        assert len(read_transitions(csv).x) == 7
        return
    with pytest.raises(ValueError, match=rf"log\.csv: line {row + 1}\b"):
        read_transitions(csv)


def test_npz(npz):
    np.savez_compressed(
        npz, x=ARRAYS["x"], u=ROWS[:, 2], x_next=ARRAYS["x_next"], Q=[1, 2], R=3, notes=[None]
    )
    transitions = read_transitions(npz)
    np.testing.assert_array_equal(joined(transitions), ROWS)
    problem = logged(npz, None, None, {})
    assert (problem.Q.tolist(), problem.R.tolist()) == ([[1, 0], [0, 2]], [[3]])
    assert transitions.state_names == ("x0", "x1")


def test_a_reward_called_r_is_not_a_misspelt_cost(npz):
    np.savez(npz, **{key: array.astype("float32") for key, array in ARRAYS.items()}, r=np.ones(8))
    transitions = read_transitions(npz)
    assert (transitions.R, transitions.x.dtype) == (None, torch.float64)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"u": ROWS[:7, 2:3]}, r"log\.npz: x has 8 rows and u has 7"),
        ({"x_next": ROWS[:, 2:]}, "2 columns and x_next has 3"),
        ({"x": np.where(np.arange(8)[:, None] == 5, np.nan, ROWS[:, :2])}, "x has a NaN.* in row 5"),
        ({"x": np.array([[1], [1, 2]], object)}, "x holds Python objects"),
        ({"u": ROWS[:, 2:3] * 1j}, "u holds complex"),
        ({"Q": np.eye(3)}, r"Q has shape \(3, 3\)"),
    ],
)
def test_bad_arrays_are_named(change, message, npz):
    np.savez(npz, **ARRAYS | change)
    with pytest.raises(ValueError, match=message):
        logged(npz, None, None, {})


def test_read_arrays(npz):
    np.savez(npz, A=np.eye(2, dtype=int), B=np.ones(2), comment="ignored")
    arrays = read_arrays(npz, ["A"], ["B", "noise"])
    assert {key: array.dtype for key, array in arrays.items()} == {"A": torch.float64, "B": torch.float64}


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"a": 1, "B": 1}, "no array A, but there is a"),
        ({"A": 1, "B": 1, "Noise": 1}, "no array noise, but there is Noise"),
        ({"A": 1, "B": 1, "nosie": 1}, "no array noise, but there is nosie"),
        ({"arr_0": 1}, "lacks A and B, and holds arr_0"),
        ({"A": [1, np.inf], "B": 1}, r"A\[1\] is inf"),
    ],
)
def test_wrong_keys_and_values_are_named(arrays, message, npz):
    np.savez(npz, **arrays)
    with pytest.raises(ValueError, match=message):
        read_arrays(npz, ["A", "B"], ["noise"])


def test_missing_damaged_and_foreign_files(npz):
    with pytest.raises(ValueError, match=r"log\.npz: no such file"):
        read_arrays(npz, ["x"])
    np.savez(npz, **ARRAYS)
    npz.write_bytes(npz.read_bytes()[:-30])
    with pytest.raises(ValueError, match="damaged"):
        read_transitions(npz)
    npz.write_text("x,u\n1,2")
    with pytest.raises(ValueError, match=r"not an \.npz file"):
        read_arrays(npz, ["x"])
