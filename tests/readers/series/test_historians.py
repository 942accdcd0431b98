"""Long tables, inputs logged on change, quality flags, and signals with their own clocks."""

import numpy as np
import pandas as pd
import pytest

from tsallis_torch.readers.series import read_series

ROWS = 120
RANDOM = np.random.default_rng(0)
U = np.repeat(RANDOM.permutation(12) + 40.5, 10)
Y = RANDOM.normal(300, 5, ROWS).round(3)
WHEN = pd.date_range("2025-03-04 23:58", periods=ROWS, freq="2s")
CHANGES = np.arange(ROWS) % 10 == 0
SPOILT = (np.arange(ROWS) >= 52) & (np.arange(ROWS) < 57)


@pytest.fixture
def read(tmp_path):
    def read(table, inputs="OP", outputs="PV", *disturbances, form=None, **options):
        table.to_csv(tmp_path / "log.csv", index=False, **form or {})
        return read_series(tmp_path / "log.csv", inputs, outputs, *disturbances, **options)

    return read


def wide(**columns):
    return pd.DataFrame({"Time": WHEN, "PV": Y, "OP": U} | columns)


def long(table=None):
    table = wide() if table is None else table
    return table.melt("Time", var_name="Tag", value_name="Value").dropna()


def assert_holds(log, *pieces):
    pieces = pieces or [slice(None)]
    assert [u[:, 0].tolist() for u in log.u] == [U[piece].tolist() for piece in pieces]
    np.testing.assert_allclose(np.concatenate(log.y)[:, 0], np.concatenate([Y[piece] for piece in pieces]))
    assert log.sample_time == 2


@pytest.mark.parametrize(
    "change",
    [
        lambda table: table,
        lambda table: table.sort_values("Time")[["Tag", "Time", "Value"]],
        lambda table: table.sample(frac=1, random_state=0),
        lambda table: pd.concat([table, table[30:150]]),
        lambda table: table.set_axis(["_time", "_field", "_value"], axis=1).assign(_measurement="rig"),
        lambda table: table.assign(start=WHEN[0], Min=0)[["start", "Tag", "Time", "Value", "Min"]],
        lambda table: table.set_axis(["Zeitpunkt", "Größe", "Messung"], axis=1),
        lambda table: table.assign(Tag="\\\\server\\TIC1." + table.Tag, Unit="K", Quality=192, Batch=7),
        lambda table: table.assign(Time=(table.Time - WHEN[0]).dt.total_seconds() + 1.7e9),
        lambda table: table.assign(Date=table.Time.dt.strftime("%m/%d/%Y"), Time=table.Time.dt.time),
        lambda table: pd.concat([table, long(pd.DataFrame({"Time": WHEN, "Recipe": "mix 1b"}))]),
    ],
)
@pytest.mark.parametrize("on_change", [False, True])
def test_the_tags_of_a_long_table_are_columns(read, change, on_change):
    log = read(change(long(wide(OP=np.where(CHANGES | (not on_change), U, np.nan)))))
    assert_holds(log)
    assert not log.warnings


@pytest.mark.parametrize("form", ["%d.%m.%Y %H:%M:%S,%f", "%m/%d/%Y %I:%M:%S %p", "%d-%b-%y %H:%M:%S"])
def test_a_long_table_as_a_spreadsheet_saves_it(read, form):
    assert_holds(read(long(), form={"sep": ";", "decimal": ",", "date_format": form, "encoding": "utf-16"}))


@pytest.mark.parametrize("form", ["%Y-%m-%dT%H:%M:%S%z", "%d.%m.%Y %H:%M:%S %z"])
def test_tags_in_different_time_zones(read, form):
    table = long()
    zones = table.Tag.map({"PV": "UTC", "OP": "America/St_Johns"})
    stamps = [at.tz_localize("UTC").tz_convert(zone) for at, zone in zip(table.Time, zones, strict=True)]
    assert_holds(read(table.assign(Time=[stamp.strftime(form) for stamp in stamps])))


def test_tags_by_number_and_by_position(read):
    table = long().rename(columns={"Tag": "TagID"}).replace({"PV": "101", "OP": "102"})
    assert_holds(read(table, 102, 101))
    assert_holds(read(long(), 2, 1))
    with pytest.raises(ValueError, match=r"none of the columns: 1 PV and 2 OP\."):
        read(long(), "valve")


def test_a_column_of_modes_does_not_make_a_table_long(read):
    assert_holds(read(wide(name=["auto", "manual"] * 60), 3, 2))


