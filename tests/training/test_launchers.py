"""Launchers, emulated by the variables that they set."""

import pytest

TORCHRUN = {"TORCHELASTIC_RUN_ID": "none", "RANK": "0", "LOCAL_RANK": "0", "LOCAL_WORLD_SIZE": "2"}


@pytest.mark.parametrize(
    ("processes", "overrides", "message"),
    [
        (2, "seed=0", "started 2 processes.*add trainer.devices=2 to"),
        (2, "trainer.devices=auto", "add trainer.devices=2 to"),
        (6, "seed=0", "add trainer.devices=2 trainer.num_nodes=3 to"),
        (2, "trainer.devices=3", "does not match the world size"),
        (2, "problem=series data=log.csv trainer.devices=2", "start it without torchrun"),
    ],
)
def test_torchrun_must_start_as_many_processes_as_work_together(
    train, tmp_path, monkeypatch, processes, overrides, message
):
    for name, value in (TORCHRUN | {"WORLD_SIZE": str(processes)}).items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match=message):
        train(tmp_path, *overrides.split())
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE"])
def test_copies_from_another_launcher_are_warned_of(train, tmp_path, monkeypatch, name):
    monkeypatch.setenv(name, "4")
    with pytest.warns(UserWarning, match="started 4 processes.*each does a whole run"):
        assert train(tmp_path, "iterations=1")["samples"] == 1200
