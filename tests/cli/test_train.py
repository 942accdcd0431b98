"""The program as a process: its errors, its sweeps, signals, and two workers."""

import json
import os
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tsallis_torch.learning.loop import Batch, Request, Workers
from tsallis_torch.training.run import build_experiment
from tsallis_torch.training.settings import compose_config, read_settings

PROGRAM = [sys.executable, str(Path(__file__).parents[2] / "train.py")]

SPY = """
import lightning, torch

class Spy(lightning.Callback):
    def on_train_end(self, trainer, module):
        torch.save(module.experiment.estimator.estimate.theta, f"theta-{trainer.global_rank}.pt")
"""

STRICT_HELP = """
import argparse
from tsallis_torch.cli.train import main

add_action = argparse.ArgumentParser._add_action

def checking(parser, action):
    if action.help:
        parser._get_formatter()._expand_help(action)
    return add_action(parser, action)

argparse.ArgumentParser._add_action = checking
main()
"""


@pytest.fixture(autouse=True)
def loopback():
    """Keep the workers on this machine, and forget the variables that Lightning sets for them."""
    with mock.patch.dict(
        os.environ, GLOO_SOCKET_IFNAME="lo" if sys.platform == "linux" else "lo0", MASTER_ADDR="127.0.0.1"
    ):
        yield


def run(folder, *overrides):
    return subprocess.run([*PROGRAM, *overrides], cwd=folder, capture_output=True, text=True, timeout=400)


def test_a_bad_setting_ends_in_one_line(tmp_path):
    done = run(tmp_path, "q=1.5")
    assert done.returncode == 1
    assert done.stderr.startswith("Error: q=1.5")
    assert done.stderr.count("\n") == 1


def test_a_warning_from_the_training_loop_is_a_plain_line(tmp_path):
    done = run(tmp_path, "problem=gym", "data=Pendulum-v1", "iterations=1", "problem.episodes=2")
    assert re.search(r"^Warning: The policy is no better than random", done.stderr, re.MULTILINE)
    assert ".py:" not in done.stderr


def test_a_name_that_hydra_cannot_read_is_shown_how_to_be_quoted(tmp_path):
    done = run(tmp_path, "resume=José")
    assert done.returncode == 1
    assert "needs two pairs of quotes" in done.stderr
    assert done.stderr.count("\n") == 1


def test_a_joblib_sweep_names_its_runs_and_prints_under_cp1252(train, tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2", "hydra.sweep.dir='outputs/ΔT'"
    done = run(
        tmp_path, "-m", *launcher, "experiment=modes", "iterations=20", "trainer.enable_progress_bar=false"
    )
    assert (done.returncode, done.stderr) == (0, "")
    results = [json.loads(path.read_text()) for path in tmp_path.glob("outputs/*/*/result.json")]
    assert sorted(result["settings"]["mode"] for result in results) == ["offline", "online"]
    assert done.stdout.count("\\u0394T/") == 2

    def runs():
        sweep = tmp_path / "outputs/ΔT"
        return {path.parent.relative_to(sweep).as_posix() for path in sweep.rglob("events.*")}

    first = tmp_path / "outputs/ΔT/0"
    train(first, f"resume='{first}'", "iterations=30")
    assert runs() == {"0/mode=offline", "1/mode=online"}
    points = EventAccumulator(str(first / "mode=offline")).Reload().Scalars("score/suboptimality")
    assert [point.step for point in points] == [*range(1, 11), 20, 30]
    train(first, "iterations=1")  # Another run does not take over the name.
    (aside,) = first.glob("replaced-*")
    assert runs() == {"0", f"0/{aside.name}/mode=offline", "1/mode=online"}


def test_it_starts_where_argparse_checks_help_as_python_314_does():
    done = subprocess.run(
        [sys.executable, "-c", STRICT_HELP, "--help"],
        cwd=Path(PROGRAM[1]).parent,
        capture_output=True,
        text=True,
    )
    assert "checkpoint_every" in done.stdout, done.stderr


def test_help_loads_no_torch(tmp_path):
    done = subprocess.run(
        [sys.executable, "-X", "importtime", PROGRAM[1], "--help"],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert "checkpoint_every" in done.stdout
    assert not re.search(r"\| +(torch|numpy)$", done.stderr, re.MULTILINE)


@contextmanager
def under_way(folder, *overrides):
    """Yield a run into folder/run that has done 15 iterations, and would go on for long."""
    checkpoint = folder / "run/checkpoints/last.ckpt"
    command = [
        *PROGRAM,
        "iterations=100000",
        "hydra.run.dir=run",
        "trainer.enable_progress_bar=false",
        *overrides,
    ]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=folder, start_new_session=True, **pipes) as process:
        try:
            deadline = time.monotonic() + 400
            while not checkpoint.exists() or iterations_done(folder) < 15:
                assert process.poll() is None, process.stderr.read()
                assert time.monotonic() < deadline
                time.sleep(0.05)
            yield process
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)