@pytest.mark.parametrize("names", [("setpoint", "y"), ("voltage", "value"), ("signal", "reading")])
def test_an_input_of_few_levels_is_no_column_of_tags(read, names):
    assert_holds(read(pd.DataFrame({"Time": WHEN, names[0]: U, names[1]: Y}), 2, 3))
    switched = read(pd.DataFrame({"Time": WHEN, names[0]: np.where(SPOILT, "ON", "OFF"), names[1]: Y}), 2, 3)
    assert switched.u[0][:, 0].tolist() == SPOILT.tolist()


def test_a_spreadsheets_day_numbers_are_timestamps(read):
    assert_holds(read(wide().rename(columns={"Time": "Date"}).assign(Date=45_720 + np.arange(ROWS) / 43_200)))
    assert read(wide(Time=0).assign(Timestamp=45_720 + np.arange(ROWS) / 800)).sample_time == 1 / 800


@pytest.mark.parametrize(("rate", "step"), [(43_200, 2), (1440, 60), (2400, 1 / 2400), (24, 1 / 24)])
def test_day_numbers_headed_time_are_known_by_a_step_that_divides_a_minute(read, rate, step):
    assert read(wide(Time=45_720 + np.arange(ROWS) / rate)).sample_time == pytest.approx(step, rel=1e-5)


def test_tags_that_each_jitter_by_their_own_clock(read):
    def tag(name, values, rows=slice(None)):
        return pd.DataFrame({"Time": 2 * np.arange(ROWS) + RANDOM.uniform(0, 0.3, ROWS), name: values})[rows]

    tags = [tag("PV", Y), tag("OP", U, CHANGES), tag("load", Y), tag("wind", U, slice(None, None, 2))]
    log = read(pd.concat(map(long, tags)), "OP", "PV", ["load", "wind"])
    assert log.sample_time == pytest.approx(2, rel=0.01)
    assert log.u[0][-100:-5, 0].tolist() in (U[-100:-5].tolist(), U[-101:-6].tolist(), U[-102:-7].tolist())


def test_the_runs_of_a_long_table_stay_apart(read):
    table = pd.concat(
        [long(wide()[:50]).assign(run=1), long(wide()[50:].assign(Time=WHEN[:70])).assign(run=2)]
    )
    assert_holds(read(table), slice(50), slice(50, None))


def two_rooms(names=("attic", "cellar"), later="0s"):
    return pd.concat([wide(room=names[0], Time=WHEN + pd.Timedelta(later), PV=Y + 50), wide(room=names[1])])


@pytest.mark.parametrize("names", [("attic", "cellar"), (7, 8)])
@pytest.mark.parametrize("later", ["0s", "3h"])
@pytest.mark.parametrize("order", [["room", "Tag"], ["Time", "room"]])
def test_plants_that_share_their_tags_stay_apart(read, names, later, order):
    table = two_rooms(names, later).melt(["Time", "room"], var_name="Tag", value_name="Value")
    table = table.sort_values(order, kind="stable")
    with pytest.raises(ValueError, match=f"room={names[0]}/OP"):
        read(table)
    assert_holds(read(table, f"{names[1]}/OP", f"{names[1]}/PV"))


def test_a_mistyped_or_missing_plant_does_not_join_the_plants(read):
    table = two_rooms(later="3h").melt(["Time", "room"], var_name="Tag", value_name="Value")
    table.loc[[5, 9, 250, 260], "room"] = ["atic", "", "atic", ""]
    with pytest.raises(ValueError, match="room=attic/OP"):
        read(table)


def test_a_state_of_one_plant_does_not_split_its_tags(read):
    assert_holds(read(long().assign(Mode=lambda table: np.where(table["Time"] < WHEN[50], "Hand", "Auto"))))
    assert_holds(read(long().assign(Alarm=np.tile(np.repeat(["low", "high"], 30), 4))))


def test_two_plants_in_a_wide_table_get_a_warning(read):
    assert "room is attic and cellar" in read(two_rooms()).warnings[0]
    assert read(wide(room="attic")).warnings == []


@pytest.mark.parametrize("name", ["Status", "Quality"])
@pytest.mark.parametrize(("good", "bad"), [(216, 24), (193, 68)])
def test_opc_quality_is_a_bit_field_whichever_code_is_commoner(read, name, good, bad):
    assert_holds(read(wide(**{name: np.where(SPOILT, bad, good)})), slice(52), slice(57, None))
    assert_holds(read(wide(**{name: np.where(np.arange(ROWS) < 40, good, bad)})), slice(40))


def test_of_two_values_at_one_time_the_last_counts(read):
    log = read(pd.concat([long()[7:8].assign(Value=0), long()]))
    assert_holds(log)
    assert "PV has different values at one time in 1 place" in log.warnings[0]


