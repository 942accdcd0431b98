import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tsallis_torch.readers.series import read_series


def write(path, times, u, y, name="time"):
    pd.DataFrame({name: times, "u": u, "y": y}).to_csv(path, index=False)
    return path


@pytest.fixture
def csv(tmp_path):
    return tmp_path / "log.csv"


@given(st.integers(0, 1000), st.sampled_from([None, 1.0, 5.0]))
def test_a_ramp_stays_a_ramp_and_no_gap_is_filled(tmp_path_factory, seed, period):
    times = np.random.default_rng(seed).gamma(1.5, 1 / 1.5, 600).cumsum()
    times[300:] += 40
    path = write(tmp_path_factory.mktemp("log") / "log.csv", times, times > 100, times)
    log = read_series(path, "u", "y", period=period)
    assert "resampled" in " ".join(log.notes)
    assert log.sample_time == pytest.approx(period or 0.85, rel=0.001 if period else 0.3)
    for u, y in zip(log.u, log.y, strict=True):
        np.testing.assert_allclose(np.diff(y[1:, 0]), log.sample_time)
        assert set(u[:, 0]) <= {0, 1}
        assert not ((y > times[299] + 1e-6) & (y < times[300])).any()
    assert sum(map(len, log.y)) * log.sample_time > 0.9 * (times[-1] - 40)


def test_an_oversampled_plant_keeps_its_pole_and_gain(csv):
    random = np.random.default_rng(0)
    u = np.repeat(random.normal(size=200), 20)
    y = np.zeros(4000)
    for k in range(3999):
        y[k + 1] = 0.98 * y[k] + 0.06 * u[k]
    log = read_series(write(csv, 0.01 * np.arange(4000), u, y), "u", "y", period=0.2)
    u, y = log.u[0][:, 0], log.y[0][:, 0]
    pole, *weights = np.linalg.lstsq(np.c_[y[1:-1], u[1:-1], u[:-2], u[2:]], y[2:])[0]
    assert (pole, sum(weights) / (1 - pole), weights[-1]) == pytest.approx((0.98**20, 3, 0), abs=1e-9)


def test_what_is_faster_than_the_period_is_averaged(csv):
    u, y = np.random.default_rng(0).normal(size=(2, 5000))
    log = read_series(write(csv, np.arange(5000), u, y), "u", "y", period=25)
    np.testing.assert_allclose(log.u[0][:, 0], u.reshape(-1, 25).mean(axis=1))
    assert log.y[0][1:].std() == pytest.approx(0.2, rel=0.15)


def test_the_logs_own_period_changes_nothing_and_a_bad_reading_is_a_gap(csv):
    u, y = np.random.default_rng(0).normal(size=(2, 90))
    write(csv, 0.1 * np.arange(90), u, [*y[:40], "Bad", *y[41:]])
    plain, resampled = (read_series(csv, "u", "y", period=period) for period in (None, 0.1))
    for one, other in zip(plain.y + plain.u, resampled.y + resampled.u, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-9)


def test_a_loop_that_stalls_and_catches_up_is_resampled_unasked(csv):
    times = np.r_[[5] * 80, 20, [2] * 14, 20, [5] * 80].cumsum()
    log = read_series(write(csv, times, times > 200, times, "time_ms"), "u", "y")
    assert (log.sample_time, log.time_unit) == (5, "ms")
    assert all(np.allclose(np.diff(y[:, 0]), 5) for y in log.y)


@pytest.mark.parametrize("period", [400, "400", "0.4s", "400 ms"])
def test_a_period_may_have_a_unit(csv, period):
    times = 100 * np.arange(200)
    log = read_series(write(csv, times, times % 7, times, "Time (ms)"), "u", "y", period=period)
    assert (log.sample_time, log.time_unit, len(log.y[0])) == (400, "ms", 50)


def test_files_at_two_rates_and_a_stated_sample_time(tmp_path):
    rows = np.arange(200)
    paths = [write(tmp_path / f"{step}.csv", step * rows, rows % 7, step * rows) for step in (1, 2)]
    assert list(map(len, read_series(paths, "u", "y", period=2).y)) == [100, 200]
    np.savez(tmp_path / "log.npz", u=rows % 7, y=rows % 5, Ts=0.5)
    assert len(read_series(tmp_path / "log.npz", "u", "y", period=2).y[0]) == 50


def test_a_clock_coarser_than_the_sampling(csv):
    rows = np.arange(200)
    log = read_series(write(csv, rows // 5, rows % 7, rows), "u", "y", period=0.2)
    np.testing.assert_allclose(log.y[0][:, 0], rows, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"period": bad}, "is no time between rows") for bad in (0, -1, np.nan, np.inf, True, "fast", [1])),
        ({"period": "2 parsecs"}, "is no time between rows"),
        ({"period": "2s"}, "that of time is not known"),
        ({"period": 1e-9}, "would make up most rows"),
        ({"period": 50}, "leaves no 10 rows"),
        ({"period": 2, "time": "none"}, "needs the time of each row"),
    ],
)
def test_a_period_that_cannot_be_used(csv, options, message):
    rows = np.arange(100)
    with pytest.raises(ValueError, match=f"period=.*{message}"):
        read_series(write(csv, rows, rows % 7, rows % 5), "u", "y", **options)
