# @package _global_
# A known system from an .npz file: A, B, Q, R, and optionally noise and additive_cov.
problem:
  _target_: tsallis_torch.training.problems.lq
  data: ${data}
