"""A stored `NonlinearController` on the furnace that it was fitted to, as a module and in C.

The sample steers the charge, keeps the element under 1,150 K, and is told of a disturbance on the power.
"""

import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.compiled import STRICT, compiled_step, stated_bytes, uno_bytes
from benchmarks.processes import Furnace
from tsallis_torch import export_c, load_policy, save_policy

SAMPLE = Path(__file__).parents[1] / "samples" / "policy-v8.pt"
AT_REST = [803.0, 955.0]


@pytest.fixture
def controller():
    return load_policy(SAMPLE)


@torch.no_grad()
def closed_loop(controller, setpoint, steps=400, load=0.0, lost=()):
    rig, state, u, outputs = Furnace(), None, [42.0], []
    for time in range(steps):
        outputs.append(rig.output()[:, 0])
        u, state = controller(outputs[-1], state, setpoint, 0.0, u, valid=time not in lost)
        rig.apply(u.numpy()[:, None] + load)
    return np.array(outputs)


@pytest.mark.parametrize(("setpoint", "load"), [(650, 5), (900, -8)])
def test_there_is_no_steady_error_under_a_load(controller, setpoint, load):
    assert closed_loop(controller, setpoint, load=load)[-1, 0] == pytest.approx(setpoint, abs=0.1)


def test_the_limit_wins_over_the_setpoint(controller):
    element = closed_loop(controller, 1020, load=5)[:, 1]
    assert element[-1] == pytest.approx(1150, abs=0.1)
    assert element.max() < 1155


def test_a_step_carries_on_through_an_outage(controller):
    outputs = closed_loop(controller, 880, steps=35, lost=range(3, 35))
    assert outputs[-1, 0] == pytest.approx(880, abs=20)


@torch.no_grad()
def test_a_predictor_that_diverges_never_spoils_the_action(controller):
    controller.predictor.bias1.fill_(100)
    assert np.isfinite(closed_loop(controller, 880, steps=200, lost=range(3, 200))).all()


def test_the_start_has_no_bump_and_an_outage_at_rest_changes_nothing(controller):
    u, state = controller(AT_REST, setpoint=803, applied=[17.0])
    assert u.item() == pytest.approx(17)
    assert controller(None, state, 803, valid=False)[0].item() == pytest.approx(17)
    assert controller(AT_REST, setpoint=803, disturbance=0)[0].item() == pytest.approx(42, abs=10)
    with pytest.raises(ValueError, match="pass valid=False"):
        controller([np.nan, 900], state)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.floats(-1e6, 1e6), min_size=8, max_size=8), st.floats(0, 100))
def test_any_readings_keep_the_action_within_both_limits(values, last):
    controller, state = load_policy(SAMPLE), None
    for y in np.reshape(values, (4, 2)):
        u, state = controller(y, state, y[::-1].copy(), applied=last)
        assert max(0, last - 20) - 1e-9 <= u.item() <= min(100, last + 20) + 1e-9
        last = u.item()


def test_in_range(controller):
    assert controller.in_range([AT_REST, [1500, 955], [np.nan, 955]], 800).tolist() == [True, False, False]
    assert not controller.in_range(AT_REST, 1500)
    assert controller.in_range(AT_REST, [800, 0])  # The element has no setpoint.


def test_batches_and_gradients(controller):
    y = (torch.tensor(AT_REST) + torch.linspace(-2, 2, 12).view(2, 3, 2)).double()

    def second_action(y):
        return controller(y + 0.5, controller(y, setpoint=803, applied=42)[1], 803)[0]

    torch.testing.assert_close(second_action(y)[1, 2], second_action(y[1, 2]))
    assert torch.autograd.gradcheck(second_action, y[0].clone().requires_grad_())


def test_it_is_saved_whole_and_a_damaged_file_is_refused(controller, tmp_path):
    save_policy(controller.float(), tmp_path / "policy.pt")
    torch.testing.assert_close(load_policy(tmp_path / "policy.pt").state_dict(), controller.state_dict())
    stored = torch.load(SAMPLE)
    stored["controller"]["law.skip"][0, 0, 0] = np.nan
    torch.save(stored, tmp_path / "policy.pt")
    with pytest.raises(ValueError, match=r"damaged policy file \(law.skip"):
        load_policy(tmp_path / "policy.pt")


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:.*axis name")  # Raised inside torch's exporter.
def test_onnx_with_any_batch_size(controller, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    controller.float()
    y = torch.tensor(AT_REST) + torch.linspace(-5, 5, 10).view(5, 2)
    valid = y > y[2]
    inputs = {"y": y.where(valid, torch.nan), "state": controller(y - 1)[1].detach(), "setpoint": y + 2}
    inputs |= {"applied": y[:, :1] / 20, "valid": valid}
    example = {name: value[:2] for name, value in inputs.items()}
    shapes = dict.fromkeys(inputs, {0: torch.export.Dim("batch")})  # noqa: RUF024
    program = torch.export.export(controller, (), example, dynamic_shapes=shapes)
    torch.onnx.export(program, (), tmp_path / "c.onnx", input_names=list(inputs), verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "c.onnx")
    results = session.run(None, {name: value.numpy() for name, value in inputs.items()})
    torch.testing.assert_close(tuple(map(torch.from_numpy, results)), controller(**inputs), atol=1e-3, rtol=0)


@pytest.mark.skipif(not shutil.which("gcc"), reason="needs gcc")
@pytest.mark.parametrize("applied", [None, [42.0]], ids=["cold start", "hand-over"])
@torch.no_grad()
def test_the_c_and_the_module_close_the_same_loop(controller, tmp_path, applied):
    export_c(controller, tmp_path / "furnace.c")
    step, rig, rng = compiled_step(tmp_path / "furnace.c", "furnace", 1), Furnace(), np.random.default_rng(0)
    state, actions, elements = None, [], []
    for time in range(300):
        y = np.float32(rig.output()[:, 0] + rng.normal(0, Furnace.noise)).astype(float)
        y[: int(time == 0 or 30 <= time < 50) + int(40 <= time < 50)] = np.nan
        setpoint = [[850, 0], [1500, 0], [600, 0]][time // 100]
        draught = [float(time // 70)]
        action = step(y, setpoint, draught, applied)
        expected, state = controller(y, state, setpoint, draught, applied, valid=np.isfinite(y))
        assert action.item() == pytest.approx(expected.item(), abs=0.01)
        assert step.in_range(y, setpoint) == controller.in_range(y, setpoint)
        applied = action = np.array([30.0]) if 60 <= time < 80 else action  # A spell in manual.
        rig.apply(action[:, None] - draught)
        actions.append(action.item())
        elements.append(rig.output()[1])
    assert (min(actions), max(actions), abs(np.diff(actions[80:])).max()) == pytest.approx((0, 100, 20))
    assert np.max(elements) == pytest.approx(1150, abs=10)
    assert np.isfinite([step([reading] * 2) for reading in (3e38, -3e38, 3e38, 800, 800)]).all()


@pytest.mark.skipif(not (shutil.which("g++") and shutil.which("avr-gcc")), reason="needs g++ and avr-gcc")
def test_the_c_is_clean_cpp20_and_fits_an_arduino_uno(controller, tmp_path):
    export_c(controller, source := tmp_path / "furnace.c")
    subprocess.run(["g++", "-std=c++20", *STRICT[2:], "-x", "c++", "-fsyntax-only", source], check=True)
    flash, ram = uno_bytes(source)
    assert stated_bytes(tmp_path / "furnace.h")[0] < flash < 32_000
    assert ram == 0
