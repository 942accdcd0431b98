"""What TensorBoard shows of a run."""

import math
import re
import shutil

import pytest
from hypothesis import given
from hypothesis import strategies as st
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard import SummaryWriter

from tsallis_torch.training.folder import run_name

OWN = "problem=custom problem._target_=examples.own_simulator.Pendulum state_radius=0.1"


@pytest.mark.parametrize(
    ("asked", "job", "name"),
    [
        ("-m entropy=tsallis,none tau=1e-3", "entropy=none tau=0.001", "entropy=none"),
        ("q=range(0,1,0.5) +problem.k=1,-1 ~beta -m", "q=0.5 +problem.k=-1 ~beta", "q=0.5,problem.k=-1"),
        ("-m q=interval(0,1) problem.Q=[1,2]", "problem.Q=[1,2] q=0.25", "q=0.25"),
        ("mode=online,offline mode=online seed=0,1", "mode=online seed=1", "seed=1"),
        ("problem.Q=[1,2],[3,4]", "problem.Q=[1,2]", "problem.Q=1,2"),
        ("data=C:/a/1.csv,C:/a/2.csv", "data=C\\:/a/2.csv", "data=C_a_2.csv"),
        ("-m seed=3", "seed=3", ""),
    ],
)
def test_a_job_is_named_by_what_the_sweep_varies(asked, job, name):
    assert run_name(job.split(), asked.split()) == name


@given(st.lists(st.text(st.characters(codec="utf-8", exclude_characters="'\\"), max_size=200), min_size=1))
def test_any_name_suits_windows_and_posix(values):
    name = run_name([f"key{i}='{value}'" for i, value in enumerate(values)], [])
    assert not re.search(r'[<>:"/\\|?*\x00-\x1f]|[. ]$', name)
    assert 0 < len(name.encode()) < 100


@pytest.mark.parametrize(("overrides", "key"), [("", "suboptimality"), (OWN, "estimated_suboptimality")])
def test_the_first_chart_is_the_score_in_powers_of_ten(train, tmp_path, overrides, key):
    result = train(tmp_path, "iterations=12", *overrides.split())
    events = EventAccumulator(str(tmp_path)).Reload()
    first = min(events.Tags()["scalars"])
    assert first == f"convergence/log10_{key}"
    assert len(events.Scalars(first)) >= 5
    assert events.Scalars(first)[-1].value == pytest.approx(math.log10(result[key]))


def test_a_curve_does_not_double_back_after_a_kill(train, tmp_path):
    checkpoint = tmp_path / "checkpoints/last.ckpt"
    train(tmp_path, "iterations=3")
    shutil.copy(checkpoint, tmp_path / "earlier")
    train(tmp_path, f"resume={tmp_path}", "iterations=6")
    shutil.copy(tmp_path / "earlier", checkpoint)  # As if killed before its next checkpoint.
    train(tmp_path, f"resume={tmp_path}", "iterations=8")
    points = EventAccumulator(str(tmp_path)).Reload().Scalars("score/suboptimality")
    assert [point.step for point in points] == list(range(1, 9))


@pytest.mark.parametrize("first_has_start", [True, False])
def test_nor_does_it_in_tensorboards_python_loader(train, tmp_path, first_has_start):
    train(tmp_path, "iterations=3")
    (first,) = tmp_path.glob("events.*")
    if not first_has_start:  # As release 0.3 left it.
        first.unlink()
    with SummaryWriter(tmp_path, filename_suffix=".killed") as writer:
        for step in (4, 5):
            writer.add_scalar("score/suboptimality", 1.0, step)
    train(tmp_path, f"resume={tmp_path}", "iterations=6")
    points = plugin_event_accumulator.EventAccumulator(str(tmp_path)).Reload().Tensors("score/suboptimality")
    assert [point.step for point in points] == list(range(1 if first_has_start else 4, 7))
