"""Whole runs through Hydra's configs and a real Trainer."""

import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tsallis_torch import LinearSystem, fit_policy, load_policy
from tsallis_torch.training import run
from tsallis_torch.training.run import build_experiment
from tsallis_torch.training.runs.linear import Scorer
from tsallis_torch.training.settings import CONFIG_FOLDER, compose_config, read_settings

MATRICES = ("A", "B", "Q", "R", "noise")


def test_the_default_run(train, tmp_path, reference, capsys):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        result = train(tmp_path)
    market = reference["paper_market"]
    assert result["samples"] == 1_200_000
    assert 0 < result["suboptimality"] < 1e-3
    np.testing.assert_allclose(result["optimal_gain"], market["K"], rtol=1e-6)
    np.testing.assert_allclose(result["covariance"], market["policies"][1]["covariance"], atol=2e-3)
    assert load_policy(tmp_path / "policy.pt").gain.tolist() == result["gain"]
    assert f"{result['gain'][0][0]:.4f}" in capsys.readouterr().out

    events = EventAccumulator(str(tmp_path)).Reload()
    curves = {tag.partition("/")[2] for tag in events.Tags()["scalars"]}
    assert curves >= {"gain_error", "theta_error", "bellman_residual", "entropy", "exploration_size"}
    assert curves >= {"stability_radius", "conditioning", "rejected_updates", "tau"}
    for tag in ("score/suboptimality", "final/suboptimality"):
        last = events.Scalars(tag)[-1]
        assert (last.step, last.value) == (1000, pytest.approx(result["suboptimality"]))
    assert [point.step for point in events.Scalars("policy/tau")] == [*range(1, 10), *range(10, 1001, 10)]
    assert "_hparams_/session_start_info" in events.PluginTagToContent("hparams")

    sample = json.loads((Path(__file__).parents[1] / "samples/result-v1.json").read_text())
    assert sample["format_version"] == 1
    assert sample.keys() <= result.keys()


@pytest.mark.parametrize("mode", ["online", "offline"])
@pytest.mark.parametrize("entropy", ["tsallis", "shannon", "none"])
def test_each_entropy_and_mode_learns(entropy, mode):
    overrides = f"entropy={entropy}", f"mode={mode}"
    experiment = build_experiment(read_settings(compose_config(*overrides)))
    for _ in range(60):
        batch = experiment.advance()
    problem, estimator = experiment.problem, experiment.estimator
    # The Cramer-Rao bound is near 1e-3, and the first gain scores 0.18.
    assert Scorer(problem.system, problem.Q, problem.R, 0.9).suboptimality(estimator.estimate.gain) < 0.01
    acted = -torch.linalg.lstsq(batch.x, batch.u).solution.T
    torch.testing.assert_close(
        acted, estimator.estimate.gain if mode == "online" else estimator.first.gain, atol=0.06, rtol=0
    )


def test_the_guard_keeps_the_papers_algorithm_at_finite_cost():
    settings, scores, rejected = read_settings(compose_config("estimator=recursive")), [], 0
    for seed in range(16):
        experiment = build_experiment(replace(settings, seed=seed))
        for _ in range(30):
            experiment.advance()
        problem, estimator = experiment.problem, experiment.estimator
        scorer = Scorer(problem.system, problem.Q, problem.R, 0.9)
        scores.append(scorer.suboptimality(estimator.estimate.gain))
        rejected += estimator.rejected
    assert rejected > 0
    assert max(scores) < np.inf
    assert np.median(scores) < 0.18 / 2


def test_a_run_returns_its_score_for_a_sweeper(tmp_path):
    own = "problem=custom", "problem._target_=examples.own_simulator.Pendulum", "state_radius=0.1"
    for overrides, key in (((), "suboptimality"), (own, "estimated_suboptimality")):
        score = run.train(compose_config("iterations=3", *overrides), tmp_path)
        assert score == json.loads((tmp_path / "result.json").read_text())[key] > 0


@pytest.mark.parametrize("rank", ["0", "3"])
def test_one_worker_ignores_slurm(train, tmp_path, monkeypatch, rank):
    plain = train(tmp_path / "plain", "iterations=2")
    for name, value in {"NTASKS": "4", "JOB_NAME": "job", "PROCID": rank, "LOCALID": rank}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert train(tmp_path, "iterations=2") == plain
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    with pytest.raises(ValueError, match="ntasks"):
        train(tmp_path, "iterations=2", "trainer.devices=2")


def test_a_log_with_an_offset_gets_no_clean_verdict(train, tmp_path, capsys):
    x, u, noise = np.random.default_rng(0).normal(size=(3, 2000, 1))
    np.savez(tmp_path / "log.npz", x=x + 5, u=u, x_next=0.5 * x + u + 0.1 * noise + 5)
    with pytest.warns(UserWarning, match="fit_controller"):
        assert train(tmp_path, "problem=logged", f"data={tmp_path}/log.npz")["warnings"]
    assert "(mean-square stable)" not in capsys.readouterr().out


