# @package _global_
# The paper's simulated market, with the paper's settings.
problem:
  _target_: tsallis_torch.training.problems.portfolio
tau: 0.7
exploration_radius: 0.8
initial_theta: 0.8
