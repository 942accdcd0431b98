# @package _global_
# The entropies at one exploration covariance, about that of the paper's Tsallis policy.
mode: offline
estimator: recursive
tau: auto
exploration_radius: auto
exploration_ratio: 2.8
hydra:
  sweeper:
    params:
      estimator: recursive,weighted_iv
      entropy: tsallis,shannon,none
