# @package _global_
# Online against offline.
estimator: recursive
hydra:
  sweeper:
    params:
      mode: offline,online
