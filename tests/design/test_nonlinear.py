"""`fit_nonlinear_controller`, judged on the true plant. The full figures are in benchmarks/processes.py."""

import numpy as np
import pytest
import torch
from scipy.signal import lfilter

from benchmarks import processes
from tsallis_torch import fit_controller, fit_nonlinear_controller
from tsallis_torch.design.assembly import velocity_form

pytestmark = pytest.mark.filterwarnings("ignore::tsallis_torch.TsallisWarning")
U = np.repeat(np.random.default_rng(0).uniform(0, 1, 60), 10)
Y = lfilter([0, 0.2], [1, -0.8], U**2) + 0.01 * np.random.default_rng(1).standard_normal(600)


def test_it_beats_the_linear_controller_over_the_range():
    kind = processes.Polymer
    y, u = processes.log(kind, 0)
    fit = fit_nonlinear_controller(y, u, kind.limits, updates=60, progress=False)
    linear = fit_controller(y, u, R="auto", limits=kind.limits).controller
    ours, theirs = (processes.trial(kind, processes.module(each))[0, 0] for each in (fit.controller, linear))
    assert ours < 0.9 * theirs
    assert fit.error_ratio < 0.9
    assert fit.simulation_fit > 0.9 > fit.linear_simulation_fit
    assert fit.warnings == ()


def test_units_offsets_and_the_caller_s_torch_settings_change_nothing(request):
    def actions(y_unit, y_zero, u_unit, u_zero):
        y, u = y_zero + y_unit * Y, u_zero + u_unit * U
        ends = (u_zero, u_zero + u_unit), 0.3 * u_unit, (None, y_zero + 0.8 * y_unit)
        controller, state = fit_nonlinear_controller(y, u, *ends, updates=4, progress=False).controller, None
        for reading in y[:20]:
            action, state = controller([reading], state, y_zero + 0.5 * y_unit)
            yield (action.item() - u_zero) / u_unit

    plain, random_state = list(actions(1, 0, 1, 0)), torch.get_rng_state()
    with torch.inference_mode(), torch.autocast("cpu"):
        assert list(actions(1e-4, 273, 1e3, 101325)) == pytest.approx(plain, abs=1e-6)
    request.addfinalizer(lambda: torch.set_default_dtype(torch.float32))
    torch.set_default_dtype(torch.float64)
    assert list(actions(1, 0, 1, 0)) == pytest.approx(plain, abs=1e-6)
    assert torch.equal(torch.get_rng_state(), random_state)


def test_the_velocity_form_is_the_linear_controller():
    rng = np.random.default_rng(0)
    d = np.repeat(rng.standard_normal(100), 6)
    controller = fit_controller(Y + lfilter([0, 0.05], [1, -0.8], d), U, R=0.1, disturbances=d).controller
    form = velocity_form(controller)
    levels = rng.standard_normal((30, 3))
    state, trends = None, np.zeros(len(form.decay))
    for before, now in zip([levels[0], *levels], levels, strict=False):
        u, state = controller(now[0], state, 0.7, now[1], now[2])
        trends = form.decay @ trends + form.drive @ (now - before)
        assert now[2] + form.on_trends @ trends + form.on_error[0] * (0.7 - now[0]) == pytest.approx(u.item())


def test_it_says_when_not_to_trust_it():
    rng = np.random.default_rng(0)
    wandering = lfilter([0, 0.2], [1, -0.8], U) + lfilter([0.1], [1, -0.95], rng.standard_normal(600))
    said = " ".join(fit_nonlinear_controller(wandering, U, (0, 1), updates=20, progress=False).warnings)
    assert "The model does not run freely" in said
    assert "The linear controller is about as good" in said
    # No action within these limits keeps the output under its own.
    fit = fit_nonlinear_controller(Y, U, (0.8, 1), output_limits=(None, 0.2), updates=20, progress=False)
    assert "stays beyond a limit" in " ".join(fit.warnings)


def test_the_linear_fit_points_here():
    (text,) = (text for text in fit_controller(Y, U).warnings if "far from linear" in text)
    assert "In free runs of 100 steps" in text
    assert "fit_nonlinear_controller" in text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"output_limits": 3}, "output_limits=3 is not a pair"),
        ({"output_limits": (2, 1)}, "output_limits run from"),
        ({"output_limits": (None, [1, 2])}, r"output_limits\[1\] has shape"),
        ({"updates": 10**8}, "updates=100000000 is too large"),
        ({"seed": -1}, "seed=-1"),
        ({"Q": 0}, "nothing to control"),
        ({"disturbances": np.random.default_rng(0).random((600, 30))}, "32 columns.*at most 24"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        fit_nonlinear_controller(Y, U, **options)
