# @package _global_
# The paper's range of q, and the heavy tails above 1 that it leaves open.
mode: offline
estimator: recursive
hydra:
  sweeper:
    params:
      q: 0.3,0.55,0.8,0.95,1.1,1.3
