import io
import json
import os
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks.plants import PLANTS
from tsallis_torch import fit_controller, fit_nonlinear_controller, load_policy
from tsallis_torch.training.runs.series.verdict import verdict, weak_figures

PLANT = PLANTS["oscillator"]
COLUMNS = ["problem.inputs=[force]", "problem.outputs=[3]"]


@pytest.fixture
def log(tmp_path):
    y, u = PLANT.log(0, 800)
    table = pd.DataFrame({"time (s)": 0.15 * np.arange(800), "force": u[:, 0], "$position": y[:, 0]})
    table.loc[300, "force"] = np.nan
    table.to_csv(tmp_path / "rig.csv", index=False)
    return ["problem=series", f"data={tmp_path / 'rig.csv'}"], [y[:300], y[301:]], [u[:300], u[301:]]


@pytest.mark.filterwarnings("ignore:.*missing")
def test_the_program_gives_the_library_s_controller(train, tmp_path, log, capsys):
    start, y, u = log
    keys = ["problem.R=0.1", "problem.setpoint=40.5", "problem.limits=[0,null]", "q=0.5"]
    result = train(tmp_path / "run", *start, *COLUMNS, *keys)
    fit = fit_controller(y, u, R=0.1, setpoint=40.5, limits=(0, None), q=0.5)
    saved = load_policy(tmp_path / "run" / "policy.pt")
    assert saved([40.2])[0].item() == pytest.approx(fit.controller([40.2])[0].item(), rel=1e-6)
    assert (saved.policy.q, result["limits"], result["experiments"]) == (0.5, [[0], [None]], 2)
    assert (result["margin"], result["sample_time"]) == pytest.approx((fit.margin, 0.15), rel=1e-6)
    assert "100% of the resampled models" in capsys.readouterr().out

    sample = json.loads((Path(__file__).parents[1] / "samples" / "result-v2.json").read_text())
    assert sample["format_version"] == result["format_version"]
    assert sample.keys() <= result.keys()
    assert imread(tmp_path / "run" / "fit.png").std() > 0.05
    response = EventAccumulator(str(tmp_path / "run")).Reload().Scalars("step_response/$position")
    assert response[-1].value - response[0].value == pytest.approx(np.concatenate(y).std(), rel=0.02)


@pytest.mark.filterwarnings("ignore:.*missing")
def test_the_program_tunes_exports_and_gives_a_pid_in_seconds(train, tmp_path, log, capsys):
    keys = ["problem.R=auto", "problem.settling=40", "problem.rate_limits=0.5"]
    result = train(tmp_path / "run", *log[0], *COLUMNS, *keys)
    printed, pid = capsys.readouterr().out, result["pid"]
    assert (result["rate_limits"], 30 <= result["settling_steps"] <= 40) == ([0.5], True)
    assert f"Ti = {0.15 * pid['kp'] / pid['ki']:.4g} s" in printed
    assert "usually better" not in printed
    assert "y[0]: $position" in (tmp_path / "run" / "controller.h").read_text()

    assert "standard (ISA), not series" in printed
    assert verdict([], weak_figures(result | {"whiteness": 0.5})) == "every check passed"
    weak = weak_figures(result | {"whiteness": 0.001})
    assert verdict([], weak) == "no warning, but the residual whiteness is weak"


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["ΔT 温度", "ΔT \U0010fffd"], ids=["a font may have it", "no font has it"])
def test_all_is_saved_before_a_name_can_break_the_terminal(train, tmp_path, name):
    y, u = PLANT.log(0, 400)
    pd.DataFrame({"force": u[:, 0], name: y[:, 0]}).to_csv(tmp_path / "rig.csv", index=False)
    keys = [f"data={tmp_path / 'rig.csv'}", "problem.inputs=[1]", "problem.outputs=[2]"]
    with redirect_stdout(io.TextIOWrapper(io.BytesIO(), "cp1252")), pytest.raises(UnicodeEncodeError):
        train(tmp_path / "run", "problem=series", *keys)
    # Matplotlib warns of each character that it draws as a box.
    assert {"policy.pt", "result.json", "controller.c", "fit.png"} <= set(os.listdir(tmp_path / "run"))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ([], "force"),
        ([*COLUMNS, "+problem.setpont=1"], "problem.setpont is no setting"),
        ([*COLUMNS, "problem.limits=[2,1]"], "low below high"),
        ([*COLUMNS, "problem.integral=maybe"], "integral=maybe"),
        ([*COLUMNS, "problem.settling=50"], "settling=50 and R both"),
        ([*COLUMNS, "problem.period=1ms"], "problem.period=1ms would make up most rows"),
    ],
)
def test_a_bad_key_is_named(train, tmp_path, log, keys, message):
    with pytest.raises(ValueError, match=message):
        train(tmp_path / "run", *log[0], *keys)


@pytest.mark.filterwarnings("ignore::tsallis_torch.TsallisWarning")
def test_a_neural_model_gives_the_library_s_nonlinear_controller(train, tmp_path, log, capsys):
    start, y, u = log
    keys = ["model=neural", "problem.updates=3", "problem.output_limits=[null,[42]]"]
    result = train(tmp_path / "run", *start, *COLUMNS, *keys)
    fit = fit_nonlinear_controller(y, u, output_limits=(None, 42), updates=3, progress=False)
    saved = load_policy(tmp_path / "run" / "policy.pt")
    assert saved([40.2])[0].item() == pytest.approx(fit.controller([40.2])[0].item())
    assert result["output_limits"] == [[None], [42]]
    assert f"{fit.error_ratio:.2f} times that of the linear controller" in capsys.readouterr().out
    sample = json.loads((Path(__file__).parents[1] / "samples" / "result-v5.json").read_text())
    assert (sample["format_version"], sample.keys() <= result.keys()) == (result["format_version"], True)
    assert "int controller_in_range(" in (tmp_path / "run" / "controller.c").read_text()
    assert imread(tmp_path / "run" / "fit.png").std() > 0.05


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (["problem.output_limits=[0,1]"], "is for model=neural"),
        (["model=neural", "problem.order=2"], "problem.order=2 is for model=linear"),
    ],
)
def test_a_key_of_the_other_model_is_refused(train, tmp_path, log, keys, message):
    with pytest.raises(ValueError, match=message):
        train(tmp_path / "run", *log[0], *COLUMNS, *keys)
