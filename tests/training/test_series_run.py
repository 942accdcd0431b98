import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from benchmarks.plants import PLANTS
from tsallis_torch import fit_controller, load_policy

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


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ([], "force"),
        ([*COLUMNS, "+problem.setpont=1"], "problem.setpont is no setting"),
        ([*COLUMNS, "problem.limits=[2,1]"], "low below high"),
        ([*COLUMNS, "problem.integral=maybe"], "integral=maybe"),
        ([*COLUMNS, "problem.period=1ms"], "problem.period=1ms would make up most rows"),
    ],
)
def test_a_bad_key_is_named(train, tmp_path, log, keys, message):
    with pytest.raises(ValueError, match=message):
        train(tmp_path / "run", *log[0], *keys)
