import math
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest
import torch

from tsallis_torch.modules import QGaussianPolicy, load_policy, save_policy

SAMPLE = Path(__file__).parents[1] / "samples" / "policy-v1.pt"


def test_the_version_1_sample_still_opens():
    policy = load_policy(SAMPLE)
    assert policy.q == 0.6
    assert policy.gain.tolist() == [[0.5, -1, 0.25], [2, 0, 1]]
    assert policy.covariance.tolist() == pytest.approx(np.array([[0.5, -0.2], [-0.2, 2]]), rel=1e-14)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
@pytest.mark.parametrize(("action_dim", "bias", "training"), [(1, False, True), (3, True, False)])
def test_a_round_trip_is_exact_and_draws_nothing(tmp_path, dtype, action_dim, bias, training):
    policy = QGaussianPolicy(2, action_dim, q=np.float64(1.1), bias=bias, dtype=dtype).train(training)
    for parameter in policy.parameters():
        torch.nn.init.normal_(parameter)
    path, state = tmp_path / "new folder" / "policy.pt", torch.get_rng_state()
    save_policy(policy, str(path))
    loaded = load_policy(path)
    assert torch.equal(torch.get_rng_state(), state)
    torch.testing.assert_close(loaded.state_dict(), policy.state_dict(), atol=0, rtol=0)
    assert (loaded.q, loaded.training, loaded.gain.requires_grad) == (1.1, training, True)
    assert torch.load(path, weights_only=True)["format_version"] == 1


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_the_disk(_, file):
        file.write(b"half")
        raise OSError("No space left")

    path, policy = tmp_path / "policy.pt", QGaussianPolicy(1, 1)
    path.write_bytes(b"old")
    monkeypatch.setattr(torch, "save", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        save_policy(policy, path)
    torch.nn.init.constant_(policy.gain, math.nan)
    with pytest.raises(ValueError, match=r"policy.gain\[0, 0\] is nan"):
        save_policy(policy, path)
    with pytest.raises(ValueError, match="policy is a Sequential"):
        save_policy(torch.nn.Sequential(policy), path)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: b"date,price\n",
        lambda data: data[: len(data) // 2],
        lambda data: data.replace(np.float64(0.25).tobytes(), np.float64(0.5).tobytes()),
    ],
)
def test_damaged_bytes_are_refused(tmp_path, damage):
    (tmp_path / "policy.pt").write_bytes(damage(SAMPLE.read_bytes()))
    with pytest.raises(ValueError, match=r"policy.pt is damaged"):
        load_policy(tmp_path / "policy.pt")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 99}, "format_version 99.*upgrade"),
        ({"format": None}, "no policy file"),
        ({"q": Fraction(1, 2)}, "no policy file"),  # Only a loader that runs pickled code could read this.
        ({"q": 3.0}, "infinite variance"),
        ({"coupling": None}, "'coupling' is missing"),
        ({"gain": [1.0]}, "gain is no matrix"),
        ({"log_std": torch.zeros(3).double()}, r"log_std is no .* of shape \(2,\)"),
        ({"log_std": torch.full((2,), math.nan).double()}, r"log_std\[0\] is nan"),
    ],
)
def test_wrong_contents_are_refused(tmp_path, change, message):
    stored = torch.load(SAMPLE, weights_only=True) | change
    torch.save({key: value for key, value in stored.items() if value is not None}, tmp_path / "policy.pt")
    with pytest.raises(ValueError, match=message):
        load_policy(tmp_path / "policy.pt")


def test_a_file_saved_without_checksums_opens(tmp_path):
    with torch.utils.serialization.config.patch("save.compute_crc32", False):
        save_policy(load_policy(SAMPLE), tmp_path / "policy.pt")
    assert load_policy(tmp_path / "policy.pt").q == 0.6


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.pt"):
        load_policy(tmp_path / "absent.pt")


def test_an_mpc_with_a_number_beyond_any_float_is_refused(tmp_path):
    stored = torch.load(SAMPLE.with_name("policy-v4.pt"), weights_only=True)
    torch.save(stored | {"tau": 10**400}, tmp_path / "policy.pt")
    with pytest.raises(ValueError, match="damaged policy file"):
        load_policy(tmp_path / "policy.pt")