def iterations_done(folder):
    return torch.load(folder / "run/checkpoints/last.ckpt", weights_only=True)["global_step"]


def test_a_killed_run_frees_its_folder_and_resumes_to_the_same_result(train, tmp_path):
    folder = tmp_path / "run"
    # Every read of the checkpoint meets a writer in full flow.
    with under_way(tmp_path, "checkpoint_every=1"), pytest.raises(ValueError, match="Another run is using"):
        train(folder, "iterations=1")
    iterations = f"iterations={iterations_done(tmp_path) + 10}"
    resumed, whole = train(folder, f"resume={folder}", iterations), train(tmp_path / "whole", iterations)
    np.testing.assert_allclose(resumed["theta"], whole["theta"], rtol=1e-12)


@pytest.mark.parametrize(
    ("workers", "send", "number", "status"),
    [(1, os.killpg, signal.SIGINT, 130), (2, os.kill, signal.SIGTERM, 143)],
)
def test_a_signalled_run_says_how_to_resume_to_the_same_result(
    train, tmp_path, workers, send, number, status
):
    np.savez(tmp_path / "lq.npz", A=[[1.0]], B=[[1.0]], Q=[[1.0]], R=[[1.0]], additive_cov=[[0.1]])
    settings = "problem=lq", "checkpoint_every=15", f"trainer.devices={workers}"
    with under_way(tmp_path, *settings, "data=lq.npz", "hydra.job.chdir=true") as process:
        send(process.pid, number)
        out, err = process.communicate(timeout=400)
    assert (process.returncode, "Traceback" in err) == (status, False)
    done, folder = iterations_done(tmp_path), tmp_path / "run"
    assert f"after {done:,} of 100,000 iterations" in out
    assert f"resume={folder} " in out
    assert "problem=lq" in (folder / ".hydra/overrides.yaml").read_text()
    # Forked workers need not import everything again.
    rest = f"iterations={done + 7}", f"trainer.strategy={'ddp_fork' if workers > 1 else 'auto'}"
    resumed = train(folder, f"resume={folder}", *rest)
    whole = train(tmp_path / "whole", *settings, f"data={tmp_path}/lq.npz", *rest)
    np.testing.assert_allclose(resumed["theta"], whole["theta"], rtol=1e-12)


def test_two_workers_agree_with_each_other_and_with_one_fed_the_same_samples(tmp_path):
    (tmp_path / "spy.py").write_text(SPY)
    settings = "samples=1201", "iterations=12"
    done = run(
        tmp_path, *settings, "trainer.devices=2", "+trainer.callbacks=[{_target_:spy.Spy}]", "hydra.run.dir=."
    )
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"theta-{rank}.pt") for rank in range(2))
    assert torch.equal(first, second)

    alone = build_experiment(read_settings(compose_config(*settings)))
    for step in range(12):
        act = alone.agent.act
        requests = [
            Request(act, Workers(rank, 2).share(1201), alone.streams(step, rank)) for rank in range(2)
        ]
        shares = [alone.source.collect(request) for request in requests]
        assert shares[0].x[0] != shares[1].x[0]
        alone.agent.learn(Batch.joined(shares), Workers())
    torch.testing.assert_close(first, alone.estimator.estimate.theta, rtol=1e-10, atol=0)
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["samples"], result["theta"]) == (12 * 1201, first.tolist())
