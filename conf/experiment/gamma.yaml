# @package _global_
# The paper's discount factors.
mode: offline
estimator: recursive
hydra:
  sweeper:
    params:
      gamma: 0.75,0.8,0.85,0.9
