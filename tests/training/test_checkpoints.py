import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

SAMPLES = Path(__file__).parents[1] / "samples"
LEARNED = ("gain", "gain_stderr", "covariance", "theta", "samples", "rejected_updates")


class Careless:
    """A simulator that draws from the global streams."""

    Q = R = ((1.0,),)

    def step(self, x, u, generator=None):
        return x + u * (1 + 0.3 * torch.randn_like(u)) + 0.1 * torch.from_numpy(np.random.randn(*x.shape))


@pytest.mark.parametrize(
    "overrides",
    [
        "entropy=none horizon=3 carry_on=true",
        "estimator=recursive mode=offline seed=3",
        "estimator=ols",
        "estimator=iv tau=auto",
        "problem=gym data=InvertedPendulum-v5 samples=100",
        f"problem=custom problem._target_={__name__}.Careless",
    ],
)
@pytest.mark.filterwarnings("ignore:.*still the first gain")
def test_a_resumed_run_equals_an_unbroken_one(train, tmp_path, overrides):
    whole = train(tmp_path / "whole", "iterations=7", *overrides.split())
    train(tmp_path / "part", "iterations=3", *overrides.split())
    train(tmp_path / "part", "iterations=5", f"resume={tmp_path}/part", *overrides.split())
    resumed = train(tmp_path / "rest", "iterations=7", f"resume={tmp_path}/part/checkpoints/last.ckpt")
    again = train(tmp_path / "again", f"resume={tmp_path}/rest")
    for key in LEARNED:
        assert whole[key] == resumed[key] == again[key]


@pytest.mark.parametrize(
    ("override", "message"),
    [("q=0.5", "had q=0.8, not 0.5"), ("iterations=1", "has done 2"), ("trainer.devices=2", "had 1 workers")],
)
def test_a_run_cannot_resume_as_another(train, tmp_path, override, message):
    train(tmp_path, "iterations=2")
    with pytest.raises(ValueError, match=message):
        train(tmp_path, f"resume={tmp_path}", override)


def test_the_data_may_move_but_not_change(train, tmp_path):
    np.savez(tmp_path / "a.npz", A=[[1.0]], B=[[1.0]], Q=[[1.0]], R=[[1.0]])
    train(tmp_path, "problem=lq", f"data={tmp_path}/a.npz", "iterations=1")
    shutil.move(tmp_path / "a.npz", tmp_path / "b.npz")
    np.savez(tmp_path / "a.npz", A=[[0.5]], B=[[1.0]], Q=[[1.0]], R=[[1.0]])
    with pytest.raises(ValueError, match="not what the run to resume learned from"):
        train(tmp_path, f"resume={tmp_path}", "iterations=2")
    assert train(tmp_path, f"resume={tmp_path}", "iterations=2", f"data={tmp_path}/b.npz")["samples"] == 2400


def test_a_new_run_keeps_the_checkpoint_that_it_replaces(train, tmp_path):
    train(tmp_path, "iterations=2")
    before = (tmp_path / "checkpoints/last.ckpt").read_bytes()
    train(tmp_path, "iterations=1")
    assert [path.read_bytes() for path in tmp_path.glob("checkpoints/replaced-*")] == [before]


def test_a_failed_write_leaves_the_last_checkpoint(train, tmp_path, monkeypatch):
    train(tmp_path, "iterations=2")
    before = (tmp_path / "checkpoints/last.ckpt").read_bytes()

    def full_disk(_, file):
        file.write(b"half")
        raise OSError("No space left")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="No space"):
        train(tmp_path, f"resume={tmp_path}", "iterations=3")
    assert [path.read_bytes() for path in (tmp_path / "checkpoints").iterdir()] == [before]


def test_a_version_1_checkpoint_opens_whole_and_carries_on(train, tmp_path):
    path = SAMPLES / "checkpoint-v1.ckpt"
    stored = torch.load(path, weights_only=True)["experiment"]["learner"]
    assert train(tmp_path / "same", f"resume={path}")["gain"] == stored["gain"].tolist()
    longer = train(tmp_path / "longer", f"resume={path}", "iterations=21")
    assert longer["samples"] == 21 * 1200
    # One more batch in 21 moves the gain little, unless the stored sums were lost.
    np.testing.assert_allclose(longer["gain"], stored["gain"], atol=0.01)


def test_a_newer_checkpoint_is_refused(train, tmp_path):
    checkpoint = torch.load(SAMPLES / "checkpoint-v1.ckpt", weights_only=True)
    torch.save(checkpoint | {"format_version": 99}, tmp_path / "new.ckpt")
    with pytest.raises(ValueError, match=r"format_version 99.*upgrade"):
        train(tmp_path, f"resume={tmp_path}/new.ckpt")
