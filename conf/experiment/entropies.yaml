# @package _global_
# The paper's offline comparison of the three entropies, with the default estimator beside its own.
mode: offline
estimator: recursive
hydra:
  sweeper:
    params:
      estimator: recursive,weighted_iv
      entropy: tsallis,shannon,none
