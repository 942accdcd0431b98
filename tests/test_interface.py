"""What programs may rely on. Add to these lists, and never take away."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import tsallis_torch
import tsallis_torch.portfolio
from tsallis_torch.training.settings import compose_config

LIBRARY = """exp_q log_q QGaussian optimal_covariance QGaussianPolicy QuadraticQ save_policy load_policy
LinearSystem solve_riccati RiccatiSolution RiccatiError evaluate_gain InfiniteCostError stability_radius
cost_constant policy_iteration value_iteration fit_policy learn_policy Fit
fit_controller ControllerFit Controller export_c QGaussianHead solve_horizon HorizonSolution
solve_trajectory TrajectorySolution MPC fit_dynamics DynamicsEnsemble
TsallisWarning DataWarning AssumptionWarning AccuracyWarning ControllerWarning"""
PORTFOLIO = "read_market Market plan Plan backtest Backtest write_report"
KEYS = """problem data entropy q tau exploration_ratio exploration_radius gamma mode estimator initial_theta
beta iterations samples horizon state_radius carry_on seed resume checkpoint_every trainer noise
model lookahead"""


def test_the_public_names_and_keys_are_these():
    assert set(tsallis_torch.__all__) == set(LIBRARY.split())
    assert set(tsallis_torch.portfolio.__all__) == set(PORTFOLIO.split())
    assert set(compose_config()) == set(KEYS.split())


def test_importing_the_library_loads_no_program():
    code = "import sys; from tsallis_torch import *; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=Path(__file__).parents[1], text=True)
    assert not {"lightning", "hydra", "pandas", "matplotlib", "scipy", "daqp"} & set(loaded.split())


def test_no_two_classes_share_a_name():
    files = Path(tsallis_torch.__file__).parent.rglob("*.py")
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_bytes())))
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_released_import_paths_still_lead_to_the_same_objects():
    from tsallis_torch.learning import fit_controller
    from tsallis_torch.training.problems import Problem, TrainingProblem

    assert fit_controller is tsallis_torch.fit_controller
    assert Problem is TrainingProblem


def test_the_papers_problem_has_two_names():
    assert compose_config("problem=paper") == compose_config("problem=portfolio")