@pytest.mark.parametrize(
    ("limit", "done"), [("fast_dev_run=true", 1), ("max_epochs=1 +trainer.limit_train_batches=35", 35)]
)
def test_a_run_that_the_trainer_cuts_short_learns_from_all_that_it_gathered(train, tmp_path, limit, done):
    assert train(tmp_path, *f"+trainer.{limit}".split())["samples"] == done * 1200


def test_the_seed_fixes_the_result(train, tmp_path):
    a, b, c = (train(tmp_path / str(i), "iterations=3", f"seed={seed}") for i, seed in enumerate([0, 0, 1]))
    assert a == b
    assert a["gain"] != c["gain"]


@pytest.mark.parametrize("entropy", ["shannon", "none"])
def test_other_entropies_ignore_q_and_say_so(train, tmp_path, capsys, entropy):
    a, b = (train(tmp_path / q, "iterations=2", f"entropy={entropy}", f"q={q}") for q in ("0.3", "7"))
    assert a["gain"] == b["gain"]
    assert "ignores q" in capsys.readouterr().out


@pytest.mark.parametrize("name", sorted(path.stem for path in CONFIG_FOLDER.glob("experiment/*.yaml")))
def test_every_experiment_builds(name):
    assert len(build_experiment(read_settings(compose_config(f"experiment={name}"))).advance().x) == 1200


@pytest.mark.parametrize("rollouts", [[], ["horizon=20"], ["horizon=4", "carry_on=true"]])
def test_a_known_system(train, tmp_path, reference, rollouts):
    system = reference["general_system"]
    np.savez(tmp_path / "lq.npz", **{key: system[key] for key in MATRICES}, additive_cov=0.01 * np.eye(3))
    result = train(
        tmp_path, "problem=lq", f"data={tmp_path}/lq.npz", "gamma=0.95", "iterations=40", *rollouts
    )
    np.testing.assert_allclose(result["optimal_gain"], system["K"], rtol=1e-6)
    assert result["suboptimality"] < 5e-3


def test_a_known_system_whose_units_differ_by_a_million(train, tmp_path, reference):
    A, B, Q, R, noise = (np.array(reference["general_system"][key]) for key in MATRICES)
    size = np.array([1e-3, 1, 1e3, 1, 1])
    rows, columns = size[:3, None], size[:3]
    np.savez(
        tmp_path / "lq.npz",
        A=rows * A / columns,
        B=rows * B,
        Q=Q / columns**2,
        R=R,
        noise=rows * noise / size,
    )
    settings = "gamma=0.95", "iterations=40", "state_radius=[1e-3,1,1e3]"
    assert train(tmp_path, "problem=lq", f"data={tmp_path}/lq.npz", *settings)["suboptimality"] < 5e-3


def test_a_market_file(train, tmp_path, capsys):
    returns = np.random.default_rng(0).normal([0.012, 0.005], [0.05, 0.02], (300, 2))
    table = pd.DataFrame(returns, pd.date_range("1990", periods=300, freq="ME"), ["Stocks", "Bonds"])
    table.assign(RF=0.002).to_csv(tmp_path / "returns.csv", index_label="Date")
    result = train(tmp_path, "problem=market", f"data={tmp_path}/returns.csv", "iterations=100")
    excess, P = returns - 0.002, 1.0
    for _ in range(3000):
        theta_uu = 0.001 * np.eye(2) + 0.98 * P * excess.T @ excess / 300
        K = np.linalg.solve(theta_uu, 0.98 * P * 1.002 * excess.mean(0))
        P = 1 + 0.98 * P * 1.002**2 - K @ theta_uu @ K
    np.testing.assert_allclose(np.ravel(result["optimal_gain"]), K, rtol=1e-6)
    assert result["suboptimality"] < 5e-3
    assert "\nBonds " in capsys.readouterr().out


def test_a_log_gives_what_fit_policy_gives(train, tmp_path, reference):
    A, B, Q, R, noise = (reference["general_system"][key] for key in MATRICES)
    generator = torch.Generator().manual_seed(0)
    x, u = torch.randn(70_000, 5, generator=generator).double().split([3, 2], 1)
    x_next = LinearSystem(A, B, noise).step(x, u, generator)
    np.savez(tmp_path / "log.npz", x=x.numpy(), u=u.numpy(), x_next=x_next.numpy(), Q=2 * np.array(Q), R=R)
    result = train(tmp_path, "problem=logged", f"data={tmp_path}/log.npz", "problem.R=[1,3]")
    assert result["samples"] == 70_000
    assert "suboptimality" not in result
    np.testing.assert_allclose(
        result["gain"], fit_policy(x, u, x_next, 2, [1, 3], gamma=0.9).policy.gain.detach()
    )


