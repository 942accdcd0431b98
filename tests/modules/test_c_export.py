"""The exported C, compiled strictly and run in closed loop beside the module."""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from benchmarks.compiled import STRICT, compiled_step, stated_bytes, uno_bytes
from benchmarks.plants import PLANTS
from tsallis_torch import ControllerWarning, export_c, fit_controller, load_policy

pytestmark = pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
SAMPLE = Path(__file__).parents[1] / "samples" / "policy-v2.pt"


def single(values):
    return np.float32(values).astype(float)


@pytest.mark.parametrize(
    ("name", "offset", "told", "options"),
    [
        ("two by two", 0, True, {"R": "auto", "limits": ([1, None], [5.1, 4]), "rate_limits": [0.3, None]}),
        ("integrating", 1e5, False, {"R": 0.1}),
        ("oscillator", 0, True, {"R": 0.1, "integral": False, "rate_limits": 0.2}),
    ],
)
def test_the_c_and_the_module_close_the_same_loop(tmp_path, name, offset, told, options):
    plant = PLANTS[name]
    y, u = plant.log(0, 800)
    weather = np.random.default_rng(1).normal(10, 1, (800, 1))
    if told:
        u[:, :1] -= 0.5 * (weather - 10)
    fit = fit_controller(y + offset, u, disturbances=weather if told else None, **options)
    export_c(fit.controller, tmp_path / "rig.c")
    step, rng = compiled_step(tmp_path / "rig.c", "rig", u.shape[1]), np.random.default_rng(2)
    x, state, gaps = np.zeros(len(plant.A)), None, []
    applied = np.full(u.shape[1], 3.5) if told else None
    for time in range(300):
        reading = single(offset + plant.level + plant.C @ x + rng.normal(0, 0.05, len(plant.C)))
        reading[: int(time == 0 or 60 <= time < 90) + int(75 <= time < 90)] = np.nan
        setpoint = (
            single(np.full(len(plant.C), offset + plant.level + 2 * (time > 50))) if time < 250 else None
        )
        d = single(weather[time]) if told and time % 50 else None
        action = step(reading, setpoint, d, applied)
        expected, state = fit.controller(reading, state, setpoint, d, applied, valid=np.isfinite(reading))
        gaps.append(abs(action - expected.detach().numpy()).max())
        assert ((fit.controller.low.numpy() <= action) & (action <= fit.controller.high.numpy())).all()
        if told:
            action = applied = applied if 150 <= time < 170 else action  # A spell in manual.
        x = plant.A @ x + plant.B @ (action - plant.rest)
    assert max(gaps) < 1e-3


def test_absurd_inputs_never_reach_the_action_and_it_recovers(tmp_path):
    controller = load_policy(SAMPLE)
    export_c(controller, tmp_path / "tank")
    step = compiled_step(tmp_path / "tank.c", "tank", 1)
    steady = step([1.0], [1.0])
    assert step([1.0], [np.nan], applied=[np.inf]) == pytest.approx(steady, abs=1e-5)
    assert step(None, [1.0]) == pytest.approx(steady, abs=1e-5)
    assert np.isfinite([step([reading], [1.0]) for reading in (3e38, -3e38, 3e38)]).all()
    assert step([1.0], [1.0], applied=steady) == pytest.approx(steady, abs=1e-5)


@pytest.mark.parametrize(
    ("stem", "name"),
    [("int", "int"), ("2nd rig.v1", "controller_2nd_rig_v1"), ('Δ"??=\n*', "controller_"), ("math", "math")],
)
def test_any_name_is_safe(tmp_path, stem, name):
    controller = load_policy(SAMPLE)
    export_c(controller, tmp_path / f"{stem}.c", outputs=["*/ 温度\n#error /* ??/"], inputs=["kg/h $x\\"])
    assert "u[0]: kg/h $x" in (tmp_path / f"{stem}.h").read_text("ascii")
    step = compiled_step(tmp_path / f"{stem}.c", name, 1)
    assert step([0.9]).item() == pytest.approx(controller([0.9])[0].item(), abs=1e-5)


def test_bad_input_names_its_cause(tmp_path):
    controller = load_policy(SAMPLE)
    with pytest.raises(ValueError, match=r"pass fit\.controller"):
        export_c(controller.policy, tmp_path / "a.c")
    with pytest.raises(ValueError, match="names no file"):
        export_c(controller, tmp_path)
    with pytest.raises(ValueError, match="inputs has 2 names; pass 1"):
        export_c(controller, tmp_path / "a.c", inputs=["a", "b"])
    controller.steady *= 1e60
    with pytest.raises(ValueError, match="float cannot hold"):
        export_c(controller, tmp_path / "a.c")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("rate", [0.003, 0.005])
def test_a_rate_limit_finer_than_a_float_holds_on_average(tmp_path, rate):
    y, u = PLANTS["oscillator"].log(0, 400)
    controller = fit_controller(y, u + 101325, R=0.1, rate_limits=rate).controller
    with pytest.warns(ControllerWarning, match="moves in steps of 0.0078"):
        export_c(controller, tmp_path / "rig.c")
    step, action = compiled_step(tmp_path / "rig.c", "rig", 1), [101325.0]
    for count in range(1, 60):
        action = step(y.mean(0), y.mean(0) + 1000, applied=action)
        assert abs(action.item() - 101325) == pytest.approx(count * rate, abs=0.004)


def test_it_is_clean_cpp20_and_its_header_gives_its_size(tmp_path):
    export_c(load_policy(SAMPLE), tmp_path / "tank.c")
    state_bytes = stated_bytes(tmp_path / "tank.h")[1]
    (tmp_path / "main.cpp").write_text(
        f'#include "tank.c"\nstatic_assert(sizeof(tank_state) == {state_bytes});\n'
    )
    subprocess.run(["g++", "-std=c++20", *STRICT[2:], "-c", "main.cpp"], cwd=tmp_path, check=True)


@pytest.mark.skipif(not shutil.which("avr-gcc"), reason="needs avr-gcc")
def test_on_an_arduino_uno_the_constants_take_no_ram(tmp_path):
    export_c(load_policy(SAMPLE), tmp_path / "tank.c")
    flash, ram = uno_bytes(tmp_path / "tank.c")
    assert ram == 0
    assert stated_bytes(tmp_path / "tank.h")[0] < flash < 8000