@pytest.mark.parametrize("rows", [slice(None), CHANGES])
def test_an_input_stamped_a_moment_after_the_output(read, rows):
    late = pd.DataFrame({"Time": WHEN + pd.Timedelta("150ms"), "OP": U})[rows]
    pairs = pd.concat([wide()[["Time", "PV"]], late.reset_index(drop=True)], axis=1)
    for table in (pd.concat([long(wide(OP=np.nan)), long(late)]), pairs):
        assert_holds(read(table), slice(1, None))


def test_an_old_first_entry_holds(read):
    old = pd.DataFrame({"Time": [WHEN[0] - pd.Timedelta("9h")], "OP": U[0]})
    assert_holds(read(pd.concat([long(old), long(wide(OP=np.where(CHANGES, U, np.nan))).drop(ROWS)])))


def test_an_input_logged_on_change_is_not_held_over_a_gap(read):
    table = wide(OP=np.where(CHANGES, U, np.nan))
    assert_holds(read(table))
    log = read(table.drop(range(45, 55)))
    assert_holds(log, slice(45), slice(60, None))
    assert "OP is unknown in 5 rows" in log.warnings[0]


def test_lost_readings_of_an_input_are_not_filled_in(read):
    assert_holds(read(wide(OP=np.where(SPOILT, np.nan, U))), slice(52), slice(57, None))
    slow = np.where((np.arange(ROWS) % 2 == 0) & (abs(np.arange(ROWS) - 60) > 20), U, np.nan)
    assert_holds(read(wide(OP=slow)), slice(40), slice(82, None))


def test_a_bad_entry_is_not_held_over(read):
    cells = np.where(CHANGES, U, np.nan).astype(object)
    cells[53] = "I/O Timeout"
    assert_holds(read(wide(OP=cells)), slice(53), slice(60, None))


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("Quality", "Good", "Bad"),
        ("Quality", "Good (Non-specific)", "Comm Failure"),
        ("Qualität", "GUT", "unsicher"),
        ("State", "GOOD", "Uncertain"),
        ("Status", "OK", "Sensor fault"),
        ("OPCQuality", 192, 24),
        ("PV.Quality", 192, 68),
        ("StatusCode", "0x00000000", "0x80310000"),
        ("StatusCode", 0, 2**30),
        ("Quality", 0, 1),
        ("Quality", 100, 0),
        ("IsGood", True, False),
        ("Questionable", False, True),
    ],
)
def test_readings_of_bad_quality_are_missing(read, name, good, bad):
    flags = np.where(SPOILT, bad, good)
    tall = long().assign(**{name: np.r_[flags, [good] * ROWS]})
    for table in (wide(**{name: flags}), tall):
        log = read(table)
        assert_holds(log, slice(52), slice(57, None))
        assert f"{name} is {bad} in 5 rows" in " ".join(log.notes + log.warnings)


@pytest.mark.parametrize(
    "columns",
    [
        {"Status": SPOILT.astype(int)},
        {"Status": np.where(SPOILT, "Heating", "OK")},
        {"Quality": Y / 7},
        {"air_quality": 1 + SPOILT},
        {"pump_status": np.where(SPOILT, "Fault", "OK")},
        {"Quality": np.where(SPOILT, 216, 192)},
        {"flow": Y, "flow_quality": np.where(SPOILT, "Bad", "Good")},
        {"Quality": "Good", "flow": Y, "Quality.1": np.where(SPOILT, "Bad", "Good")},
    ],
)
def test_what_is_no_flag_of_the_chosen_columns_removes_nothing(read, columns):
    assert_holds(read(wide(**columns)))


def test_a_flag_before_the_readings_judges_them_too(read):
    table = wide(Quality=np.where(SPOILT, "Bad", "Good"), Status=3)[["Time", "Quality", "PV", "OP", "Status"]]
    assert_holds(read(table), slice(52), slice(57, None))


def test_exports_that_overlap_count_once(read):
    assert_holds(read(pd.concat([wide(), wide()[20:70]]).sort_values("Time")))


def test_a_unix_time_has_a_known_unit(read):
    log = read(wide(Time=1_700_000_000_000 + 2000 * np.arange(ROWS)), period="4s")
    assert (log.sample_time, log.time_unit) == (4000, "ms")


def test_rows_out_of_order_are_sorted(read):
    for order in (RANDOM.permutation(ROWS), np.r_[:30, 31, 30, 32:ROWS]):
        log = read(wide().iloc[order])
        assert_holds(log)
        assert "sorted by Time" in log.warnings[0]