def test_a_simulator_of_ones_own(train, tmp_path):
    result = train(
        tmp_path,
        *("problem=custom", "problem._target_=examples.own_simulator.Pendulum", "+problem.motor_noise=0.5"),
        *("gamma=0.99", "state_radius=0.1", "iterations=20"),
    )
    A, B = [[1 + 0.05**2 * 9.81, 0.05], [0.05 * 9.81, 1]], [[0.05**2], [0.05]]
    linearised = LinearSystem(A, B, 0.5 * np.c_[np.zeros((2, 2)), B][None])
    Q, R = torch.tensor([1, 0.1]).double().diag(), torch.tensor([[0.01]]).double()
    assert Scorer(linearised, Q, R, 0.99).suboptimality(torch.tensor(result["gain"]).double()) < 1e-3
    assert result["action_names"] == ["torque"]


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ("q=1.5", "q=1.5 gives infinite variance"),
        ("q=-0.1", "q=-0.1"),
        ("q=high", "q: .*high"),
        ("tau=0", "tau=0"),
        ("tau=often", "tau=often"),
        ("gamma=0", "gamma=0"),
        ("gamma=1.01", "gamma=1.01"),
        ("gamma=null", "no default for gamma"),
        ("entropy=renyi", "entropy=renyi"),
        ("mode=batch", "mode=batch"),
        ("samples=5", "5 samples are too few"),
        ("iterations=0", "iterations=0"),
        ("horizon=0", "horizon=0"),
        ("state_radius=[1,2]", "does not fit 1 states"),
        ("seed=-1", "seed=-1"),
        ("+colour=red", "colour is no setting"),
        ("+trainer.colour=red", "colour"),
        ("+trainer.gradient_clip_val=1", "drop trainer.gradient_clip_val"),
        ("+trainer.accumulate_grad_batches=2", "drop trainer.accumulate_grad_batches"),
        ("+trainer.limit_train_batches=0.5", "limit_train_batches"),
        ("trainer.strategy=fast", "fast"),
        ("samples=2000000000", "samples=2000000000|2,000,000,000"),
        ("trainer.log_every_n_steps=often", "log_every_n_steps='often'.*from 0 up"),
        ("+trainer.max_epochs=0", "allow no iteration"),
        ("~trainer.log_every_n_steps", "cannot be removed"),
        ("noise=loud", "noise=loud"),
        ("problem=gym data=Pendulum-v1 problem.states=[1,3]", "from 0 to 2"),
        ("problem=gym data=Pendulum-v1 problem.states=[1,1]", "different"),
        ("problem=gym data=Pendulum-v1 problem.states=[1,2] problem.region=[1,1,1]", "does not fit 2 states"),
        ("problem=gym data=Pendulum-v1 problem.region=0.5", "started inside problem.region"),
        ("problem=gym data=Pendulum-v1 problem.episodes=1", "problem.episodes=1 .*from 2 up"),
        ("problem=gym data=Pendulum-v1 problem.episodes=100000000", "at most 100,000"),
        ("problem=gym data=Pendulum-v1 problem.repeat=0", "problem.repeat=0"),
        ("problem=gym data=Pendulum-v1 problem.repeat=100000000", "problem.repeat=100000000 is too large"),
        ("problem=gym data=Pendulum-v1 problem.wrappers=[Absent]", "problem.wrappers holds Absent"),
        ("problem=gym data=Pendulum-v1 problem.video=yes", "problem.video=yes"),
        ("problem=gym data=Pendulum-v1 +problem.make.colour=red", "colour"),
        ("lookahead=100000000", "lookahead=100000000 is too large"),
        ("samples=100000000", "samples=100000000 is too large"),
        ("iterations=10000000000", "iterations=10000000000 is too large"),
        ("evaluate=absent", "no policy at absent"),
        ("evaluate=shapes.npz resume=.", "drop resume="),
        ("trainer.accelerator=tpu", "runs on cpu"),
        ("data=prices.csv", "would ignore data"),
        ("problem=market", "add data=FILE"),
        ("problem=market data=absent.csv", "absent.csv"),
        ("problem=market data=absent.csv +problem.read.colour=red", "colour"),
        ("problem=custom", "problem._target_ has no value"),
        ("problem=custom problem._target_=builtins.dict", "no step or Q or R"),
        ("problem=custom problem._target_=absent.Simulator", "absent"),
        ("problem=lq data=shapes.npz", "B"),
        ("problem=lq data=unstable.npz", "stabilis"),
        ("problem=gym data=CartPole-v1", "Box"),
        ("problem=gym data=Absent-v0", "Absent"),
        ("resume=absent", "no checkpoint"),
        ("resume=shapes.npz", "no training checkpoint"),
    ],
)
def test_a_bad_setting_names_its_cause(train, tmp_path, monkeypatch, overrides, message):
    monkeypatch.chdir(tmp_path)
    np.savez("shapes.npz", A=np.eye(2), B=np.ones((3, 1)), Q=np.eye(2), R=np.eye(1))
    np.savez("unstable.npz", A=2 * np.eye(2), B=np.ones((2, 1)), Q=np.eye(2), R=np.eye(1))
    with pytest.raises((ValueError, OSError), match=message) as error:
        train(tmp_path, *overrides.split())
    assert "\n" not in str(error.value) or "_target_" in str(error.value)
    assert not (tmp_path / "result.json").exists()
