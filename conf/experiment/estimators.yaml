# @package _global_
# The four estimators, on the policy's own exploration.
mode: online
hydra:
  sweeper:
    params:
      estimator: recursive,iv,weighted_iv,ols
