"""What oscilloscopes and serial terminals save."""

import numpy as np
import pytest

from tsallis_torch.readers.series import read_series

U, Y = np.random.default_rng(0).normal(size=(2, 80)).round(3)


@pytest.fixture
def read(tmp_path):
    def read(above, row, inputs, outputs, below=""):
        rows = (row.format(at=at, t=at / 4, u=U[at], y=Y[at]) for at in range(len(U)))
        (tmp_path / "log.txt").write_text(above + "\n".join(rows) + f"\n{below}")
        return read_series(tmp_path / "log.txt", inputs, outputs)

    return read


def assert_holds(log, period):
    assert (np.vstack(log.u)[:, 0].tolist(), np.vstack(log.y)[:, 0].tolist()) == (U.tolist(), Y.tolist())
    assert log.sample_time == period


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("CH1,CH2,Start,Increment,\nVolt,Volt,-1e-2,2e-04\n", "{u},{y},"),
        ("My scope\nX,CH1,CH2,start,increment,\nSequence,Volt,Volt,0,2e-04\n", "{at},{u},{y},"),
    ],
)
def test_a_start_and_an_increment_beside_the_header_are_the_clock(read, header, row):
    assert_holds(read(header, row, "CH1", "CH2"), 2e-4)


@pytest.mark.parametrize(("inputs", "outputs", "taken"), [(1, 2, "headings"), (2, 3, "positions")])
def test_a_number_that_is_a_heading_and_a_position(read, inputs, outputs, taken):
    log = read("axis,1,2\nsecond,Volt,Volt\n", "{t},{u},{y}", inputs, outputs)
    assert_holds(log, 0.25)
    assert f"as {taken}" in log.warnings[0]


def test_settings_above_the_names_are_no_names(read):
    settings = "Length,80\nUnits,V\nScale,1.0\nModel,A1\nSource,CH1\nSecond,Volt\n"
    with pytest.raises(ValueError, match="1 Second and 2 Volt"):
        read(settings, "{t},{y}", None, None)


@pytest.mark.parametrize("first", ["0.5,A,7", "A,7"])
def test_torn_lines_are_left_out(read, first):
    log = read(f"terminal log\n{first}\n", "{u},V,1.5,A,{y}", 1, 5, below="0.25,V")
    assert_holds(log, None)
    assert any(note.startswith("Left out") for note in log.notes)


def test_many_torn_lines_are_refused(read):
    with pytest.raises(ValueError, match="has 2 cells where the other rows have 3"):
        read("", "{u},0,{y}", 1, 3, below="1,2\n" * 6)


@pytest.mark.parametrize(
    ("row", "period"),
    [
        ("Duty: {u}%, Load current: 1.5 A, Speed: {y}", None),
        ("Duty:{u},Speed:{y}", None),
        ("Duty={u} Speed={y}rpm", None),
        ("10:00:{t:06.3f} -> Duty: {u}\tSpeed: {y}", 0.25),
    ],
)
def test_lines_of_labels_and_values(read, row, period):
    log = read("terminal log\ned: 0\n", row, "Duty", "Speed", below="Du")
    assert_holds(log, period)
    assert "Skipped 3 lines" in " ".join(log.notes)


def test_a_printed_dictionary_is_no_table(tmp_path):
    (tmp_path / "a.log").write_text(str({"times": U.tolist(), "level": Y.tolist()}))
    with pytest.raises(ValueError, match="not a table"):
        read_series(tmp_path / "a.log", 1, 2)
