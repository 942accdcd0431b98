import numpy as np
import pytest

from study import bound, claims, figures, runs


def test_the_bound_matches_an_independent_calculation():
    # From a separate NumPy calculation for noise that is known not to depend on the state.
    assert bound.cramer_rao("on-policy", state_free=True) == pytest.approx(64, abs=1)
    assert bound.cramer_rao("balls", state_free=True) == pytest.approx(61, abs=1)


@pytest.mark.parametrize(
    ("centre", "verdict"), [(0.5, "confirmed"), (1, "not confirmed"), (2, "contradicted")]
)
def test_verdicts_follow_the_interval(centre, verdict):
    values = centre * np.linspace(0.8, 1.2, 20)
    assert claims.judge(centre, claims.bootstrap(values), 1, ".2f").endswith(f"| {verdict}")


def test_a_study_run_is_the_programs_run(train, tmp_path):
    result = train(tmp_path, "experiment=q", "q=0.3", "iterations=12")
    assert runs.run(runs.variants("q", 12)["0.3"])[0, -1] == pytest.approx(result["suboptimality"])


def test_every_claim_and_figure_finds_its_runs(tmp_path):
    rng = np.random.default_rng(0)
    study = {
        name: {label: runs.Runs(*rng.uniform(1, 2, (5, 3, 20))) for label in runs.variants(name, 20)}
        for name in runs.EXPERIMENTS
    }
    study["modes"]["online"].suboptimality[0, -1] = np.inf
    figures.draw(study, tmp_path)
    assert len(list(tmp_path.glob("*.png"))) == 6
    assert claims.verdicts(study).count("ends at 1e-4 or below | final") == 3
    failed = [line for line in claims.summary(study).splitlines() if line.endswith("| 1 |")]
    assert [line.split(" | ")[1] for line in failed] == ["online"]
