"""The program as a process: its errors, its sweeps, a kill, and two workers."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

from tsallis_torch.learning.learner import Batch
from tsallis_torch.learning.workers import Workers
from tsallis_torch.training.experiment import Experiment
from tsallis_torch.training.settings import compose_config, read_settings

PROGRAM = [sys.executable, str(Path(__file__).parents[2] / "train.py")]

SPY = """
import lightning, torch

class Spy(lightning.Callback):
    def on_train_end(self, trainer, module):
        torch.save(module.experiment.learner.theta, f"theta-{trainer.global_rank}.pt")
"""


def run(folder, *overrides):
    return subprocess.run([*PROGRAM, *overrides], cwd=folder, capture_output=True, text=True, timeout=200)


def test_a_bad_setting_ends_in_one_line(tmp_path):
    done = run(tmp_path, "q=1.5")
    assert done.returncode == 1
    assert done.stderr.startswith("Error: q=1.5")
    assert done.stderr.count("\n") == 1


def test_a_joblib_sweep_runs_every_job_without_warnings(tmp_path):
    launcher = "hydra/launcher=joblib", "hydra.launcher.n_jobs=2"
    done = run(
        tmp_path, "-m", *launcher, "experiment=modes", "iterations=20", "trainer.enable_progress_bar=false"
    )
    assert (done.returncode, done.stderr) == (0, "")
    results = [json.loads(path.read_text()) for path in tmp_path.glob("outputs/*/*/result.json")]
    assert sorted(result["settings"]["mode"] for result in results) == ["offline", "online"]


def test_a_killed_run_resumes_to_the_same_result(train, tmp_path):
    checkpoint = tmp_path / "checkpoints/last.ckpt"
    command = [*PROGRAM, "iterations=100000", "checkpoint_every=1", f"hydra.run.dir={tmp_path}"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        try:
            deadline = time.monotonic() + 200
            # Every read meets a writer in full flow.
            while not checkpoint.exists() or torch.load(checkpoint, weights_only=True)["global_step"] < 15:
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.01)
        finally:
            process.kill()
    iterations = f"iterations={torch.load(checkpoint, weights_only=True)['global_step'] + 10}"
    resumed, whole = train(tmp_path, f"resume={tmp_path}", iterations), train(tmp_path / "whole", iterations)
    np.testing.assert_allclose(resumed["theta"], whole["theta"], rtol=1e-12)


def test_two_workers_agree_with_each_other_and_with_one_fed_the_same_samples(tmp_path, monkeypatch):
    (tmp_path / "spy.py").write_text(SPY)
    monkeypatch.setitem(os.environ, "GLOO_SOCKET_IFNAME", "lo" if sys.platform == "linux" else "lo0")
    settings = "samples=1201", "iterations=12"
    done = run(
        tmp_path, *settings, "trainer.devices=2", "+trainer.callbacks=[{_target_:spy.Spy}]", "hydra.run.dir=."
    )
    assert done.returncode == 0, done.stderr
    first, second = (torch.load(tmp_path / f"theta-{rank}.pt") for rank in range(2))
    assert torch.equal(first, second)

    alone = Experiment(read_settings(compose_config(*settings)))
    for alone.iteration in range(12):
        shares = [alone.gather(Workers(rank, 2)) for rank in range(2)]
        assert shares[0].x[0] != shares[1].x[0]
        alone.learner.update(Batch(*map(torch.cat, zip(*shares, strict=True))))
    torch.testing.assert_close(first, alone.learner.theta, rtol=1e-10, atol=0)
    result = json.loads((tmp_path / "result.json").read_text())
    assert (result["samples"], result["theta"]) == (12 * 1201, first.tolist())
