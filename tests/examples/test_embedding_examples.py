import inspect
from pathlib import Path

import pytest
import torch

from examples import cost_from_demonstrations, paper, pendulum_actor_critic, policy_head
from tsallis_torch.training.problems import portfolio
from tsallis_torch.training.runs.linear import Scorer


@pytest.mark.parametrize("q", [0.8, 1.0, None])
def test_the_papers_iteration_nears_the_optimum(q):
    torch.manual_seed(0)
    market = portfolio()
    gain = paper.policy_iteration(q).double()
    assert Scorer(market.system, market.Q, market.R, paper.gamma).suboptimality(gain) < 1e-3


def test_the_manual_shows_the_papers_iteration_as_it_is():
    manual = (Path(__file__).parents[2] / "docs/mathematics.md").read_text("utf-8")
    assert inspect.getsource(paper.policy_iteration) in manual


@pytest.mark.parametrize("q", [0.3, 1.2])
def test_the_policy_head_reaches_the_closed_form(q):
    mean_error, covariance_error = policy_head.main(q)
    assert mean_error < 0.05
    assert covariance_error < 0.02


def test_the_experts_cost_is_recovered():
    weights = cost_from_demonstrations.main()
    torch.testing.assert_close(weights, cost_from_demonstrations.EXPERT_WEIGHTS, atol=0, rtol=0.05)


def test_a_short_pendulum_run_trains_the_actor():
    before, after = pendulum_actor_critic.main(steps=pendulum_actor_critic.WARM_UP + 30, episodes=1)
    worst = -200 * 16.28  # 200 steps at the environment's largest cost.
    assert worst < after < 0
    assert after != before


def test_the_pendulum_actors_entropy_estimate_is_unbiased():
    torch.manual_seed(0)
    actor, x = pendulum_actor_critic.Actor(q=0.5).requires_grad_(False), torch.ones(3)
    _, estimates = actor.explore(x.expand(50_000, 3))
    # At q = 0.5, E[log_q p] = 2 (E[sqrt p] - 1). Integrate over the unsquashed action.
    grid = torch.linspace(-4, 4, 4001)
    density = actor.head.distribution(actor.body(x)).log_prob(grid[:, None]).exp()
    mean_root = torch.trapezoid(density * (density * grid.cosh() ** 2).sqrt(), grid)
    assert estimates.mean().item() == pytest.approx((1 - 2 * (mean_root.item() - 1)) / 1.5, abs=0.005)
