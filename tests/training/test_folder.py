import errno

import pytest

from tsallis_torch.training.folder import claimed
from tsallis_torch.training.settings import compose_config


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and path.name != ".lock"}


@pytest.mark.parametrize("resume", [False, True])
def test_another_runs_files_are_all_kept(train, tmp_path, capsys, resume):
    used = tmp_path / "used"
    train(tmp_path / "other", "iterations=1")
    first = train(used, "iterations=2", "seed=1")
    (used / "fit.png").write_text("a picture")
    before = contents(used)
    assert train(used, f"resume={tmp_path}/other" if resume else "iterations=1")["samples"] == 1200
    assert "earlier run" in capsys.readouterr().out
    kept = [data for path, data in contents(used).items() if "replaced-" in str(path.relative_to(used))]
    assert sorted(kept) == sorted(before.values())
    (checkpoint,) = used.glob("checkpoints/replaced-*.ckpt")
    assert train(tmp_path / "again", f"resume={checkpoint}")["gain"] == first["gain"]


def test_a_run_carries_on_over_its_own_files(train, tmp_path):
    train(tmp_path, "iterations=1")
    train(tmp_path, f"resume={tmp_path}", "iterations=2")
    assert not list(tmp_path.rglob("replaced-*"))


@pytest.mark.parametrize(
    "mistake", ["q=1.5", "+trainer.gradient_clip_val=1", "+trainer.limit_train_batches=0.5"]
)
def test_a_run_that_fails_to_start_leaves_the_folder_as_it_was(train, tmp_path, mistake):
    train(tmp_path, "iterations=1")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=mistake.split("=")[0].rpartition(".")[2]):
        train(tmp_path, mistake)
    assert contents(tmp_path) == before


def test_any_write_to_a_full_disk_names_the_folder(tmp_path):
    with (
        pytest.raises(OSError, match=r"^Cannot write in .* \(No space\); free"),
        claimed(tmp_path, compose_config()),
    ):
        raise OSError(errno.ENOSPC, "No space")


def test_a_folder_takes_one_run_at_a_time(train, tmp_path):
    with claimed(tmp_path, compose_config()), pytest.raises(ValueError, match="Another run is using"):
        train(tmp_path, "iterations=1")
    assert train(tmp_path, "iterations=1")["samples"] == 1200


@pytest.mark.parametrize("number", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP, errno.EACCES])
def test_a_file_system_with_no_locks_is_warned_of(train, tmp_path, monkeypatch, number):
    def refuse(*_):
        raise OSError(number, "No locks")

    (tmp_path / ".lock").touch()  # As a killed run leaves it.
    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(UserWarning, match=r"cannot be locked \(No locks\)"):
        assert train(tmp_path, "iterations=1")["samples"] == 1200
